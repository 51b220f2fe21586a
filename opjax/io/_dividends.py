"""Known cash dividends, as a user gives them."""

import datetime
import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from opjax.dates.clock import CLOSE, years_between
from opjax.errors import LimitError, OpjaxError
from opjax.io._dates import as_moment, is_date, tenor_years
from opjax.io._sheets import as_cell
from opjax.io._terms import MAX_YEARS, Column

Dividends = Mapping[Any, float] | Iterable[tuple[Any, float]]

MAX_DIVIDENDS = 1_000
_SESSION = 6.6 / 24 / 365  # from the open to the close, and a little


def _number(value: Any) -> float:
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _pairs(dividends: Any) -> list[tuple[Any, Any]]:
    given = dividends.items() if hasattr(dividends, "items") else dividends
    try:
        entries = list(given)
        if not isinstance(given, str) and not any(isinstance(entry, str) for entry in entries):
            return [(when, cash) for when, cash in entries]
    except (TypeError, ValueError):
        pass
    raise OpjaxError(
        "`dividends` must be pairs or a mapping of ex-date to cash, such as "
        f"{{'2024-03-14': 1.5}}, but is {dividends!r:.60}"
    )


def _years(
    when: Any, now: datetime.datetime | None, day_first: bool | None, expiry: Column
) -> float:
    cell = as_cell(when)
    if not is_date(cell):
        years = tenor_years(cell) or _number(cell)
        if not abs(years) <= MAX_YEARS:
            raise OpjaxError(
                f"`dividends`: {str(when)[:40]!r} is not an ex-date; write it as YYYY-MM-DD, or in "
                f"years up to {MAX_YEARS}"
            )
        return years
    day = as_moment(when, "`dividends`", day_first).date()
    if now is None:
        raise OpjaxError(
            "`dividends` has dates, but the day of the quotes is not stated; give `date`, or the "
            "ex-dates in years"
        )
    # A share opens without its dividend: today's is gone, and an expiry that morning misses it.
    if day <= now.date():
        return 0.0
    years = years_between(now, datetime.datetime.combine(day, CLOSE), "ACT/365F")
    return float(expiry[(expiry < years) & (expiry > years - _SESSION)].min(initial=years))


def read_dividends(
    dividends: Dividends | None,
    now: datetime.datetime | None,
    day_first: bool | None,
    expiry: Column,
) -> Float[np.ndarray, "dividends 2"] | None:
    """Years and cash of those still to go ex, in order, or None if there are none."""
    pairs = [] if dividends is None else _pairs(dividends)
    if len(pairs) > MAX_DIVIDENDS:
        raise LimitError(
            f"`dividends` has {len(pairs):,} entries, over the limit of {MAX_DIVIDENDS:,}; give "
            "`dividend_yield` instead"
        )
    due: dict[float, float] = {}
    for when, cash in pairs:
        years, amount = _years(when, now, day_first, expiry), _number(cash)
        if not 0 <= amount < math.inf:
            raise OpjaxError(
                f"`dividends`: the cash on {when} must be a number, 0 or more, but is {cash!r:.40}"
            )
        if years in due:
            raise OpjaxError(
                f"`dividends` has {when} twice; give one amount, the sum, for each day"
            )
        if years > 0:
            due[years] = amount
    if pairs and not due:
        message = "all `dividends` went ex by the day of the quotes, so none is used"
        warnings.warn(message, stacklevel=3)
    return np.array(sorted(due.items())) if due else None
