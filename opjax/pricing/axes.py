"""Discretizing one asset of several: its chain, as an axis of their joint lattice."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax.contracts.joint import Marginal
from opjax.generators.product import Product
from opjax.lattice.nodes import pinned
from opjax.market import Market
from opjax.models.dynamics import Dynamics
from opjax.models.factor_grids import FactorGrid
from opjax.models.spread import spread_of
from opjax.pricing.chains import Chain, log_range, spot_chain
from opjax.pricing.joint_sizes import _T
from opjax.pricing.level import Level
from opjax.pricing.rollback import reading
from opjax.pricing.sizes import Mesh
from opjax.pricing.timeline import Segments

# Of the range that one asset would get. Every node costs far more here, and the tails left out,
# of chance 1e-3 on the coarsest level and less on the others, still move with their drift.
_REACH = _T("RE", 0.75)
_CORE = 0.45
_MARGIN = {2: 0, 3: 1, 4: 2}


class Axis(NamedTuple):
    """An asset's chain, with the node that is on its `barrier`, if it has one."""

    dynamics: Dynamics
    market: Market
    horizon: Array
    chain: Chain
    grid: FactorGrid | None
    pin: Array | None

    @property
    def size(self) -> int:
        return self.chain.regime_start.size * self.chain.nodes.size

    @property
    def is_inside(self) -> Array:
        """Which nodes are above the barrier."""
        return jnp.arange(self.chain.nodes.size) > self.pin

    def motion(self, segment: Segments, is_stopped: bool) -> tuple[Product, Product]:
        """The generator and the flow of its Brownian motion, perhaps stopped at the barrier."""
        first: Any = self.pin if is_stopped else 0
        flow = self.dynamics.flow(self.chain.nodes, self.grid, segment.middle, self.horizon, first)
        generator = self.chain.generator(segment)
        if not is_stopped:
            return generator, flow
        return generator.stopped_outside(self.is_inside), flow.stopped_outside(self.is_inside)

    def marginal(self, time: ArrayLike, moves: Float[Array, "#m #n"]) -> Marginal:
        shape = self.chain.regime_start.size, self.chain.nodes.size
        return Marginal(self.chain.level(time), jnp.broadcast_to(moves, shape), self.pin)

    def reading(self, elapsed: ArrayLike) -> Float[Array, "1 mn"]:
        """The row that reads today's value, from nodes above the barrier alone if spot is."""
        chain, first = self.chain, 0
        if self.pin is not None:
            is_above = chain.position(0.0) >= chain.nodes[self.pin.clip(0)]
            first = jnp.where(is_above, self.pin.clip(0), 0)  # type: ignore[assignment]
        row = reading(chain, chain.position(elapsed), first, None)
        return jnp.outer(chain.regime_start, row).reshape(1, -1)


def make_axis(
    dynamics: Dynamics,
    market: Market,
    horizon: Array,
    barrier: Array | None,
    mesh: Mesh,
    level: Level,
) -> Axis:
    anchor = jax.lax.stop_gradient(market.checked_spot)
    spread = spread_of(dynamics, anchor, horizon)
    spread = spread._replace(down=_REACH * spread.down, up=_REACH * spread.up)
    moves = dynamics.is_scale_free and barrier is None
    lower, upper, width = log_range(spread, *jax.lax.stop_gradient((market, horizon)), moves)
    pins = [] if barrier is None else [jnp.log(barrier / anchor)]
    logs, slots = pinned(
        lower,
        upper,
        mesh.cells * level.resolution,
        0.0,
        width * mesh.focus * _CORE,
        [jnp.clip(pin, lower, upper) for pin in pins],
        level.size,
        _MARGIN[level.size] * level.resolution,
    )
    pin = None
    if pins:
        pin = jnp.where(pins[0] <= lower, -1, jnp.where(pins[0] >= upper, logs.size, slots[0]))
    grid = dynamics.grid(horizon, mesh.factor_nodes)
    mesh = mesh._replace(is_fixed=not moves)
    chain = spot_chain(dynamics, market, horizon, None, level, mesh, (logs, grid))
    return Axis(dynamics, market, horizon, chain, grid, pin)
