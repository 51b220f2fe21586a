"""The conditional variance swap that pays corridor variance over the time in the corridor."""

import functools
import itertools

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import opjax as ox
from opjax.pricing.composed import composed_price
from opjax.pricing.level import levels
from tests.catalogue import SPOT_MODELS
from tests.simulation import spot_paths

pytestmark = pytest.mark.filterwarnings("ignore:the error estimate")

MARKET, STRIKE = ox.Market(100.0, 0.04, 0.01), 0.03
MODELS = {
    "lognormal": ox.BlackScholes(0.2),
    "jumps": ox.Merton(0.18, 0.6, -0.1, 0.12),
    "heston": ox.Heston(0.04, 2.0, 0.05, 0.45, -0.6),
}
CORRIDORS = [(90.0, 115.0), (99.5, 100.5), (104.0, 107.0), (70.0, 80.0)]
ONE_SIDED = [(105.0, None), (99.0, None), (None, 90.0), (None, 103.0)]


def swap(observations, lower=None, upper=None, **fields):
    return ox.ConditionalVarianceSwap(
        1.0, observations, STRIKE, lower=lower, upper=upper, payoff="ratio", **fields
    )


def ratios(spots, lower, upper, years=1.0, past_sum=0.0, past_years=0.0):
    """Each path's ratio, and whether it has one."""
    inside = (spots[:-1] > (lower or 0)) & (spots[:-1] < (upper or np.inf))
    total = past_sum + np.sum(inside * np.log(spots[1:] / spots[:-1]) ** 2, axis=0)
    time = past_years + years * inside.mean(axis=0)
    return total / np.where(time > 0, time, 1), time > 0


def assert_honest(result, ratio, is_paid, widest):
    par = ratio.mean() / is_paid.mean()
    for found, error, samples in (
        (result.price, result.error, np.exp(-0.04) * (ratio - STRIKE * is_paid)),
        (result.par, result.par_error, par + (ratio - par * is_paid) / is_paid.mean()),
    ):
        assert abs(found - samples.mean()) <= 4 * samples.std() / samples.size**0.5 + 3 * error
        assert error <= widest * par


@pytest.mark.parametrize(("past_variance", "past_share"), [(0.0, 0.0), (0.01, 0.2)])
def test_on_a_chain_it_is_the_sum_over_all_paths(past_variance, past_share):
    spots, rates = np.array([90.0, 100.0, 115.0]), np.array([[-2, 2, 0], [1, -3, 2], [1, 1, -2.0]])
    paths = np.array([(1, *rest) for rest in itertools.product(range(3), repeat=5)]).T
    chances = expm(rates / 5)[paths[:-1], paths[1:]].prod(axis=0)
    ratio, is_paid = ratios(spots[paths], 105.0, None, 1.0, past_variance / 2, past_share / 2)
    contract = swap(5, 105.0, past_variance=past_variance, past_time=0.5, past_share=past_share)
    result = ox.evaluate(ox.LatticeModel(rates, spots), contract, MARKET)
    exact = np.exp(-0.04) * chances @ (ratio - STRIKE * is_paid)
    assert abs(result.price - exact) <= 3 * result.error < 1e-6
    assert result.par == pytest.approx(chances @ ratio / (chances @ is_paid), rel=1e-5)


def test_terms_that_have_no_ratio_are_refused():
    with pytest.raises(ox.OpjaxError, match="needs discrete `observations`"):
        swap("continuous", 90.0)
    with pytest.raises(ox.OpjaxError, match="needs a `past_share`"):
        swap(12, 90.0, past_variance=0.04, past_time=0.5, past_share=0.0)


@functools.cache
def paths_of(name, dates):
    return spot_paths(MODELS[name], MARKET, 1.0, dates, 100_000, 4 if name == "heston" else 1)


@pytest.mark.validate
@pytest.mark.parametrize(
    ("name", "dates", "corridors", "widest"),
    [
        ("lognormal", 100, CORRIDORS + ONE_SIDED, 0.01),
        ("jumps", 52, CORRIDORS + ONE_SIDED[:2], 0.01),
        ("heston", 26, CORRIDORS + ONE_SIDED[2:], 0.05),
    ],
)
def test_it_matches_simulation(name, dates, corridors, widest):
    for corridor in corridors:
        result = ox.evaluate(MODELS[name], swap(dates, *corridor), MARKET)
        assert_honest(result, *ratios(paths_of(name, dates), *corridor), widest)


@pytest.mark.validate
def test_a_seasoned_swap_on_uneven_dates_with_a_dividend():
    model, market = MODELS["lognormal"], ox.Market(100.0, 0.04, 0.01, [(0.5, 4.0)])
    spots = spot_paths(model, market, 1.0, 8)[[0, 1, 3, 5, 6]]
    spots[0] = 103.0
    past = {"past_variance": 0.02, "past_time": 0.5, "past_share": 0.4, "last_fixing": 103.0}
    result = ox.evaluate(model, swap([0.125, 0.375, 0.625, 0.75], 102.0, 115.0, **past), market)
    assert_honest(result, *ratios(spots, 102.0, 115.0, 0.75, 0.01, 0.2), 1e-3)


@pytest.mark.validate
def test_a_corridor_out_of_reach_pays_nothing_and_has_no_par_level():
    result = ox.evaluate(MODELS["lognormal"], swap(100, 1e4), MARKET)
    assert abs(result.price) < 1e-12 and result.par_error >= 1


@pytest.mark.validate
@pytest.mark.parametrize("model", SPOT_MODELS, ids=lambda model: type(model).__name__)
def test_a_corridor_that_is_never_left_makes_it_a_variance_swap(model):
    @jax.jit
    def on_one_level(model):
        both = swap(4, 1e-30), ox.VarianceSwap(1.0, 4, STRIKE, lower=1e-30)
        return [composed_price(model, own, MARKET, levels()[0], None).par for own in both]

    np.testing.assert_allclose(*on_one_level(model), rtol=1e-5)
