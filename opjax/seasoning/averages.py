"""Running averages, extremes and sums of returns."""

import datetime
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from opjax.contracts import (
    ConditionalVarianceSwap,
    European,
    GammaSwap,
    Payments,
    Payoff,
    VarianceOption,
    VolatilitySwap,
)
from opjax.contracts.vanilla import sign_of
from opjax.seasoning.barriers import drop_watched, watched
from opjax.seasoning.draft import Draft
from opjax.seasoning.fixings import reached
from opjax.seasoning.options import gain
from opjax.seasoning.timelines import Point


def asian(draft: Draft) -> Draft | Payments | None:
    if not (past := draft.fixed("fixings")):
        return None
    if draft["include_spot"]:
        raise draft.refuse(
            "`include_spot` would add today's spot to a trade that began earlier; make its first "
            "day one of `fixings` instead, as `include_start` does for Dates"
        )
    levels = np.array([draft.level("fixings", point) for point in past])
    average = levels.mean() if draft["average"] == "arithmetic" else np.exp(np.log(levels).mean())
    draft.derive(past_average=average, past_weight=float(len(past)))
    if draft.drop("fixings", len(past)):
        return None
    if draft["strike"] is None:
        return draft.as_a(European, kind=draft["kind"], strike=average)
    return draft.ended((draft.point("expiry"), gain(draft, average)))


def _opening(draft: Draft, name: str) -> Point | None:
    """The date of the level that a schedule starts from, if that is past.

    It is the start of `Dates`. For a list it is the last fixing before the list's first date.
    """
    if (dates := draft.timeline(name)) is None:
        return None
    if dates.start is None and (first := dates.points[0].day):
        return next(iter(draft.fixings.between(None, first - datetime.timedelta(1))[::-1]), None)
    if dates.start and not draft.is_by_today(dates.start):
        raise draft.refuse(
            f"`{name}` start on {dates.start}, but this contract can only measure from today; "
            "value it from that date on"
        )
    return dates.start if dates.start and draft.is_fixed(dates.start) else None


class _Forward(eqx.Module):
    sign: int = eqx.field(static=True)
    strike: Float[Array, ""] = eqx.field(converter=lambda strike: np.asarray(strike))

    def __call__(self, spot: Array) -> Array:
        return self.sign * (spot - self.strike)


def lookback(draft: Draft) -> Draft | Payments | None:
    start = _opening(draft, "monitoring") if draft["include_spot"] else None
    expiry = draft.point("expiry")
    past = ([start] if start else []) + watched(draft, expiry)
    is_floating, sign = draft.raw("strike") is None, sign_of(draft["kind"])
    if past:
        levels = [draft.level("monitoring", point) for point in past]
        name, record = ("running_min", min) if (sign > 0) == is_floating else ("running_max", max)
        draft.derive(**{name: record(levels)})
        draft.set(include_spot=False)
    if drop_watched(draft, expiry) or not past:
        return None
    if is_floating:  # the extreme is known, and the final spot may be on either side of it
        return draft.as_a(Payoff, function=_Forward(sign, draft[name]))
    return draft.ended((expiry, gain(draft, draft[name])))


def _path(draft: Draft, name: str, needs_time: bool = False) -> tuple[list[Point], np.ndarray]:
    """The past dates of a schedule of returns, its start first, and their fixings.

    With `needs_time`, a return cannot end at the valuation time, so that fixing is needed.
    """
    if (dates := draft.timeline(name)) is None:
        return [], np.zeros(0)
    draft.set(**{name: dates.as_periods()})
    start, past = _opening(draft, name), draft.fixed(name)
    if needs_time:
        past = draft.leading(name, lambda p: draft.is_fixed(p) or (bool(p.day) and p.years == 0))
    if past and start is None:
        raise draft.refuse(
            f"the first of `{name}` ends a return on {past[0]}; add the earlier fixing that "
            "starts it to `past_fixings`"
        )
    points = [start, *past] if start else []
    return points, np.array([draft.level(name, point) for point in points])


def cliquet(draft: Draft) -> Payments | None:
    points, levels = _path(draft, "periods", needs_time=True)
    if not points:
        return None
    total = _clipped(draft, "local", levels[1:] / levels[:-1] - 1).sum()
    draft.derive(last_fixing=levels[-1], past_sum=total)
    if draft.drop("periods", len(points) - 1):
        return None
    return draft.ended(
        (draft.point("expiry"), draft["notional"] * _clipped(draft, "global", total))
    )


def _clipped(draft: Draft, scope: str, value: Any) -> Any:
    floor, cap = draft[f"{scope}_floor"], draft[f"{scope}_cap"]
    return np.clip(value, -np.inf if floor is None else floor, np.inf if cap is None else cap)


def from_today(draft: Draft) -> None:
    """Returns whose past cannot be summed."""
    if dates := draft.timeline("dates"):
        draft.set(dates=dates.as_periods())
    if start := _opening(draft, "dates"):
        raise draft.refuse(f"`dates` began on {start}, but it can only measure from today's spot")


def variance(draft: Draft) -> Payments | None:
    points, levels = _path(draft, "observations")
    if not points:
        return None
    ratios, lower, upper = levels[1:] / levels[:-1], draft["lower"], draft["upper"]
    squares = (np.log(ratios) if draft["returns"] == "log" else ratios - 1) ** 2
    is_inside = np.ones(len(levels), bool) if lower is None else ~reached(lower, levels)
    is_inside &= True if upper is None else reached(upper, levels)
    if draft.kind is GammaSwap:
        if draft["reference"] is None:
            draft.set(reference=levels[0])
        squares *= levels[1:] / draft["reference"]
    is_left = draft.drop("observations", len(points) - 1)
    # The return under way is all still to come, but the years up to today are past.
    years = max((0.0 if is_left else points[-1].years) - points[0].years, 0.0)
    total = squares[is_inside[:-1]].sum()
    if not years and (total or not is_left):
        raise draft.refuse("`observations` so far span no time on this `day_count`; use another")
    draft.derive(last_fixing=levels[-1], past_variance=years and total / years, past_time=years)
    if draft.kind is ConditionalVarianceSwap and years:
        if is_left:  # it weighs the past by time, where its terms count returns
            raise draft.refuse(
                "it takes no `past_fixings` until all are past; list the `observations` that are "
                "left, and give `past_variance`, `past_time`, `past_share` and `last_fixing`"
            )
        draft.derive(past_share=is_inside[:-1].mean())
    if is_left:
        return None
    return draft.ended((draft.point("expiry"), draft["notional"] * _variance_payoff(draft)))


def _variance_payoff(draft: Draft) -> Any:
    realized, strike = draft["past_variance"], draft["strike"]
    if draft.kind is VarianceOption:
        return gain(draft, realized)
    if draft.kind is ConditionalVarianceSwap:
        share = draft["past_share"]
        return (realized - strike * share) / (share if draft["payoff"] == "ratio" and share else 1)
    realized = np.sqrt(realized) if draft.kind is VolatilitySwap else realized
    return min(realized, np.inf if draft["cap"] is None else draft["cap"] * strike) - strike
