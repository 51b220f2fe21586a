"""log E (S / forward)^z of a scale-free model, far from Re z = 1/2.

There a block's solution spans many powers of ten across a factor's states, and no polynomial
follows it. Its logarithm is tame, so that is what is collocated: Hopf and Cole's transform of the
backward equation. For an affine factor two nodes are enough, which leaves Riccati's equation for
the slope between them, and the error is all in the steps of time.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from opjax._promotion import as_complex, broadcasting, mixing_complex
from opjax.models.base import VolShifted
from opjax.models.dynamics import Dynamics
from opjax.models.regimes import AbstractFactor, Regimes
from opjax.propagators.exponential import exponential

_END_CROWDING = 0.5  # steps also shorten toward today, where a moment may be about to explode


def has_cumulants(dynamics: Dynamics) -> bool:
    """Whether a scale-free model tells where its moments are finite, and what they are."""
    jumps, factor = dynamics.today.jumps, dynamics.today.regimes
    if jumps is not None and jumps.decays() is None:
        return False
    if isinstance(factor, AbstractFactor):
        return factor.is_affine and not isinstance(dynamics.model, VolShifted)
    return factor is None or isinstance(factor, Regimes)


@broadcasting
@mixing_complex
def _under_factor(
    dynamics: Dynamics, z: Array, periods: tuple[Array, Array], steps: tuple[int, ...]
) -> tuple[Complex[Array, "runs z"], Array]:
    """By the linearly implicit midpoint rule, in each number of `steps`; and where it exploded."""
    nodes, counts = jnp.array([1.0, 2.0]), np.array(steps)[:, None]
    shares = np.minimum(np.arange(max(steps) + 1)[:, None, None] / counts, 1)
    shares = jnp.asarray(shares + _END_CROWDING * np.sin(np.pi * shares) / np.pi)
    start = dynamics.today.regimes.start_state()  # type: ignore[union-attr]

    def across(later: tuple, period: tuple[Array, Array]) -> tuple[tuple, None]:
        time, length = period
        factor: AbstractFactor = dynamics.model.parts(time).regimes  # type: ignore[assignment]
        drift, noise = factor.motion(nodes)
        vols = dynamics.vols(jnp.ones(1), factor.vol(nodes), time)[:, 0]
        # At each node the log value grows at a rate that is quadratic in its slope.
        rates = jnp.broadcast_arrays(
            z * (z - 1) / 2 * vols[:, None] ** 2,
            drift[..., None] + z * (factor.rho * noise * vols)[:, None],
            noise[..., None] ** 2 / 2,
        )
        tilts = [rate[1] - rate[0] for rate in rates]
        levels = [
            rate[0] + (start - nodes[0]) * tilt for rate, tilt in zip(rates, tilts, strict=True)
        ]
        # The slope settles within 1 / speed, so steps start that short and grow geometrically.
        speed = jnp.sqrt(abs(tilts[1]) ** 2 + 4 * abs(tilts[0] * tilts[2]) + 1e-12)
        grading = jax.lax.stop_gradient(jnp.log1p(speed * length + 1e-3))
        times = jnp.expm1(grading * shares) / jnp.expm1(grading)

        def step(state: tuple, share: Array) -> tuple[tuple, None]:
            value, slope, is_finite = state
            dt = share * length
            pivot = 1 - dt * (tilts[1] / 2 + tilts[2] * slope)
            moved = slope + dt * (tilts[0] + slope * (tilts[1] + tilts[2] * slope)) / pivot
            value += dt * (levels[0] + levels[1] * (slope + moved) / 2 + levels[2] * slope * moved)
            return (value, moved, is_finite & (pivot.real > 0)), None

        return jax.lax.scan(step, later, jnp.diff(times, axis=0))[0], None

    zeros = jnp.zeros((len(steps), z.size), z.dtype)
    value, _, is_finite = jax.lax.scan(across, (zeros, zeros, zeros == 0), periods, reverse=True)[0]
    return value, is_finite.all(axis=0)


@broadcasting
@mixing_complex
def _under_regimes(dynamics: Dynamics, z: Array, periods: tuple[Array, Array]) -> Array:
    """By squaring each block, less its fastest growth. Implicit steps could not follow that."""
    grid = dynamics.grid(periods[1].sum(), 1)
    start = dynamics.regime_start(grid)

    def across(later: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        blocks = jax.vmap(lambda z: dynamics.block(z, grid, period[0]).to_dense())(z)
        growth = jax.lax.stop_gradient(jnp.diagonal(blocks, axis1=1, axis2=2).real.max(axis=1))
        if start.size == 1:
            return later, blocks[:, 0, 0] * period[1]
        kernels = exponential(blocks - growth[:, None, None] * np.eye(start.size), period[1])
        return jnp.sum(kernels * later[:, None], axis=2), growth * period[1]

    values, logs = jax.lax.scan(
        across, jnp.ones((z.size, start.size), z.dtype), periods, reverse=True
    )
    least = float(jnp.finfo(z.dtype).tiny) ** 0.4
    return logs.sum(axis=0) + jnp.log(jnp.sum(values * start, axis=1) + least)


def _to_zero_step(steps: tuple[int, ...]) -> Float[np.ndarray, " runs"]:
    """Richardson's weights, for errors that are even in the step."""
    powers = np.vander((steps[0] / np.array(steps)) ** 2, increasing=True)
    return np.linalg.inv(powers)[0]


@broadcasting
@mixing_complex
def diffusion_cumulants(
    dynamics: Dynamics,
    z: Complex[Array, " z"],
    expiry: Array,
    steps: tuple[int, ...],
    is_check: Array,
) -> Complex[Array, " z"]:
    """All but the jumps' part. A factor's is extrapolated from runs of these numbers of `steps`.

    A check leaves out the first run, so that its gap to the full result shows the steps' error.
    """
    if not dynamics.has_factor:
        return _under_regimes(dynamics, z, dynamics.periods(expiry))
    runs, _ = _under_factor(dynamics, z, dynamics.periods(expiry), steps)
    weights = jnp.where(is_check, np.append(0, _to_zero_step(steps[1:])), _to_zero_step(steps))
    return jnp.sum(weights[:, None] * runs, axis=0)


def jump_cumulants(dynamics: Dynamics, z: Array, expiry: Array) -> Complex[Array, " z"]:
    if dynamics.today.jumps is None:
        return jnp.zeros_like(z)
    return dynamics.jump_exponent(z, *dynamics.periods(expiry))


def real_cumulants(
    dynamics: Dynamics, tilts: Float[Array, " z"], expiry: Array, steps: int
) -> Float[Array, " z"]:
    """Rough ones, which are infinite where the moment is."""
    periods, is_finite = dynamics.periods(expiry), jnp.ones(tilts.size, bool)
    if dynamics.has_factor:
        (logs,), is_finite = _under_factor(dynamics, tilts, periods, (steps,))
    else:
        logs = _under_regimes(dynamics, tilts, periods)
    if dynamics.today.jumps is not None:
        down, up = jax.vmap(lambda t: dynamics.model.parts(t).jumps.decays())(periods[0])  # type: ignore[union-attr, misc]
        down, up = (jnp.where(periods[1] > 0, side, jnp.inf).min() for side in (down, up))
        is_finite &= (tilts > -down) & (tilts < up)
        logs += jump_cumulants(dynamics, as_complex(tilts), expiry).real
    return jnp.where(is_finite & jnp.isfinite(logs), logs, jnp.inf)
