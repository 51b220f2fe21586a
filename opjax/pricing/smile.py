"""The options of one expiry from the transform of its law, where returns do not depend on spot."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from opjax.contracts.terms import Terms, VanillaPayoff
from opjax.lattice.richardson import LevelPrice
from opjax.market import Market
from opjax.models.base import AbstractSpotModel
from opjax.models.dynamics import Dynamics
from opjax.pricing.level import Level
from opjax.pricing.limit import in_the_limit
from opjax.pricing.products import by_frequencies


def time_values(
    model: AbstractSpotModel,
    market: Market,
    expiry: Array,
    strikes: Float[Array, " strikes"],
    levels: list[Level],
) -> tuple[Float[Array, " strikes"], Float[Array, " strikes"]]:
    """The price of the option out of the money at each strike, and its error.

    A single level is a draft, whose error is not estimated.
    """
    payoff = VanillaPayoff(jnp.where(strikes >= market.forward(expiry), 1.0, -1.0), strikes)
    terms = Terms(expiry, payoff, strikes.size, read=lambda values, _: values)

    def on_level(_: None, level: Level) -> LevelPrice:
        return by_frequencies(Dynamics(model), terms, market, level, None)

    if len(levels) == 1:
        return on_level(None, levels[0]).price, jnp.zeros_like(strikes)
    limit, _ = in_the_limit(on_level, None, levels, False)
    return limit.price, limit.error
