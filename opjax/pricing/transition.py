"""Propagating: the solver's map across one period, discounted, and stopped at the barriers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from opjax._promotion import broadcasting
from opjax.contracts.terms import Knock
from opjax.generators.product import Product
from opjax.pricing.plan import Plan
from opjax.pricing.timeline import Segments
from opjax.propagators.pade import Step
from opjax.solvers import AbstractSolver, Stepping, Workload


class Transition(NamedTuple):
    """`advance` takes values one period back. `exit_rates` says how fast each state mixes."""

    advance: Step
    exit_rates: Float[Array, "m n"]


def product_propagator(
    generator: Product, time: Array, solver: AbstractSolver, work: Workload
) -> Step:
    """exp(`time` L) on (m, n, k) values."""
    is_lone = generator.switching is None
    operator = jax.tree.map(lambda rates: rates[0], generator.within) if is_lone else generator
    advance = solver.propagator(operator, time, work)
    return lambda values: advance(values.reshape(generator.size, -1)).reshape(values.shape)


def transition(plan: Plan, segment: Segments, knock: Knock | None = None) -> Transition:
    """The map from one of a segment's `plan.instants` to the one before, on (m, n, k) values."""
    chain, time = plan.chain, segment.length / plan.instants
    generator, rate = chain.generator(segment), chain.short_rate(segment)
    work = plan.work
    if plan.has_breaks and type(plan.solver) is Stepping:
        work = work._replace(pace=work.pace._replace(share=segment.share))

    def propagator(product: Product) -> Step:
        return product_propagator(product, time, plan.solver, work)

    if knock is None:
        return Transition(propagator(generator.killed(rate)), generator.exit_rates())
    inside, stopped_rate = chain.is_inside(knock, segment.middle), jnp.zeros(())
    if knock.rebate_lag is not None and jnp.ndim(rate) == 0:  # as the lag's discount changes
        later = segment._replace(start=segment.start + knock.rebate_lag)
        stopped_rate = rate - chain.short_rate(later)
    running_rate = (
        rate if knock.rebate_waits else broadcasting(jnp.where)(inside, rate, stopped_rate)
    )
    stopped = propagator(generator.stopped_outside(inside).killed(running_rate))
    if knock.rebate is not None:
        return Transition(stopped, generator.exit_rates())
    unstopped = propagator(generator.killed(rate))

    def advance(values: Array) -> Array:
        # A column differs from its fallback only on paths that do not touch a barrier.
        free, fallback = values[..., : knock.free], jnp.array(knock.fallback)
        excess = jnp.where(inside[:, None], values[..., knock.free :] - free[..., fallback], 0)
        free = unstopped(free)
        return jnp.concatenate([free, free[..., fallback] + stopped(excess)], axis=-1)

    return Transition(advance, generator.exit_rates())
