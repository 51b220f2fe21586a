"""The one lattice on which a forward sweep holds the laws of all its expiries."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from opjax.lattice.nodes import pinned
from opjax.market import Market
from opjax.models.base import AbstractSpotModel
from opjax.models.dynamics import Dynamics
from opjax.models.factor_grids import FactorGrid
from opjax.models.spread import spread_of
from opjax.pricing.chains import log_range
from opjax.pricing.level import Level
from opjax.pricing.sizes import chain_grid

_BEYOND_STRIKES = 0.25  # of the law's own reach, so that a far option does not feel the edge
_DRAFT_DEVIATIONS = (
    2.75  # coarse cells of a factor make far options negative, which its tails do not
)


class Span(NamedTuple):
    """The ends of a lattice in log(S / spot), the width of its core, and the end expiries."""

    lower: Array
    upper: Array
    width: Array
    first: Array
    last: Array

    @staticmethod
    def of(model: AbstractSpotModel, market: Market, expiries: Array, strikes: Array) -> "Span":
        """It holds the last expiry's law and every strike, and resolves the first expiry's."""
        market, expiries, strikes = jax.lax.stop_gradient((market, expiries, strikes))
        spot = market.checked_spot

        def up_to(time: Array) -> tuple[Array, Array, Array]:
            return log_range(spread_of(Dynamics(model), spot, time), market, time, False)

        lower, upper, widths = jax.vmap(up_to)(ends := jnp.stack([expiries.min(), expiries.max()]))
        lower, upper, logs = lower.min(), upper.max(), jnp.log(strikes / spot)
        return Span(
            jnp.clip(logs.min() + _BEYOND_STRIKES * lower, 2 * lower, lower),
            jnp.clip(logs.max() + _BEYOND_STRIKES * upper, upper, 2 * upper),
            jnp.maximum(widths[0], 0.01 * widths[1]),
            *ends,
        )

    def logs(self, cells: int, level: Level) -> Float[Array, " n"]:
        """Nodes with one on spot. Finer levels reach a little farther, so that the edges show."""
        ends, cells = (self.lower, self.upper), cells * level.resolution
        beyond = level.resolution * (level.size - 1)
        return pinned(*ends, cells, 0.0, self.width, [0.0], level.size, beyond)[0]

    def grid(self, dynamics: Dynamics, size: int, level: Level) -> FactorGrid | None:
        """A second factor's chain, whose core is as wide as its law soon after the first expiry."""
        grid = chain_grid(dynamics, self.last, size, level)
        if level.is_draft and dynamics.has_wide_factor:
            grid = dynamics.grid(self.last, size, deviations=_DRAFT_DEVIATIONS)
        early = dynamics.reach(self.first * (self.last / self.first) ** 0.15, 0.0)
        if grid is None or early is None or dynamics.today.regimes is None:
            return grid
        reach = grid.reach._replace(width=jnp.minimum(grid.reach.width, early.width))
        return grid._replace(reach=reach).pinned_today(dynamics.today.regimes)
