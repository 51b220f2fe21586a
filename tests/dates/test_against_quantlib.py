"""Holidays, schedules and year fractions from 2000 to 2040, against QuantLib's."""

import datetime
import itertools
import random

import numpy as np
import pytest
import QuantLib as ql

from opjax.dates import Dates
from opjax.dates.calendars import is_business_day
from opjax.dates.day_counts import DAYS_IN_YEAR, year_fraction

FIRST, LAST = datetime.date(2000, 1, 1), datetime.date(2040, 12, 31)
# Days on which QuantLib is closed and opjax is not. There is none the other way.
DIFFERENCES = {
    # Until 2007 only the Monday replaced a Sunday holiday, and in 2003 that was Children's Day.
    # QuantLib applies the later law, which moves on to the next free day.
    "Tokyo": [datetime.date(2003, 5, 6)],
}
PLACES = {
    "NYSE": ql.UnitedStates(ql.UnitedStates.NYSE),
    "TARGET": ql.TARGET(),
    "London": ql.UnitedKingdom(),
    "Tokyo": ql.Japan(),
    "weekends": ql.WeekendsOnly(),
    "every_day": ql.NullCalendar(),
}
JOINT = ["TARGET+London", "NYSE+Tokyo"]
CALENDARS = PLACES | {name: ql.JointCalendar(*map(PLACES.get, name.split("+"))) for name in JOINT}
ROLLS = {
    "following": ql.Following,
    "modified_following": ql.ModifiedFollowing,
    "preceding": ql.Preceding,
    "modified_preceding": ql.ModifiedPreceding,
    "none": ql.Unadjusted,
}
DAY_COUNTS = {
    "ACT/365F": ql.Actual365Fixed(),
    "ACT/360": ql.Actual360(),
    "ACT/365.25": ql.Actual36525(),
    "ACT/ACT": ql.ActualActual(ql.ActualActual.ISDA),
    "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
    "30E/360": ql.Thirty360(ql.Thirty360.European),
}
STUBS = ["short_back", "long_back", "short_front", "long_front"]
of = ql.Date.from_date


def differences(calendar):
    return [day for place in calendar.split("+") for day in DIFFERENCES.get(place, [])]


def some_day(chooser, first=FIRST, last=LAST):
    """A third of them are near a month's end, where the rules differ."""
    day = first + datetime.timedelta(chooser.randrange((last - first).days + 1))
    near_end = ql.Date.endOfMonth(of(day)).to_date() - datetime.timedelta(chooser.randrange(3))
    return near_end if chooser.random() < 1 / 3 and first <= near_end <= last else day


def some_span(chooser, calendar, shortest, longest):
    while True:
        start = some_day(chooser, last=LAST - datetime.timedelta(longest))
        end = some_day(chooser, *(start + datetime.timedelta(n) for n in (shortest, longest)))
        margin = datetime.timedelta(20)
        if not any(start - margin <= day <= end + margin for day in differences(calendar)):
            return start, end


@pytest.mark.parametrize("calendar", CALENDARS)
def test_holidays(calendar):
    days = np.arange(FIRST, LAST + datetime.timedelta(1), dtype="datetime64[D]")
    ours = set(days[~is_business_day(days, calendar)].tolist())
    theirs = {day.to_date() for day in CALENDARS[calendar].holidayList(of(FIRST), of(LAST), True)}
    assert sorted(theirs - ours) == differences(calendar) and not ours - theirs


def their_dates(start, end, every, calendar, roll, stub, month_end):
    is_forward = stub.endswith("back")
    rule = ql.DateGeneration.Forward if is_forward else ql.DateGeneration.Backward

    def schedule(start, end, month_end):
        terms = ql.Period(every), CALENDARS[calendar], ROLLS[roll], ROLLS[roll], rule, month_end
        return [day.to_date() for day in ql.Schedule(start, end, *terms)]

    days = schedule(of(start), of(end), month_end)
    # QuantLib has no long stub. There is a stub unless a longer schedule has the far end too.
    longer = (of(start), of(end) + 400) if is_forward else (of(start) - 400, of(end))
    is_at_month_end = month_end and ql.Date.isEndOfMonth(of(start if is_forward else end))
    regular = schedule(*longer, month_end) + schedule(*longer, is_at_month_end)
    if stub.startswith("long") and days[-1 if is_forward else 0] not in regular:
        del days[-2 if is_forward else 1]
    return days


@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize("draws", [2, pytest.param(150, marks=pytest.mark.validate)])
def test_schedules(calendar, draws):
    chooser = random.Random(f"{calendar} {draws}")
    for roll, stub, month_end, _ in itertools.product(ROLLS, STUBS, (False, True), range(draws)):
        every = chooser.choice(["1M", "3M", "6M", "1Y"] + ([] if month_end else ["1W", "2W"]))
        start, end = some_span(chooser, calendar, 800, 2000)
        if chooser.random() < 0.3:  # no stub
            end = (of(start) + ql.Period(every) * chooser.randint(2, 4)).to_date()
        if end > LAST or any(start <= day <= end for day in differences(calendar)):
            continue
        keywords = {"stub": stub, "month_end": month_end}
        ours = Dates(start, end, every, calendar, roll, include_start=True, **keywords)
        assert list(ours) == their_dates(start, end, every, calendar, roll, **keywords), ours


@pytest.mark.parametrize("calendar", CALENDARS)
def test_daily_dates_and_shifts(calendar):
    chooser, theirs = random.Random(calendar), CALENDARS[calendar]
    for roll in ROLLS:
        start, end = some_span(chooser, calendar, 100, 400)
        last = theirs.adjust(of(end), ROLLS[roll])
        days = {day.to_date() for day in (*theirs.businessDayList(of(start) + 1, of(end)), last)}
        assert list(Dates(start, end, "1D", calendar, roll)) == sorted(days)
        for shift in (-2, 3):
            plain = Dates(start, end, "1M", calendar, roll)
            moved = {theirs.advance(of(day), shift, ql.Days).to_date() for day in plain}
            assert list(Dates(start, end, "1M", calendar, roll, shift=shift)) == sorted(moved)


def test_standard_cds_dates():
    chooser = random.Random(0)
    for _ in range(200):
        traded = of(some_day(chooser, last=datetime.date(2035, 1, 1)))
        end = ql.cdsMaturity(traded, ql.Period("5Y"), ql.DateGeneration.CDS2015)
        terms = ql.Period("3M"), ql.WeekendsOnly(), ql.Following, ql.Unadjusted
        theirs = ql.Schedule(traded, end, *terms, ql.DateGeneration.CDS2015, False)
        if ql.WeekendsOnly().isBusinessDay(traded):
            ours = Dates(traded.to_date(), end.to_date(), "CDS", "weekends", "following")
            assert list(ours) == [day.to_date() for day in theirs][1:]


@pytest.mark.parametrize("day_count", DAYS_IN_YEAR)
def test_year_fractions(day_count):
    chooser = random.Random(day_count)
    for _ in range(2000):
        start, end = some_day(chooser), some_day(chooser)
        theirs = DAY_COUNTS[day_count].yearFraction(of(start), of(end))
        assert abs(year_fraction(start, end, day_count) - theirs) < 1e-13
    dates = Dates("2023-08-31", "2030-08-31", "6M", "TARGET", "modified_following")
    theirs = [DAY_COUNTS[day_count].yearFraction(ql.Date(30, 1, 2024), of(day)) for day in dates]
    np.testing.assert_allclose(dates.years("2024-01-30", day_count), theirs, rtol=1e-14)
