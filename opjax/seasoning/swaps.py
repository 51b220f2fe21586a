"""Floating legs, from the period under way. A period's fixing is dated at its start."""

from collections.abc import Callable
from typing import Any

import numpy as np

from opjax.contracts import FloatingRateNote, Payments
from opjax.contracts.vanilla import sign_of
from opjax.seasoning.draft import Draft
from opjax.seasoning.options import exercisable
from opjax.seasoning.periods import begun, fraction, paid_periods
from opjax.seasoning.timelines import Point

Flows = list[tuple[Point, Any]]


def swaption(draft: Draft) -> None:
    exercisable(draft)
    paid, dates = paid_periods(draft, "payment_dates", "start"), draft.timeline("payment_dates")
    if dates is None:
        return
    has_start = dates.start is not None or draft.raw("start") is not None
    if not draft.drop("payment_dates", len(paid)):
        raise draft.refuse("all of `payment_dates` are past; drop the trade")
    if has_start:
        draft.set(start=paid[-1] if paid else dates.start)


def _waiting(
    draft: Draft, name: str, accrual: str, paid: list[Point], rate: Callable[[int], Any]
) -> Flows:
    """The coupons of the `paid` periods that still wait for the lag. `rate` takes a position."""
    return [
        (point, draft["notional"] * rate(index) * fraction(draft, name, accrual, index))
        for index, point in enumerate(paid)
        if draft.still_waits(point)
    ]


def _floating_rate(draft: Draft, name: str) -> Callable[[int], Any]:
    """The fixing of each period of `name` that has begun, by its position."""
    dates: Any = draft.timeline(name)
    starts = [dates.start, *dates.points[:-1]] if dates else []
    draft.fixings.place(filter(draft.is_by_today, starts))
    return lambda index: draft.level(name, starts[index])


def _from_period_under_way(draft: Draft, name: str, paid: list[Point], floats: bool) -> bool:
    """Drop the `paid` periods, and find any `first_fixing`. True if a period is left."""
    if not draft.drop(name, len(paid)):
        return False
    dates = draft.timeline(name)
    if floats and paid:  # a stated one was that of a period which has been paid
        draft.reset("first_fixing")
    if floats and dates and (start := dates.start) and draft.is_by_today(start):
        is_given = draft.raw("first_fixing") is not None
        if start in draft.fixings or (draft.is_before(start) and not is_given):
            draft.derive(first_fixing=draft.level(name, start))
        if draft.raw("first_fixing") is not None:
            draft.set(**{name: dates._replace(start=begun(draft, name, start))})
    return True


def _settled(draft: Draft, is_left: bool, flows: Flows) -> Payments | None:
    if not is_left:
        return draft.ended(*flows)
    if flows:
        draft.derive(unpaid=draft.unpaid(flows))
    return None


def single_leg(draft: Draft) -> Payments | None:
    """A cap, a floor or a floating-rate note."""
    paid, fixing = paid_periods(draft, "dates"), _floating_rate(draft, "dates")

    def excess(index: int) -> Any:
        return np.maximum(sign_of(draft["kind"]) * (fixing(index) - draft.at("strike", index)), 0)

    flows = (
        [] if draft.kind is FloatingRateNote else _waiting(draft, "dates", "accrual", paid, excess)
    )
    return _settled(draft, _from_period_under_way(draft, "dates", paid, floats=True), flows)


def swap(draft: Draft) -> Payments | None:
    if draft.raw("floating_dates") is None and draft.timeline("dates"):
        draft.set(floating_dates=draft.raw("dates"))
        if draft.raw("floating_accrual") is None:
            draft.given["floating_accrual"] = draft.raw("accrual")
    paid, floated = paid_periods(draft, "dates"), paid_periods(draft, "floating_dates")
    fixing = _floating_rate(draft, "floating_dates")

    def fixed(index: int) -> Any:
        return -sign_of(draft["kind"]) * draft.at("strike", index)

    def floating(index: int) -> Any:
        return sign_of(draft["kind"]) * (fixing(index) + draft.at("spread", index))

    flows = _waiting(draft, "dates", "accrual", paid, fixed)
    flows += _waiting(draft, "floating_dates", "floating_accrual", floated, floating)
    is_left = _from_period_under_way(draft, "dates", paid, floats=False)
    if is_left != _from_period_under_way(draft, "floating_dates", floated, floats=True):
        raise draft.refuse("`dates` and `floating_dates` must end on the same date")
    return _settled(draft, is_left, flows)
