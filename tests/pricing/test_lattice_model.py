"""A generator as a model, beside SciPy's exponential and sums over whole paths."""

import itertools

import jax
import numpy as np
import pytest
from scipy.linalg import expm, expm_frechet

import opjax as ox
from opjax.generators import diffusion
from tests.oracles import black_scholes

LEVELS = np.array([70.0, 85.0, 100.0, 110.0, 135.0])
RATES = np.asarray(ox.generators.from_rates(np.random.default_rng(0).uniform(0, 1, (5, 5))).matrix)
MODEL, MARKET, RATE = ox.LatticeModel(RATES, LEVELS), ox.Market(100.0, 0.04, 0.02), 0.04
CALL, GAINS = ox.European("call", 95.0, 1.0), np.maximum(LEVELS - 95, 0)
KERNEL = expm(RATES / 3)


def by_paths(payoff):
    """The price of a payoff at one year, of spot today and on three even dates."""
    total = 0
    for path in itertools.product([2], *[range(5)] * 3):
        total += KERNEL[path[:-1], path[1:]].prod() * payoff(LEVELS[list(path)])
    return np.exp(-RATE) * total


def surviving(is_alive):
    """The kernel over a year, of the paths that keep to the live levels."""
    return expm(RATES * is_alive[:, None] * is_alive) * is_alive * is_alive[:, None]


NEVER_ABOVE = np.array([surviving(top >= LEVELS)[2].sum() for top in LEVELS])
DOWN_AND_OUT = np.exp(-RATE) * surviving(LEVELS > 90)[2] @ GAINS
EXACT = {
    "call": (CALL, by_paths(lambda s: max(s[-1] - 95, 0))),
    "digital on a level": (ox.Digital("call", 110.0, 1.0), by_paths(lambda s: s[-1] > 110)),
    "function": (ox.Payoff(jax.numpy.floor, 1.0), by_paths(lambda s: s[-1])),
    "knock-out": (ox.Barrier(CALL, 90.0, "down", "out"), DOWN_AND_OUT),
    "knock-in on a level": (
        ox.Barrier(CALL, 85.0, "down", "in"),
        by_paths(lambda s: max(s[-1] - 95, 0)) - DOWN_AND_OUT,
    ),
    "dated barrier": (
        ox.Barrier(CALL, 135.0, "up", "out", 3),
        by_paths(lambda s: (s.max() < 135) * max(s[-1] - 95, 0)),
    ),
    "dated lookback": (
        ox.Lookback("call", expiry=1.0, monitoring=3),
        by_paths(lambda s: s[-1] - s.min()),
    ),
    "lookback": (
        ox.Lookback("call", 105.0, expiry=1.0),
        np.exp(-RATE) * np.diff(NEVER_ABOVE, prepend=0) @ np.maximum(LEVELS - 105, 0),
    ),
    "forward start": (
        ox.ForwardStart("call", 1 / 3, 1.0),
        by_paths(lambda s: max(s[-1] - s[1], 0)),
    ),
    "variance": (
        ox.VarianceSwap(1.0, 3, lower=90.0),
        by_paths(lambda s: np.sum((s[:-1] > 90) * np.diff(np.log(s)) ** 2)),
    ),
}


@pytest.mark.parametrize("name", EXACT)
def test_the_price_is_that_of_the_chain(name):
    contract, exact = EXACT[name]
    assert ox.price(MODEL, contract, MARKET) == pytest.approx(exact, abs=1e-11)


def test_stepping_gives_the_same():
    price = ox.price(MODEL, EXACT["knock-out"][0], MARKET, solver=ox.Stepping())
    assert price == pytest.approx(DOWN_AND_OUT, abs=1e-10)


@pytest.mark.parametrize(
    ("contract", "payoff"),
    [
        (ox.Asian("put", 101.0, expiry=1.0, fixings=3), lambda s: max(101 - s[1:].mean(), 0)),
        (
            ox.Cliquet(1.0, 3, -0.2, 0.15, 0.02),
            lambda s: max(np.clip(s[1:] / s[:-1] - 1, -0.2, 0.15).sum(), 0.02),
        ),
    ],
)
def test_a_law_with_atoms_is_within_its_estimate(contract, payoff):
    result = ox.evaluate(MODEL, contract, MARKET)
    assert abs(result.price - by_paths(payoff)) <= 3 * result.error < 1e-3 * result.price


def test_the_gradient_in_every_rate():
    slopes = jax.grad(lambda rates: ox.price(ox.LatticeModel(rates, LEVELS), CALL, MARKET))(RATES)
    exact = np.exp(-RATE) * expm_frechet(RATES.T, np.outer(np.eye(5)[2], GAINS))[1]
    np.testing.assert_allclose(slopes, exact, atol=1e-11)


def test_a_fine_diffusion_has_the_greeks_of_black_and_scholes():
    levels = 100 * np.exp(np.linspace(-1.2, 1.2, 241))
    model = ox.LatticeModel(diffusion(levels, 0.02 * levels, 0.2 * levels), levels)
    report = ox.risk(model, ox.European("call", 100.5, 1.0), ox.Market(levels[122], RATE))

    def exact(spot=levels[122], vol=0.2):
        return black_scholes(1, spot, 100.5, 1.0, vol, RATE, 0.02)

    assert report.price == pytest.approx(exact(), abs=1e-3)
    assert report.delta == pytest.approx(
        (exact(levels[122] + 0.1) - exact(levels[122] - 0.1)) / 0.2, rel=1e-3
    )
    assert report.vega == pytest.approx((exact(vol=0.201) - exact(vol=0.199)) / 0.002, rel=1e-3)


def test_between_levels_and_after_a_dividend_spot_is_a_mixture():
    digital, worth = ox.Digital("call", 105.0, 0.1), np.exp(-0.1 * RATE) * expm(0.1 * RATES)
    between = ox.price(MODEL, digital, ox.Market(95.0, RATE))
    assert between == pytest.approx((worth[1, 3:].sum() + 2 * worth[2, 3:].sum()) / 3, abs=1e-12)
    # Paid at once, the dividend would take spot below the lowest level.
    dropped = ox.price(MODEL, digital, ox.Market(85.0, RATE, dividends=[(1e-12, 40.0)]))
    assert dropped == pytest.approx(worth[0, 3:].sum(), abs=1e-9)


def test_the_rates_of_a_banded_generator_are_fitted():
    start = ox.LatticeModel(diffusion(LEVELS, 0.0, 15.0), LEVELS)
    fit = ox.calibrate(start, ox.Targets([CALL], [11.0], MARKET))
    assert fit.prices[0] == pytest.approx(11.0, abs=1e-4) and fit.model.generator[0, 2] == 0


def test_a_module_is_saved_as_its_matrix(tmp_path):
    model = ox.LatticeModel(diffusion(LEVELS, 0.0, 20.0), LEVELS)
    ox.save(model, tmp_path / "model.json")
    np.testing.assert_array_equal(
        ox.load(tmp_path / "model.json").generator, model.generator.to_dense()
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ox.LatticeModel(RATES, LEVELS[:4]), "a row for each of the 4 `levels`"),
        (lambda: ox.LatticeModel(RATES[:, :4], LEVELS), "square matrix"),
        (lambda: ox.LatticeModel(RATES, LEVELS[::-1]), "`levels` must increase"),
        (lambda: ox.LatticeModel(-RATES, LEVELS), "negative rate"),
        (lambda: ox.LatticeModel(RATES.T, LEVELS), "must sum to 0"),
        (lambda: ox.price(MODEL, CALL, ox.Market(140.0)), "spot lies outside"),
    ],
)
def test_bad_input_names_the_field(build, message):
    with pytest.raises(ox.OpjaxError, match=message):
        build()
