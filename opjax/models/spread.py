"""The region that spot can reach, which a lattice or a Fourier window must cover."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from opjax._promotion import broadcasting
from opjax.models.base import AbstractSpotModel, VolShifted
from opjax.models.dynamics import Dynamics
from opjax.models.volatility import LocalVol

_TAIL = 11.0  # the lattice leaves out paths of chance exp(-_TAIL)
_FARTHEST = 12.0  # in log spot; beyond it a martingale's payoffs are linear to 1e-5
_WIDEST_CORE = 1.5  # in log spot


class Spread(NamedTuple):
    """How far log spot strays from its drift before a horizon, and the width of its law's core."""

    down: Array
    up: Array
    width: Array


def spread_of(
    dynamics: Dynamics, spot: Array, horizon: Array, period: Array | None = None
) -> Spread:
    """Where a lattice must reach from `spot`, or within any one `period` of that length.

    It carries no gradient.
    """
    return _spread(*jax.lax.stop_gradient((dynamics.model, spot, horizon, period)))


def widened(spread: Spread, deviation: Array, correlation: Array) -> Spread:
    """`spread` with a normal term of this `deviation` added to log spot.

    A negative `correlation` narrows the law only late, so it counts as none.
    """

    def joined(own: Array, added: Array) -> Array:
        return jnp.sqrt(own**2 + added**2 + 2 * jnp.maximum(correlation, 0) * own * added)

    tail = np.sqrt(2 * _TAIL) * deviation + deviation**2 / 2
    down, up = (jnp.minimum(joined(side, tail), _FARTHEST) for side in spread[:2])
    return Spread(down, up, jnp.minimum(joined(spread.width, deviation), _WIDEST_CORE))


@jax.jit
def _spread(model: AbstractSpotModel, spot: Array, horizon: Array, period: Array | None) -> Spread:
    dynamics, horizon = Dynamics(model), horizon + 1e-12
    times, lengths = dynamics.periods(horizon)
    reach = dynamics.reach(horizon, 0.0)
    scales = jnp.ones(2) if reach is None else jnp.stack([reach.typical_vol, reach.tail_vol])
    smallest = float(jnp.finfo(spot.dtype).eps) ** (1 / 3)
    down, up, width = _diffusion_spread(dynamics, spot, times, lengths, scales)
    if period is not None:  # one period may have all the variance, and any may have a jump
        extra = 4.0 if dynamics.model.breaks().size else 1.6 if reach is None else 1.0
        down, up = (
            side * jnp.minimum(extra * jnp.sqrt(period / horizon), 1.1) for side in (down, up)
        )
    if dynamics.today.jumps is not None:
        share = 1.0 if period is None else jnp.maximum(period / horizon, 1e-6)
        down, up, width = _with_jumps(dynamics, down, up, width, times, lengths, share)
    down, up = (jnp.clip(side, 5 * smallest, _FARTHEST) for side in (down, up))
    return Spread(down, up, jnp.clip(width, smallest, _WIDEST_CORE))


def _diffusion_spread(
    dynamics: Dynamics, spot: Array, times: Array, lengths: Array, scales: Array
) -> tuple[Array, Array, Array]:
    """Distances down and up that hold the tails, counted in local deviations."""
    offsets = np.concatenate([[0], np.geomspace(1e-5, _FARTHEST, 100)])
    probes = np.zeros(1) if dynamics.is_scale_free else np.concatenate([-offsets, offsets])

    def variance_at(time: Array) -> Array:
        parts = dynamics.model.parts(time)
        if parts.diffusion is None:
            return jnp.full(probes.size, float(parts.regimes is not None))
        vols = jnp.atleast_2d(parts.diffusion.local_vol(spot * np.exp(probes), time))
        return jnp.minimum(vols.max(axis=0), 1e15) ** 2

    deviations = jnp.sqrt(jnp.sum(lengths[:, None] * jax.vmap(variance_at)(times), axis=0))
    score = np.sqrt(2 * _TAIL)
    added = jnp.maximum(dynamics.model.shift, 0) if isinstance(dynamics.model, VolShifted) else 0.0
    added *= jnp.sqrt(lengths.sum())
    width, tail = scales * deviations[0] + added
    if dynamics.is_scale_free:
        return score * tail + tail**2 / 2, score * tail + tail**2 / 2, width
    clock = dynamics.today.clock
    if clock is not None:
        nu = jnp.maximum(clock.nu_up.max(), clock.nu_down.max())
        score = jnp.sqrt(score**2 + _TAIL**2 * nu / (2 * lengths.sum()))
    slowness = 1 / (scales[1] * deviations.reshape(2, -1) + added + 1e-12)
    crossed = jnp.cumsum((slowness[:, 1:] + slowness[:, :-1]) / 2 * np.diff(offsets)[None], axis=1)
    if isinstance(dynamics.today.diffusion, LocalVol):
        # A fitted vol at spot swings with every quote. The average over a deviation, rounded,
        # keeps the lattice still, so that a refit moves the price as its gradient says.
        root = jnp.sqrt(lengths.sum())
        tail = jax.vmap(lambda row: jnp.interp(1.0, row, offsets[1:]))(crossed).mean()
        tail = root * 2 ** (jnp.round(2 * jnp.log2(tail / root)) / 2)
        width = tail * scales[0] / (scales[1] + 1e-12)
    is_short = crossed < score + tail / 2
    down, up = jnp.asarray(offsets)[jnp.minimum(is_short.sum(axis=1) + 1, offsets.size - 1)]
    return down, up, width


@broadcasting
def _with_jumps(
    dynamics: Dynamics,
    down: Array,
    up: Array,
    width: Array,
    times: Array,
    lengths: Array,
    share: ArrayLike,
) -> tuple[Array, Array, Array]:
    """The same with jumps, for any one of the periods that each take `share` of the time."""
    sizes, rates = jax.vmap(lambda t: dynamics.model.parts(t).jumps.atoms(48))(times)  # type: ignore[union-attr]
    sizes, counts = sizes.ravel(), (lengths[:, None] * rates).ravel() * share
    scan = np.geomspace(0.25, 4e3, 48)
    # Chernoff's bound on each tail; the upper one is weighted by spot.
    z = jnp.asarray(np.stack([-scan, 1 + scan])[..., None])

    def excess(x: Array) -> Array:
        return jnp.where(jnp.abs(x) < 1e-3, x**2 / 2, jnp.expm1(jnp.minimum(x, 60)) - x)

    cumulant = jnp.sum(counts * (excess(z * sizes) - z * excess(sizes)), axis=-1)
    jumps_down, jumps_up = jnp.min((cumulant + _TAIL - jnp.log(share)) / scan, axis=1)
    # The law's core is as wide as the longest wave that has lost 40% of its height.
    waves = scan[:, None] * sizes
    damping = jnp.sum(counts * waves**2 / (2 + waves**2), axis=1) + (scan * width) ** 2 / 2
    core = 1 / jnp.exp(jnp.interp(0.5, damping, np.log(scan)))
    floor = 0.1 * jnp.sqrt(jnp.sum(counts * sizes**2))
    return jnp.hypot(down, jumps_down), jnp.hypot(up, jumps_up), jnp.maximum(core, floor)
