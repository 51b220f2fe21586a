"""Whether a barrier has been hit, and how far a Parisian's clock has run."""

import datetime
import itertools
from typing import Any

import numpy as np

from opjax.contracts import Payments
from opjax.seasoning.draft import Draft
from opjax.seasoning.fixings import reached
from opjax.seasoning.timelines import Point, Span, Timeline


def _is_continuous(draft: Draft) -> bool:
    return isinstance(dates := draft.raw("monitoring"), str) and dates == "continuous"


def has_dates(draft: Draft) -> bool:
    """Whether `monitoring` says anything of the past, as a count or a list of years does not."""
    return _is_continuous(draft) or isinstance(draft.raw("monitoring"), Span | Timeline)


def watched(draft: Draft, expiry: Point, since: datetime.date | None = None) -> list[Point]:
    """The past dates of `monitoring`. If it is continuous, all fixings stand for the path."""
    span = draft.raw("monitoring")
    if _is_continuous(draft):
        points = draft.fixings.between(since, expiry.day)
        if not points and (draft.is_before(expiry) or (since and since < draft.today)):
            raise draft.refuse(
                "its `monitoring` has a past; give the highest and lowest levels so far in "
                "`past_fixings`"
            )
    elif isinstance(span, Span) and draft.is_by_today(span.start):
        points = draft.fixings.between(span.start.day, span.end.day)
        if not points and draft.is_before(span.start):
            raise draft.refuse(
                f"`monitoring` opened on {span.start}; give the highest and lowest levels since "
                "then in `past_fixings`, or open the window on the valuation date"
            )
        if span.end.years == 0 and span.end not in draft.fixings:
            points.append(span.end)  # it closes now, so only a fixing can decide today
    else:
        points = draft.fixed("monitoring")
    draft.fixings.place(points)
    return points


def drop_watched(draft: Draft, expiry: Point) -> bool:
    """Drop the past of `monitoring`. True if any of it is left."""
    span = draft.raw("monitoring")
    if isinstance(span, Span):
        if draft.is_by_today(span.start):
            draft.set(monitoring=Span(Point(0.0), span.end))
        is_left = span.end.years > 0
    else:
        is_left = draft.drop("monitoring", len(draft.fixed("monitoring")))
    if not draft.is_fixed(expiry):
        return is_left
    if is_left and not (_is_continuous(draft) or isinstance(span, Span)):
        raise draft.refuse(f"it expired on {expiry}, so `monitoring` must be dates up to then")
    return False


def _is_beyond(draft: Draft, index: int, point: Point) -> bool:
    if "direction" in draft.fields:
        barrier = draft.at("barrier", index)
        lower, upper = (None, barrier) if draft["direction"] == "up" else (barrier, None)
    else:
        lower, upper = draft.at("lower", index), draft.at("upper", index)
        if (lower is upper is None) or not (lower is None or upper is None or lower < upper):
            raise draft.refuse("give `lower`, `upper`, or both with `lower` below `upper`")
    level = draft.level("monitoring", point)
    is_low = lower is not None and reached(lower, level)
    return is_low or (upper is not None and reached(level, upper))


def _first_hit(draft: Draft, expiry: Point) -> Point | None:
    points = watched(draft, expiry)
    if points and draft.timeline("monitoring") is None:
        for name in {"barrier", "lower", "upper"} & set(draft.fields):
            if np.ndim(draft[name]):
                raise draft.refuse(f"a list of `{name}` needs dates as `monitoring`")
    return next((point for i, point in enumerate(points) if _is_beyond(draft, i, point)), None)


def _option(draft: Draft) -> Draft:
    """The option, as a draft even if it is written in years."""
    option = draft.raw("option")
    if not isinstance(option, Draft):
        option = draft["option"]
        fields = {name: getattr(option, name) for name in ("expiry", "payment_lag")}
        return Draft(type(option), fields, draft.today, draft.fixings)
    if not issubclass(option.kind, draft.fields["option"].metadata["kind"]):
        raise draft.refuse(f"`option` cannot be a {option.kind.__name__}; give it a call or a put")
    option.fixed("expiry")
    return option


def _outcome(draft: Draft, option: Draft, hit: Point | None) -> Any:
    """The option, or else any rebate, once the barrier has no more to decide."""
    if (hit is not None) == (draft["knock"] == "in"):
        return draft.raw("option")
    return option.ended((hit or option.point("expiry"), draft["rebate"] or 0.0))


def barrier(draft: Draft) -> Any:
    option = _option(draft)
    hit = _first_hit(draft, expiry := option.point("expiry"))
    return None if not hit and drop_watched(draft, expiry) else _outcome(draft, option, hit)


def touch(draft: Draft) -> Payments | None:
    hit = _first_hit(draft, expiry := draft.point("expiry"))
    if not hit and drop_watched(draft, expiry):
        return None
    if draft["kind"] == "no_touch" and draft["pay_at"] == "hit":
        raise draft.refuse('a no-touch can only have `pay_at` "expiry"')
    pays = (hit is not None) == (draft["kind"] == "one_touch")
    when = hit if hit and draft["pay_at"] == "hit" else expiry
    return draft.ended((when, pays * draft["cash"]))


def parisian(draft: Draft) -> Any:
    """Each date beyond the barrier adds the mean time between the trade's own dates."""
    if (dates := draft.timeline("monitoring")) is None:
        return None
    option, past = _option(draft), draft.fixed("monitoring")
    if not past and (dates.start is None or dates.start.years == 0):
        return None
    if dates.points[-1].years == 0:
        past = dates.points
    bounds = [dates.start, *dates.as_periods().points] if dates.start else dates.points
    if len(bounds) < 2:
        raise draft.refuse("one past date of `monitoring` gives no time between dates; use Dates")
    spacing, window = (bounds[-1].years - bounds[0].years) / (len(bounds) - 1), draft["window"]
    resets = draft["clock"] == "consecutive"
    sign = 1 if draft["direction"] == "up" else -1
    is_beyond = (
        not reached(sign * draft.at("barrier", index), sign * draft.level("monitoring", point))
        for index, point in enumerate(past)
    )
    counts = itertools.accumulate(is_beyond, lambda n, out: n + 1 if out else n * (not resets))
    count = 0
    for point, count in zip(past, counts, strict=True):
        if count * spacing >= window * (1 - 1e-6):
            return _outcome(draft, option, point)
    if past:
        draft.derive(past_time=count * spacing)
    if not draft.drop("monitoring", len(past)):
        return _outcome(draft, option, None)
    # The contract takes its spacing from the dates that are left, and must need as many of them.
    stretch = dates.points[-1].years / (len(dates.points) - len(past)) / spacing
    draft.set(window=window * stretch, past_time=(draft["past_time"] or 0.0) * stretch or None)
    return None
