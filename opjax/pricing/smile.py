"""The options of one expiry from the transform of its law, where returns do not depend on spot."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from opjax.contracts.terms import Terms, VanillaPayoff
from opjax.lattice.richardson import LevelPrice
from opjax.market import Market
from opjax.models.base import AbstractModel, AbstractSpotModel
from opjax.models.dynamics import Dynamics
from opjax.pricing.contours import wings
from opjax.pricing.cumulants import has_cumulants
from opjax.pricing.fourier import has_blocks
from opjax.pricing.level import Level
from opjax.pricing.limit import in_the_limit
from opjax.pricing.products import by_frequencies

_TRUSTED = 1e-4  # the relative error up to which a price of the blocks stands
_UNSEEN = 1e-8  # of the forward or a lower strike: the tails that all levels' windows leave out
# A draft's log prices below -_FAINT are squeezed into a further _ROOM, so that none underflows.
_FAINT, _ROOM = 230.0, 90.0
LEAST_DRAFT = 1e-140  # of the forward, which is just below that


def has_wings(model: AbstractModel, market: Market) -> bool:
    """Whether `time_values` has errors in proportion to its prices, however small those are."""
    return has_blocks(model, market) and has_cumulants(Dynamics(model))  # type: ignore[arg-type]


def time_values(
    model: AbstractSpotModel,
    market: Market,
    expiry: Array,
    strikes: Float[Array, " strikes"],
    levels: list[Level],
) -> tuple[Float[Array, " strikes"], Float[Array, " strikes"]]:
    """The price of the option out of the money at each strike, and its error.

    These are the prices of `price`, but where their error is too large a share of them: there they
    come from tilted contours. A single level is a draft, whose error is not estimated.
    """
    dynamics, forward, is_draft = Dynamics(model), market.forward(expiry), len(levels) == 1
    payoff = VanillaPayoff(jnp.where(strikes >= forward, 1.0, -1.0), strikes)
    terms = Terms(expiry, payoff, strikes.size, read=lambda values, _: values)
    unit, logs = forward * market.discount(expiry), jnp.log(strikes / forward)

    def on_level(_: None, level: Level) -> LevelPrice:
        return by_frequencies(dynamics, terms, market, level, None)

    def tilted(wanted: Array) -> tuple[Array, Array]:
        return wings(dynamics, expiry, logs, strikes >= forward, wanted, levels[0])

    if is_draft and not has_cumulants(dynamics):
        return on_level(None, levels[0]).price, jnp.zeros_like(strikes)
    if is_draft:  # contours alone, since a search needs no seam between two methods
        log_values, _ = tilted(jnp.ones(strikes.size, bool))
        excess = jnp.maximum(-_FAINT - log_values, 0)
        return unit * jnp.exp(log_values + excess**2 / (excess + _ROOM)), jnp.zeros_like(strikes)
    limit, _ = in_the_limit(on_level, None, levels, False)
    unseen = jax.lax.stop_gradient(unit * jnp.minimum(strikes / forward, 1))
    unseen *= max(_UNSEEN, float(jnp.finfo(unit.dtype).eps))
    error = jnp.maximum(limit.error, unseen)
    if not has_cumulants(dynamics):
        return limit.price, error
    is_far = error > _TRUSTED * limit.price
    log_values, log_errors = jax.lax.cond(
        is_far.any(), tilted, lambda _: (0 * logs, 0 * logs), is_far
    )
    own_error = jax.lax.stop_gradient(unit * jnp.exp(log_errors))
    is_far &= own_error < error
    is_found = is_far & (log_errors < log_values)  # noise would pass for a vol, and 0 cannot
    values = jnp.where(is_found, unit * jnp.exp(jnp.where(is_found, log_values, 0)), 0)
    own_error *= jnp.where(is_found, 1.0, 2.0)
    return jnp.where(is_far, values, limit.price), jnp.where(is_far, own_error, error)
