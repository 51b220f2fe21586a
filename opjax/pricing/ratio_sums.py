"""A sum of terms in moves, over the time that the counted moves span."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from opjax.contracts.schedule import length_of
from opjax.contracts.sums import MoveSum, Ratio
from opjax.models.base import AbstractModel, AbstractSpotModel
from opjax.models.dynamics import Dynamics
from opjax.paths.algebra import Algebra
from opjax.paths.ratios import KilledMeans, reciprocal_rule

_FATAL = 50.0  # a rate of killing that no counted move survives
_ROUND_OFFS = 64  # that the chance of no counted move may gather
# Short visits weigh as much as long ones. Where a period's move can be far less than a cell, as
# at a low vol or between jumps, they converge at first order, which doubles the correction.
_DIFFUSION_SHARE, _SHARP_SHARE = 0.3, 1.0


def ratio_share(model: AbstractModel) -> float:
    """The `correction_share` of a mean ratio."""
    is_plain = isinstance(model, AbstractSpotModel) and Dynamics(model).is_plain_diffusion
    return _DIFFUSION_SHARE if is_plain else _SHARP_SHARE


def mean_ratio(
    columns: Callable[[MoveSum, Algebra], Float[Array, " columns"]],
    total: MoveSum,
    past_sum: Float[Array, ""],
    past_years: Float[Array, ""],
) -> Ratio:
    """`Pricer.ratio`, from a function that gives today's `columns` of a sum."""
    years = total.dates.last(total.expiry)
    period = years / jnp.asarray(length_of(total.dates), float)
    least, most = (jnp.maximum(past_years + span, 1e-12) for span in (period, years))
    rates, weights, miss = reciprocal_rule(least, most)
    algebra = KilledMeans(jnp.concatenate([rates * period, jnp.array([0.0, _FATAL])]))
    alive, sums = jnp.split(columns(total, algebra), 2)
    every, never = alive[-2:]
    # Paths with no counted move are kept apart, as their divisor is below the rule's range.
    counted = sums[:-2] + past_sum * (alive[:-2] - never)
    paid = jnp.sum(weights * jnp.exp(-rates * past_years) * counted)
    has_past = past_years > 0
    paid += jnp.where(has_past, never * past_sum / jnp.where(has_past, past_years, 1), 0)
    mass = every - jnp.where(has_past, 0, never)
    return Ratio(paid, mass, miss * abs(paid), _ROUND_OFFS * jnp.finfo(mass.dtype).eps * every)
