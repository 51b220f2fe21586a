"""Projection curves, seasoned periods, accruals and lags, against Hull-White's own formulas."""

import itertools
import warnings
from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm

import opjax as ox
from opjax.calibration._pricers import ContractPricer
from opjax.calibration._swaption_vols import Swaps
from opjax.calibration._target_guesses import _jamshidian
from opjax.pricing.padding import padded
from tests.hull_white import Gaussian, discount_on

slow = pytest.mark.validate

KAPPA, SIGMA = 0.07, 0.011
ZEROS = [1.0, 2.0, 5.0, 10.0], [0.03, 0.034, 0.038, 0.04]
FLOATING = [0.7, 3.0, 8.0], np.array([0.036, 0.037, 0.045])
MODEL, DISCOUNT = ox.HullWhite(KAPPA, SIGMA), discount_on(*ZEROS)
ORACLE = Gaussian(KAPPA, [SIGMA], [1.0], DISCOUNT)
DATES = np.array([-0.2, 0.3, 0.8, 1.35, 1.8, 2.3, 3.0])
ACCRUALS = np.diff(DATES) * np.array([1.01, 0.9, 1.1, 1.02, 0.95, 1.2])
STEPS = np.linspace(0.033, 0.042, 6)
PAYMENTS = np.array([2.0, 3.0, 4.1, 5.0])


def market(shift=0.0):
    return ox.Market(rate=ox.Curve(*ZEROS), projection=ox.Curve(FLOATING[0], FLOATING[1] + shift))


def basis(starts, ends, shift=0.0):
    projected = discount_on(FLOATING[0], FLOATING[1] + shift)
    return projected(starts) / projected(ends) * DISCOUNT(ends) / DISCOUNT(starts)


def assert_close(found, expected, tolerance):
    assert abs(found.price - expected) < min(tolerance, 3 * found.error + 1e-9)


def assert_slope(ours, oracle, at, rel=2e-3):
    expected = (oracle(at + 1e-5) - oracle(at - 1e-5)) / 2e-5
    assert float(jax.grad(ours)(at)) == pytest.approx(expected, rel=rel)


def growth_law(start, end, paid, shift):
    """The mean and log deviation of 1 + tau L, under the measure of the date it is `paid`."""
    own, later = (ORACLE.loading(end) - ORACLE.loading(t) for t in (start, paid))
    variance = ORACLE.variance(start)
    forward = basis(start, end, shift) * DISCOUNT(start) / DISCOUNT(end)
    return forward * np.exp(own * later * variance), own * variance**0.5


def caplet(side, start, end, accrual, strike, shift=0.0, lag=0.0):
    (mean, deviation), owed = growth_law(start, end, end + lag, shift), 1 + accrual * strike
    scores = side * (np.log(mean / owed) / deviation + np.array([0.5, -0.5]) * deviation)
    return DISCOUNT(end + lag) * side * (norm.cdf(scores) @ [mean, -owed])


CAP = {"fixing": 0.045, "shift": 0.0, "stretch": 1.0, "step": 0.0, "lag": 0.3}


def cap(side=1, **given):
    p = SimpleNamespace(**CAP | given)
    kind, strikes = ("floor", "cap")[side > 0], STEPS + p.step * np.arange(6.0)
    contract = ox.CapFloor(kind, strikes, DATES, 2.0, p.fixing, ACCRUALS * p.stretch, p.lag)
    return MODEL, contract, market(p.shift)


def cap_value(side=1, **given):
    p = SimpleNamespace(**CAP | given)
    accruals, strikes, lag = ACCRUALS * p.stretch, STEPS + p.step * np.arange(6), p.lag or 0.0
    known = accruals[0] * max(side * (p.fixing - strikes[0]), 0) * DISCOUNT(DATES[1] + lag)
    periods = zip(DATES[1:-1], DATES[2:], accruals[1:], strikes[1:], strict=True)
    return 2 * (known + sum(caplet(side, *period, p.shift, lag) for period in periods))


@pytest.mark.parametrize("lag", [0.3, pytest.param(None, marks=slow)])
@pytest.mark.parametrize("side", [1, -1])
def test_a_seasoned_cap_is_its_caplets_and_a_known_payment(side, lag):
    assert_close(ox.evaluate(*cap(side, lag=lag)), cap_value(side, lag=lag), 2e-6)


@slow
@pytest.mark.parametrize("name", CAP)
def test_a_caps_gradient_to_each_term(name):
    assert_slope(lambda x: ox.price(*cap(**{name: x})), lambda x: cap_value(**{name: x}), CAP[name])


@slow
def test_a_seasoned_caps_theta_is_that_of_its_known_payment():
    known = ox.CapFloor("cap", 0.03, DATES[:2], first_fixing=0.045)
    report = ox.risk(MODEL, known, market())
    assert_close(report, 0.015 * 0.5 * DISCOUNT(0.3), 1e-9)
    bond = ox.risk(MODEL, ox.ZeroBond(0.3, 0.015 * 0.5), market())
    assert float(report.theta) == pytest.approx(float(bond.theta), rel=1e-6)


def swaption_oracle(start, shift=0.0, strikes=0.04, accrual=1.0):
    class Entering(Gaussian):
        def swap(self, time, payments, _):
            starts = np.append(time if start is None else start, payments[:-1])
            is_entered = payments > time if start is None else starts >= time
            ends, starts = payments[is_entered], np.maximum(starts[is_entered], time)
            fixed = 1 + (strikes * accrual * np.ones(payments.size))[is_entered]
            dates = np.append(starts[0], ends)
            flows = np.append(basis(starts, ends, shift), 0) - np.append(0, fixed)
            return dates, flows * DISCOUNT(dates)

    return Entering(*ORACLE)


@pytest.mark.parametrize(
    ("start", "dates"),
    [
        (1.0, [0.99, 1.99, 2.99, 4.09]),
        (1.0, [1.0, 2.0, 3.0, 4.1]),
        (1.0, [0.5, 1.4, 2.5, 2.8]),
        (-0.4, [0.5, 2.99]),
        (0.0, [1.99, 2.99]),
    ],
)
@pytest.mark.parametrize("side", [1, -1])
def test_exercise_enters_the_periods_that_have_not_begun(start, dates, side):
    kind, strikes = ("receiver", "payer")[side > 0], STEPS[2:] + 0.004
    contract = ox.Swaption(kind, strikes, dates, PAYMENTS, 1.0, start=start)
    expected = swaption_oracle(start, strikes=strikes).bermudan(dates, PAYMENTS, None, side)
    found = ox.evaluate(MODEL, contract, market())
    assert abs(found.price - expected) < min(2e-6, 3 * found.error + 1e-7)


@pytest.mark.parametrize("start", [-0.4, 0.0])
def test_exercise_today_enters_a_period_that_starts_today_and_none_under_way(start):
    contract = ox.Swaption("payer", np.full(4, 0.01), [0.0], PAYMENTS, 1.0, start=start)
    expected = swaption_oracle(start, strikes=0.01).swap(0.0, PAYMENTS, None)[1].sum()
    assert float(ox.price(MODEL, contract, market())) == pytest.approx(expected, abs=1e-8)


@slow
@pytest.mark.parametrize("dates", [[1.0, 2.0, 3.0, 4.1], [0.9, 2.1, 5.0]])
def test_without_a_start_the_projected_period_runs_from_exercise(dates):
    contract = ox.Swaption("payer", 0.04, dates, PAYMENTS, 1.0)
    expected = swaption_oracle(None).bermudan([t for t in dates if t < 5], PAYMENTS, None)
    assert float(ox.price(MODEL, contract, market())) == pytest.approx(expected, abs=2e-6)


@slow
def test_a_swaptions_gradient_to_its_start_and_to_the_projection():
    def ours(start, shift):
        contract = ox.Swaption("payer", 0.04, [0.9], PAYMENTS, 1.0, start=start)
        return ox.price(MODEL, contract, market(shift))

    def oracle(start, shift):
        return swaption_oracle(start, shift).european(0.9, PAYMENTS, None)

    assert_slope(lambda x: ours(x, 0.0), lambda x: oracle(x, 0.0), 1.1)
    assert_slope(lambda x: ours(1.1, x), lambda x: oracle(1.1, x), 0.0)
    assert_slope(lambda x: ours(None, x), lambda x: oracle(None, x), 0.0)


@pytest.mark.parametrize(
    ("start", "dates", "words"),
    [
        (None, [0.995, 1.995], "give `start`"),
        (None, [2.5], "give `start`"),
        (None, [1.0, 2.0, 3.0, 4.1, 5.0], None),
        (1.0, [0.995, 1.995, 2.5, 4.1], None),
        (1.0, [1.003], "just after a period begins"),
        (1.0, [1.0, 4.5], "enters nothing"),
    ],
)
def test_exercise_dates_that_are_likely_mistakes_are_warned_of(start, dates, words):
    contract = ox.Swaption("payer", 0.04, dates, PAYMENTS, 1.0, start=start)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ox.pricing.valuation.check_arguments(MODEL, contract, market(), 1)
    assert [words in str(warning.message) for warning in caught] == [True] * (words is not None)


def european_swaptions():
    return [
        (start, ends, ox.Swaption("payer", 0.04, [0.9], ends, 1.0, start=start))
        for start in (None, 1.0, 0.2)
        for ends in (PAYMENTS, PAYMENTS[:2])
    ]


def test_swaption_vols_and_first_guesses_see_the_start_and_the_projection():
    cases = european_swaptions()
    swaps = Swaps.of([swaption for *_, swaption in cases], market())
    prices = _jamshidian(swaps, KAPPA, np.array([SIGMA]), np.zeros(1))
    for at, (start, ends, _) in enumerate(cases):
        oracle = swaption_oracle(start)
        dates, flows = oracle.swap(0.9, ends, None)
        annuity = DISCOUNT(dates[1:]).sum()
        assert swaps.annuity[at] == pytest.approx(annuity, abs=1e-13)
        assert swaps.forward[at] == pytest.approx(0.04 + flows.sum() / annuity, abs=1e-13)
        assert prices[at] == pytest.approx(oracle.european(0.9, ends, None), abs=1e-12)


@slow
def test_swaptions_that_share_a_lattice_keep_their_own_terms():
    cases = european_swaptions()
    contracts = [swaption for *_, swaption in cases]
    expected = [swaption_oracle(start).european(0.9, ends, None) for start, ends, _ in cases]
    contracts.append(ox.Swaption("payer", STEPS[:4], [0.9], PAYMENTS, 1.0))
    expected.append(swaption_oracle(None, strikes=STEPS[:4]).european(0.9, PAYMENTS, None))
    pricer = ContractPricer.of(ox.Targets(contracts, expected, market()), 1, None)
    np.testing.assert_allclose(jax.jit(lambda m: pricer.accurate(m)[0])(MODEL), expected, atol=2e-6)


@slow
def test_a_fit_to_normal_vols_on_two_curves_finds_the_model():
    contracts, vols = [], []
    for ends in (PAYMENTS, PAYMENTS[:2]):
        annuity = DISCOUNT(ends).sum()
        forward = swaption_oracle(1.0, strikes=0.0).swap(0.9, ends, None)[1].sum() / annuity
        price = swaption_oracle(1.0, strikes=forward).european(0.9, ends, None)
        contracts.append(ox.Swaption("payer", forward, [0.9], ends, 1.0, start=1.0))
        vols.append(price / annuity * np.sqrt(2 * np.pi / 0.9))
    fit = ox.calibrate(ox.HullWhite, ox.Targets(contracts, vols, market(), "normal_vol"))
    assert float(fit.model.kappa) == pytest.approx(KAPPA, abs=1e-3)
    assert float(fit.model.sigma) == pytest.approx(SIGMA, rel=2e-3)
    assert fit.market.projection is not None


FIXED_DATES, FIXED_ACCRUALS = np.array([-0.9, 0.1, 1.35, 3.0]), np.array([1.0, 1.3, 1.6])
SWAP = {"fixing": 0.045, "shift": 0.0, "stretch": 1.0, "spread": 0.004, "lag": 0.3}


def swap(**given):
    p = SimpleNamespace(**SWAP | given)
    floating = DATES, ACCRUALS * p.stretch, p.spread * np.arange(6.0), p.fixing
    contract = ox.Swap("receiver", STEPS[:3], FIXED_DATES, FIXED_ACCRUALS, *floating, 2.0, p.lag)
    return MODEL, contract, market(p.shift)


def floating_leg(**given):
    p = SimpleNamespace(**SWAP | given)
    accruals, lag = ACCRUALS * p.stretch, p.lag or 0.0
    periods = itertools.pairwise(DATES[1:])
    interest = [growth_law(start, end, end + lag, p.shift)[0] - 1 for start, end in periods]
    amounts = np.append(p.fixing * accruals[0], interest) + p.spread * np.arange(6) * accruals
    return amounts @ DISCOUNT(DATES[1:] + lag)


def swap_value(**given):
    paid = FIXED_ACCRUALS * DISCOUNT(FIXED_DATES[1:] + ((SWAP | given)["lag"] or 0.0))
    return 2 * (STEPS[:3] @ paid - floating_leg(**given)), floating_leg(**given) / paid.sum()


@pytest.mark.parametrize("lag", [None, pytest.param(0.3, marks=slow)])
def test_a_seasoned_swap_and_its_par_rate(lag):
    found, (price, par) = ox.evaluate(*swap(lag=lag)), swap_value(lag=lag)
    assert_close(found, price, 1e-7)
    assert float(ox.par(*swap(lag=lag))) == pytest.approx(par, abs=1e-8)


@slow
@pytest.mark.parametrize("name", SWAP)
def test_a_swaps_gradient_to_each_term(name):
    for at, function in enumerate((ox.price, ox.par)):
        assert_slope(
            lambda x, function=function: function(*swap(**{name: x})),
            lambda x, at=at: swap_value(**{name: x})[at],
            SWAP[name],
            rel=1e-4,
        )


@slow
def test_a_swap_on_two_curves_is_quantlibs():
    today, clock = ql.Date(15, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    discount, projection = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, rate, clock)) for rate in (0.03, 0.036)
    )
    index = ql.Euribor6M(projection)
    theirs = ql.MakeVanillaSwap(
        ql.Period("5Y"),
        index,
        0.035,
        ql.Period("0D"),
        floatingLegSpread=0.002,
        discountingTermStructure=discount,
    )

    def leg(flows):
        coupons = [ql.as_coupon(flow) for flow in flows]
        dates = [coupons[0].accrualStartDate(), *(coupon.date() for coupon in coupons)]
        return [clock.yearFraction(today, d) for d in dates], [c.accrualPeriod() for c in coupons]

    ours = ox.Swap("payer", 0.035, *leg(theirs.fixedLeg()), *leg(theirs.floatingLeg()), 0.002)
    found = ox.evaluate(MODEL, ours, ox.Market(rate=0.03, projection=0.036))
    assert float(found.price) == pytest.approx(theirs.NPV(), abs=1e-8)
    assert float(found.par) == pytest.approx(theirs.fairRate(), abs=1e-8)


@slow
def test_a_floating_rate_note_with_its_par_spread_and_its_risk():
    def value(shift=0.0, spread=0.004):
        return floating_leg(shift=shift, spread=spread, lag=None) + DISCOUNT(DATES[-1])

    def note(spread):
        return ox.FloatingRateNote(DATES, spread * np.arange(6.0), ACCRUALS, 0.045, 100.0)

    report = ox.risk(MODEL, note(0.004), market())
    assert_close(report, 100 * value(), 1e-5)
    par = (1 - value(spread=0.0)) / (ACCRUALS @ DISCOUNT(DATES[1:]))
    assert float(report.par) == pytest.approx(par, abs=1e-8)
    slope = 100 * (value(1e-5) - value(-1e-5)) / 2e-5
    assert float(report.market.projection.rates.sum()) == pytest.approx(slope, rel=1e-5)
    assert abs(report.vega) < 1e-3
    assert_slope(lambda x: ox.price(MODEL, note(x), market()), lambda x: 100 * value(0, x), 0.004)


OTHER_MODELS = [
    ox.BlackKarasinski(0.1, 0.3),
    ox.Vasicek(0.03, 0.4, 0.045, 0.015),
    ox.CIR(0.03, 0.4, 0.045, 0.09),
    ox.Bessel(0.03, 0.006, 0.07),
    ox.Jacobi(0.03, 0.4, 0.045, 0.25, 0.2),
]


@slow
@pytest.mark.parametrize("model", OTHER_MODELS, ids=lambda model: type(model).__name__)
def test_every_model_adds_the_gap_between_the_curves_to_its_own_rates(model):
    dates = np.array([0.5, 1.0, 2.0, 3.0])
    bonds = np.array([ox.price(model, ox.ZeroBond(date), market()) for date in dates])
    floating = basis(dates[:-1], dates[1:]) @ bonds[:-1] - bonds[1:].sum()
    expected = floating - 0.04 * np.diff(dates) @ bonds[1:]
    found = ox.price(model, ox.Swap("payer", 0.04, dates), market())
    assert float(found) == pytest.approx(expected, abs=1e-6)
    options = [
        ox.price(model, ox.Swaption(kind, 0.04, [0.4], dates[1:], np.diff(dates), 1, 0.5), market())
        for kind in ("payer", "receiver")
    ]
    assert float(options[0] - options[1]) == pytest.approx(expected, abs=1e-6)


@slow
def test_a_lag_under_a_model_without_a_formula_for_bonds():
    """With a lag of one period, the fixed leg is that of the next swap."""
    model, dates = OTHER_MODELS[0], np.array([0.5, 1.0, 1.5])
    swaps = [ox.Swap("receiver", rate, dates, payment_lag=0.5) for rate in (0.0, 0.04)]
    floating, whole = (float(ox.price(model, own, market())) for own in swaps)
    assert whole - floating == pytest.approx(0.02 * DISCOUNT(dates[1:] + 0.5).sum(), abs=1e-7)


def inverse_floater(shift=0.0, stretch=1.0, step=0.0):
    """Its target is out of reach, so each later coupon is a floorlet."""
    accruals, strikes = ACCRUALS * stretch, STEPS[1:] + step * np.arange(5.0)
    note = ox.RateTARN(3.0, DATES[1:], 0.02, strikes, 1.0, accrual=accruals)

    def oracle():
        periods = zip(DATES[1:-1], DATES[2:], accruals[1:], strikes, strict=True)
        floorlets = sum(caplet(-1, *period, shift) for period in periods)
        return 0.02 * accruals[0] * DISCOUNT(0.3) + floorlets + DISCOUNT(3.0)

    return note, oracle


def last_snowball_coupon(shift=0.0, stretch=1.0, step=0.0):
    accruals = np.array([1.2, 1.7]) * stretch
    note = ox.Snowball(2.5, [1.0, 2.5], 0.02, 0.02 + step, accrual=accruals)

    def oracle():
        floorlet = caplet(-1, 1.0, 2.5, accruals[1], 0.04 + step, shift)
        return 0.02 * accruals[0] * DISCOUNT(1.0) + floorlet + DISCOUNT(2.5)

    return note, oracle


@slow
@pytest.mark.parametrize("case", [inverse_floater, last_snowball_coupon])
def test_notes_follow_the_projection_and_their_accruals(case):
    note, oracle = case()
    assert_close(ox.evaluate(MODEL, note, market()), oracle(), 5e-6)
    slopes = jax.grad(lambda x: ox.price(MODEL, case(*x)[0], market(x[0])))(np.array([0.0, 1, 0]))
    for slope, move in zip(slopes, 1e-5 * np.eye(3), strict=True):
        up, down = (case(*(np.array([0, 1, 0]) + sign * move))[1]() for sign in (1, -1))
        assert float(slope) == pytest.approx((up - down) / 2e-5, rel=5e-3)


@slow
def test_a_snowball_without_noise_follows_each_projected_forward():
    growth = basis(DATES[1:-1], DATES[2:]) * DISCOUNT(DATES[1:-1]) / DISCOUNT(DATES[2:])
    coupons = 0.03 + np.append(0, np.cumsum(0.045 - (growth - 1) / ACCRUALS[1:]))
    note = ox.Snowball(3.0, DATES[1:], 0.03, 0.045, accrual=ACCRUALS)
    expected = (coupons * ACCRUALS) @ DISCOUNT(DATES[1:]) + DISCOUNT(3.0)
    found = ox.price(ox.HullWhite(KAPPA, 1e-5), note, market())
    assert float(found) == pytest.approx(expected, abs=1e-7)


def of_length(count):
    dates, each = np.linspace(-0.1, 5, count + 1), np.full(count, 0.3)
    return [
        ox.CapFloor("cap", each / 10, dates, 1.0, 0.03, each, 0.01),
        ox.Swaption("payer", each / 10, dates[1:-1], dates[1:], each, start=-0.1),
        ox.Swap("payer", each / 10, dates, each, dates, each, each / 100, 0.03),
        ox.Swap("payer", 0.03, dates, each, first_fixing=0.03),
        ox.FloatingRateNote(dates, each / 100, each, 0.03),
        ox.Snowball(5.0, dates[1:], 0.03, each[1:] / 10, accrual=each),
        ox.RateTARN(5.0, dates[1:], 0.03, each[1:] / 10, 0.1, accrual=each),
    ]


def test_another_length_of_schedule_needs_no_other_program():
    def shapes(contract, knots):
        curve = ox.Curve(np.arange(1.0, knots), np.full(knots - 1, 0.03))
        arguments = padded(MODEL, contract, ox.Market(rate=0.02, projection=curve)).arguments
        leaves, structure = jax.tree.flatten(arguments)
        return structure, [np.shape(leaf) for leaf in leaves]

    for short, long in zip(of_length(3), of_length(13), strict=True):
        assert shapes(short, 3) == shapes(long, 9)


def test_each_term_is_saved_and_loaded(tmp_path):
    for part in (*of_length(3), market()):
        ox.save(part, tmp_path / "part.json")
        assert eqx.tree_equal(ox.load(tmp_path / "part.json"), part)


@slow
def test_a_book_holds_swaps_and_what_they_have_not_yet_paid():
    model, contract, own = swap()
    waiting = ox.Payments([0.1], [0.05])
    seasoned = type(contract)(**vars(contract) | {"unpaid": waiting})
    rows = ox.price_book([contract, seasoned], model, own, greeks=True).rows
    expected = swap_value()[0] + np.array([0, 0.05 * DISCOUNT(0.1)])
    assert [row["price"] for row in rows] == pytest.approx(expected, abs=1e-7)
    assert rows[0]["par"] == pytest.approx(swap_value()[1], abs=1e-8)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ox.CapFloor("cap", 0.03, [-0.2, 0.3]), "give that period's rate as `first_fix"),
        (lambda: ox.CapFloor("cap", 0.03, [0.2, 0.7], 1.0, 0.03), "`first_fixing` is the rate of"),
        (lambda: ox.CapFloor("cap", 0.03, [-0.7, -0.2, 0.3], 1.0, 0.03), "periods that have ended"),
        (lambda: ox.CapFloor("cap", 0.03, [1, 2, 3], accrual=[1, 1, 1]), "`accrual` must be one"),
        (lambda: ox.CapFloor("cap", [0.03] * 3, [1, 2, 3]), "`strike` must be one"),
        (lambda: ox.Swaption("payer", 0.03, [1], [2, 3], 1.0, start=2.0), "`start` must be before"),
        (lambda: ox.Swaption("payer", 0.03, [0], [0, 1], 1.0, start=-1), "make it `start`"),
        (lambda: ox.Swaption("payer", [0.03] * 3, [1], [2, 3], 1.0), "`strike` must be one"),
        (lambda: ox.Swap("payer", 0.03, [1.0]), "at least one payment"),
        (lambda: ox.Swap("payer", 0.03, [-0.5, 1]), "`first_fixing`"),
        (lambda: ox.Swap("payer", 0.03, [0, 1], floating_dates=[0.5, 1]), "the swap's start"),
        (lambda: ox.Swap("payer", 0.03, [0, 1], floating_dates=[0, 0.5]), "the same date"),
        (lambda: ox.Swap("payer", 0.03, [0, 1, 2], spread=[0, 0]), "needs `floating_dates`"),
        (lambda: ox.FloatingRateNote([-0.1, 1]), "`first_fixing`"),
        (lambda: ox.Snowball(2.0, 2, 0.03, 0.02, accrual=[1.0]), "`accrual` must be one"),
        (lambda: ox.RateTARN(2.0, 2, 0.03, [0.06] * 2, 0.1), "but the first"),
        (lambda: ox.Market(rate=0.03, projection=[0.03]), "Market.projection must be one"),
        (lambda: ox.Targets([of_length(2)[1]], [0.01], market(), "normal_vol"), "for each period"),
    ],
)
def test_a_term_that_cannot_be_met_is_refused_by_name(make, words):
    with pytest.raises(ox.OpjaxError, match=words):
        make()


def test_a_projection_without_a_discount_curve_is_warned_of():
    with pytest.warns(UserWarning, match="give the discount curve as `rate`"):
        ox.Market(projection=0.03)
