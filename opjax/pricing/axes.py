"""Discretizing one asset of several: its chain, as an axis of their joint lattice."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax.contracts.joint import Marginal
from opjax.contracts.schedule import Schedule, is_open
from opjax.generators.flow import Flow
from opjax.generators.product import Product
from opjax.lattice.nodes import pinned
from opjax.market import Market
from opjax.models.dynamics import Dynamics
from opjax.models.factor_grids import FactorGrid
from opjax.models.spread import spread_of
from opjax.pricing.chains import Chain, log_range, spot_chain
from opjax.pricing.joint_sizes import CORE, MARGINS, factor_grid, narrowed
from opjax.pricing.level import Level
from opjax.pricing.rollback import reading
from opjax.pricing.sizes import Mesh
from opjax.pricing.timeline import Segments

_NEARBY = 0.2  # of the width of the law: about a period's move


class Axis(NamedTuple):
    """An asset's chain.

    Attributes:
        pin: If it has a barrier, the node that lies on it; beyond an end if it is out of reach.
        width: That of the core of the law of log spot at the `horizon`.
        monitoring: When the barrier is watched, if that is at every instant of a window.
    """

    dynamics: Dynamics
    market: Market
    horizon: Array
    chain: Chain
    grid: FactorGrid | None
    pin: Array | None
    width: Array
    monitoring: Schedule | None = None

    @property
    def size(self) -> int:
        return self.chain.regime_start.size * self.chain.nodes.size

    def _pin_at(self, time: ArrayLike) -> Array:
        """`pin`, or -1 while no barrier is watched."""
        return jnp.where(is_open(self.monitoring, time), -1 if self.pin is None else self.pin, -1)

    def is_inside(self, segment: Segments) -> Array:
        """Which nodes are above the barrier."""
        return jnp.arange(self.chain.nodes.size) > self._pin_at(segment.middle)

    def motion(self, segment: Segments, is_stopped: bool) -> tuple[Product, Flow]:
        """The generator and the flow of its Brownian motion, perhaps stopped at the barrier."""
        flow = self.dynamics.flow(self.chain.nodes, self.grid, segment.middle, self.horizon)
        generator = self.chain.generator(segment)
        if not is_stopped:
            return generator, flow
        inside = self.is_inside(segment)
        return generator.stopped_outside(inside), flow.stopped_outside(inside)

    def marginal(self, segment: Segments, spacing: Array) -> Marginal:
        """At the end of a `segment`, for dates that lie `spacing` years apart."""
        generator = self.chain.generator(segment)
        rates = Product(generator.within).exit_rates()
        switching = (generator.exit_rates() - rates)[:, :1]
        levels = self.chain.level(segment.end)
        return Marginal(levels, spacing * rates, spacing * switching, self.pin)

    def last_marginal(self) -> Marginal:
        always = jnp.ones((self.chain.regime_start.size, self.chain.nodes.size))
        return Marginal(self.chain.level(self.horizon), always)

    def _row(self, position: Array) -> Float[Array, " mn"]:
        """Values kink at the barrier, so a spot above it is read from above it alone."""
        chain, first = self.chain, jnp.zeros((), int)
        if self.pin is not None:
            pin = self.pin.clip(0, chain.nodes.size - 1)
            is_above = (chain.position(0.0) >= chain.nodes[pin]) & (pin == self._pin_at(0.0))
            first = jnp.where(is_above, pin, 0)
            position = jnp.where(position < chain.nodes[first], chain.nodes[first], position)
        return jnp.outer(chain.regime_start, reading(chain, position, first, None)).ravel()

    def reading(self, elapsed: ArrayLike) -> Float[Array, "1 mn"]:
        """The row that reads today's value."""
        return self._row(self.chain.position(elapsed))[None]

    def nearby_readings(self) -> Float[Array, "2 mn"]:
        """Those for a spot a little lower and a little higher. They carry no gradient."""
        spots = self.chain.position(0.0) * jnp.exp(self.width * np.array([-_NEARBY, _NEARBY]))
        return jax.lax.stop_gradient(jax.vmap(self._row)(spots))


def make_axis(
    dynamics: Dynamics,
    market: Market,
    horizon: Array,
    barrier: Array | None,
    mesh: Mesh,
    level: Level,
) -> Axis:
    anchor = jax.lax.stop_gradient(market.checked_spot)
    spread = narrowed(spread_of(dynamics, anchor, horizon), dynamics)
    moves = dynamics.is_scale_free and barrier is None
    lower, upper, width = log_range(spread, *jax.lax.stop_gradient((market, horizon)), moves)
    # With no barrier to take it, a node goes on spot, so that reading the price adds no error.
    place = jnp.zeros(()) if barrier is None else jnp.log(barrier / anchor)
    logs, (slot,) = pinned(
        lower,
        upper,
        mesh.cells * level.resolution,
        0.0,
        width * mesh.focus * CORE,
        [jnp.clip(place, lower, upper)],
        level.size,
        MARGINS[level.size],
    )
    pin = None
    if barrier is not None:
        pin = jnp.where(place <= lower, -1, jnp.where(place >= upper, logs.size, slot))
    grid = factor_grid(dynamics, horizon, mesh, level)
    mesh = mesh._replace(is_fixed=not moves)
    chain = spot_chain(dynamics, market, horizon, None, level, mesh, (logs, grid))
    return Axis(dynamics, market, horizon, chain, grid, pin, width)
