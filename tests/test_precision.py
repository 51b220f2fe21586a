"""Every matrix product asks for the highest precision, which accelerators do not give by default.

A CPU computes the same either way, so the programs are lowered and read, not run.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import opjax as ox
from opjax import conditioning, generators, lattice, paths, propagators
from opjax.calibration import _descent, _joint_risk, _local_vol, _optimize
from opjax.pricing.level import levels
from opjax.pricing.methods import _METHODS, method_for
from tests.calibration import synthetic
from tests.catalogue import CONTRACTS, MODELS, market_for

slow = pytest.mark.validate


def loose_products(function, *arguments):
    """The products of real or complex matrices that do not ask for it."""
    text = jax.jit(function).lower(*arguments).as_text()
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text)
    return [p for p in products if re.search(r"f\d\d>", p) and p.count("HIGHEST") < 2]


def test_a_loose_product_is_found():
    for matrix in (np.eye(2), 1j * np.eye(2)):
        assert len(loose_products(lambda x: x @ x, matrix)) == 1
        assert not loose_products(lambda x: jnp.matmul(x, x, precision="highest"), matrix)


PAIRS = [
    ("BlackScholes", "American"),
    ("Kou", "Barrier"),
    ("Heston", "European"),
    ("Heston", "Bermudan"),
    ("GammaRegimes", "Payoff"),
    ("CEV", "Parisian"),
    ("BlackScholes", "Asian"),
    ("Heston", "Cliquet"),
    ("SABR", "VarianceOption"),
    ("LatticeModel", "VolatilitySwap"),
    ("HullWhite", "Snowball"),
    ("Hybrid", "ForwardStart"),
    ("CorrelatedAssets", "Basket"),
    ("CorrelatedAssets", "BermudanBasket"),
    ("CorrelatedAssets", "WorstOfAutocallable"),
    ("CreditPool", "Tranche"),
    ("CreditPool", "Cancellable"),
    ("Vasicek", "Payments"),
]


def test_the_pairs_cover_every_method():
    assert {method_for(CONTRACTS[contract]) for _, contract in PAIRS} == set(_METHODS.values())


def arguments_of(model, contract):
    return MODELS[model], CONTRACTS[contract], market_for(MODELS[model])


def on_one_level(solver):
    def price(model, contract, market):
        level = levels(solver=solver)[0]
        return method_for(contract).on_level(model, contract, market, level, None).price

    return price


@pytest.mark.parametrize(
    ("model", "contract", "solver"),
    [
        ("BlackScholes", "American", ox.Squaring()),
        ("Kou", "Barrier", ox.Stepping()),
        ("BlackScholes", "Asian", ox.Stepping()),
        ("CorrelatedAssets", "Basket", ox.Stepping()),
        ("CorrelatedAssets", "WorstOfAutocallable", ox.Stepping()),
        ("CreditPool", "Cancellable", ox.Squaring()),
    ],
)
def test_prices(model, contract, solver):
    assert not loose_products(on_one_level(solver), *arguments_of(model, contract))


def test_a_gradient():
    gradient = jax.grad(on_one_level(ox.Squaring()))
    assert not loose_products(gradient, *arguments_of("BlackScholes", "European"))


@slow
@pytest.mark.parametrize("solver", [ox.Squaring(), ox.Stepping()], ids=lambda solver: solver.name)
@pytest.mark.parametrize(("model", "contract"), PAIRS)
def test_prices_with_their_gradients(model, contract, solver):
    both = jax.value_and_grad(on_one_level(solver), (0, 1, 2))
    assert not loose_products(both, *arguments_of(model, contract))


@slow
@pytest.mark.parametrize("entry", [ox.evaluate, ox.risk])
def test_extrapolation_and_greeks(entry):
    assert not loose_products(entry, *arguments_of("CEV", "American"))


class Posed(Exception):
    """Carries a fit's problem and its start out of `calibrate`."""


def problem_of(monkeypatch, model, solver=None):
    def stop(problem, x):
        raise Posed(problem, x)

    with monkeypatch.context() as patch, pytest.raises(Posed) as posed:
        patch.setattr(_optimize, "_linearized", stop)
        ox.calibrate(model, synthetic.cev_quotes(), solver=solver)
    return posed.value.args


@pytest.mark.parametrize("solver", [ox.Stepping(), pytest.param(ox.Squaring(), marks=slow)])
def test_a_surface_and_its_risk(monkeypatch, solver):
    problem, x = problem_of(monkeypatch, ox.LocalVol, solver)
    assert not loose_products(_optimize._linearized, problem, x)
    problem = problem.unpacked()
    assert not loose_products(_local_vol._back, problem, x, problem.calls, x)


@slow
@pytest.mark.parametrize("model", [ox.BlackScholes, ox.Merton])
def test_a_models_fit_and_its_risk(monkeypatch, model):
    problem, x = problem_of(monkeypatch, model)
    adam = optax.adam(0.1)
    assert not loose_products(_optimize._linearized, problem, x)
    assert not loose_products(
        lambda x: _descent._optax_step(problem, x, adam.init(x), 1.0, adam), x
    )
    assert not loose_products(_joint_risk._optimality, problem, x)


X = np.linspace(1.0, 2.0, 6)
LAW = np.full(6, 1 / 6)
TREE = conditioning.QuantileTree(4)
LEVEL = paths.Integral(running=X)


def chain(t):
    return generators.diffusion(X, 0.0, t, "reflecting")


def kernel(t):
    return propagators.propagator(chain(t), 1.0)


def moves(t):
    return t * (X - X[:, None]) ** 2


def summary(law):
    return law.expect(jnp.tanh), law.cdf(X), law.bridge(1), law.marginal()


def excess(function, t, *rest):
    values = t * np.arange(1.0, 11).reshape(2, 5)
    return function(TREE, conditioning.Hierarchy(t), values, X, *rest)


def densities(process, t):
    return process.density(0.3, X / 4, t), process.solutions(t, X / 4)


def correlations(t):
    return t + (1 - t) * np.eye(4)


# Each public name of the operator layers, called with a number `t`.
CALLS = {
    lattice: {
        "extrapolate": lambda f, t: f(t * X[:3], (2, 3, 4)),
        "interpolate": lambda f, t: f(jnp.asarray(X), t * X, 1 + t),
        "smooth_step": lambda f, t: f(X - 1 - t),
        "stretched": lambda f, t: f(0.0, 2.0, 8, center=t, width=t),
        "uniform": lambda f, t: f(0.0, t, 8),
    },
    generators: {
        "Banded": lambda f, t: f(chain(t).bands).apply(X[:, None]),
        "Dense": lambda f, t: f(chain(t).to_dense()).apply(X[:, None]),
        "change_measure": lambda f, t: f(chain(t), 1 + moves(t)),
        "change_numeraire": lambda f, t: f(chain(t), X),
        "change_time": lambda f, t: f(chain(t), X),
        "diffusion": lambda f, t: f(X, t, t),
        "from_rates": lambda f, t: f(moves(t)),
        "fundamental_solutions": lambda f, t: f(chain(t), t),
        "fundamental_theorem": lambda f, t: f(chain(t), X[:, None]),
        "gamma_clock": lambda f, t: f(chain(t), t),
        "girsanov": lambda f, t: f(chain(t), X, t, t),
        "is_generator": lambda f, t: f(chain(t)),
        "is_martingale": lambda f, t: f(chain(t), X),
        "levy_generator": lambda f, t: f(X, 0.0, t, lambda x, y: t * jnp.exp(-jnp.abs(y))),
        "linear_fractional": lambda f, t: f(chain(t), X, 1 + X),
        "restore_drift": lambda f, t: f(chain(t), X, t),
        "splice_jumps": lambda f, t: f(chain(t), chain(2 * t)),
        "symbol": lambda f, t: f(chain(t), X, X),
    },
    propagators: {
        "BesselProcess": lambda f, t: densities(f(t, t), t),
        "CIRProcess": lambda f, t: densities(f(t, t, t), t),
        "Hypergeometric": lambda f, t: f(propagators.BesselProcess(t, t), t, X[:4]).vol(X),
        "JacobiProcess": lambda f, t: densities(f(t, 2 * t, t), t),
        "backward": lambda f, t: f(chain(t), X, t),
        "cev_density": lambda f, t: f(1.0, X, t, t, 0.5),
        "clock_by_state": lambda f, t: f(generators.gamma_clock, chain(t), X),
        "forward": lambda f, t: f(chain(t), LAW, t),
        "joint_law": lambda f, t: f(jnp.stack([kernel(t)] * 2), 0),
        "lognormal_density": lambda f, t: f(1.0, X, t, t),
        "matrix_function": lambda f, t: f(chain(t), jnp.exp),
        "path_ordered": lambda f, t: f(lambda time: chain(t + time), X, steps=2),
        "poisson_clock": lambda f, t: f(chain(t), t, t),
        "propagator": lambda f, t: (f(chain(t), t), f(chain(t), t, start="euler")),
        "quadratic_density": lambda f, t: f(1.0, X, t, t),
        "sample_paths": lambda f, t: f(jax.random.key(0), jnp.stack([kernel(t)] * 2), 0, 3),
        "stable_clock": lambda f, t: f(chain(t), t),
        "subordinate": lambda f, t: f(chain(t), lambda s: jnp.exp(-s)),
    },
    paths: {
        "ChiSquareFit": lambda f, t: f(t, t).capped_root(1.0),
        "GeometricLattice": lambda f, t: f(1.0, 2.0, 4, 1.0).sum_law(
            kernel(t), moves(t), 0, periods=2
        ),
        "LognormalFit": lambda f, t: f(t, t).capped_root(1.0),
        "PearsonFit": lambda f, t: f(t, t, t).capped_root(1.0),
        "abelian_law": lambda f, t: f(chain(t), np.eye(6)[None], np.eye(2)[None], t, (0, 0)),
        "apply_by_memory": lambda f, t: f(jnp.stack([kernel(t)] * 6), moves(t)),
        "backward_induction": lambda f, t: f(lambda v, date: (v * date, None), t, X),
        "bridge_moments": lambda f, t: f(chain(t), LEVEL, t, 2),
        "characteristic_function": lambda f, t: f(chain(t), LEVEL, t, X),
        "dyson_moments": lambda f, t: f(chain(t), LEVEL, t, 2),
        "gather": lambda f, t: f(moves(t), np.zeros((6, 1), int)),
        "integral_law": lambda f, t: summary(f(chain(t), LEVEL, t, 0)),
        "maximum_law": lambda f, t: f(chain(t), X, t, 0),
        "minimum_law": lambda f, t: f(chain(t), X, t, 0),
        "pair_law": lambda f, t: f(chain(t), [LEVEL, LEVEL], t, 0),
        "ratio_fit": lambda f, t: f(t + np.ones((3, 3))),
        "recall": lambda f, t: f(moves(t), X, t * X[:, None]),
        "sum_characteristic_function": lambda f, t: f(kernel(t), moves(t), X, 0, periods=2),
        "sum_law": lambda f, t: f(kernel(t), moves(t), 0, periods=2),
    },
    conditioning: {
        "Hierarchy": lambda f, t: f(t, (0, 1), t * X[:2]).sum_given(TREE, t * np.ones((2, 5))),
        "JointLattice": lambda f, t: f(correlations(t)[:2, :2], 8, 4.0).mean(np.ones((1, 9, 9))),
        "QuantileTree": lambda f, t: (f(4).table(LAW, t), f(4).kernels(t * LAW, LAW)),
        "count_law": lambda f, t: f(t * LAW),
        "coupling": lambda f, t: f(t * LAW, LAW),
        "extreme_excess": lambda f, t: excess(f, t, 4, True),
        "fit_hierarchy": lambda f, t: f(correlations(t), (0, 0, 1, 1)),
        "gaussian_table": lambda f, t: f(LAW, t, 8),
        "loss_excess": lambda f, t: f(moves(t), X, X, 8),
        "loss_law": lambda f, t: f(t * LAW, X, 8),
        "quantile_means": lambda f, t: f(t * X, LAW, np.cumsum(LAW), 1 - np.cumsum(LAW)),
        "shock_kernel": lambda f, t: f(0.0, t, t, 4),
        "shock_table": lambda f, t: f(LAW, t, LAW),
        "state_kernel": lambda f, t: f(t * LAW, t * LAW, kernel(t)),
        "state_table": lambda f, t: f(LAW, t * X),
        "sum_excess": lambda f, t: excess(f, t, 8),
        "thinning": lambda f, t: f(t, 4),
    },
}
NO_PROGRAM = {
    "AbstractGenerator",
    "check_generator",
    "Integral",
    "Law",
    "thinned_window",
    "window_automaton",
}
QUICK = {"integral_law", "matrix_function"}
OPERATORS = [(layer, name) for layer in CALLS for name in CALLS[layer]]


def test_every_operator_is_listed():
    for layer, calls in CALLS.items():
        assert set(calls) == set(layer.__all__) - NO_PROGRAM


@pytest.mark.parametrize(
    ("layer", "name"),
    [pytest.param(*each, id=each[1], marks=() if each[1] in QUICK else slow) for each in OPERATORS],
)
def test_operators_with_their_derivatives(layer, name):
    def results(t):
        return jax.tree.leaves(CALLS[layer][name](getattr(layer, name), t))

    assert not loose_products(lambda t: jax.jvp(results, (t,), (1.0,)), 0.5)
