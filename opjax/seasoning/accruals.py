"""What a range accrual has earned since its last payment."""

from typing import Any

import numpy as np

from opjax.contracts import Payments
from opjax.seasoning.draft import Draft
from opjax.seasoning.fixings import reached
from opjax.seasoning.periods import all_paid, call_period, paid_periods
from opjax.seasoning.timelines import Point, Timeline


def range_accrual(note: Draft) -> Payments | None:
    paid, payments = paid_periods(note, "payments"), note.timeline("payments")
    if paid and note.still_waits(paid[-1]):
        raise note.refuse(
            f"the coupon of {paid[-1]} still waits for its `payment_lag`; list only the later "
            "dates, and enter that coupon as a trade of Payments"
        )
    begun = paid[-1] if paid else payments.start if payments else None
    if dates := note.timeline("observations"):
        note.fixings.place(filter(note.is_by_today, dates.points))
    if not note.drop("payments", len(paid)):
        return all_paid(note, "payments", "expiry")
    call_period(note, "notice")
    opens = getattr(note.raw("observations"), "start", None)
    if dates:
        dates = dates.as_periods()
        _earn(note, dates._replace(start=dates.start or begun), paid[-1].years if paid else -np.inf)
    elif begun and note.is_before(begun) and "accrued" not in note.given:
        raise note.refuse(
            f"its period began on {begun}; write `observations` by dates with their "
            "`past_fixings`, or give `accrued`"
        )
    elif begun and not note.is_by_today(begun) and opens != begun:
        raise note.refuse(
            f"`payments` start on {begun}, but it would earn from today; give `observations` as "
            "Dates or a Window with that start"
        )
    return None


def _is_in_range(note: Draft, index: int, point: Point) -> bool:
    level = note.level("observations", point)
    lower, upper = note.at("lower", index), note.at("upper", index)
    is_low = lower is not None and reached(lower, level)
    return not (is_low or (upper is not None and reached(level, upper)))


def _earn(note: Draft, dates: Timeline, last_paid: float) -> None:
    """Set what is `accrued` since the last payment, and let the next date earn its whole period."""
    note.set(observations=dates)
    starts: list[Any] = [dates.start, *dates.points]
    has_begun = (dates.start or dates.points[0]).years < 0

    def is_past(point: Point) -> bool:
        # A date at the valuation time has no time left in which to earn for the days before it.
        return note.is_fixed(point) or point.years <= last_paid or (has_begun and point.years == 0)

    past, accrued = note.leading("observations", is_past), 0.0
    for index, point in enumerate(past):
        if point.years > last_paid and starts[index] is None:
            raise note.refuse("the first of `observations` is past, so give them as Dates")
        if point.years > last_paid and _is_in_range(note, index, point):
            accrued += note.at("coupon", index) * (point.years - starts[index].years)
    if past:
        note.derive(accrued=accrued)
    left, since = dates.points[len(past) :], starts[len(past)]
    if not note.drop("observations", len(past)):
        note.set(observations=1, coupon=0.0)
    elif since is not None and since.years != 0:
        coupons = np.broadcast_to(note["coupon"], len(left)).copy()
        coupons[0] *= 1 - since.years / left[0].years  # the contract counts that period from today
        note.set(coupon=coupons)
