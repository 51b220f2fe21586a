"""Listed payment dates, accruals and a period under way, on every credit swap."""

import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy.integrate import quad

import opjax as ox
from opjax.pricing.padding import padded

slow = pytest.mark.validate

RATE, HAZARD, RECOVERY = 0.04, 0.06, 0.4
MARKET, NAME = ox.Market(rate=RATE), ox.CreditPool([HAZARD], RECOVERY)
DATES = np.array([0.1, 0.36, 0.61, 1.2, 1.7, 2.0])
ACCRUALS = np.array([0.26, 0.27, 0.25, 0.6, 0.5, 0.31])
TERMS = {"expiry": 2.0, "payment_dates": DATES, "accrual": ACCRUALS, "accrual_start": -0.15}


def legs(dates=DATES, accruals=ACCRUALS, start=-0.15, hazard=HAZARD):
    """Protection for a unit loss, and the annuity, by quadrature over the time of default."""

    def default(time):
        return hazard * np.exp(-(RATE + hazard) * time)

    annuity = accruals @ np.exp(-(RATE + hazard) * dates)
    for begin, end, accrual in zip([start, *dates], dates, accruals, strict=False):
        accrued = quad(lambda t, begin=begin: (t - begin) * default(t), max(begin, 0), end)[0]
        annuity += accrual * accrued / (end - begin)
    return quad(default, 0, dates[-1])[0], annuity


def value(spread=0.05, loss=1 - RECOVERY, **terms):
    protection, annuity = legs(**terms)
    return loss * protection - spread * annuity


def assert_close(found, expected):
    assert abs(found.price - expected) < min(1e-6, 3 * found.error)


def test_a_cds_pays_the_whole_coupon_of_a_period_under_way():
    found = ox.evaluate(NAME, ox.CDS(spread=0.05, **TERMS), MARKET)
    protection, annuity = legs()
    assert_close(found, value())
    assert float(found.par) == pytest.approx(0.6 * protection / annuity, abs=1e-7)


@slow
@pytest.mark.parametrize("listed", [{}, {"payment_dates": [0.3, 0.8, 1.3]}])
def test_without_accruals_each_period_pays_for_its_length(listed):
    terms = listed or {"payments_per_year": 2}
    swap = ox.CDS(expiry=1.3, spread=0.05, accrual_start=-0.2, **terms)
    expected = value(dates=np.array([0.3, 0.8, 1.3]), accruals=np.full(3, 0.5), start=-0.2)
    assert_close(ox.evaluate(NAME, swap, MARKET), expected)


@slow
def test_every_swap_on_a_pool_takes_the_same_terms():
    pool = ox.CreditPool([HAZARD] * 3, RECOVERY)
    first = value(hazard=3 * HAZARD)  # of three independent names
    cases = [
        (ox.CDSIndex(spread=0.05, **TERMS), value()),
        (ox.NthToDefault(1, spread=0.05, **TERMS), first),
        (ox.Tranche(0.0, 0.2, spread=0.05, **TERMS), value(loss=1.0, hazard=3 * HAZARD)),
    ]
    for swap, expected in cases:
        assert float(ox.price(pool, swap, MARKET)) == pytest.approx(expected, abs=2e-6)


@slow
def test_a_buyer_who_cancels_pays_what_has_accrued():
    pool = ox.CreditPool([HAZARD] * 3, RECOVERY, shocks=ox.Shocks(0.2, 2.0, 0.6, 0.5))
    dear = ox.Cancellable(ox.Tranche(0.6, 1.0, spread=0.5, **TERMS), [0.5])  # no loss reaches it
    paid = ACCRUALS[:3] * [1, 1, (0.5 - 0.36) / 0.25] @ np.exp(-RATE * np.minimum(DATES[:3], 0.5))
    assert float(ox.price(pool, dear, MARKET)) == pytest.approx(-0.5 * paid, abs=1e-7)


@slow
def test_the_gradient_to_each_term_and_theta():
    def terms(x):
        return DATES + x[0] * np.eye(6)[2], ACCRUALS * (1 + x[1]), x[2] - 0.15

    def price(x):
        dates, accruals, start = terms(x)
        listed = {"payment_dates": dates, "accrual": accruals, "accrual_start": start}
        return ox.price(NAME, ox.CDS(expiry=2.0, spread=0.05, **listed), MARKET)

    def oracle(x):
        return value(**dict(zip(("dates", "accruals", "start"), terms(x), strict=True)))

    expected = [(oracle(move) - oracle(-move)) / 2e-5 for move in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(price)(np.zeros(3)), expected, rtol=1e-2)
    later, earlier = (value(dates=DATES - t, start=-0.15 - t) for t in (1e-5, -1e-5))
    theta = ox.risk(NAME, ox.CDS(spread=0.05, **TERMS), MARKET).theta
    assert float(theta) == pytest.approx((later - earlier) / 2e-5, rel=1e-3)


@slow
def test_a_standard_cds_is_quantlibs():
    today, clock = ql.Date(11, 2, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    rolled = ql.WeekendsOnly(), ql.Following, ql.Unadjusted, ql.DateGeneration.CDS2015, False
    dates = ql.Schedule(today, ql.Date(20, 12, 2029), ql.Period("3M"), *rolled)
    rest = ql.Following, ql.Actual360(), True, True, today, ql.FaceValueClaim(), ql.Actual360()
    theirs = ql.CreditDefaultSwap(ql.Protection.Buyer, 1.0, 0.05, dates, *rest, False)
    hazard = ql.FlatHazardRate(today, ql.QuoteHandle(ql.SimpleQuote(HAZARD)), clock)
    discount = ql.YieldTermStructureHandle(ql.FlatForward(today, RATE, clock))
    theirs.setPricingEngine(
        ql.MidPointCdsEngine(ql.DefaultProbabilityTermStructureHandle(hazard), RECOVERY, discount)
    )
    times = np.array([(date - today) / 365 for date in dates])
    listed = {"payment_dates": times[1:], "accrual": np.diff(times) * 365 / 360}
    ours = ox.CDS(expiry=times[-1], spread=0.05, accrual_start=times[0], **listed)
    assert float(ox.price(NAME, ours, MARKET)) == pytest.approx(theirs.NPV(), abs=3e-5)


def test_the_bounds_hold_a_premium_that_exceeds_the_years_to_expiry():
    safe = ox.CreditPool([0.0], RECOVERY)
    swap = ox.CDS(spread=1.0, **TERMS)
    assert float(ox.price(safe, swap, ox.Market())) == pytest.approx(-ACCRUALS.sum())
    counted = ox.CDS(expiry=2.0, spread=1.0, accrual_start=-0.2)
    assert float(counted.price_bounds(ox.Market())[0]) == pytest.approx(-2.2)


@slow
def test_hazards_are_bootstrapped_on_listed_dates():
    def spread(count, hazard=HAZARD):
        protection, annuity = legs(DATES[:count], ACCRUALS[:count], 0.0, hazard)
        return 0.6 * protection / annuity

    def hazards(spreads):
        listed = {"payment_dates": DATES, "accrual": ACCRUALS}
        return ox.bootstrap_hazards(spreads[None], [1.2, 2.0], RECOVERY, MARKET, **listed)[0]

    spreads = np.array([spread(4), spread(6)])
    np.testing.assert_allclose(hazards(spreads), HAZARD, rtol=1e-4)
    slope = 2e-5 / (spread(4, HAZARD + 1e-5) - spread(4, HAZARD - 1e-5))
    assert float(jax.grad(lambda s: hazards(s)[0])(spreads)[0]) == pytest.approx(slope, rel=1e-4)


def test_another_length_of_schedule_needs_no_other_program():
    def shapes(count):
        listed = {"payment_dates": np.arange(1, count + 1) / 4, "accrual": np.full(count, 0.25)}
        swap = ox.Cancellable(ox.Tranche(0.0, 0.1, expiry=count / 4, **listed), [1.0])
        leaves, structure = jax.tree.flatten(padded(NAME, swap, MARKET).arguments)
        return structure, [np.shape(leaf) for leaf in leaves]

    assert shapes(19) == shapes(41)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"accrual": 0.25}, "`accrual` needs `payment_dates`"),
        ({"payment_dates": [1.0, 1.9]}, "last of `payment_dates`"),
        ({"payment_dates": [0.0, 2.0]}, "`payment_dates` must be after today"),
        ({"payment_dates": [1.0, 2.0], "accrual": [1.0]}, "`accrual` must be one"),
        ({"payment_dates": [1.0, 2.0], "payments_per_year": 2}, "`payments_per_year`"),
        ({"accrual_start": 0.1}, "accrual_start must be"),
    ],
)
def test_a_term_that_cannot_be_met_is_refused_by_name(terms, words):
    with pytest.raises(ox.OpjaxError, match=words):
        ox.CDS(expiry=2.0, **terms)


def test_a_tenor_between_two_payments_is_refused():
    with pytest.raises(ox.OpjaxError, match="each of `tenors` must be one of `payment_dates`"):
        ox.bootstrap_hazards([[0.01, 0.01]], [1.0, 2.0], RECOVERY, payment_dates=DATES)
