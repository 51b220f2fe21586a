"""The dates of a contract, a model and a market, merged into segments of constant dynamics."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from opjax.contracts.schedule import round_off

NO_EVENT = -1


class Segments(NamedTuple):
    """Stretches of time in order. Each ends on the `date`-th date of the schedule `event`, if any.

    Their number is fixed before the dates are known, so some may not be live. A segment
    that only ends on a break starts from smooth values, and needs just the `share` of a period's
    steps that keeps each as short beside the time to the next date, and beside the time from today.
    """

    start: Float[Array, "*segments"]
    length: Float[Array, "*segments"]
    is_live: Bool[Array, "*segments"]
    event: Int[Array, "*segments"]
    date: Int[Array, "*segments"]
    position: Int[Array, "*segments"]
    share: Float[Array, "*segments"]

    @property
    def end(self) -> Array:
        return self.start + self.length

    @property
    def middle(self) -> Array:
        return self.start + self.length / 2


def even_segments(expiry: Array, count: ArrayLike, most: int) -> Segments:
    position = jnp.arange(most)
    length = jnp.full(most, expiry / jnp.asarray(count, float))
    is_live, event = position < count, jnp.full(most, NO_EVENT)
    starts = position.astype(length.dtype) * length
    return Segments(starts, length, is_live, event, position, position, jnp.ones(most))


def subdivided(segments: Segments, parts: ArrayLike, most: int) -> Segments:
    """Each segment cut into equal `parts`, of which the last ends on its event."""
    position = np.arange(most * segments.start.size)
    # Room that fewer than `most` parts leave comes first, so that the live segments lie together.
    own = jnp.asarray(position) - (most - parts) * segments.start.size
    each = jax.tree.map(lambda field: field[own.clip(0) // parts], segments)
    length, part = each.length / jnp.asarray(parts, float), own % parts
    return each._replace(
        start=jnp.where(own >= 0, each.start + part.astype(float) * length, 0),
        length=jnp.where(own >= 0, length, 0),
        is_live=each.is_live & (own >= 0),
        event=jnp.where(part == parts - 1, each.event, NO_EVENT),
        position=jnp.asarray(position),
    )


@jax.jit
def merged_segments(
    expiry: Array, schedules: Sequence[Float[Array, " dates"]], breaks: Float[Array, " breaks"]
) -> Segments:
    """Segments that end on every date of `schedules` and every one of `breaks`, up to `expiry`.

    No date is moved. Dates that agree to round-off keep the order of their schedules.
    """
    tolerance = round_off(expiry)
    dates = jnp.concatenate([*schedules, expiry[None]])
    is_due = dates <= expiry * (1 + 1e-7)
    on_a_date = jnp.any(jnp.abs(breaks[:, None] - dates[None]) <= tolerance, axis=1)
    repeated = jnp.any(jnp.tril(jnp.abs(breaks[:, None] - breaks[None]) <= tolerance, -1), axis=1)
    is_live = jnp.concatenate([is_due, (breaks < expiry) & ~on_a_date & ~repeated])
    ends = jnp.where(is_live, jnp.concatenate([dates, breaks]), 0)
    sizes = [schedule.size for schedule in schedules] + [1 + breaks.size]
    rank = np.repeat(np.arange(len(sizes)), sizes)
    order = jnp.argsort(jnp.where(is_live, ends + rank.astype(float) * tolerance, -1))
    ends = ends[order]
    lengths = jnp.diff(ends, prepend=0)
    event = jnp.asarray(np.where(rank < len(schedules), rank, NO_EVENT))[order]
    index = jnp.asarray(np.concatenate([np.arange(size) for size in sizes]))[order]
    positive = lengths - jax.lax.stop_gradient(jnp.minimum(lengths, 0))
    starts, is_live = ends - lengths, is_live[order]
    next_date = jax.lax.cummin(
        jax.lax.stop_gradient(jnp.where(is_live & (event != NO_EVENT), ends, expiry)), reverse=True
    )
    span = jnp.maximum(jnp.minimum(next_date - starts, ends), positive)
    share = jax.lax.stop_gradient(positive) / jax.lax.stop_gradient(jnp.where(span > 0, span, 1))
    return Segments(starts, positive, is_live, event, index, jnp.arange(ends.size), share)
