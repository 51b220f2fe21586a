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


def _probes(expiry: Array) -> Float[Array, " times"]:
    """The times at which a curve's extreme is sought."""
    return expiry * np.linspace(0, 1, 9)


def dearest_bond(market: Market, expiry: Array) -> Float[Array, ""]:
    """Today's value of one unit, paid at the best time up to `expiry`."""
    return market.discount(_probes(expiry)).max()


def share_value(market: Market, time: ArrayLike) -> Array:
    """Today's value of a share delivered at `time`, if it paid no cash dividends."""
    return market.checked_spot * market.discount(time) * jnp.exp(market.carry(time))


def dearest_share(market: Market, expiry: Array) -> Float[Array, ""]:
    """The same, at the best time up to `expiry`."""
    return share_value(market, _probes(expiry)).max()


def highest_forward(market: Market, expiry: Array) -> Float[Array, ""]:
    return market.checked_spot * jnp.exp(market.carry(_probes(expiry)).max())
