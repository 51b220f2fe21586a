"""Contracts written by dates, in Python and in trade files alike."""

import dataclasses
import datetime
import functools
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

from opjax._display import short
from opjax._fields import DURATION
from opjax.contracts import American, European
from opjax.contracts.schedule import Window
from opjax.contracts.terms import AbstractContract
from opjax.dates import Dates
from opjax.dates.clock import Clock, close_unless_timed, is_bare
from opjax.errors import OpjaxError
from opjax.io._names import field_names
from opjax.io._times import (
    clock_at,
    duration,
    is_written,
    later_by,
    moment_of,
    point_of,
    read_fixings,
)
from opjax.seasoning.draft import Draft
from opjax.seasoning.fixings import Fixings
from opjax.seasoning.rules import remaining
from opjax.seasoning.timelines import Point, Span, Timeline

_ENDS = ("expiry", "maturity")
_PAYMENTS = ("payments", "payment_dates")
_WITH_START = ("dates", "floating_dates")  # where they are lists of times, and not schedules


class TermSheet:
    """A contract as its term sheet states it. `on` gives what is left of it on a day, in years.

    Args:
        contract: The class, such as `Autocallable`. One inside it, such as a barrier's `option`,
            is a `TermSheet` too, and so is a `Window` with dates.
        **terms: Its fields. Any time may be a date, and any schedule or list of times `Dates`.
            `accrual` may name a day count, and a lag or a notice may be a tenor such as "14D".

    >>> import opjax as ox
    >>> fixings = ox.Dates("2025-01-15", "2025-04-15", "1M", "NYSE", "following")
    >>> sheet = ox.TermSheet(ox.Asian, kind="put", strike=99, expiry="2025-04-15", fixings=fixings)
    >>> asian = sheet.on("2025-03-20", past_fixings={"2025-02-18": 104.0, "2025-03-17": 98.0})
    >>> float(asian.past_average), float(asian.past_weight), asian.fixings.size
    (101.0, 2.0, 1)
    """

    def __init__(self, contract: type, /, **terms: Any) -> None:
        if not (isinstance(contract, type) and issubclass(contract, AbstractContract | Window)):
            raise OpjaxError(
                "TermSheet takes the class of a contract and then its fields, as in "
                f"TermSheet(ox.European, kind=...), but was given {contract!r:.60}"
            )
        self._kind: Any = contract
        self._terms = dict(
            zip(field_names(contract, terms, "TermSheet"), terms.values(), strict=True)
        )

    def __repr__(self) -> str:
        terms = "".join(f", {name}={short(value)}" for name, value in self._terms.items())
        return f"TermSheet({self._kind.__name__}{terms})"

    def on(
        self, valuation_date: Any, past_fixings: Any = None, day_count: str = "ACT/365F"
    ) -> AbstractContract:
        """The contract that is left, without its past dates and with what they have decided.

        A trade that has ended, or whose payoff is all fixed, becomes `Payments`. A barrier that
        has knocked in becomes its option.

        Args:
            valuation_date: A date, a date with a time, or the `Fit` or `Quotes` to price with,
                whose clock it then keeps.
            past_fixings: Pairs or a mapping of date to level: spot, a list of spots, or a rate.
                A date on the valuation day is past if it is here, and else still to come.
            day_count: That of the time axis, on which vols and rates are quoted.
        """
        return self._on(self._clock(clock_at(valuation_date, day_count)), past_fixings)

    def _on(self, clock: Clock, past_fixings: Any = None) -> Any:
        if self._kind is Window:
            raise OpjaxError("a Window is no contract; give it to one, as in `monitoring`")
        fixings = read_fixings(past_fixings, clock)
        contract = remaining(self._draft(clock, fixings, self._rolls()))
        fixings.check_all_placed(self._kind.__name__)
        return contract

    def _all_terms(self) -> Iterator[tuple[str, Any]]:
        for name, value in self._terms.items():
            is_inner = isinstance(value, TermSheet) and value._kind is not Window
            yield from value._all_terms() if is_inner else [(name, value)]

    def _expiry(self) -> datetime.datetime | None:
        ends = ((name, value) for name, value in self._all_terms() if name in _ENDS)
        name, written = next(ends, ("expiry", None))
        return moment_of(written, f"{self._kind.__name__}.{name}")

    def _clock(self, clock: Clock) -> Clock:
        """With the hour of expiry: as it is written, or for a listed option as it is quoted."""
        if (expiry := self._expiry()) is None:
            return clock
        if not is_bare(expiry):
            expiry = close_unless_timed(expiry)
            return dataclasses.replace(clock, hours={expiry.date(): expiry})
        if self._kind not in (European, American):
            return clock
        # Monthly options were once dated the Saturday after they settled.
        days = expiry.date(), expiry.date() - datetime.timedelta(expiry.weekday() == 5)
        hours = sorted({end for end in clock.listed if end.date() in days})
        if hours[1:]:
            times = " and ".join(f"{hour:%H:%M}" for hour in hours)
            warnings.warn(
                f"the fit quotes options that expire at {times} on {expiry.date()}, and that bare "
                f'date is taken as the later; write the time, as in "{hours[0]:%Y-%m-%d %H:%M}"',
                stacklevel=3,
            )
        return dataclasses.replace(clock, hours={days[0]: hours[-1]}) if hours else clock

    def _rolls(self) -> dict[datetime.date, datetime.date]:
        """Where the dates of its `Dates` roll to. Payments decide, and else the latest does."""
        rolls: dict[datetime.date, datetime.date] = {}
        schedules = [(n, dates) for n, dates in self._all_terms() if isinstance(dates, Dates)]
        for name, dates in sorted(schedules, key=lambda each: each[0] in _PAYMENTS):
            for day, moved in dates._rolls.items():
                rolls[day] = moved if name in _PAYMENTS else max(moved, rolls.get(day, moved))
        return rolls

    def _expiry_roll(self, rolls: dict) -> dict:
        """Dates that are listed one by one stay as they are, but for one that is the expiry."""
        expiry = self._expiry() if rolls else None
        return {day: moved for day, moved in rolls.items() if expiry and day == expiry.date()}

    def _start_roll(self) -> dict:
        """A `start` that repeats that of the payments rolls with it."""
        payments = (self._terms.get(name) for name in _PAYMENTS)
        return {dates.start: dates._bounds[0] for dates in payments if isinstance(dates, Dates)}

    def _draft(self, clock: Clock, fixings: Fixings, rolls: dict) -> Draft:
        draft = Draft(self._kind, {}, clock.today, fixings)
        for name, value in self._terms.items():
            where, meta = f"{self._kind.__name__}.{name}", draft.fields[name].metadata
            is_time = "schedule" in meta or ("domain" in meta and meta["domain"].is_time)
            if isinstance(value, TermSheet) and value._kind is not Window:
                value = value._draft(clock, fixings, rolls)
            elif isinstance(value, TermSheet):
                value = value._span(clock, rolls, where, "schedule" in meta)
            elif is_time and (isinstance(value, Dates) or _is_list(value)):
                shows_start = name in _WITH_START and "schedule" not in meta
                value = _timeline(value, clock, where, shows_start, self._expiry_roll(rolls))
            elif is_time and "schedule" not in meta and is_written(value):
                moves = rolls if name in (*_ENDS, "first_call", "last_call") else self._start_roll()
                value = _plain(point_of(value, clock, where, moves))
            elif meta.get("domain") == DURATION and isinstance(value, str | datetime.timedelta):
                if name == "payment_lag":
                    draft.after_lag = functools.partial(later_by, value, clock)
                value = duration(value, clock, where)
            draft.given[name] = value
        return draft

    def _span(self, clock: Clock, rolls: dict, where: str, is_schedule: bool) -> Span | Window:
        if not is_schedule:
            raise OpjaxError(f"{where} cannot be a Window; list its dates")
        start = point_of(self._terms["start"], clock, f"{where}.start")
        end = point_of(self._terms["end"], clock, f"{where}.end", rolls)
        if not (start.day or end.day):
            return Window(start.years, end.years)
        if start.years >= end.years:
            raise OpjaxError(f"{where} closes on {end}; give the Window an earlier `start`")
        return Span(start, end)


def _is_list(value: Any) -> bool:
    """Whether it is a list with anything in it but plain years."""
    is_array = getattr(value, "ndim", 0) == 1 and value.dtype.kind in "MOU"
    return (is_array or isinstance(value, list | tuple)) and any(map(is_written, value))


def _plain(point: Point) -> Point | float:
    return point if point.day else point.years


def _timeline(
    value: Any, clock: Clock, where: str, shows_start: bool, rolls: dict
) -> Timeline | list[float]:
    if isinstance(value, Dates):
        days = value._bounds[1:] if shows_start else value
        points = [Point(clock.years(day, where), day) for day in days]
        for earlier, later in itertools.pairwise(points):
            if 0 <= later.years <= earlier.years:
                raise OpjaxError(
                    f"{where}: the day count {clock.day_count} has no time between {earlier} and "
                    f"{later}; use one that counts actual days"
                )
        start = Point(clock.years(value._bounds[0], where), value._bounds[0])
        return Timeline(points, start, shows_start, value.every == "CDS")
    points = [point_of(item, clock, where, rolls) for item in value]
    if not any(point.day for point in points):
        return [point.years for point in points]
    for earlier, later in itertools.pairwise(points):
        if later.years <= earlier.years:
            raise OpjaxError(
                f"{where} must increase strictly, but {later} follows {earlier}; sort them and "
                "drop repeats"
            )
    if shows_start and len(points) < 2:
        raise OpjaxError(f"{where} needs the first period's start and at least one payment")
    return Timeline(points[1:], points[0], True) if shows_start else Timeline(points)
