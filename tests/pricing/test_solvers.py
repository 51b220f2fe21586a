"""What each solver promises, and which one runs."""

import re

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import opjax as ox
from benchmarks import kernel_work
from opjax.extend import Workload
from opjax.generators import Banded, Dense, diffusion
from opjax.generators.compact import cell_points, compact_diffusion
from opjax.generators.product import Product
from opjax.generators.solves import inverse
from tests.catalogue import CALL, CONTRACTS, MODELS, market_for
from tests.pricing.test_interface import METHODS, arguments_of

SOLVERS = pytest.mark.parametrize("solver", [ox.Squaring(), ox.Stepping()], ids=lambda s: s.name)
MARKET, HESTON, PUT = ox.Market(100.0, 0.03, 0.01), MODELS["Heston"], CONTRACTS["American"]
NODES = np.linspace(0.5, 1.5, 9)
CHAIN = diffusion(NODES, 0.1 * NODES, 0.3 * NODES)
SWITCHING = np.array([[-1.0, 1.0], [2.0, -2.0]])
SLOPE = diffusion(NODES, 1.0, 0.0, "linear", monotone=False).bands
GENERATORS = {
    "banded": CHAIN,
    "dense": ox.generators.gamma_clock(CHAIN, 0.2),
    "blocks": Dense(
        jax.numpy.asarray(
            np.asarray(CHAIN.to_dense()) + 1j * np.arange(3)[:, None, None] * np.diag(NODES)
        )
    ),
    "compact": compact_diffusion(jax.numpy.asarray(NODES), 0.1, 10 * cell_points(NODES)),
    "product": Product(
        Banded(np.stack([CHAIN.bands, 2 * CHAIN.bands])),
        SWITCHING,
        (0.05 * SWITCHING, Banded(np.stack([SLOPE, SLOPE]))),
    ),
}
SOLVES = re.compile(r"triangular_solve|cholesky|getrf|gtsv|tridiagonal|trsm|LuDecomposition|Qr")


def miss(solver, generator, size):
    matrix = np.asarray(generator.to_dense())
    values = np.cos(np.arange(generator.size))[:, None] + 0 * matrix[..., :1]
    work = Workload(size, 1, NODES.size, generator.size // NODES.size, longest=0.5)
    return np.abs(
        solver.propagator(generator, 0.4, work)(values) - expm(0.4 * matrix) @ values
    ).max()


@SOLVERS
@pytest.mark.parametrize("kind", GENERATORS)
def test_the_map_is_the_exponential(solver, kind):
    limit = 1e-13 if solver.forms_kernels else 1e-4 if kind == "product" else 1e-7
    assert miss(solver, GENERATORS[kind], 4) < limit


def test_craig_sneyd_is_of_second_order():
    coarse, fine = (miss(ox.Stepping(), GENERATORS["product"], size) for size in (2, 4))
    assert coarse / fine == pytest.approx(4, rel=0.05)


def test_a_product_acts_as_its_matrix():
    product, values = GENERATORS["product"], np.sin(np.arange(36.0)).reshape(18, 2)
    np.testing.assert_allclose(product.apply(values), product.to_dense() @ values, atol=1e-12)
    uncoupled = Product(product.within, SWITCHING)
    np.testing.assert_allclose(ox.propagator(uncoupled, 1.0).sum(axis=1), 1, atol=1e-13)


def test_an_inverse_by_products():
    stiff = np.eye(NODES.size) - 1e4 * np.asarray(CHAIN.to_dense())
    for matrix in (stiff, stiff @ stiff.T / 1e8 + np.eye(NODES.size) / 1e3):
        np.testing.assert_allclose(inverse(matrix, True), np.linalg.inv(matrix), atol=1e-9)


def lowered(arguments, solver):
    traced = jax.jit(jax.value_and_grad(lambda *x: ox.price(*x, solver=solver))).trace(*arguments)
    texts = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cuda", "tpu"))
    # A TPU gets a tridiagonal solve as plain loops, so the primitives' names are added.
    return [text + " ".join(re.findall(r" = (\w+)", str(traced.jaxpr))) for text in texts]


QUICK = {("Heston", "American"), ("Heston", "European"), ("GammaRegimes", "Lookback")}


@pytest.mark.parametrize(
    "pair",
    [pytest.param(p, marks=() if p in QUICK else pytest.mark.validate) for p in METHODS],
    ids="-".join,
)
def test_squaring_lowers_to_no_solve_and_needs_no_doubles(pair):
    with jax.enable_x64(False):
        arguments = jax.tree.map(lambda x: np.asarray(x, np.float32), arguments_of(*pair))
        for program in lowered(arguments, ox.Squaring()):
            assert not SOLVES.search(program) and "f64" not in program
            assert "dot_general" in program


@pytest.mark.parametrize("model", ["CEV", "Merton"])
def test_that_search_finds_the_solves_of_stepping(model):
    for program in lowered(arguments_of(model, "Touch"), ox.Stepping()):
        assert SOLVES.search(program)


@pytest.mark.validate
def test_squaring_in_float32():
    exact = ox.evaluate(HESTON, CALL, MARKET)
    with jax.enable_x64(False):
        arguments = jax.tree.map(lambda x: np.asarray(x, np.float32), (HESTON, CALL, MARKET))
        single = ox.evaluate(*arguments, solver=ox.Squaring())
    assert single.price.dtype == np.float32
    assert abs(float(single.price) - exact.price) <= 3 * float(single.error) < 3e-3


@pytest.mark.validate
def test_the_heston_american_has_few_dependent_steps():
    steps, share, _ = kernel_work.work(*kernel_work.JOBS["Heston American"])
    assert 232 < steps <= 300 and share > 0.99  # 232 are its exercise dates


def test_results_of_either_solver_are_one_kind_of_pytree():
    both = [
        ox.evaluate(MODELS["CEV"], PUT, MARKET, solver=s) for s in (ox.Squaring(), ox.Stepping())
    ]
    assert [result.solver for result in both] == ["squaring", "stepping"]
    assert abs(jax.tree.map(np.subtract, *both).price) < 1e-4


def chosen(model, contract):
    model = MODELS[model]
    return jax.eval_shape(lambda: ox.evaluate(model, CONTRACTS[contract], market_for(model))).solver


def test_the_default_follows_the_cost_on_each_backend(monkeypatch):
    jobs = [("Heston", "American"), ("LocalVol", "American"), ("BlackScholes", "TARN")]
    assert [chosen(*job) for job in jobs] == ["stepping", "stepping", "squaring"]
    assert chosen("CreditPool", "CDS") is None
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert [chosen(*job) for job in jobs] == ["squaring"] * 3
    finer = jax.eval_shape(lambda: ox.evaluate(HESTON, PUT, MARKET, resolution=4))
    assert finer.solver == "stepping"  # its kernel would not fit
    jax.clear_caches()


def test_refusals_name_the_remedy():
    with pytest.raises(ox.LimitError, match=r"kernel of [\d,]+ states.*use the solver Stepping"):
        ox.price(HESTON, PUT, MARKET, resolution=4, solver=ox.Squaring())
    for wrong in ("squaring", ox.Squaring):
        for call in (ox.price, ox.risk, lambda m, c, k, **o: ox.price_book([c], m, k, **o)):
            with pytest.raises(ox.OpjaxError, match=r"`solver` must be ox.Squaring\(\)"):
                call(HESTON, CALL, MARKET, solver=wrong)


@pytest.mark.parametrize(
    "solver", [pytest.param(ox.Squaring(), marks=pytest.mark.validate), ox.Stepping()]
)
def test_every_entry_takes_the_solver(solver):
    model = ox.BlackScholes(0.2)
    report = ox.risk(model, CALL, MARKET, solver=solver)
    (row,) = ox.price_book([CALL], model, MARKET, greeks=True, solver=solver).rows
    fit = ox.calibrate(ox.BlackScholes, ox.Targets([CALL], [row["price"]], MARKET), solver=solver)
    assert report.solver == row["solver"] == fit.solver == solver.name
    assert fit.model.vol == pytest.approx(0.2, abs=1e-6)
    for name in ("price", "delta", "gamma", "theta", "vega", "rho"):
        assert row[name] == pytest.approx(float(getattr(report, name)), rel=1e-9)
