"""Business days: holidays from the `holidays` package, counted by NumPy."""

import functools
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from opjax.errors import OpjaxError

ROLLS = ("following", "modified_following", "preceding", "modified_preceding", "none")

# The class of each in `holidays`, and its arguments.
_SOURCES: dict[str, tuple[str, dict[str, Any]]] = {
    "NYSE": ("NYSE", {}),
    "TARGET": ("ECB", {}),
    "London": ("GB", {"subdiv": "ENG"}),
    "Tokyo": ("JP", {"categories": ("public", "bank")}),
}
_CALENDARS = (*_SOURCES, "weekends", "every_day")


def one_of(name: object, known: Iterable[str], what: str) -> str:
    """The known name that differs from `name` at most in case, spaces and dashes."""
    spellings = {re.sub(r"[\s_-]", "", option).lower(): option for option in known}
    found = isinstance(name, str) and spellings.get(re.sub(r"[\s_-]", "", name).lower())
    if not found:
        raise OpjaxError(f"there is no {what} {name!r:.60}; use {', '.join(spellings.values())}")
    return found


def calendar_name(name: object) -> str:
    """The usual spelling of one calendar, or of several joined by "+"."""
    parts = name.split("+") if isinstance(name, str) else [name]
    return "+".join(dict.fromkeys(one_of(part, _CALENDARS, "`calendar`") for part in parts))


@functools.cache
def _holidays(place: str, year: int) -> tuple:
    import holidays  # slow to import

    kind, arguments = _SOURCES[place]
    found = getattr(holidays, kind)(years=year, **arguments)
    if not found.start_year <= year <= found.end_year:
        raise OpjaxError(
            f"the `calendar` {place} has holidays from {found.start_year} to {found.end_year}, "
            f'not in {year}; list the dates, or use "weekends"'
        )
    return tuple(found)


@functools.lru_cache(maxsize=256)
def _business_days(calendar: str, first: int, last: int) -> np.busdaycalendar:
    places = [place for place in calendar.split("+") if place in _SOURCES]
    closed = [day for p in places for year in range(first, last + 1) for day in _holidays(p, year)]
    return np.busdaycalendar("1111111" if calendar == "every_day" else "1111100", closed)


def _years(days: np.ndarray) -> tuple[int, int]:
    years = days.astype("datetime64[Y]").astype(int) + 1970
    return int(years.min()), int(years.max())


def rolled(days: Any, calendar: str, roll: str, shift: int = 0) -> Any:
    """Each of `days` moved to a business day as `roll` says, then by `shift` business days."""
    days = np.asarray(days, "datetime64[D]")
    if roll == "none" and not shift:
        return days
    if roll == "none":  # the first business day before or after a holiday counts as one
        roll = "following" if shift < 0 else "preceding"
    rule: Any = roll.replace("_", "")
    span = _years(days)
    while True:  # until the holidays cover every year that a date has moved into
        moved = np.busday_offset(days, shift, rule, busdaycal=_business_days(calendar, *span))
        reached = _years(moved)
        if span[0] <= reached[0] and reached[1] <= span[1]:
            return moved
        span = min(span[0], reached[0]), max(span[1], reached[1])


def is_business_day(days: Any, calendar: str) -> Any:
    days = np.asarray(days, "datetime64[D]")
    return np.is_busday(days, busdaycal=_business_days(calendar, *_years(days)))
