"""Curves from par rates, and the risk to those rates."""

import jax
import numpy as np
import pytest
import QuantLib as ql

import opjax as ox
from opjax._programs import compiling
from tests.hull_white import discount_on

slow = pytest.mark.validate

MODEL = ox.HullWhite(0.07, 0.011)
TENORS, RATES = [0.25, 1.0, 2.5, 5.0], np.array([0.03, 0.032, 0.036, 0.035])
FLOATING_RATES = np.array([0.036, 0.04, 0.041])
FLOATING_SWAPS = [
    ox.Swap("payer", 0.0, [0.01, 0.51], accrual=0.507),
    ox.Swap("payer", 0.0, [0.01, 1.0, 2.0], 1.0, [0.01, 0.5, 1.0, 1.5, 2.0], 0.51, spread=0.001),
    ox.Swap("payer", 0.0, np.arange(5.0), floating_dates=np.arange(9) / 2),
]


def two_curves(rates=RATES, floating=FLOATING_RATES):
    curve = ox.bootstrap_curve(TENORS, rates)
    projection = ox.bootstrap_curve(FLOATING_SWAPS, floating, discount=curve)
    return ox.Market(rate=curve, projection=projection)


def discounts(curve):
    return discount_on(np.asarray(curve.times), np.asarray(curve.rates))


@pytest.mark.parametrize("rates", [RATES, -RATES / 5, np.array([0.5, 0.45, 0.35, 0.25])])
def test_a_curve_reprices_its_deposits_and_swaps(rates):
    discount = discounts(ox.bootstrap_curve(TENORS, rates))
    schedules = [0, 0.25], [0, 1], [0, 0.5, 1.5, 2.5], range(6)
    for dates, rate in zip(map(np.array, schedules), rates, strict=True):
        fixed = rate * np.diff(dates) @ discount(dates[1:])
        assert fixed + discount(dates[-1]) == pytest.approx(1, abs=2e-15)


def test_another_number_of_quotes_needs_no_other_program():
    ox.bootstrap_curve(TENORS, RATES)
    before = set(compiling._programs)
    ox.bootstrap_curve(np.arange(1.0, 41.0), np.full(40, 0.03))
    assert set(compiling._programs) == before


@slow
def test_swaps_on_the_lattice_are_at_par_on_both_curves():
    found = [float(ox.par(MODEL, swap, two_curves())) for swap in FLOATING_SWAPS]
    assert found == pytest.approx(FLOATING_RATES, abs=1e-9)


@slow
def test_a_projection_curve_is_quantlibs():
    today, clock = ql.Date(15, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    discount = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.03, clock))
    fixed_leg = ql.TARGET(), ql.Annual, ql.ModifiedFollowing, ql.Thirty360(ql.Thirty360.BondBasis)
    floating_leg = ql.Euribor6M(), ql.QuoteHandle(), ql.Period("0D"), discount
    helpers = [
        ql.SwapRateHelper(rate, ql.Period(years, ql.Years), *fixed_leg, *floating_leg)
        for rate, years in zip(FLOATING_RATES, (2, 5, 10), strict=True)
    ]
    theirs = ql.PiecewiseLogLinearDiscount(today, helpers, clock)

    def leg(flows):
        coupons = [ql.as_coupon(flow) for flow in flows]
        dates = [coupons[0].accrualStartDate(), *(coupon.date() for coupon in coupons)]
        return [(date - today) / 365 for date in dates], [c.accrualPeriod() for c in coupons]

    swaps = [helper.swap() for helper in helpers]
    swaps = [ox.Swap("payer", 0.0, *leg(s.fixedLeg()), *leg(s.floatingLeg())) for s in swaps]
    ours = discounts(ox.bootstrap_curve(swaps, FLOATING_RATES, discount=0.03))
    for time in (0.7, 3.0, 9.5):
        assert ours(time) == pytest.approx(theirs.discount(time), abs=1e-10)


def differences(function, at, step=1e-5):
    moves = step * np.eye(at.size)
    return np.array([(function(at + move) - function(at - move)) / (2 * step) for move in moves]).T


@slow
def test_derivatives_flow_through_both_curves_under_jit():
    def zeros(quotes):
        return two_curves(quotes[:4], quotes[4:]).projection.rates

    quotes = np.append(RATES, FLOATING_RATES)
    found = jax.jit(jax.jacrev(zeros))(quotes)
    np.testing.assert_allclose(found, differences(zeros, quotes), atol=1e-8)
    deposit = jax.hessian(lambda rate: ox.bootstrap_curve([0.5], rate[None]).rates[0])(
        0.04 * np.ones(())
    )
    assert float(deposit) == pytest.approx(-0.5 / 1.02**2, rel=1e-12)


@slow
def test_a_rate_that_no_curve_meets_is_nan_under_jit():
    zeros = jax.jit(jax.vmap(lambda rates: ox.bootstrap_curve([1.0, 2.0], rates).rates))
    found = zeros(np.array([[0.03, 0.04], [0.03, 2.0], [7.0, 0.04]]))
    assert np.isnan(found).tolist() == [[False, False], [False, True], [True, True]]


@slow
def test_a_quoted_swap_has_risk_only_to_its_own_quote():
    market = ox.Market(rate=ox.bootstrap_curve(TENORS, RATES))
    swap = ox.Swap("payer", RATES[2], [0, 0.5, 1.5, 2.5])
    annuity = np.diff(swap.dates) @ discounts(market.rate)(np.asarray(swap.dates[1:]))
    found = ox.curve_risk(MODEL, swap, market, instruments=TENORS)
    np.testing.assert_allclose(found, [0, 0, annuity, 0], atol=1e-7)


SWAPTION = ox.Swaption("payer", 0.04, [0.9, 2.9], [2.0, 3.0, 4.5, 6.0], 1.2, start=1.0)


@slow
def test_the_risk_to_quotes_is_that_of_building_both_curves_again():
    def price(quotes):
        return ox.price(MODEL, SWAPTION, two_curves(quotes[:4], quotes[4:]))

    both = {"instruments": TENORS, "projection_instruments": FLOATING_SWAPS}
    found = ox.curve_risk(MODEL, SWAPTION, two_curves(), **both)
    expected = differences(price, np.append(RATES, FLOATING_RATES))
    np.testing.assert_allclose(found, expected, atol=2e-4)


@slow
def test_otherwise_the_projection_keeps_its_gap_to_the_discount_curve():
    def price(rates):
        curve = ox.bootstrap_curve(TENORS, rates)
        projection = ox.Curve(curve.times, curve.rates + 0.005)
        return ox.price(MODEL, SWAPTION, ox.Market(rate=curve, projection=projection))

    curve = ox.bootstrap_curve(TENORS, RATES)
    market = ox.Market(rate=curve, projection=ox.Curve(curve.times, curve.rates + 0.005))
    found = ox.curve_risk(MODEL, SWAPTION, market, instruments=TENORS)
    np.testing.assert_allclose(found, differences(price, RATES), atol=2e-4)
    market, before = two_curves(), set(compiling._programs)
    shorter = ox.Swaption("payer", 0.04, [0.9], [2.0, 3.0], 1.2, start=1.0)
    buckets = ox.curve_risk(MODEL, shorter, market, [1.0, 3.0])
    ox.curve_risk(MODEL, shorter, market, instruments=[1.0, 3.0])
    assert set(compiling._programs) == before
    rho = ox.risk(MODEL, shorter, market).rho
    assert float(buckets.sum()) == pytest.approx(float(rho), rel=1e-6)


@pytest.mark.parametrize(
    ("instruments", "rates", "words"),
    [
        ([], [], "`instruments` must be a list"),
        (["5Y"], [0.03], r"`instruments\[0\]` must be a maturity"),
        ([2.0, 1.0], [0.03, 0.03], r"`instruments\[1\]` ends at 1 years"),
        ([1.0, 2.0], [0.03], "one of `rates` for each"),
        ([1.0], [30.0], "rates must be a decimal"),
        ([1.0, 2.0], [0.03, 2.0], r"at 2 years meets `rates\[1\]`"),
        ([ox.Swap("payer", 0.0, [0, 1], payment_lag=0.01)], [0.03], "`payment_lag`"),
        ([ox.Swap("payer", 0.0, [-0.5, 1], first_fixing=0.03)], [0.03], "`first_fixing`"),
    ],
)
def test_bad_quotes_are_refused_by_name(instruments, rates, words):
    with pytest.raises(ox.OpjaxError, match=words):
        ox.bootstrap_curve(instruments, rates)


@pytest.mark.parametrize(
    ("buckets", "words"),
    [
        ({}, "give `times`"),
        ({"times": [1.0], "instruments": [1.0]}, "or else `instruments`"),
        ({"instruments": [1.0], "projection_instruments": [1.0]}, "Market.projection"),
    ],
)
def test_curve_risk_needs_one_kind_of_bucket(buckets, words):
    with pytest.raises(ox.OpjaxError, match=words):
        ox.curve_risk(MODEL, SWAPTION, ox.Market(rate=0.03), **buckets)
