"""A second factor by collocation, beside QuantLib's formula for Heston."""

import numpy as np
import pytest
import QuantLib as ql

import opjax as ox
from opjax.generators.collocation import chebyshev, collocated

MARKET = ox.Market(100.0, 0.03, 0.01)
SCORES = np.linspace(-2.5, 2.0, 20)


def formula(parameters, strikes, days):
    today = ql.Settings.instance().evaluationDate
    flat = (ql.FlatForward(today, rate, ql.Actual365Fixed()) for rate in (0.03, 0.01))
    curves = map(ql.YieldTermStructureHandle, flat)
    model = ql.HestonModel(ql.HestonProcess(*curves, ql.makeQuoteHandle(100.0), *parameters))
    engine, exercise = (
        ql.AnalyticHestonEngine(model, 1e-11, 10**6),
        ql.EuropeanExercise(today + days),
    )
    options = [ql.VanillaOption(ql.PlainVanillaPayoff(1, k), exercise) for k in strikes]
    return np.array([option.setPricingEngine(engine) or option.NPV() for option in options])


def test_the_error_falls_geometrically():
    def miss(count):
        angles = chebyshev(count)[0]
        x = np.sinh(angles)
        operator = collocated(np.cosh(angles), x, 2 - x, x)
        exact = (3 * (2 - x) + 4.5 * x) * np.exp(3 * x)
        return np.abs(operator.matrix @ np.exp(3 * x) - exact).max()

    assert miss(8) > 100 * miss(12) > 100**2 * miss(16) > 100**3 * miss(20)


@pytest.mark.parametrize("seed", range(30))
def test_random_smiles_are_within_their_estimates(seed):
    rng = np.random.default_rng(seed)
    low, high = np.log([[0.005, 0.2, 0.01, 0.05, 4], [0.3, 8.0, 0.2, 1.5, 3650]])
    *positive, days = np.exp(rng.uniform(low, high)).tolist()
    parameters, days = (*positive, rng.uniform(-0.95, 0.5)), round(days)
    strikes = 100 * np.exp(SCORES * np.sqrt(parameters[0] * days / 365))
    result = ox.evaluate(ox.Heston(*parameters), ox.European("call", strikes, days / 365), MARKET)
    miss = np.abs(result.price - formula(parameters, strikes, days))
    assert miss.max() < 1e-3 and np.all(miss <= 3 * result.error + 1e-5)


def test_knock_outs_meet_an_independent_lattice():
    """The values are from collocation in both spot and variance, with 684 states."""
    model, call = ox.Heston(0.04, 1.5, 0.04, 0.5, -0.7), ox.European("call", 100.0, 1.0)
    for barrier, direction, exact in ((80.0, "down", 7.8296), (130.0, "up", 6.42696)):
        result = ox.evaluate(model, ox.Barrier(call, barrier, direction, "out"), MARKET)
        assert abs(result.price - exact) < min(1e-3, 3 * result.error)


def test_a_later_period_may_be_far_wilder_than_the_first():
    """The values are from the closed form of the transform, period by period."""
    calm, wild = ox.Heston(0.04, 1.5, 0.04, 0.01, 0.0), ox.Heston(0.04, 1.5, 0.04, 0.8, -0.7)
    calls = ox.European("call", [70.0, 100.0, 130.0], 1.0)
    prices = ox.price(ox.Piecewise([0.05, 1.0], [calm, wild]), calls, ox.Market(100.0))
    np.testing.assert_allclose(prices, [30.98, 6.37, 0.16], atol=5e-3)


@pytest.mark.validate
def test_vega_is_that_of_a_chain():
    """Collocation would be 2% low, as a shift in vol is not smooth in variance."""
    model, call = ox.Heston(0.04, 1.5, 0.04, 0.5, -0.7), ox.European("call", 100.0, 1.0)
    (row,) = ox.price_book([call], model, ox.Market(100.0), greeks=True).rows
    assert row["vega"] == pytest.approx(34.197, abs=0.01)
