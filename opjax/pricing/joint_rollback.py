"""Rolling back on several assets at once, each moving by its own kernel."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax._loops import repeat
from opjax._promotion import broadcasting
from opjax.conditioning.kernels import Joint, along, conditioned, cross_term, independently
from opjax.contracts.joint import JointState
from opjax.contracts.schedule import length_of
from opjax.contracts.terms import Event, Terms
from opjax.market import Market
from opjax.models.assets import CorrelatedAssets
from opjax.paths.induction import backward_induction
from opjax.pricing.joint_plan import JointPlan, make_joint_plan
from opjax.pricing.level import Level
from opjax.pricing.timeline import Segments

INSTANT = 1e-6  # of a contract's life: dates that are no farther apart are the same
_STORED = 2**24  # numbers that a gradient may keep from all segments, before it recomputes some
_ARRAYS_IN_A_STEP = 32  # about as many copies of the values as its gradient keeps


def updated(update: Callable, state: JointState, values: Joint) -> Joint:
    """`values` after a contract's `update`, which sees the columns last."""
    seen = jnp.moveaxis(values, 0, -1)
    return jnp.moveaxis(jnp.broadcast_to(broadcasting(update)(state, seen), seen.shape), -1, 0)


def at_expiry(terms: Terms, state: JointState, sizes: list[int]) -> Joint:
    return updated(lambda at, _: terms.final(at), state, jnp.zeros((terms.memory, *sizes)))


def discounted_over(terms: Terms, market: Market, segment: Segments, values: Joint) -> Joint:
    discount = market.discount(segment.end) / market.discount(segment.start)
    if terms.spreads is not None:
        discount = discount * jnp.exp(-segment.length * terms.spreads)
    return values * discount.reshape(-1, *[1] * (values.ndim - 1))


def _unchanged(values: Joint, segment: Segments) -> Joint:
    return values


def _only_if(is_due: Array, step: Callable, values: Joint, segment: Segments) -> Joint:
    """Without the checkpoint, a gradient would fill all that `step` keeps even when it is idle."""
    return jax.lax.cond(
        is_due, jax.checkpoint(step, prevent_cse=False), _unchanged, values, segment
    )


def _spacing(event: Event, expiry: Array, index: Array) -> Array:
    """The mean of the gaps on either side of a date. That from today counts for a lone one."""
    times, last = event.dates.dates(expiry), length_of(event.dates) - 1
    before, after = jnp.maximum(index - 1, 0), jnp.minimum(index + 1, last)
    gaps = (after - before).astype(float)
    return jnp.where(gaps > 0, (times[after] - times[before]) / jnp.maximum(gaps, 1), times[0])


def _moved(
    plan: JointPlan, terms: Terms, segment: Segments, move: Callable[..., Joint], values: Joint
) -> Joint:
    """`move(generators, flows, values)`, for columns that may turn into others at the barriers."""

    def moved(is_stopped: bool, values: Joint) -> Joint:
        motions = [axis.motion(segment, is_stopped) for axis in plan.axes]
        return move(*zip(*motions, strict=True), values)

    knock = terms.knock
    if knock is None:
        return moved(False, values)
    rows = [jnp.tile(axis.is_inside(segment), axis.chain.regime_start.size) for axis in plan.axes]
    inside = functools.reduce(jnp.logical_and, jnp.meshgrid(*rows, indexing="ij", sparse=True))
    # A column differs from its fallback only on paths that do not touch a barrier.
    free, fallback = values[: knock.free], np.array(knock.fallback)
    excess = jnp.where(inside[None], values[knock.free :] - free[fallback], 0)
    free = moved(False, free)
    return jnp.concatenate([free, free[fallback] + moved(True, excess)])


def _rolled_back(plan: JointPlan, terms: Terms) -> Joint:
    axes, count = plan.axes, plan.timing.steps

    def drop(asset: int, dividend: Event, values: Joint, segment: Segments) -> Joint:
        chain = axes[asset].chain
        state = dataclasses.replace(chain.state(segment.end), index=segment.date)
        matrix = broadcasting(dividend.update)(state, jnp.eye(chain.nodes.size)[None])[0]
        return along(jnp.kron(jnp.eye(chain.regime_start.size), matrix), values, asset)

    def happen(event: Event, values: Joint, segment: Segments) -> Joint:
        spacing = _spacing(event, terms.expiry, segment.date)
        marginals = tuple(axis.marginal(segment, spacing) for axis in axes)
        state = JointState(marginals, plan.market, segment.end, segment.date)
        return updated(event.update, state, values)

    def across(values: Joint, segment: Segments) -> Joint:
        step = segment.length / count

        def move(generators: tuple, flows: tuple, values: Joint) -> Joint:
            if len(axes) == 1:
                return plan.alone(generators[0], segment.length, values)
            kernels = [plan.half_kernel(generator, step) for generator in generators]
            is_large = count * _ARRAYS_IN_A_STEP * values.size > 2 * _STORED
            return conditioned(kernels, flows, plan.correlations, step, count, values, is_large)

        return discounted_over(
            terms, plan.market, segment, _moved(plan, terms, segment, move, values)
        )

    branches: list = [
        _unchanged,
        *(functools.partial(drop, *dividend) for dividend in plan.dividends),
        *(functools.partial(happen, event) for event in terms.events),
    ]

    # A derivative may move a listed date off another, and then needs the empty segment between.
    is_listed = plan.dividends or any(event.dates.times is not None for event in terms.events)
    may_part = is_listed and plan.level.is_reversible

    def back(values: Joint, segment: Segments) -> Joint:
        # Today's events wait until the spots are known.
        due = jnp.where(segment.end > 0, segment.event + 1, 0)
        values = jax.lax.switch(due, branches, values, segment)
        if may_part:
            return across(values, segment)
        return _only_if(segment.length > INSTANT * terms.expiry, across, values, segment)

    marginals = tuple(axis.last_marginal() for axis in axes)
    state = JointState(marginals, plan.market, terms.expiry)
    values = at_expiry(terms, state, [axis.size for axis in axes])
    return _over_live(back, values, plan.timing.segments, plan.level.is_reversible)


def _over_live(
    back: Callable[[Joint, Segments], Joint], values: Joint, segments: Segments, is_reversible: bool
) -> Joint:
    """`back` across each live segment, from the last. Those that are idle come first."""
    total = segments.is_live.size
    if not is_reversible:

        def turn(values: Joint, done: Array) -> Joint:
            return back(values, jax.tree.map(lambda field: field[total - 1 - done], segments))

        return repeat(turn, values, total, segments.is_live.sum(), is_reversible)

    def if_live(step: Callable[[Joint, Segments], Joint], values: Joint, some: Segments) -> Joint:
        def maybe(values: Joint, own: Segments) -> tuple[Joint, None]:
            return _only_if(own.is_live.any(), step, values, own), None

        return backward_induction(maybe, values, some)[0]

    if total * values.size <= _STORED:
        return if_live(back, values, segments)
    # A gradient then keeps the values at the ends of batches, and those within one at a time.
    size = math.isqrt(total)
    batches = jax.tree.map(lambda x: jnp.pad(x, (-total % size, 0)).reshape(-1, size), segments)
    return if_live(functools.partial(if_live, back), values, batches)


def _generated(plan: JointPlan, terms: Terms, values: Joint) -> Joint:
    """Today's generator, with discounting, applied to `values`."""
    segments = plan.timing.segments
    first = jnp.argmax(segments.is_live & (segments.length > 0))
    segment = jax.tree.map(lambda field: field[first], segments)
    rate = plan.market.forward_rates(segment.middle)[0]
    rates = rate if terms.spreads is None else rate + terms.spreads

    def move(generators: tuple, flows: tuple, values: Joint) -> Joint:
        own = (along(generator.to_dense(), values, i) for i, generator in enumerate(generators))
        return sum(own, cross_term(flows, plan.correlations, values))

    change = _moved(plan, terms, segment, move, values)
    return change - rates.reshape(-1, *[1] * len(plan.axes)) * values


def joint_columns(
    model: CorrelatedAssets, terms: Terms, market: Market, level: Level, elapsed: Array | None
) -> Float[Array, "places memory"]:
    """Each column before today's events: at today's spots, and then at a few nearby."""
    plan = make_joint_plan(model, terms, market, level)
    values = _rolled_back(plan, terms)
    fixed = jax.lax.stop_gradient(values)
    if elapsed is not None:
        values -= elapsed * _generated(plan, terms, values)
    rows = [axis.reading(0.0 if elapsed is None else elapsed) for axis in plan.axes]
    nearby = independently([axis.nearby_readings() for axis in plan.axes], fixed)
    today = independently(rows, values).reshape(terms.memory, 1)
    return jnp.concatenate([today, nearby.reshape(terms.memory, -1)], axis=1).T
