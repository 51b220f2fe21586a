"""Where early exercise begins."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax._programs import compiled
from opjax._promotion import broadcasting
from opjax.contracts.schedule import is_open
from opjax.contracts.settlement import paid_later
from opjax.contracts.terms import Values
from opjax.contracts.vanilla import American, Bermudan, sign_of
from opjax.errors import OpjaxError
from opjax.market import Market
from opjax.models.base import AbstractModel
from opjax.pricing.level import SIZES, levels
from opjax.pricing.plan import make_plan
from opjax.pricing.rollback import roll_back
from opjax.pricing.timeline import Segments
from opjax.pricing.valuation import check_arguments

_SLACK = 1e-7  # of the strike: a smaller gain from exercise is the lattice's noise


class Boundary(NamedTuple):
    """At each of `times` (years), exercise a put below `spots` and a call above; NaN for never."""

    times: Float[np.ndarray, " dates"]
    spots: Float[np.ndarray, " dates"]


@compiled("size", "resolution")
def _crossings(
    model: AbstractModel, option: American | Bermudan, market: Market, size: int, resolution: int
) -> tuple[Segments, Float[Array, " segments"]]:
    level = levels(resolution)[SIZES.index(size)]
    terms = paid_later(option.terms(market, level.detail))
    plan, inward = make_plan(model, terms, market, level), sign_of(option.kind)

    def crossing(segment: Segments, values: Values) -> Array:
        state = dataclasses.replace(plan.chain.state(segment.end), index=segment.date)
        if market.dividends is not None and terms.events[0].dates.is_continuous:
            values = jnp.where(segment.event == 0, plan.dated[0].update(state, values), values)
        if option.payment_lag is not None:
            values = broadcasting(jnp.divide)(values, state.discount(option.payment_lag))
        held = jnp.sum(plan.chain.regime_start[:, None] * values[..., 0], axis=0)
        spots = state.level[::inward, 0]  # from out of the money into it
        gain = inward * (spots - option.strike)
        excess = gain - jnp.maximum(held[::inward], 0) - _SLACK * option.strike
        first = jnp.argmax(excess > 0)
        share = excess[first] / (excess[first] - excess[first - 1])
        is_found = (first > 0) & (first < spots.size - 2)
        return jnp.where(
            is_found, spots[first] + share * (spots[first - 1] - spots[first]), jnp.nan
        )

    final = broadcasting(terms.final)(plan.chain.state(terms.expiry))
    return plan.segments, jnp.asarray(roll_back(plan, terms, final, crossing)[1])


def exercise_boundary(
    model: AbstractModel, option: American | Bermudan, market: Market, *, resolution: int = 2
) -> Boundary:
    """The spot at which exercise starts to pay, on dates before expiry. It is not differentiable.

    A second factor, such as a short rate's state, is held at today's value. An ex-date shows an
    American's boundary just before the dividend. NaN also stands for a boundary too far away for
    spot to reach.

    >>> import opjax as ox
    >>> put, market = ox.American("put", 100.0, 1.0), ox.Market(100.0, 0.05)
    >>> boundary = ox.exercise_boundary(ox.BlackScholes(0.2), put, market)
    >>> round(float(boundary.spots[0]))
    81
    """
    if not isinstance(option, American | Bermudan) or option.strike.ndim > 0:
        raise OpjaxError("`option` must be an American or a Bermudan with one strike")
    check_arguments(model, option, market, resolution)
    is_continuous = isinstance(option, American) or option.exercise_dates.is_continuous

    def on_level(size: int) -> Boundary:
        segments, spots = jax.device_get(_crossings(model, option, market, size, resolution))
        kept = segments.is_live & (segments.end < float(option.expiry) * (1 - 1e-6))
        kept &= np.asarray(is_open(getattr(option, "exercise_dates", None), segments.end))
        if not is_continuous and segments.event.max() >= 0:
            kept &= segments.event == segments.event.max()
        return Boundary(segments.end[kept], spots[kept])

    fine = on_level(4)
    if not is_continuous or fine.times.size == 0:
        return fine
    # Dates dt apart move the boundary by a multiple of sqrt(dt), which halves with the level.
    coarse = on_level(2)
    nearest = np.abs(coarse.times[:, None] - fine.times).argmin(axis=1)
    limit = 2 * fine.spots[nearest] - coarse.spots
    return Boundary(coarse.times, np.where(np.isnan(limit), fine.spots[nearest], limit))
