"""What each contract makes of its past, worked by hand, and by the tower property."""

import datetime
import itertools

import numpy as np
import pytest
from scipy.stats import norm

import opjax as ox
from opjax import Dates, TermSheet

START = datetime.date(2025, 1, 1)


def day(number):
    return START + datetime.timedelta(number)


def every(days, end=40, start=0, **keywords):
    return Dates(day(start), day(end), f"{days}D", "every_day", "none", **keywords)


def on(sheet, today, fixings=None):
    return sheet.on(day(today), fixings and {day(n): level for n, level in fixings.items()})


def has(contract, kind, /, **wanted):
    """Times are compared in days."""
    assert type(contract) is kind
    for name, value in wanted.items():
        found = getattr(contract, name)
        if value is None or isinstance(value, str):
            assert found == value, name
            continue
        meta = contract.__dataclass_fields__[name].metadata
        is_time = "schedule" in meta or meta["domain"].is_time
        found = found.times if "schedule" in meta else found
        assert np.shape(found) == np.shape(value), name
        np.testing.assert_allclose(found * (365 if is_time else 1), value, atol=1e-12, err_msg=name)


def pays(contract, days=(0,), amounts=(0,)):
    has(contract, ox.Payments, times=days, amounts=amounts)


def option(kind=ox.European, /, **terms):
    return TermSheet(kind, **{"kind": "call", "strike": 100, "expiry": day(40)} | terms)


def test_an_expired_option_waits_for_its_lag():
    pays(on(option(payment_lag="5D"), 42, {40: 107}), [3], [7])
    pays(on(option(payment_lag="1D"), 42, {40: 107}))
    pays(on(option(ox.Digital, kind="put", cash=3), 40, {40: 99}), [0], [3])
    pays(on(option(ox.Basket, strike=5, weights=[1, -1]), 40, {40: [70, 61]}), [0], [4])
    has(on(option(), 40), ox.European, expiry=0)


def test_forward_start_and_bermudan():
    sheet = TermSheet(ox.ForwardStart, kind="put", start=day(10), expiry=day(40), moneyness=0.9)
    has(on(sheet, 15, {10: 110}), ox.European, kind="put", strike=99, expiry=25)
    sheet = option(ox.Bermudan, exercise_dates=every(10, 30))
    has(on(sheet, 20), ox.Bermudan, exercise_dates=[0, 10])
    has(on(sheet, 31), ox.European, expiry=9)


def test_asian():
    sheet, past = option(ox.Asian, fixings=every(10), expiry=day(45)), {10: 90, 20: 160}
    has(on(sheet, 25, past), ox.Asian, past_average=125, past_weight=2, fixings=[5, 15])
    has(on(sheet, 20, {10: 90}), ox.Asian, past_average=90, past_weight=1, fixings=[0, 10, 20])
    has(on(sheet, 20, past), ox.Asian, past_weight=2, fixings=[10, 20])
    pays(on(sheet, 41, past | {30: 100, 40: 110}), [4], [15])
    sheet = option(ox.Asian, fixings=every(10, 20), strike=None, average="geometric")
    has(on(sheet, 25, past), ox.European, kind="call", strike=120, expiry=15)


def test_lookback():
    past = {0: 100, 10: 80, 20: 120}
    has(on(option(ox.Lookback, monitoring=every(10)), 25, past), ox.Lookback, running_max=120)
    assert not on(option(ox.Lookback, monitoring=every(10)), 25, past).include_spot
    has(on(option(ox.Lookback, strike=None), 25, past), ox.Lookback, running_min=80)
    pays(on(option(ox.Lookback, kind="put", monitoring=every(10, 20)), 25, past), [15], [20])
    left = on(option(ox.Lookback, kind="put", strike=None, monitoring=every(10, 20)), 25, past)
    assert left.function(130.0) == -10


def test_barriers():
    def barrier(knock, **terms):
        terms = {"barrier": [80, 85, 90, 95], "monitoring": every(10), "rebate": 2} | terms
        inner = option(payment_lag="7D")
        return TermSheet(ox.Barrier, option=inner, direction="down", knock=knock, **terms)

    missed, hit = {10: 82, 20: 86}, {10: 82, 20: 85}
    has(on(barrier("out"), 25, missed), ox.Barrier, barrier=[90, 95], monitoring=[5, 15])
    pays(on(barrier("out"), 25, hit), [2], [2])
    has(on(barrier("in"), 35, hit), ox.European, expiry=5)
    pays(on(barrier("in"), 41, hit | {40: 103}), [6], [3])
    early = {"barrier": 80, "monitoring": every(10, 20)}
    has(on(barrier("out", **early), 25, missed), ox.European, expiry=15)
    pays(on(barrier("in", **early), 25, missed), [22], [2])
    window = {"barrier": 80, "monitoring": TermSheet(ox.Window, start=day(5), end=day(30))}
    left = on(barrier("out", **window), 25, {7: 81}).monitoring
    assert (left.start, left.end) == (0, 5 / 365)
    has(on(barrier("in", **window), 25, {7: 79}), ox.European)
    double = TermSheet(ox.DoubleBarrier, option=option(), lower=80, upper=120, knock="out")
    pays(on(double, 25, {3: 121}))
    has(on(double, 25, {3: 119}), ox.DoubleBarrier)


def test_touch():
    def touch(kind, **terms):
        terms |= {"upper": 120, "cash": 5, "monitoring": every(10, 30), "payment_lag": "6D"}
        return TermSheet(ox.Touch, kind=kind, expiry=day(40), **terms)

    hit, missed = {10: 100, 20: 120}, {10: 100, 20: 119, 30: 100}
    pays(on(touch("one_touch"), 25, hit), [21], [5])
    pays(on(touch("one_touch", pay_at="hit"), 25, hit), [1], [5])
    pays(on(touch("no_touch"), 25, hit))
    pays(on(touch("no_touch"), 35, missed), [11], [5])
    pays(on(touch("one_touch"), 35, missed))


def test_a_parisian_needs_as_many_dates_as_it_did():
    def parisian(clock):
        terms = {"barrier": 90, "direction": "down", "knock": "in", "window": 15 / 365}
        return TermSheet(ox.Parisian, option=option(), monitoring=every(5), clock=clock, **terms)

    past = {5: 85, 10: 95, 15: 85, 20: 85}
    left = on(parisian("consecutive"), 24, past)
    has(left, ox.Parisian, monitoring=[1, 6, 11, 16], window=3 * 4 / 365, past_time=2 * 4 / 365)
    has(on(parisian("cumulative"), 24, past), ox.European)


def test_cliquet():
    terms = {"local_cap": 0.1, "global_floor": 0.0, "notional": 100, "expiry": day(40)}
    past = {0: 100, 10: 125, 20: 120}
    for periods in (every(10), every(10, include_start=True), list(every(10))):
        sheet = TermSheet(ox.Cliquet, periods=periods, **terms)
        has(on(sheet, 25, past), ox.Cliquet, past_sum=0.06, last_fixing=120, periods=[5, 15])
    pays(on(sheet, 40, past | {30: 126, 40: 126}), [0], [11])


def test_variance():
    def swap(kind, end=40, /, **terms):
        terms |= {"observations": every(10, end), "returns": "simple", "expiry": day(40)}
        return on(TermSheet(kind, **terms), 25, {0: 100, 10: 110, 20: 88})

    year = 365 / 25
    has(swap(ox.VarianceSwap), ox.VarianceSwap, past_variance=0.05 * year, past_time=1 / year)
    has(
        swap(ox.VarianceSwap, lower=105), ox.VarianceSwap, past_variance=0.04 * year, last_fixing=88
    )
    has(swap(ox.GammaSwap), ox.GammaSwap, past_variance=(0.011 + 0.0352) * year, reference=100)
    realized = 0.05 * 365 / 20
    pays(swap(ox.VarianceSwap, 20, strike=0.04, cap=2.5), [15], [0.06])
    pays(swap(ox.VolatilitySwap, 20, strike=0.2, notional=2), [15], [2 * (realized**0.5 - 0.2)])
    pays(swap(ox.VarianceOption, 20, kind="put", strike=1), [15], [1 - realized])
    corridor = {"lower": 105, "strike": 0.1}
    pays(swap(ox.ConditionalVarianceSwap, 20, **corridor), [15], [0.73 - 0.05])
    pays(swap(ox.ConditionalVarianceSwap, 20, payoff="ratio", **corridor), [15], [1.46 - 0.1])


def note(kind=ox.Autocallable, **terms):
    given = {"expiry": day(40), "observations": every(10), "strike": 100, "put_level": 70}
    given |= {"call_level": [115, 110, 105, 100], "coupon_level": 90, "memory": True}
    given |= {"coupon": [0.01, 0.02, 0.04, 0.08], "notional": 100, "payment_lag": "12D"}
    return TermSheet(kind, **given | terms)


def test_autocallable():
    left = on(note(), 25, {10: 80, 20: 89})
    has(left, ox.Autocallable, missed=0.75, call_level=[105, 100], coupon=[0.04, 0.08], unpaid=None)
    has(on(note(memory=False), 25, {10: 80, 20: 89}), ox.Autocallable, missed=0)
    pays(on(note(), 21, {10: 90, 20: 95}).unpaid, [1, 11], [1, 2])
    pays(on(note(), 31, {10: 80, 20: 110}), [1], [103])
    low = dict.fromkeys((10, 20, 30), 80)
    pays(on(note(), 45, low | {40: 60}), [7], [60])
    pays(on(note(upside=0.5), 45, low | {40: 120}), [7], [125])
    left = on(note(expiry=day(50)), 45, low | {40: 60})
    has(left, ox.Autocallable, expiry=5, coupon=0, missed=0, call_level=70, put_level=70)


def test_an_autocallables_knock_in():
    sheet, past = note(knock_in=60, monitoring=every(5, 20)), {5: 70, 10: 80, 15: 61}
    has(on(sheet, 17, past), ox.Autocallable, knock_in=60, monitoring=[3], put_level=70)
    has(on(sheet, 21, past | {20: 60}), ox.Autocallable, knock_in=None, put_level=70)
    has(on(sheet, 21, past | {20: 61}), ox.Autocallable, knock_in=None, put_level=0)
    pays(on(sheet, 40, past | {20: 61, 30: 50, 40: 50}), [12], [100])
    levels = {"strike": 1, "put_level": 0.7, "call_level": 1, "coupon_level": 0.7, "knock_in": 0.6}
    worst = note(ox.WorstOfAutocallable, initial=[50, 82], **levels)
    left = on(worst, 25, {10: [60, 57.4], 13: [29, 90], 20: [34, 90]})
    has(left, ox.WorstOfAutocallable, missed=0.5, knock_in=None)


def test_tarn():
    terms = {"fixings": every(10), "target": 10, "leverage": 2, "notional": 3, "payment_lag": "20D"}
    left = on(option(ox.TARN, **terms), 25, {10: 104, 20: 99})
    has(left, ox.TARN, accrued=4, fixings=[5, 15])
    pays(left.unpaid, [5, 15], [12, -6])
    for knockout, last in (("part_gain", 18), ("full_gain", 27)):
        pays(on(option(ox.TARN, knockout=knockout, **terms), 35, {10: 104, 20: 109}), [5], [last])


def test_range_accrual():
    terms = {"coupon": 0.365, "upper": 110, "observations": every(5), "payments": every(20)}
    sheet = TermSheet(ox.RangeAccrual, expiry=day(40), first_call=day(20), **terms)
    left = on(sheet, 33, {25: 105, 30: 115})
    has(left, ox.RangeAccrual, accrued=0.005, observations=[2, 7], payments=[7], first_call=0)
    np.testing.assert_allclose(left.coupon * np.array([2.0, 5.0]) / 365, 0.005)


def test_bonds():
    terms = {"maturity": day(40), "payments": every(10), "coupon": [0.01, 0.02, 0.03, 0.04]}
    calls = {"call_dates": every(10, 30), "call_price": [1.03, 1.02, 1.01], "notice": "2D"}
    sheet = TermSheet(ox.CallableBond, put_dates=[day(15)], **terms, **calls)
    left = on(sheet, 25)
    has(left, ox.CallableBond, coupon=[0.03, 0.04], accrual_start=-5, call_price=[1.01])
    has(on(sheet, 20), ox.CallableBond, payments=[10, 20], accrual_start=0, put_dates=None)
    has(on(sheet, 31), ox.CallableBond, call_dates=None, notice=None)
    pays(on(sheet, 41))
    soft = {"call_price": 1, "call_trigger": 130, "call_days": 3, "call_window": 4}
    terms |= {"ratio": 0.01, "observations": every(1), "last_call": day(30)} | soft
    past = {22: 1, 23: 131, 24: 129, 25: 132}
    left = on(TermSheet(ox.Convertible, first_call=day(5), **terms), 25, past)
    has(left, ox.Convertible, past_spots=[131, 129, 132], first_call=0, accrual_start=-5)
    sheet = TermSheet(ox.Convertible, first_call=day(28), **terms)
    has(on(sheet, 25, {25: 132}), ox.Convertible, past_spots=[132])
    has(on(sheet, 31), ox.Convertible, call_price=None, call_trigger=None)


def test_notes_roll_their_coupons_forward():
    terms = {"maturity": day(40), "payments": every(10), "first_coupon": 0.036}
    sheet = TermSheet(ox.Snowball, spread=[0.01, 0.02, 0.03], **terms)
    left = on(sheet, 25, {10: 0.05, 20: 0.015})
    has(left, ox.Snowball, first_coupon=0.005, spread=[0.03], accrual_start=-5)
    sheet = TermSheet(ox.RateTARN, strike=0.1, gearing=2, target=0.0035, accrual="ACT/360", **terms)
    left = on(sheet, 25, {10: 0.014, 20: 0.03})
    has(left, ox.RateTARN, first_coupon=0.04, accrued=0.003, accrual=[1 / 36] * 2)
    pays(on(sheet, 35, {10: 0.014, 20: 0.03}))


def test_floating_legs():
    cap = {"kind": "cap", "strike": [0.01, 0.02, 0.03, 0.04], "accrual": "ACT/360"}
    for dates in (every(10), [day(0), *every(10)]):
        left = on(TermSheet(ox.CapFloor, dates=dates, **cap), 25, {20: 0.05})
        has(left, ox.CapFloor, dates=[-5, 5, 15], first_fixing=0.05, strike=[0.03, 0.04])
    sheet = TermSheet(ox.CapFloor, dates=every(10), payment_lag="7D", **cap)
    pays(on(sheet, 25, {10: 0.056, 20: 0.05}).unpaid, [2], [0.001])
    floater = TermSheet(ox.FloatingRateNote, dates=every(10))
    has(on(floater, 20), ox.FloatingRateNote, dates=[0, 10, 20], first_fixing=None)
    floater = TermSheet(ox.FloatingRateNote, dates=every(10), first_fixing=0.02)
    has(on(floater, 5), ox.FloatingRateNote, dates=[-5, 5, 15, 25, 35], first_fixing=0.02)
    has(on(floater, 25, {20: 0.03}), ox.FloatingRateNote, dates=[-5, 5, 15], first_fixing=0.03)
    legs = {"kind": "payer", "strike": 0.036, "accrual": "ACT/360", "payment_lag": "7D"}
    sheet = TermSheet(ox.Swap, dates=every(20), floating_dates=every(10), spread=0.003, **legs)
    left = on(sheet, 25, {10: 0.143, 20: 0.05})
    has(left, ox.Swap, dates=[-5, 15], floating_dates=[-5, 5, 15], first_fixing=0.05)
    pays(left.unpaid, [2], [0.146 * 10 / 365 - 0.002])
    left = on(TermSheet(ox.Swap, dates=every(20), **legs), 25, {0: 0.054, 20: 0.05})
    has(left, ox.Swap, floating_accrual=[20 / 360])
    pays(left.unpaid, [2], [0.001])


def test_swaption():
    terms = {"kind": "payer", "strike": 0.03, "accrual": "ACT/360", "payment_dates": every(10)}
    exercise = every(10, 30, include_start=True, shift=-2)
    left = on(TermSheet(ox.Swaption, exercise_dates=exercise, **terms), 15)
    has(left, ox.Swaption, exercise_dates=[3, 13], start=-5, payment_dates=[5, 15, 25])


WINDOW = TermSheet(ox.Window, start=day(0), end=day(40))
PAST = {10: 90, 20: 95}


def asian(**terms):
    return option(ox.Asian, **{"fixings": every(10)} | terms)


@pytest.mark.parametrize(
    ("sheet", "past", "complaint"),
    [
        (asian(), {10: 90}, "Asian.fixings needs the fixing of 2025-01-21"),
        (asian(), PAST | {11: 1}, "has 2025-01-12, on which this Asian has no fixing"),
        (asian(), PAST | {30: 1}, "after the valuation date"),
        (asian(), {10: 90, 20: np.nan}, "must have a number on 2025-01-21"),
        (asian(), {10: 90, 20: [1, 2]}, "one level on 2025-01-21"),
        (asian(), {10: 90, 20: 0}, "must be above 0"),
        (asian(past_average=90, past_weight=2), PAST, "`past_average` clashes"),
        (asian(include_spot=True), PAST, "`include_spot`"),
        (asian(fixings=[day(20), day(10)]), PAST, "must increase"),
        (asian(fixings=WINDOW), None, "`fixings` opened on 2025-01-01"),
        (asian(fixings=4), PAST, "has no fixing"),
        (option(), {10: 90}, "this European has no fixing"),
        (option(ox.American, expiry=day(20)), None, "American.expiry: 2025-01-21 is before"),
        (option(ox.Lookback, monitoring=WINDOW), None, "opened on 2025-01-01"),
        (note(knock_in=60, monitoring=252), PAST, "write `monitoring` by dates"),
        (note(knock_in=60, observations=every(40)), None, "highest and lowest"),
        (TermSheet(ox.Touch, kind="no_touch", expiry=day(20), upper=120), None, "highest and"),
        (
            TermSheet(ox.CDS, expiry=day(40), payment_dates=every(10), upfront=0.03),
            None,
            "`upfront` is paid today",
        ),
        (
            TermSheet(ox.FloatingRateNote, dates=every(10), first_fixing=0.05),
            None,
            "fixing of 2025-01-21",
        ),
        (
            TermSheet(
                ox.CallableBond, maturity=day(40), coupon=0.04, payments=[day(40)], accrual="30/360"
            ),
            None,
            "`accrual_start` a date",
        ),
        (note(missed=1), PAST, "`missed` clashes"),
        (note(coupon=[0.01, 0.02]), PAST, "`coupon` has 2 entries, for 4"),
        (note(coupon=[0.01, 0.02, 0, 0.01]), {10: 80, 20: 80}, "next `coupon`, which is 0"),
        (note(notional=-1), {10: 200}, "notional must be"),
        (note(payment_lag="soon"), PAST, "payment_lag must be years or a tenor"),
        (TermSheet(ox.Cliquet, expiry=day(40), periods=every(10)), PAST, "fixing of 2025-01-01"),
        (TermSheet(ox.Cliquet, expiry=day(40), periods=[*every(10)]), PAST, "earlier fixing"),
        (TermSheet(ox.FloatingRateNote, dates=every(10)), {20: 3.5}, "0.03 for 3%"),
        (TermSheet(ox.FloatingRateNote, dates=[0, 1], accrual="ACT/360"), None, "by dates"),
        (
            TermSheet(ox.ConditionalVarianceSwap, expiry=day(40), observations=every(10), lower=1),
            PAST | {0: 100},
            "until all are past",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_used_is_refused(sheet, past, complaint):
    with pytest.raises(ox.OpjaxError, match=complaint):
        on(sheet, 25, past)


def test_a_knock_in_by_date():
    sheet, past = note(knock_in=[70, 65, 60, 55], monitoring=every(10)), {10: 71, 20: 68}
    has(on(sheet, 25, past), ox.Autocallable, knock_in=[60, 55], monitoring=[5, 15])
    has(on(sheet, 25, past | {20: 65}), ox.Autocallable, knock_in=None)


@pytest.mark.parametrize(
    ("day_count", "expiry", "lag", "paid"),
    [
        ("30/360", "2025-02-18", "14D", "2025-03-04"),
        ("30/360", "2025-07-21", "2W", "2025-08-04"),
        ("ACT/ACT", "2025-02-18", "14D", "2025-03-04"),
        ("ACT/365F", "2025-02-14", "1M", "2025-03-14"),
    ],
)
def test_a_lag_runs_on_the_calendar(day_count, expiry, lag, paid):
    sheet, paid = option(expiry=expiry, payment_lag=lag), datetime.date.fromisoformat(paid)
    left = (sheet.on(paid + datetime.timedelta(n), {expiry: 120}, day_count) for n in (-1, 0, 1))
    assert [float(each.amounts.sum()) for each in left] == [20, 20, 0]


def test_in_the_morning_the_day_has_its_full_length_and_its_rights():
    swap = TermSheet(ox.Swap, kind="payer", strike=0.04, dates=every(10))
    np.testing.assert_allclose(np.diff(swap.on("2025-01-01 09:30").floating_dates), 10 / 365)
    fixed = swap.on("2025-01-11 09:30", {day(10): 0.03})
    np.testing.assert_allclose(fixed.floating_accrual, 10 / 365)
    terms = {"maturity": day(40), "coupon": 0.04, "payments": every(10)}
    np.testing.assert_allclose(
        TermSheet(ox.CallableBond, **terms).on("2025-01-11 09:30").accrual, 10 / 365
    )
    bond = TermSheet(ox.Convertible, **terms, ratio=0.02, observations=every(10))
    has(bond.on("2025-02-10 10:00"), ox.Convertible, observations=[0.25], accrual_start=-9.75)
    dates = {"observations": every(10), "payments": every(10)}
    accrual = TermSheet(ox.RangeAccrual, expiry=day(40), coupon=0.05, lower=60, **dates)
    assert accrual.on("2025-01-11 10:00").payments.size == 4


def yearly(kind, name, /, **terms):
    return TermSheet(kind, **{name: every(100, 400)}, **{"expiry": day(400)} | terms)


CALL = {"kind": "call", "strike": 100}
LEVELS = {"strike": 100, "call_level": 110, "coupon_level": 95, "put_level": 80, "memory": True}
UP = {"option": option(expiry=day(400)), "barrier": 110, "direction": "up"}
TOWERS = {
    "autocallable": yearly(
        ox.Autocallable,
        "observations",
        **LEVELS,
        coupon=[0.05, 0.02, 0.03, 0.04],
        payment_lag="30D",
        knock_in=80,
        monitoring=every(100, 400),
    ),
    "asian": yearly(ox.Asian, "fixings", **CALL),
    "tarn": yearly(ox.TARN, "fixings", kind="call", strike=95, target=15, leverage=0.5),
    "cliquet": yearly(ox.Cliquet, "periods", local_floor=-0.05, local_cap=0.1),
    "variance": yearly(ox.VarianceSwap, "observations", lower=95),
    "gamma": yearly(ox.GammaSwap, "observations"),
    "range": yearly(ox.RangeAccrual, "observations", coupon=0.5, lower=95, upper=110),
    "barrier": TermSheet(ox.Barrier, monitoring=every(100, 400), knock="out", rebate=2, **UP),
    "parisian": TermSheet(ox.Parisian, monitoring=every(100, 400), knock="in", window=0.5, **UP),
}


@pytest.mark.validate
@pytest.mark.parametrize("name", TOWERS)
def test_a_new_trade_is_worth_the_mean_of_its_seasoned_selves(name):
    sheet, model, years = TOWERS[name], ox.BlackScholes(0.25), 100 / 365
    start = {0: 100} if name in ("cliquet", "variance", "gamma") else {}
    law = norm(np.log(100) + (0.03 - 0.25**2 / 2) * years, 0.25 * years**0.5)
    points, weights = np.polynomial.legendre.leggauss(12)
    mean = 0.0
    for low, high in itertools.pairwise(np.log([45, 80, 95, 110, 220])):
        for x, weight in zip(low + (high - low) * (points + 1) / 2, weights, strict=True):
            left = on(sheet, 100, start | {100: np.exp(x)})
            value = ox.price(model, left, ox.Market(np.exp(x), 0.03))
            mean += (high - low) / 2 * weight * law.pdf(x) * value
    new = ox.price(model, on(sheet, 0), ox.Market(100.0, 0.03))
    assert np.exp(-0.03 * years) * mean == pytest.approx(float(new), rel=3e-4)


@pytest.mark.validate
@pytest.mark.parametrize(
    "name", ["autocallable", "asian", "tarn", "variance", "barrier", "parisian"]
)
def test_without_todays_fixing_spot_decides(name):
    past = {100: 93.0} | ({0: 100.0} if name == "variance" else {})
    both = (on(TOWERS[name], 200, own) for own in (past, past | {200: 104.0}))
    unfixed, fixed = (ox.price(ox.BlackScholes(0.25), own, ox.Market(104.0, 0.03)) for own in both)
    assert unfixed == pytest.approx(float(fixed), rel=3e-4)
