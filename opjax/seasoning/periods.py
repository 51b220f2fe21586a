"""Coupon periods: where the first starts, their year fractions, and which have been paid."""

import datetime
import itertools
from typing import Any

import numpy as np

from opjax.contracts import Payments
from opjax.dates.day_counts import day_count_name, year_fraction
from opjax.seasoning.draft import Draft
from opjax.seasoning.timelines import Point


def paid_periods(draft: Draft, name: str, start_name: str | None = None) -> list[Point]:
    """The ends of the periods of `name` that are over.

    One that ends today has been paid, unless today's close still has a say in it.

    First it gives the schedule the start in the field `start_name`, and turns any `accrual` that
    names a day count into numbers.
    """
    if (dates := draft.timeline(name)) is None:
        return []
    dates = dates.as_periods()
    if start_name and draft.given.get(start_name) is not None:
        stated = draft.point(start_name)
        # A start that is also one of the past dates is that of the period under way.
        is_current = (
            stated.day and [stated] == [p for p in dates.points if draft.is_by_today(p)][-1:]
        )
        if dates.start and not is_current and abs(stated.years - dates.start.years) > 1e-6:
            raise draft.refuse(
                f"`{start_name}` is {stated}, but `{name}` start on {dates.start}; leave it out"
            )
        if not is_current and stated.years >= dates.points[0].years and stated.years <= 0:
            raise draft.refuse(f"`{start_name}` must be before the first of `{name}`")
        dates = dates if is_current else dates._replace(start=dates.start or stated)
    draft.set(**{name: dates})
    for other in draft.kind._dated_fields[name]:
        if other.endswith("accrual") and isinstance(draft.raw(other), str):
            draft.set(**{other: _fractions(draft, name, other, start_name)})
    reads_spot = draft.kind.underlying in ("spot", "any")
    return draft.leading(name, draft.has_closed if reads_spot else draft.is_by_today)


def _fractions(draft: Draft, name: str, field: str, start_name: str | None) -> np.ndarray:
    day_count = day_count_name(draft.raw(field), f"day count for `{field}`")
    dates: Any = draft.timeline(name)
    start, first = dates.start, dates.points[0]
    if start is None and draft.is_by_today(first):
        start = first  # a period that is paid and gone
    elif start == Point(0.0) or (start is None and draft.kind.underlying == "credit"):
        start = Point(0.0, draft.today) if start_name == "accrual_start" else start
    days = [point and point.day for point in (start, *dates.points)]
    if not all(days):
        also = f", and `{start_name}` a date" if start_name else ""
        raise draft.refuse(f"`{field}` is a day count, so `{name}` must be dates{also}")
    days[-1] += datetime.timedelta(dates.counts_last_day and day_count.startswith("ACT"))
    return np.array([year_fraction(*ends, day_count) for ends in itertools.pairwise(days)])


def fraction(draft: Draft, name: str, field: str, index: int) -> float:
    """The year fraction of one period of `name`: from `field`, or else its length."""
    dates: Any = draft.timeline(name)
    start = dates.points[index - 1] if index else dates.start
    if start is None:
        raise draft.refuse(f"the first of `{name}` is past, so give `accrual_start`, or use Dates")
    stated = draft.at(field, index)
    return dates.points[index].years - start.years if stated is None else stated


def begun(draft: Draft, name: str, start: Point) -> Point:
    """A `start` at today's close as now, which must not lengthen the first period of `name`."""
    field = next(other for other in draft.kind._dated_fields[name] if other.endswith("accrual"))
    if start.years > 0 and draft.raw(field) is None and (dates := draft.timeline(name)):
        draft.set(**{field: np.diff([point.years for point in (start, *dates.points)])})
    return start._replace(years=min(start.years, 0.0))


def from_current_period(draft: Draft, name: str, paid: list[Point]) -> bool:
    """Drop the `paid` periods, and set `accrual_start`. True if any period is left."""
    if not draft.drop(name, len(paid)):
        return False
    dates, stated = draft.timeline(name), draft.raw("accrual_start")
    start = (dates and dates.start) or stated
    if isinstance(start, Point) and start.day:
        if not draft.is_by_today(start):
            raise draft.refuse(
                f"`{name}` start on {start}, but the first period can only accrue from today or "
                "earlier; value it from that date on, or start them on the valuation date"
            )
        draft.set(accrual_start=begun(draft, name, start).years)
    return True


def all_paid(draft: Draft, name: str, end: str) -> Payments:
    """What is left once every period of `name` is paid, which a later `end` would contradict."""
    if not draft.is_by_today(draft.point(end)):
        raise draft.refuse(f"the last of `{name}` must end the contract")
    return draft.ended()


def call_period(draft: Draft, *terms: str) -> None:
    """Bring `first_call` up to today. After `last_call`, drop the call and its other `terms`."""
    if draft.leading("last_call", draft.is_before):
        draft.reset("first_call", "last_call", *terms)
    elif draft.leading("first_call", draft.is_before):
        draft.set(first_call=0.0)
