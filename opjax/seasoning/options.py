"""Options that are past their expiry, their start, or some of their exercise dates."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from opjax.contracts import Basket, Digital, European, Payments, Payoff
from opjax.contracts.vanilla import sign_of
from opjax.seasoning.draft import Draft
from opjax.seasoning.fixings import reached
from opjax.seasoning.timelines import Point, Span


def gain(draft: Draft, level: Any) -> Any:
    """What a call or a put pays at `level`."""
    return np.maximum(sign_of(draft["kind"]) * (level - draft["strike"]), 0.0)


def _payoff(draft: Draft, expiry: Point) -> Any:
    if draft.kind is Basket:
        return gain(draft, _combined(draft, expiry))
    level = draft.level("expiry", expiry)
    if draft.kind is Payoff:
        return np.asarray(draft["function"](jnp.asarray(level)), float).reshape(())
    if draft.kind is Digital:
        sign = sign_of(draft["kind"])
        is_in = ~reached(sign * draft["strike"], sign * level)
        return is_in * (draft["cash"] if draft["pays"] == "cash" else level)
    return gain(draft, level)


def _combined(draft: Draft, expiry: Point) -> Any:
    weights = draft["weights"]
    if weights is None and draft["payoff"] == "weighted_sum":
        raise draft.refuse("a `weighted_sum` needs `weights`, one for each asset")
    shape = (draft.fixings.shape() or (2,)) if weights is None else weights.shape
    levels = draft.level("expiry", expiry, shape) * (1.0 if weights is None else weights)
    ways: dict[str, Any] = {"weighted_sum": np.sum, "min": np.min, "max": np.max}
    return ways[draft["payoff"]](levels)


def at_expiry(draft: Draft) -> Draft | Payments | None:
    for expiry in draft.fixed("expiry"):
        return draft.ended((expiry, _payoff(draft, expiry)))
    return None


def forward_start(draft: Draft) -> Draft | None:
    for start in draft.fixed("start"):
        if start.years >= draft["expiry"]:
            raise draft.refuse("`start` must be before `expiry`")
        strike = draft["moneyness"] * draft.level("start", start)
        return draft.as_a(European, kind=draft["kind"], strike=strike)
    return None


def drop_unused(draft: Draft, name: str) -> bool:
    """Drop the past of a right, which is taken to be unused. True if any of it is left."""
    if isinstance(span := draft.raw(name), Span):
        if draft.is_before(span.start):
            draft.set(**{name: Span(Point(0.0), span.end)})
        if span.end.years == 0:  # all that is left of the window is today
            draft.set(**{name: [0.0]})
        return not draft.is_before(span.end)
    return draft.drop(name, len(draft.leading(name, draft.is_before)))


def bermudan(draft: Draft) -> Draft | None:
    if draft.is_before(draft.point("expiry")) or drop_unused(draft, "exercise_dates"):
        return None
    return draft.as_a(European, kind=draft["kind"], strike=draft.raw("strike"))


def exercisable(draft: Draft) -> None:
    """A contract that is nothing but its right to exercise."""
    if not drop_unused(draft, "exercise_dates"):
        raise draft.refuse(
            "all of `exercise_dates` are before the valuation date; drop the trade, or if it was "
            "exercised, enter what it became"
        )


def cancellable(draft: Draft) -> Any:
    return None if drop_unused(draft, "dates") else draft.raw("tranche")


def payments(draft: Draft) -> Payments | None:
    past = draft.leading("times", draft.is_before)
    return None if draft.drop("times", len(past)) else draft.ended()
