"""Discretizing several assets: an axis for each, and the steps of time that they share."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from opjax.conditioning.kernels import Joint
from opjax.contracts.joint import Watch
from opjax.contracts.schedule import due_dates
from opjax.contracts.terms import Event, Terms
from opjax.generators.base import Dense
from opjax.generators.product import Product
from opjax.market import Market
from opjax.models.assets import CorrelatedAssets, given_correlations
from opjax.models.dynamics import Dynamics
from opjax.pricing.axes import Axis, make_axis
from opjax.pricing.joint_sizes import Timing, joint_mesh, timing_for
from opjax.pricing.level import Level
from opjax.pricing.marginals import asset_market
from opjax.pricing.plan import dividend_event, focus_of
from opjax.pricing.sizes import Dates
from opjax.pricing.timeline import merged_segments
from opjax.pricing.transition import product_propagator
from opjax.propagators.squaring import product
from opjax.solvers import Workload

# One implicit step damps the shortest waves less than the cross term can make them grow, so a
# shorter step is squared this often.
_SQUARINGS = 3


class JointPlan(NamedTuple):
    """The assets' axes, and the steps across which values are rolled back on them.

    A segment's `event` counts in the `dividends`, each with its asset, and then in the contract's.
    """

    axes: list[Axis]
    correlations: Float[Array, "assets assets"]
    market: Market
    dividends: list[tuple[int, Event]]
    timing: Timing
    level: Level

    def alone(self, generator: Product, time: Array, values: Joint) -> Joint:
        """The `values` of a lone asset across a segment. With no cross term it needs no kernel."""
        steps, longest = self.timing.steps, self.timing.longest
        work = _workload(generator, self.level, len(values), steps * longest, int(steps == 1))
        advance = product_propagator(generator, time, self.level.solvers(lambda _: work), work)
        return advance(values.T.reshape(work.regimes, work.nodes, -1)).reshape(-1, len(values)).T

    def half_kernel(self, generator: Product, step: Array) -> Float[Array, "mn mn"]:
        """One asset's own kernel, over half a `step`."""
        # So short a time needs one step of a solver, which shrinks with the level as it is.
        once = self.level._replace(size=1, resolution=1)
        work = _workload(generator, once, generator.size, self.timing.longest / 2, 1)
        solver = self.level.solvers(lambda _: work)
        squarings = 0 if solver.forms_kernels else _SQUARINGS
        advance = product_propagator(generator, step / 2 ** (1 + squarings), solver, work)
        kernel = advance(jnp.eye(generator.size).reshape(work.regimes, work.nodes, -1))
        kernel = kernel.reshape(generator.size, -1)
        return functools.reduce(lambda half, _: product(half, half), range(squarings), kernel)


def _workload(
    generator: Product, level: Level, columns: int, longest: float, refinement: int
) -> Workload:
    return level.workload(
        generator.within.size,
        regimes=generator.regimes,
        is_dense=isinstance(generator.within, Dense),
        columns=columns,
        refinement=refinement,
        longest=longest,
    )


def _barriers(terms: Terms, assets: int) -> list[Array | None]:
    watched = [event.barriers for event in terms.events if isinstance(event, Watch)]
    levels = terms.knock.lower if terms.knock else next(iter(watched), None)
    return [None] * assets if levels is None else [*jnp.broadcast_to(levels, (assets,))]


def make_joint_plan(
    model: CorrelatedAssets, terms: Terms, market: Market, level: Level
) -> JointPlan:
    each = [Dynamics(asset) for asset in model.models]
    mesh = joint_mesh(each, terms.memory, level)._replace(
        focus=focus_of(terms.events, terms.expiry)
    )
    axes = [
        make_axis(each[i], asset_market(market, i), terms.expiry, barrier, mesh, level)
        for i, barrier in enumerate(_barriers(terms, len(each)))
    ]
    if terms.knock is not None:
        axes = [axis._replace(monitoring=terms.knock.monitoring) for axis in axes]
    dividends = [
        (i, dividend_event(axis.market.dividends))
        for i, axis in enumerate(axes)
        if axis.market.dividends is not None
    ]
    breaks = jnp.concatenate([market.breaks(), *(asset.breaks() for asset in model.models)])
    dated = (*(event for _, event in dividends), *terms.events)
    schedules = [due_dates(event.dates, terms.expiry) for event in dated]
    segments = merged_segments(terms.expiry, schedules, breaks)
    dates = Dates(terms.events, breaks, any(own.varies_continuously for own in each), False)
    correlations = given_correlations(model)
    timing = timing_for(segments, terms.expiry, dates, correlations, level)
    return JointPlan(axes, correlations, market, dividends, timing, level)
