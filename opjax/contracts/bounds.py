"""What a contract must be worth under any model that is free of arbitrage."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax.market import Market


class Bounds(NamedTuple):
    """The least and the greatest price."""

    lower: ArrayLike = -np.inf
    upper: ArrayLike = np.inf

    def times(self, factor: ArrayLike) -> "Bounds":
        """Those of `factor` contracts, where it may be negative or 0."""
        ends = [jnp.where(jnp.equal(factor, 0), 0, jnp.multiply(factor, end)) for end in self]
        return Bounds(jnp.minimum(*ends), jnp.maximum(*ends))


def with_nothing(bounds: tuple[ArrayLike, ArrayLike]) -> Bounds:
    """Those of a contract that pays the same, or nothing. Only a payoff of one sign has any."""
    return Bounds(jnp.minimum(bounds[0], 0), jnp.maximum(bounds[1], 0))


def _turning_points(market: Market, expiry: Array) -> Float[Array, " times"]:
    """Rates are flat between these times, so any extreme lies on one."""
    return jnp.append(expiry * np.arange(2.0), jnp.minimum(market.breaks(), expiry))


def dearest_bond(market: Market, expiry: Array) -> Float[Array, ""]:
    """Today's value of one unit, paid at the best time up to `expiry`."""
    return market.discount(_turning_points(market, expiry)).max()


def share_value(market: Market, time: ArrayLike) -> Array:
    """Today's value of a share delivered at `time`, if it paid no cash dividends."""
    return market.checked_spot * market.discount(time) * jnp.exp(market.carry(time))


def dearest_share(market: Market, expiry: Array) -> Float[Array, ""]:
    """The same, at the best time up to `expiry`."""
    return share_value(market, _turning_points(market, expiry)).max()


def highest_forward(market: Market, expiry: Array) -> Float[Array, ""]:
    return market.checked_spot * jnp.exp(market.carry(_turning_points(market, expiry)).max())
