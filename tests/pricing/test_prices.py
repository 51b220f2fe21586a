"""Prices beside closed forms and QuantLib, on ordinary and on awkward input."""

import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import chi2, ncx2

import opjax as ox
from opjax.pricing.level import levels
from opjax.pricing.products import product_price
from tests.oracles import black_scholes, down_and_out_call, heston_call
from tests.simulation import vasicek_bond

MARKET = ox.Market(100.0, 0.03, 0.01)


def assert_holds(result, exact, tolerance):
    """Accurate, with an error estimate that covers the miss and is not idle."""
    miss = np.abs(result.price - np.asarray(exact))
    assert np.all(miss <= tolerance), (miss, result)
    assert np.all(miss <= 3 * result.error + 1e-3 * tolerance), (miss, result)
    assert np.all(result.error <= 3 * tolerance), result


def test_calls_over_seeded_parameters():
    for vol, expiry, score, rate in np.random.default_rng(1).uniform(
        (0.02, 0.01, -3, -0.03), (0.8, 5, 3, 0.1), (60, 4)
    ):
        strike = 100 * np.exp(score * vol * np.sqrt(expiry) / 2)
        call, market = ox.European("call", strike, expiry), ox.Market(100.0, rate, 0.01)
        exact = black_scholes(1, 100, strike, expiry, vol, rate, 0.01)
        assert_holds(ox.evaluate(ox.BlackScholes(vol), call, market), exact, 1e-3)


@pytest.mark.parametrize(
    ("vol", "strike", "expiry", "exact"),
    [
        (0.2, 90.0, 0.0, 10.0),
        (0.0, 90.0, 1.0, 100 * np.exp(-0.01) - 90 * np.exp(-0.03)),
        (1e-9, 110.0, 1.0, 0.0),
        (0.2, 1e5, 1.0, 0.0),
        (0.2, 1e-3, 1.0, 100 * np.exp(-0.01) - 1e-3 * np.exp(-0.03)),
    ],
)
def test_degenerate_calls(vol, strike, expiry, exact):
    result = ox.evaluate(ox.BlackScholes(vol), ox.European("call", strike, expiry), MARKET)
    assert_holds(result, exact, 1e-6)


@pytest.mark.validate
def test_the_estimate_holds_for_an_american_under_rare_large_jumps():
    model, put = ox.Kou(0.15, 0.1, 0.3445, 3.0465, 3.0775), ox.American("put", 100.0, 0.25)
    assert_holds(ox.evaluate(model, put, ox.Market(100.0, 0.05)), 2.807879, 1e-3)  # Toivanen 2008


def test_one_level_converges_at_second_order():
    call, exact = ox.European("call", 103.0, 1.0), black_scholes(1, 100, 103, 1, 0.2, 0.03, 0.01)
    price = ox._programs.compiled("rank")(
        lambda rank: product_price(ox.BlackScholes(0.2), call, MARKET, levels()[rank], None).price
    )
    coarse, fine = (price(rank=rank) - exact for rank in (0, 2))
    assert coarse / fine == pytest.approx(4, rel=0.02)


def test_a_payoff_function_with_a_kink_and_a_step():
    payoff = ox.Payoff(lambda s: jnp.maximum(s - 103, 0) + jnp.where(s > 96, 5.0, 0), 1.0)
    at = lambda strike: black_scholes(1, 100, strike, 1, 0.2, 0.03, 0.01)  # noqa: E731
    exact = at(103) + 5 * (at(96 - 1e-4) - at(96 + 1e-4)) / 2e-4
    assert ox.price(ox.BlackScholes(0.2), payoff, MARKET) == pytest.approx(exact, abs=3e-4)


def test_barriers_near_far_and_already_breached():
    for barrier in (30.0, 80.0, 99.9, 100.0, 104.0):
        option = ox.Barrier(ox.European("call", 105.0, 1.0), barrier, "down", "out")
        exact = down_and_out_call(100, 105, barrier, 1, 0.25, 0.03, 0.01) * (barrier < 100)
        assert_holds(ox.evaluate(ox.BlackScholes(0.25), option, MARKET), exact, 2e-4)


@pytest.mark.parametrize(
    "numbers",
    [(0.04, 1.5, 0.04, 0.5, -0.7), (0.04, 0.5, 0.04, 1.0, -0.99), (0.04, 2.0, 0.09, 0.02, 0.3)],
    ids=["usual", "no Feller, rho near -1", "drift dominated"],
)
def test_heston(numbers):
    model, strikes = ox.Heston(*numbers), np.array([70.0, 100.0, 120.0])
    exact = [heston_call(model, 100, strike, 2.0, 0.03, 0.01) for strike in strikes]
    calls = ox.European("call", strikes, 2.0)
    np.testing.assert_allclose(ox.price(model, calls, MARKET), exact, atol=1e-3)
    # With rho near -1 the law ends just below 120, and the estimate there needs a finer lattice.
    assert_holds(ox.evaluate(model, calls, MARKET, tolerance=9e-3), exact, 3e-3)


def test_piecewise_vols_and_curves_add_up():
    model = ox.Piecewise([0.3, 2.0], [ox.BlackScholes(0.4), ox.BlackScholes(0.1)])
    market = ox.Market(100.0, ox.Curve([0.5, 1.0], [0.08, 0.02]))
    exact = black_scholes(-1, 100, 95, 1, np.sqrt(0.3 * 0.16 + 0.7 * 0.01), 0.02)
    assert_holds(ox.evaluate(model, ox.European("put", 95.0, 1.0), market), exact, 1e-4)


def quantlib_american(kind, dividends):
    today, days = ql.Date(1, 1, 2024), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(100.0)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, 0.05, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, days)),
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if kind == "call" else ql.Option.Put, 100.0)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + 365))
    paid = ql.DividendVector([today + day for day, _ in dividends], [c for _, c in dividends])
    values = []
    for steps in (1000, 2000):
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, paid, steps, 1000))
        values.append(option.NPV())
    return 2 * values[1] - values[0]


@pytest.mark.parametrize("kind", ["call", pytest.param("put", marks=pytest.mark.validate)])
def test_american_with_cash_dividends(kind):
    market = ox.Market(100.0, 0.05, dividends=[(100 / 365, 3.0), (280 / 365, 4.0)])
    result = ox.evaluate(ox.BlackScholes(0.25), ox.American(kind, 100.0, 1.0), market)
    assert result.price == pytest.approx(quantlib_american(kind, [(100, 3), (280, 4)]), abs=1e-3)


def test_the_exercise_boundary_is_where_time_value_ends():
    model, put = ox.BlackScholes(0.2), ox.American("put", 100.0, 1.0)
    times, spots = ox.exercise_boundary(model, put, ox.Market(100.0, 0.05))
    assert np.all(np.diff(spots) > 0)
    # Beside the boundary, time value is rate K (S - B)^2 / (vol B)^2 to leading order.
    later, edge = ox.American("put", 100.0, 1 - times[15]), spots[15]
    value = ox.price(model, later, ox.Market(edge + 2, 0.05)) - (98 - edge)
    assert np.sqrt(value / 5) * 0.2 * edge == pytest.approx(2, abs=0.1)


def test_vasicek_bond_and_cap():
    model = ox.Vasicek(-0.005, 0.3, 0.03, 0.015)
    assert_holds(ox.evaluate(model, ox.ZeroBond(10.0)), vasicek_bond(model, -0.005, 10.0), 1e-6)
    exact = 0.0
    for start in (1.0, 1.5):
        near, far = (vasicek_bond(model, -0.005, t) for t in (start, start + 0.5))
        deviation = 0.05 * -np.expm1(-0.15) * np.sqrt(-np.expm1(-0.6 * start) / 0.6)
        exact += near * black_scholes(-1, 1.005 * far / near, 1, 1, deviation)
    assert_holds(ox.evaluate(model, ox.CapFloor("cap", 0.01, [1.0, 1.5, 2.0])), exact, 1e-6)


def test_bessel_bond():
    speed = 0.1 * np.sqrt(2) * 5 / 2
    exact = np.exp(-0.03 * 5 * np.tanh(speed) / speed) / np.cosh(speed) ** (2 * 0.004 / 0.01)
    assert_holds(ox.evaluate(ox.Bessel(0.03, 0.004, 0.1), ox.ZeroBond(5.0)), exact, 1e-6)


@pytest.mark.parametrize("method", ["law", "moments"])
def test_variance_option_under_black_scholes(method):
    """With no drift in log spot, realized variance is chi-square."""
    model, market = ox.BlackScholes(0.2), ox.Market(100.0, 0.02)
    exact = np.exp(-0.02) * (0.04 * chi2.sf(15, 14) - 0.05 * chi2.sf(15, 12))
    result = ox.evaluate(model, ox.VarianceOption("call", 0.05, 1.0, 12, method=method), market)
    assert_holds(result, exact, 1e-8 if method == "law" else 1e-4)


def test_par_of_a_capped_swap_is_a_root():
    par = float(ox.par(ox.BlackScholes(0.3), ox.VarianceSwap(1.0, 4, cap=1.5), MARKET))
    law = ncx2(4, (0.02 - 0.045) ** 2 / 0.09, scale=0.09 / 4)
    assert law.expect(lambda x: np.minimum(x, 1.5 * par)) == pytest.approx(par, abs=1e-7)


def test_tolerance_refines_until_it_is_met():
    model, call = ox.BlackScholes(0.6), ox.European("call", 100.0, 3.0)
    result = ox.evaluate(model, call, MARKET, tolerance=5e-5)
    assert ox.evaluate(model, call, MARKET).error > 5e-5 >= result.error
    assert result.price == pytest.approx(black_scholes(1, 100, 100, 3, 0.6, 0.03, 0.01), abs=5e-5)
