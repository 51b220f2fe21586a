"""Rolling back on several assets at once, each moving by its own kernel."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax._loops import repeat
from opjax._promotion import broadcasting
from opjax.conditioning.kernels import Joint, along, conditioned, cross_term, independently
from opjax.contracts.joint import JointState, Marginal, Watch
from opjax.contracts.schedule import due_dates, length_of
from opjax.contracts.terms import Event, Terms
from opjax.errors import check_size
from opjax.generators.product import Product
from opjax.market import Market
from opjax.models.assets import CorrelatedAssets
from opjax.models.dynamics import Dynamics
from opjax.paths.induction import backward_induction
from opjax.pricing.axes import Axis, make_axis
from opjax.pricing.joint_sizes import FACTOR_CELLS, Steps, cells, steps_for
from opjax.pricing.level import Level
from opjax.pricing.marginals import asset_market
from opjax.pricing.plan import _focus, dividend_event
from opjax.pricing.sizes import Dates, Mesh
from opjax.pricing.timeline import Segments, merged_segments
from opjax.pricing.transition import product_propagator
from opjax.propagators.squaring import product

# One implicit step damps the shortest waves less than the cross term can make them grow.
_SQUARINGS = 3
_STORED = 2**25  # numbers that a gradient may keep from all segments, before it recomputes some


class JointPlan(NamedTuple):
    """The assets' axes, and the steps across which values are rolled back on them.

    A segment's `event` counts in the `dividends`, each with its asset, and then in the `events`.
    """

    axes: list[Axis]
    correlations: Float[Array, "assets assets"]
    market: Market
    dividends: list[tuple[int, Event]]
    steps: Steps
    half_kernel: Callable[[Product, Array], Array]
    is_reversible: bool


def _barriers(terms: Terms) -> Float[Array, " assets"] | None:
    watched = [event.barriers for event in terms.events if isinstance(event, Watch)]
    return terms.knock.lower if terms.knock else next(iter(watched), None)


def make_joint_plan(
    model: CorrelatedAssets, terms: Terms, market: Market, level: Level
) -> JointPlan:
    each, barriers = [Dynamics(asset) for asset in model.models], _barriers(terms)
    mesh = Mesh(cells(each), FACTOR_CELLS * level.detail + 1, focus=_focus(terms))
    axes = [
        make_axis(
            dynamics,
            asset_market(market, i),
            terms.expiry,
            None if barriers is None else barriers[i],
            mesh,
            level,
        )
        for i, dynamics in enumerate(each)
    ]
    sizes = [axis.size for axis in axes]
    check_size("the joint lattice", (8, terms.memory, *sizes), "lower `resolution`")
    dividends = [
        (i, dividend_event(axis.market.dividends))
        for i, axis in enumerate(axes)
        if axis.market.dividends is not None
    ]
    dated = (*(event for _, event in dividends), *terms.events)
    breaks = [x.breaks() for axis in axes for x in (axis.dynamics.model, axis.market)]
    dates = Dates(
        terms.events, jnp.concatenate(breaks), any(d.varies_continuously for d in each), False
    )
    schedules = [due_dates(event.dates, terms.expiry) for event in dated]
    segments = merged_segments(terms.expiry, schedules, dates.breaks)
    steps = steps_for(segments, terms.expiry, dates, model.pair_correlations, level)

    def half_kernel(generator: Product, step: Array) -> Array:
        regimes, nodes = generator.regimes, generator.within.size
        # So short a time needs one step of a solver, which shrinks with the level as it is.
        work = level.workload(
            nodes,
            regimes=regimes,
            is_dense=not hasattr(generator.within, "bands"),
            columns=generator.size,
            refinement=1,
            longest=steps.longest / 2,
        )._replace(size=1, resolution=1)
        solver = level.solvers(lambda _: work)
        squarings = 0 if solver.forms_kernels else _SQUARINGS
        advance = product_propagator(generator, step / 2 ** (1 + squarings), solver, work)
        kernel = advance(jnp.eye(generator.size).reshape(regimes, nodes, -1))
        kernel = kernel.reshape(generator.size, -1)
        return functools.reduce(lambda k, _: product(k, k), range(squarings), kernel)

    return JointPlan(
        axes, model.pair_correlations, market, dividends, steps, half_kernel, level.is_reversible
    )


def updated(update: Callable, state: JointState, values: Joint) -> Joint:
    """A contract sees the columns last."""
    seen = jnp.moveaxis(values, 0, -1)
    return jnp.moveaxis(jnp.broadcast_to(broadcasting(update)(state, seen), seen.shape), -1, 0)


def _spacing(event: Event, expiry: Array, index: Array) -> Array:
    """The mean of the gaps to the dates on either side of one; today counts only for a lone date."""
    times, last = event.dates.dates(expiry), length_of(event.dates) - 1
    before, after = jnp.maximum(index - 1, 0), jnp.minimum(index + 1, last)
    gaps = (after - before).astype(float)
    return jnp.where(gaps > 0, (times[after] - times[before]) / jnp.maximum(gaps, 1), times[0])


def _with_knock(
    plan: JointPlan, terms: Terms, move: Callable[[bool, Joint], Joint], values: Joint
) -> Joint:
    """`move(is_stopped, values)`, for columns that may turn into others at the barriers."""
    knock = terms.knock
    if knock is None:
        return move(False, values)
    rows = [jnp.tile(axis.is_inside, axis.chain.regime_start.size) for axis in plan.axes]
    inside = functools.reduce(jnp.logical_and, jnp.meshgrid(*rows, indexing="ij", sparse=True))[
        None
    ]
    # A column differs from its fallback only on paths that do not touch a barrier.
    free, fallback = values[: knock.free], np.array(knock.fallback)
    excess = jnp.where(inside, values[knock.free :] - free[fallback], 0)
    free = move(False, free)
    return jnp.concatenate([free, free[fallback] + move(True, excess)])


def _discounted(plan: JointPlan, terms: Terms, segment: Segments, values: Joint) -> Joint:
    discount = plan.market.discount(segment.end) / plan.market.discount(segment.start)
    if terms.spreads is not None:
        discount = discount * jnp.exp(-segment.length * terms.spreads)
    return values * discount.reshape(-1, *[1] * len(plan.axes))


def _rolled_back(plan: JointPlan, terms: Terms) -> Joint:
    axes, (segments, count, _) = plan.axes, plan.steps

    def paid(asset: int, event: Event, values: Joint, segment: Segments) -> Joint:
        chain = axes[asset].chain
        state = dataclasses.replace(chain.state(segment.end), index=segment.date)
        drop = broadcasting(event.update)(state, jnp.eye(chain.nodes.size)[None])[0]
        return along(jnp.kron(jnp.eye(chain.regime_start.size), drop), values, asset)

    def happen(event: Event, values: Joint, segment: Segments) -> Joint:
        spacing = _spacing(event, terms.expiry, segment.date)
        rates = (Product(axis.chain.generator(segment).within).exit_rates() for axis in axes)
        marginals = (
            axis.marginal(segment.end, spacing * r) for axis, r in zip(axes, rates, strict=True)
        )
        return updated(
            event.update, JointState((*marginals,), plan.market, segment.end, segment.date), values
        )

    def across(values: Joint, segment: Segments) -> Joint:
        step = segment.length / count

        def move(is_stopped: bool, values: Joint) -> Joint:
            generators, flows = zip(
                *(axis.motion(segment, is_stopped) for axis in plan.axes), strict=True
            )
            kernels = [plan.half_kernel(generator, step) for generator in generators]
            return conditioned(kernels, flows, plan.correlations, step, count, values)

        return _discounted(plan, terms, segment, _with_knock(plan, terms, move, values))

    def unchanged(values: Joint, segment: Segments) -> Joint:
        return values

    branches = [
        unchanged,
        *(functools.partial(paid, *dividend) for dividend in plan.dividends),
        *(functools.partial(happen, event) for event in terms.events),
    ]

    def back(values: Joint, segment: Segments) -> Joint:
        # Today's events wait until the spots are known.
        due = jnp.where(segment.end > 0, segment.event + 1, 0)
        values = jax.lax.switch(due, branches, values, segment)
        takes_time = segment.length > 1e-6 * terms.expiry
        return jax.lax.cond(takes_time, across, unchanged, values, segment)

    marginals = tuple(axis.marginal(terms.expiry, jnp.ones((1, 1))) for axis in axes)
    state = JointState(marginals, plan.market, terms.expiry)
    values = jnp.zeros((terms.memory, *(axis.size for axis in axes)))
    values = updated(lambda state, _: terms.final(state), state, values)
    return _over_live(back, values, segments, plan.is_reversible)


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
            return jax.lax.cond(own.is_live.any(), step, lambda v, _: v, values, own), None

        return backward_induction(maybe, values, some)[0]

    if total * values.size <= _STORED:
        return if_live(back, values, segments)
    # A gradient then keeps the values at the ends of batches, and those within one at a time.
    size = math.isqrt(total)
    batches = jax.tree.map(lambda x: jnp.pad(x, (-total % size, 0)).reshape(-1, size), segments)
    return if_live(functools.partial(if_live, back), values, batches)


def _generated(plan: JointPlan, terms: Terms, values: Joint) -> Joint:
    """Today's generator, with discounting, applied to `values`."""
    segments = plan.steps.segments
    first = jnp.argmax(segments.is_live & (segments.length > 0))
    segment = jax.tree.map(lambda field: field[first], segments)
    rate = plan.market.forward_rates(segment.middle)[0] + (
        0.0 if terms.spreads is None else terms.spreads
    )

    def move(is_stopped: bool, values: Joint) -> Joint:
        generators, flows = zip(
            *(axis.motion(segment, is_stopped) for axis in plan.axes), strict=True
        )
        own = (along(generator.to_dense(), values, i) for i, generator in enumerate(generators))
        return sum(own, cross_term(flows, plan.correlations, values))

    return _with_knock(plan, terms, move, values) - rate.reshape(-1, *[1] * len(plan.axes)) * values


def after_todays_events(terms: Terms, market: Market, columns: Array) -> Float[Array, " memory"]:
    spots = market.checked_spot
    known = tuple(Marginal(spots[i, None], jnp.zeros((1, 1))) for i in range(spots.size))
    today = JointState(known, market, jnp.zeros(()), jnp.zeros((), int))
    for event in reversed([event for event in terms.events if event.dates.times is not None]):
        before = updated(event.update, today, columns.reshape(-1, *[1] * spots.size)).ravel()
        columns = jnp.where(event.dates.dates(terms.expiry)[0] > 0, columns, before)
    return columns


def joint_columns(
    model: CorrelatedAssets, terms: Terms, market: Market, level: Level, elapsed: Array | None
) -> Float[Array, " memory"]:
    """Today's value of each column, before today's events."""
    plan = make_joint_plan(model, terms, market, level)
    values = _rolled_back(plan, terms)
    if elapsed is not None:
        values -= elapsed * _generated(plan, terms, values)
    rows = [axis.reading(0.0 if elapsed is None else elapsed) for axis in plan.axes]
    return independently(rows, values).ravel()
