"""One time step of a chain, by whichever propagator suits its generator."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax.contracts.terms import Knock
from opjax.generators.base import Banded, Dense
from opjax.generators.product import Product
from opjax.pricing.chains import Chain
from opjax.pricing.timeline import Segments
from opjax.propagators.exponential import exponential
from opjax.propagators.rational import rational_step
from opjax.propagators.splitting import Step, splitting_step


def step_of(generator: Product, time: ArrayLike, degree: int | None) -> Step:
    """The map exp(time L) on values: by splitting, a rational function of `degree`, or a kernel."""
    if generator.switching is not None:
        return splitting_step(generator, time)
    within = generator.within
    if isinstance(within, Banded) and degree is not None:
        return lambda values: rational_step(within, time, values, degree)
    return Dense(exponential(within, time)).apply


def is_inside(chain: Chain) -> Array:
    position = jnp.arange(chain.nodes.size)
    return (position > chain.inside[0]) & (position < chain.inside[1])


def discounted(chain: Chain, segment: Segments) -> Product:
    return chain.generator(segment).killed(chain.short_rate(segment))


class Stepper(NamedTuple):
    """`advance` takes values one step back. `exit_rates` says how fast each state mixes."""

    advance: Step
    exit_rates: Float[Array, "m n"]


def stepper(
    chain: Chain, segment: Segments, steps: int, knock: Knock | None, degree: int | None
) -> Stepper:
    """One of `steps` equal steps across `segment`, discounted, and stopped at the barriers."""
    generator, rate = chain.generator(segment), chain.short_rate(segment)
    time, exit_rates = segment.length / steps, generator.exit_rates()
    if knock is None:
        return Stepper(step_of(generator.killed(rate), time, degree), exit_rates)
    inside = is_inside(chain)
    running_rate = rate if knock.rebate_waits else jnp.where(inside, rate, 0)
    stopped = step_of(generator.stopped_outside(inside).killed(running_rate), time, degree)
    if knock.rebate is not None:
        return Stepper(stopped, exit_rates)
    unstopped = step_of(generator.killed(rate), time, degree)

    def advance(values: Array) -> Array:
        # A column differs from its fallback only on paths that do not touch a barrier.
        free, fallback = values[..., : knock.free], jnp.array(knock.fallback)
        excess = jnp.where(inside[:, None], values[..., knock.free :] - free[..., fallback], 0)
        free = unstopped(free)
        return jnp.concatenate([free, free[..., fallback] + stopped(excess)], axis=-1)

    return Stepper(advance, exit_rates)
