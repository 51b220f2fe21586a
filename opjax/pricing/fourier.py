"""The law of spot when log spot is an Abelian process over the regimes: one block a frequency."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from opjax._devices import sharded
from opjax.generators.base import Banded
from opjax.market import Market
from opjax.models.dynamics import Dynamics
from opjax.models.regimes import Regimes
from opjax.pricing.level import Level, check_size
from opjax.pricing.thinning import thinned
from opjax.propagators.exponential import exponential
from opjax.propagators.rational import rational_action

_REGIME_CELLS = 16
_OVERSAMPLING = 4
_THINNING = 16
_WIDEST = 16.0  # in log spot, each way: what wraps around is damped by exp(-_WIDEST)


def is_abelian(dynamics: Dynamics, market: Market) -> bool:
    """Whether the blocks exist, and are worth more than a tridiagonal generator."""
    parts = dynamics.today
    is_rich = parts.jumps is not None or parts.regimes is not None
    return is_rich and dynamics.is_scale_free and market.dividends is None


def return_moments(
    dynamics: Dynamics,
    z: Complex[Array, " z"],
    regime_nodes: Float[Array, " m"],
    expiry: Array,
    elapsed: Array | None,
    steps: int,
    few: int | None = None,
) -> Complex[Array, "z m"]:
    """E (S / forward)^z at `expiry`, from each regime. An even `z` may be thinned to `few`."""
    times, lengths = dynamics.periods(expiry)
    if elapsed is not None:
        lengths -= elapsed * (jnp.arange(lengths.size) == jnp.argmax(lengths > 0))

    def back(z: Array, values: Array, period: tuple[Array, Array]) -> tuple[Array, None]:
        time, length = period
        blocks = dynamics.blocks(z, regime_nodes, time)[0]
        if isinstance(blocks, Banded):
            return rational_action(blocks, length, values, steps), None
        if blocks.size == 1:
            return jnp.exp(length * blocks.matrix) * values, None
        return jnp.sum(exponential(blocks, length)[..., None] * values[:, None], axis=2), None

    def without_jumps(z: Array) -> Array:
        ones, step = jnp.ones((z.size, regime_nodes.size, 1), z.dtype), functools.partial(back, z)
        return jax.lax.scan(step, ones, (times, lengths), reverse=True)[0][..., 0]

    moments = sharded(without_jumps, z) if few is None else thinned(without_jumps, z, few)
    return moments * dynamics.jump_moments(z, times, lengths)[:, None]


def fourier_state_prices(
    dynamics: Dynamics, market: Market, expiry: Array, level: Level, elapsed: Array | None
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Nodes of spot at `expiry`, and today's price of one unit on each.

    The transform is taken along Re z = 1/2, where every martingale's moments exist. Finer levels
    take a wider window and higher frequencies, so both truncations show in the error estimate.
    """
    spot, now = market.checked_spot, 0.0 if elapsed is None else elapsed
    forward = spot * jnp.exp(market.carry(expiry) - market.carry(now))
    spread = dynamics.spread(spot, expiry)
    regime_nodes, start = dynamics.regime_nodes(spread, _REGIME_CELLS * level.detail)
    regimes = dynamics.today.regimes
    per_detail = 64 if isinstance(regimes, Regimes) else 1024
    count = per_detail * level.detail
    check_size("the blocks", (4, count, regime_nodes.size), "lower `resolution`")
    widen = 1 + 0.1 * level.size
    down, up = (widen * jnp.minimum(side, _WIDEST / 1.4) for side in (spread.down, spread.up))
    size = _OVERSAMPLING * count
    logs = -down + (down + up) * np.arange(size) / size
    z = 0.5 - 2j * np.pi * np.arange(count) / (down + up)

    few = None if isinstance(regimes, Regimes | None) else count // _THINNING
    moments = return_moments(dynamics, z, regime_nodes, expiry, elapsed, 2 + level.detail, few)
    anchor = jax.lax.stop_gradient(forward)
    phase = jnp.exp(z * jnp.log(forward / anchor) - (z - 0.5) * logs[0])
    taper = np.exp(-36 * (np.arange(count) / count) ** 24)
    chances = jnp.fft.irfft(jnp.sum(moments * start, axis=1) * phase * taper, size)
    nodes = anchor * jnp.exp(logs)
    chances = _with_exact_tails(nodes, chances * jnp.exp(-logs / 2), forward)
    return nodes, chances * market.discount(expiry) / market.discount(now)


def _with_exact_tails(nodes: Array, chances: Array, forward: Array) -> Array:
    """Price what lies outside the window as linear: missing mass below it, missing mean above."""
    mass, mean = 1 - chances.sum(), forward - jnp.sum(chances * nodes)
    reach = nodes.size // 64
    low, high = nodes[reach] - nodes[0], nodes[-1] - nodes[-1 - reach]
    chances = chances.at[0].add(mass * nodes[reach] / low).at[reach].add(-mass * nodes[0] / low)
    return chances.at[-1].add(mean / high).at[-1 - reach].add(-mean / high)
