"""Bonds, notes and credit swaps, from the period under way. Past calls and puts went unused."""

import numpy as np

from opjax.contracts import Payments
from opjax.seasoning.draft import Draft
from opjax.seasoning.fixings import reached
from opjax.seasoning.options import drop_unused
from opjax.seasoning.periods import (
    all_paid,
    call_period,
    fraction,
    from_current_period,
    paid_periods,
)
from opjax.seasoning.timelines import Point


def credit_swap(draft: Draft) -> Payments | None:
    paid = paid_periods(draft, "payment_dates", "accrual_start")
    if paid and draft.is_before(paid[0]) and np.any(draft["upfront"]):
        raise draft.refuse(
            f"`upfront` is paid today, but a premium fell on {paid[0]}; leave it out"
        )
    is_live = from_current_period(draft, "payment_dates", paid)
    return None if is_live else all_paid(draft, "payment_dates", "expiry")


def callable_bond(bond: Draft) -> Payments | None:
    if not from_current_period(bond, "payments", paid_periods(bond, "payments", "accrual_start")):
        return all_paid(bond, "payments", "maturity")
    if not drop_unused(bond, "put_dates"):
        bond.reset("put_dates", "put_price")
    if "call_dates" in bond.fields and not drop_unused(bond, "call_dates"):
        bond.reset("call_dates", "call_price", "notice")
    return None


def convertible(bond: Draft) -> Payments | None:
    dates = bond.timeline("observations")
    past = bond.leading("observations", lambda p: bond.has_closed(p) or bond.is_fixed(p))
    if bond.raw("call_trigger") is not None:
        bond.fixings.place(past)
    if ended := callable_bond(bond):
        return ended
    if not bond.drop("observations", len(past)):
        raise bond.refuse("the last of `observations` must end the contract")
    call_period(bond, "call_price", "call_trigger", "call_days", "call_window", "past_spots")
    if dates and past and bond.raw("call_trigger") is not None:
        # The window of the first date on which it can be called reaches back this far.
        waiting = sum(point.years < bond["first_call"] for point in dates.points[len(past) :])
        if needed := past[max(len(past) - (bond["call_window"] - 1 - waiting), 0) :]:
            bond.derive(past_spots=np.array([bond.level("observations", p) for p in needed]))
    return None


def _rates(note: Draft) -> tuple[list[Point], list[Point]]:
    """A note's paid dates, and those of them that fixed the rate of another period."""
    paid, dates = paid_periods(note, "payments", "accrual_start"), note.timeline("payments")
    note.fixings.place(resets := paid[: len(dates.points) - 1] if dates else [])
    return paid, resets


def snowball(note: Draft) -> Payments | None:
    paid, resets = _rates(note)
    if len(resets) < len(paid):
        return all_paid(note, "payments", "maturity")
    for index, point in enumerate(resets):
        rate = note["first_coupon"] + note.at("spread", index)
        rate -= note["gearing"] * note.level("payments", point)
        cap = np.inf if note["cap"] is None else note["cap"]
        note.set(first_coupon=np.clip(rate, note["floor"], cap))
    from_current_period(note, "payments", paid)
    call_period(note, "notice")
    return None


def rate_tarn(note: Draft) -> Payments | None:
    paid, resets = _rates(note)
    if len(resets) < len(paid):
        return all_paid(note, "payments", "maturity")
    accrued = 0.0
    for index, point in enumerate(resets):
        accrued += note["first_coupon"] * fraction(note, "payments", "accrual", index)
        if reached(accrued, note["target"]):
            return note.ended()
        rate = note.at("strike", index) - note["gearing"] * note.level("payments", point)
        note.set(first_coupon=max(rate, 0.0))
    if paid:
        note.derive(accrued=accrued)
    from_current_period(note, "payments", paid)
    return None
