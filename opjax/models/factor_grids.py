"""A second factor on nodes: as a chain, or by collocation."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from opjax.generators.collocation import chebyshev, collocated
from opjax.lattice.interpolation import lagrange
from opjax.models.regimes import AbstractFactor, AbstractRegimes, Reach, RegimeChain


class FactorGrid(NamedTuple):
    """`size` nodes over a factor's `reach`; a few `Regimes` are their own nodes.

    They are a chain's, unless there is a `core`. Then they are Chebyshev's points, in a map that
    crowds them within `core` times the chain's width. A chain leaves out `trim` nodes at each end.
    """

    reach: Reach
    size: int
    core: float | None = None
    trim: int = 0

    def up_to(self, upper: Array | None) -> "FactorGrid":
        return self if upper is None else self._replace(reach=self.reach._replace(upper=upper))

    def _map(self, factor: AbstractFactor) -> tuple[Array, Array, Array, Array]:
        """The state is center + width sinh(first + span y), for y from 0 to 1."""
        lower, upper, center, width = map(factor.state_at, self.reach[:4])
        width = jnp.minimum((1 if self.core is None else self.core) * width, 2 * (upper - lower))
        first, last = (jnp.arcsinh((end - center) / width) for end in (lower, upper))
        return center, width, first, last - first

    def _nodes(self, factor: AbstractRegimes) -> Float[Array, " m"]:
        return factor.nodes(self.reach, self.size - 1)[self.trim : -self.trim or None]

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
