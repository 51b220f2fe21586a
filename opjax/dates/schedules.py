"""Schedules of dates, as term sheets state them."""

import dataclasses
import datetime
import functools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from opjax.dates.calendars import ROLLS, calendar_name, is_business_day, one_of, rolled
from opjax.dates.clock import Clock, is_bare, iso_moment
from opjax.errors import OpjaxError

_STUBS = ("short_back", "long_back", "short_front", "long_front")
_STEPS = {"D": (1, "D"), "W": (7, "D"), "M": (1, "M"), "Y": (12, "M")}
_MOST_SHIFT = 250  # business days: a year


@dataclasses.dataclass(frozen=True)
class Dates:
    """The dates after `start`, up to and including `end`, each rolled to a business day.

    Give it to a `TermSheet`, or iterate over it, or take its `years`.

    Attributes:
        start, end: Dates, or text such as "2025-06-16".
        every: A tenor such as "1W", "3M" or "1Y". "1D" is each business day once. "CDS" is the
            20th of March, June, September and December, where `end` is one and is not rolled.
        calendar: "NYSE", "TARGET", "London", "Tokyo", "weekends" (no other holiday) or
            "every_day". "TARGET+London" has the holidays of both.
        roll: "following", "modified_following", "preceding", "modified_preceding" or "none"
            ("unadjusted").
        stub: Where an odd period goes. "short_back" and "long_back" count forward from `start`;
            "short_front" and "long_front" count back from `end`.
        month_end: Whether all dates are month ends, if the one that they count from is on or after
            the last business day of its month.
        include_start: Whether `start` is one of the dates.
        shift: Business days by which each date moves after its roll: -2 is two days before.

    >>> [str(day) for day in Dates("2025-01-18", "2025-07-18", "3M", "NYSE", "following")]
    ['2025-04-21', '2025-07-18']
    """

    start: datetime.date | str
    end: datetime.date | str
    every: str
    calendar: str
    roll: str
    _: dataclasses.KW_ONLY
    stub: str = "short_back"
    month_end: bool = False
    include_start: bool = False
    shift: int = 0

    def __post_init__(self) -> None:
        spelled = {
            "start": _day(self.start, "Dates.start"),
            "end": _day(self.end, "Dates.end"),
            "every": _tenor(self.every),
            "calendar": calendar_name(self.calendar),
            "roll": one_of(self.roll, (*ROLLS, "unadjusted"), "`roll`").replace(
                "unadjusted", "none"
            ),
            "stub": one_of(self.stub, _STUBS, "`stub`"),
        }
        for name, value in spelled.items():
            object.__setattr__(self, name, value)
        for holds, complaint in self._rules():
            if not holds:
                raise OpjaxError(f"Dates: {complaint}")

    def _rules(self) -> Iterator[tuple[bool, str]]:
        start, end = self._ends.tolist()
        yield start < end, "`end` must be after `start`"
        for name in ("month_end", "include_start"):
            yield isinstance(getattr(self, name), bool), f"`{name}` must be True or False"
        is_whole = isinstance(self.shift, int | np.integer) and not isinstance(self.shift, bool)
        yield (
            is_whole and abs(self.shift) <= _MOST_SHIFT,
            f"`shift` must be a whole number of business days, up to {_MOST_SHIFT} either way",
        )
        yield not self.month_end or self.every[-1] in "MY", "`month_end` needs months in `every`"
        if self.every == "CDS":
            yield (
                end.day == 20 and end.month % 3 == 0,
                'with `every` "CDS", `end` must be the 20th of March, June, September or December',
            )
            yield self.stub != "long_back", 'with `every` "CDS", the `stub` is at the front'
        yield bool(self._rolls), "no date after `start` is left once rolled; give a later `end`"

    @property
    def _ends(self) -> np.ndarray:
        return np.array([self.start, self.end], "datetime64[D]")

    def _unrolled(self) -> np.ndarray:
        """The dates after `start`, before any is moved to a business day."""
        start, end = self._ends
        if self.every == "1D":
            days = np.arange(start + 1, end + 1)
            return days[is_business_day(days, self.calendar) | (days == end)]
        counts_back = self.every == "CDS" or self.stub.endswith("front")
        anchor, other, sign = (end, start, -1) if counts_back else (start, end, 1)
        every = "3M" if self.every == "CDS" else self.every
        size, unit = _STEPS[every[-1]]
        span = (end.astype(f"datetime64[{unit}]") - start.astype(f"datetime64[{unit}]")).astype(int)
        step = size * int(every[:-1])
        # A date a little beyond the other end may roll onto it, which leaves no stub.
        steps = sign * np.arange(0, span + (8 if unit == "D" else 2), step)
        steady = days = anchor + steps if unit == "D" else months_from(anchor, steps)
        if self.month_end and anchor >= rolled(_month_ends(anchor), self.calendar, "preceding"):
            days = _month_ends(steady)
            steady = days if anchor == _month_ends(anchor) else steady
        is_inner = (steps != 0) & (start < steady) & (steady < end) & (days < end)
        # A stub that vanishes once the dates are rolled is no stub.
        meets = (self._rolled(np.stack([steady, days])) == self._rolled(other)).any(axis=0)
        inner = days[is_inner & ~meets]
        if self.stub.startswith("long") and not meets.any():
            inner = inner[:-1]
        return np.append(np.sort(inner), end)

    def _rolled(self, days: Any, shift: int = 0) -> Any:
        return rolled(days, self.calendar, self.roll, shift)

    @functools.cached_property
    def _rolls(self) -> dict[datetime.date, datetime.date]:
        """Where each date after `start` rolls to, before any `shift`."""
        days = self._unrolled()
        moved = self._rolled(days)
        if self.every == "CDS":
            moved = np.append(np.minimum(moved[:-1], days[-1]), days[-1])
        start = self._ends[0]
        # A stub that rolls onto the start is no period, but each business day is a date.
        kept = moved > (start if self.every == "1D" else max(start, self._rolled(start)))
        return dict(zip(days[kept].tolist(), moved[kept].tolist(), strict=True))

    @functools.cached_property
    def _bounds(self) -> list[datetime.date]:
        """The rolled start, then the end of each period."""
        ends, start = sorted(set(self._rolls.values())), self._rolled(self._ends[0]).item()
        days = [start if start < ends[0] else self._ends[0].item(), *ends]
        if not self.shift:
            return days
        first, *rest = rolled(days, self.calendar, "none", self.shift).tolist()
        return [first, *dict.fromkeys(rest)]

    def __iter__(self) -> Iterator[datetime.date]:
        start, *ends = self._bounds
        # A daily schedule that starts on a holiday already has the day that it rolls to.
        is_new = start < ends[0] and (self.every != "1D" or is_business_day(start, self.calendar))
        return iter([start, *ends] if self.include_start and is_new else ends)

    def years(self, valuation_date: Any, day_count: str = "ACT/365F") -> Float[np.ndarray, " n"]:
        """The years to each date, from a date, a time, or a `Fit`. Past dates are negative.

        >>> dates = Dates("2025-01-15", "2026-01-15", "6M", "TARGET", "following")
        >>> dates.years("2025-01-15", "30/360").tolist()
        [0.5, 1.0]
        """
        clock = Clock.at(valuation_date, day_count)
        return np.array([clock.years(day, "Dates") for day in self])

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)
        words = [repr(str(getattr(self, field.name))) for field in fields if not field.kw_only]
        for field in fields:
            if field.kw_only and (value := getattr(self, field.name)) != field.default:
                words.append(f"{field.name}={value!r}")
        return f"Dates({', '.join(words)})"


def _month_ends(days: Any) -> Any:
    return (days.astype("datetime64[M]") + 1).astype("datetime64[D]") - 1


def months_from(anchor: Any, steps: np.ndarray) -> np.ndarray:
    month = anchor.astype("datetime64[M]")
    firsts = (month + steps).astype("datetime64[D]")
    return np.minimum(firsts + (anchor - month.astype("datetime64[D]")), _month_ends(firsts))


def _day(value: Any, name: str) -> datetime.date:
    if not is_bare(moment := iso_moment(value, name)):
        raise OpjaxError(f"{name} must be a date with no time of day, but is {moment}")
    return moment.date()


def _tenor(every: object) -> str:
    text = every.replace(" ", "").upper().lstrip("0") if isinstance(every, str) else ""
    if not re.fullmatch(r"CDS|[1-9][0-9]{0,4}[DWMY]", text):
        raise OpjaxError(
            f'Dates.every must be a tenor such as "1D", "2W", "3M" or "1Y", or "CDS", but is '
            f"{every!r:.40}"
        )
    return text
