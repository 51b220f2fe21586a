"""A second factor on nodes: as a chain, or by collocation."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax.generators.collocation import chebyshev, collocated
from opjax.lattice.interpolation import lagrange
from opjax.models.regimes import AbstractFactor, AbstractRegimes, Reach, RegimeChain


class FactorGrid(NamedTuple):
    """`size` nodes over a factor's `reach`; a few `Regimes` are their own nodes.

    They are a chain's, unless there is a `core`. Then they are Chebyshev's points, in a map that
    crowds them within `core` times the chain's width. A chain leaves out `trim` nodes at each end,
    and may have a `pin`: the coordinate of a node that lies a third of the way up.
    """

    reach: Reach
    size: int
    core: float | None = None
    trim: int = 0
    pin: Array | None = None

    def pinned_today(self, factor: AbstractRegimes) -> "FactorGrid":
        """With a node on today's state, whose weights between nodes would be partly negative."""
        if not isinstance(factor, AbstractFactor):
            return self
        lower, upper, factor = *self.reach[:2], jax.lax.stop_gradient(factor)
        probes = lower + (upper - lower) * np.linspace(0, 1, 1025)
        return self._replace(pin=jnp.interp(factor.start_state(), factor.state_at(probes), probes))

    def up_to(self, upper: Array | None) -> "FactorGrid":
        return self if upper is None else self._replace(reach=self.reach._replace(upper=upper))

    def _map(self, factor: AbstractFactor) -> tuple[Array, Array, Array, Array]:
        """The state is center + width sinh(first + span y), for y from 0 to 1."""
        lower, upper, center, width = map(factor.state_at, self.reach[:4])
        width = jnp.minimum((1 if self.core is None else self.core) * width, 2 * (upper - lower))
        first, last = (jnp.arcsinh((end - center) / width) for end in (lower, upper))
        return center, width, first, last - first

    def _nodes(self, factor: AbstractRegimes) -> Float[Array, " m"]:
        kept = slice(self.trim, -self.trim or None)
        if self.pin is None or not isinstance(factor, AbstractFactor):
            return factor.nodes(self.reach, self.size - 1)[kept]
        lower, upper, center, width = self.reach[:4]
        first, pin, last = (jnp.arcsinh((x - center) / width) for x in (lower, self.pin, upper))
        # A Moebius map is smooth, and moves smoothly with the parameters, as rounding would not.
        odds = jnp.clip(2 * (pin - first) / (last - pin + 1e-12), 0.1, 10)
        even = np.linspace(0, 1, self.size)[kept]
        shares = odds * even / (odds * even + 1 - even)
        return factor.state_at(center + width * jnp.sinh(first + (last - first) * shares))

    def chain(self, factor: AbstractRegimes) -> RegimeChain:
        if self.core is None or not isinstance(factor, AbstractFactor):
            return factor.chain(self._nodes(factor))
        center, width, first, span = self._map(factor)
        angles = first + span * chebyshev(self.size)[0]
        offsets, slopes = width * jnp.sinh(angles), width * span * jnp.cosh(angles)
        states = (center + offsets).at[0].set(factor.state_at(self.reach.lower))
        return factor.chain(states, functools.partial(collocated, slopes, span**2 * offsets))

    def start(self, factor: AbstractRegimes) -> Float[Array, " m"]:
        """The row that reads a value in the factor's state today."""
        if self.core is None or not isinstance(factor, AbstractFactor):
            return factor.start(self._nodes(factor))
        center, width, first, span = self._map(factor)
        today = jnp.arcsinh((factor.start_state() - center) / width)
        return lagrange(jnp.asarray(chebyshev(self.size)[0]), (today - first) / span)
