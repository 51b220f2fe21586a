"""Times, lengths of time and past fixings, as a trade may write them."""

import datetime
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from opjax.dates.clock import Clock, close_unless_timed
from opjax.dates.day_counts import DAYS_IN_YEAR
from opjax.dates.schedules import months_from
from opjax.errors import OpjaxError
from opjax.io._dates import as_moment, is_date, tenor_years
from opjax.seasoning.fixings import Fixings
from opjax.seasoning.timelines import Point


def clock_at(valuation: Any, day_count: Any = "ACT/365F") -> Clock:
    """From a date in any spelling, or from a fit or its quotes."""
    is_fit = hasattr(valuation, "market")
    return Clock.at(valuation if is_fit else as_moment(valuation, "valuation_date"), day_count)


def is_written(value: Any) -> bool:
    """Whether a time is anything but plain years: a date, a tenor, or a date as a number."""
    if isinstance(value, numbers.Real):
        return bool(1e4 < value < 1e13) and is_date(float(value))  # type: ignore[operator]
    return isinstance(value, str | datetime.date | np.datetime64)


def moment_of(value: Any, where: str) -> datetime.datetime | None:
    """The date that a time is written as, if it is one."""
    if not is_written(value) or (isinstance(value, str) and tenor_years(value) is not None):
        return None
    if isinstance(value, numbers.Real):
        raise OpjaxError(f"{where}: {value:.0f} looks like a date, not years; write YYYY-MM-DD")
    return as_moment(value, where)


def point_of(value: Any, clock: Clock, where: str, rolls: Mapping | None = None) -> Point:
    """Years, a tenor or a date. A date that is one of `rolls` moves as that says."""
    if (moment := moment_of(value, where)) is None:
        years = tenor_years(value) if isinstance(value, str) else value
        if isinstance(years, bool) or not isinstance(years, numbers.Real):
            raise OpjaxError(f"{where} must be years or a date, but holds {value!r:.40}")
        return Point(float(years))
    day = close_unless_timed(moment).date()
    if rolls and day in rolls:
        moment, day = moment + (rolls[day] - day), rolls[day]
    return Point(clock.years(moment, where), day)


def duration(value: str | datetime.timedelta, clock: Clock, where: str) -> float:
    """The years in a tenor. Days and weeks are calendar days on the clock's day count."""
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(DAYS_IN_YEAR[clock.day_count])
    if (years := tenor_years(value)) is None:
        raise OpjaxError(f'{where} must be years or a tenor such as "14D", but is {value!r:.40}')
    return years * (365 / DAYS_IN_YEAR[clock.day_count] if _is_in_days(value) else 1)


def later_by(value: str | datetime.timedelta, clock: Clock, day: datetime.date) -> Point:
    """The date that lies a tenor after `day`."""
    years = duration(value, Clock(), "")
    if isinstance(value, str) and not _is_in_days(value) and round(12 * years, 9).is_integer():
        day = months_from(np.datetime64(day), np.array(round(12 * years))).item()
    else:
        day += datetime.timedelta(round(365 * years))
    return Point(clock.years(day, ""), day)


def _is_in_days(tenor: str) -> bool:
    return tenor.lower().lstrip("0123456789., ")[0] in "dw"


def _pairs(given: Any) -> list[tuple[Any, Any]]:
    if hasattr(given, "columns"):  # a frame, with a column for each asset
        rows = given.to_numpy()
        return list(zip(given.index, rows[:, 0] if rows.shape[1] == 1 else rows, strict=True))
    try:
        entries = list(given.items() if hasattr(given, "items") else given)
        if not any(isinstance(entry, str | dict) for entry in entries):
            return [(when, level) for when, level in entries]
    except (TypeError, ValueError):
        pass
    raise OpjaxError(
        '`past_fixings` must be pairs or a mapping of date to level, such as [["2024-03-14", '
        f"101.5]], but is {given!r:.60}"
    )


def _level(value: Any, day: datetime.date) -> np.ndarray:
    try:
        level = np.asarray(value)
    except (TypeError, ValueError):
        level = np.asarray(None)
    if level.dtype.kind not in "iuf" or level.ndim > 1 or not np.isfinite(level).all():
        raise OpjaxError(
            f"`past_fixings` must have a number on {day}, or one for each asset, but has "
            f"{value!r:.40}"
        )
    return level.astype(float)


def read_fixings(given: Any, clock: Clock) -> Fixings:
    levels: dict[Point, np.ndarray] = {}
    for when, level in [] if given is None else _pairs(given):
        day = close_unless_timed(as_moment(when, "`past_fixings`")).date()
        if clock.today is None:
            raise OpjaxError("`past_fixings` has dates, so give `valuation_date`")
        if day > clock.today:
            raise OpjaxError(
                f"`past_fixings` has {day}, after the valuation date {clock.today}; drop it"
            )
        if (point := Point(clock.years(day, "`past_fixings`"), day)) in levels:
            raise OpjaxError(f"`past_fixings` has {day} twice; keep one")
        levels[point] = _level(level, day)
    return Fixings(levels)
