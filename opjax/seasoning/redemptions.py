"""Trades that pay on each fixing, and may have ended early."""

from typing import Any

import numpy as np

from opjax.contracts import Payments
from opjax.contracts.tarn import last_gain
from opjax.contracts.vanilla import sign_of
from opjax.seasoning.barriers import drop_watched, has_dates, watched
from opjax.seasoning.draft import Draft
from opjax.seasoning.fixings import reached
from opjax.seasoning.timelines import Point


def _performance(note: Draft, name: str, point: Point) -> Any:
    """Spot, or for several assets the worst of them as a share of its `initial` price."""
    if (initial := note["initial"]) is None:
        return note.level(name, point)
    return np.min(note.level(name, point, initial.shape) / initial)


def autocallable(note: Draft) -> Payments | None:
    dates, past = note.timeline("observations"), note.fixed("observations")
    expiry, owed = note.point("expiry"), 0.0
    since = dates.start.day if dates and dates.start else None
    has_expired = bool(note.fixed("expiry"))
    has_begun = past or (since and since < note.today)
    if has_begun and note.raw("knock_in") is not None and not has_dates(note):
        raise note.refuse(
            "it has begun, so write `monitoring` by dates, for its `past_fixings` to decide the "
            "`knock_in`"
        )
    seen = [] if note.raw("knock_in") is None else watched(note, expiry, since)
    if has_expired and (dates is None or len(past) < len(dates.points)):
        raise note.refuse(f"it expired on {expiry}, so `observations` must be dates up to then")
    flows: list[tuple[Point, Any]] = []
    for index, point in enumerate(past):
        level = _performance(note, "observations", point)
        owed = owed * note["memory"] + note.at("coupon", index)
        if reached(level, note.at("coupon_level", index)):
            flows, owed = [*flows, (point, note["notional"] * owed)], 0.0
        if reached(level, note.at("call_level", index)):
            is_at_expiry = point.years >= expiry.years
            repaid = 1 + (_upside(note, level) if is_at_expiry else 0.0)
            note.derive(missed=0.0)
            return note.ended(*flows, (point, note["notional"] * repaid))
    _knock_in(note, seen, expiry)
    if has_expired:
        level = _performance(note, "expiry", expiry)
        repaid = 1.0 if reached(level, note["put_level"]) else level / note["strike"]
        note.derive(missed=0.0)
        return note.ended(*flows, (expiry, note["notional"] * (repaid + _upside(note, level))))
    if not past:
        return None
    if not note.drop("observations", len(past)):
        # Only the repayment is left. A last date with no coupon, that spares no loss, stands in.
        note.set(observations=1, coupon=0.0, coupon_level=0.0, call_level=note["put_level"])
        owed = 0.0
    owed, unit = owed * note["memory"], note.at("coupon", 0)
    if owed and not unit:
        raise note.refuse(
            "missed coupons are counted in units of the next `coupon`, which is 0; make it a tiny "
            "number, such as 1e-9"
        )
    note.derive(missed=owed and owed / unit, unpaid=note.unpaid(flows))
    return None


def _upside(note: Draft, level: Any) -> Any:
    return note["upside"] * max(level / note["strike"] - 1, 0.0)


def _knock_in(note: Draft, seen: list[Point], expiry: Point) -> None:
    """Once it is hit the note is one without it. If it no longer can be, there is no loss."""
    if note.raw("knock_in") is None:
        return
    if np.ndim(note["knock_in"]) and note.timeline("monitoring") is None and seen:
        raise note.refuse("a list of `knock_in` needs dates as `monitoring`")
    levels = (_performance(note, "monitoring", point) for point in seen)
    if any(reached(note.at("knock_in", index), level) for index, level in enumerate(levels)):
        note.reset("knock_in", "monitoring")
    elif not drop_watched(note, expiry):
        note.reset("knock_in", "monitoring")
        note.set(put_level=0.0)


def tarn(draft: Draft) -> Payments | None:
    if not (past := draft.fixed("fixings")):
        return None
    flows, accrued, has_ended = [], 0.0, False
    for point in past:
        gain = sign_of(draft["kind"]) * (draft.level("fixings", point) - draft["strike"])
        # A gain is a difference of levels, so its round-off is that of the strike.
        has_ended = gain > 0 and reached(
            draft["strike"] + accrued + gain, draft["strike"] + draft["target"]
        )
        if has_ended:
            gain = last_gain(draft["knockout"], gain, draft["target"] - accrued)
        flows.append((point, draft["notional"] * gain * (1.0 if gain > 0 else draft["leverage"])))
        accrued += max(gain, 0.0)
        if has_ended:
            break
    draft.derive(accrued=accrued)
    if has_ended or not draft.drop("fixings", len(past)):
        return draft.ended(*flows)
    draft.derive(unpaid=draft.unpaid(flows))
    return None
