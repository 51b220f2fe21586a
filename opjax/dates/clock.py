"""The one clock of quotes and trades: years from the valuation time, in New York."""

import contextlib
import dataclasses
import datetime
import zoneinfo
from typing import Any, Self

import numpy as np

from opjax.dates.day_counts import DAYS_IN_YEAR, day_count_name, year_fraction
from opjax.errors import OpjaxError

CLOSE = datetime.time(16)

_DAY = datetime.timedelta(days=1)


def iso_moment(value: Any, name: str) -> datetime.datetime:
    """A date or time of Python, NumPy or pandas, or its ISO text. A bare date is at midnight."""
    if isinstance(value, datetime.date | np.datetime64 | str):
        with contextlib.suppress(ValueError):
            moment = datetime.datetime.fromisoformat(str(value).strip())
            if 1900 <= moment.year < 2200:
                return moment
    raise OpjaxError(f"{name}: {value!r:.40} is not a date; write it as YYYY-MM-DD")


def is_bare(moment: datetime.datetime) -> bool:
    """Whether no time of day was given, which reads as midnight."""
    return moment.time() == datetime.time()


def close_unless_timed(moment: datetime.datetime) -> datetime.datetime:
    """In New York time. A bare date stands for that day's close."""
    if is_bare(moment):
        return datetime.datetime.combine(moment.date(), CLOSE)
    if moment.tzinfo is None:
        return moment
    return moment.astimezone(zoneinfo.ZoneInfo("America/New_York")).replace(tzinfo=None)


def years_between(now: datetime.datetime, then: datetime.datetime, day_count: str) -> float:
    """Whole days on the day count, and the hours between the two times of day."""
    hours = then - datetime.datetime.combine(then.date(), now.time())
    days = year_fraction(now.date(), then.date(), day_count)
    return days + hours / _DAY / DAYS_IN_YEAR[day_count]


@dataclasses.dataclass(frozen=True)
class Clock:
    """What turns dates into years.

    Attributes:
        now: The valuation time, if known.
        listed: The times at which the options of a fit expire.
        hours: The time that a bare date stands for, where that is not its close. A trade sets it
            for its expiry, which no other date of that day can then pass.
    """

    now: datetime.datetime | None = None
    day_count: str = "ACT/365F"
    listed: tuple[datetime.datetime, ...] = ()
    hours: dict[datetime.date, datetime.datetime] = dataclasses.field(default_factory=dict)

    @classmethod
    def at(cls, valuation: Any, day_count: object = "ACT/365F") -> Self:
        """From a date, a time, or the fit or quotes whose clock it is to be."""
        day_count, quotes = day_count_name(day_count), getattr(valuation, "quotes", valuation)
        if not hasattr(quotes, "market"):
            return cls(close_unless_timed(iso_moment(valuation, "`valuation_date`")), day_count)
        if quotes.date is None:
            raise OpjaxError("`valuation_date`: those quotes have no date; give the date itself")
        if (time := getattr(quotes, "time", None)) is None:
            return cls(datetime.datetime.combine(quotes.date, CLOSE), day_count)
        now = datetime.datetime.combine(quotes.date, time)
        ends = (now + 365 * _DAY * years for years in np.unique(quotes.expiry).tolist())
        half_minute = datetime.timedelta(seconds=30)  # years hold round-off
        listed = tuple((end + half_minute).replace(second=0, microsecond=0) for end in ends)
        return cls(now, day_count, listed)

    @property
    def today(self) -> datetime.date | None:
        return self.now and self.now.date()

    def years(self, when: datetime.date, where: str) -> float:
        """Negative before the valuation day. An earlier hour of that day counts as now."""
        if self.now is None:
            raise OpjaxError(f"{where} is a date, so give `valuation_date`; or write it in years")
        if not isinstance(when, datetime.datetime):
            when = datetime.datetime.combine(when, datetime.time())
        then = (is_bare(when) and self.hours.get(when.date())) or close_unless_timed(when)
        years = years_between(self.now, then, self.day_count)
        return max(years, 0.0) if then.date() >= self.now.date() else years
