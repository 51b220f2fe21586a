"""Options far out of the money, by Fourier inversion near saddle points (Lord and Kahl, 2007).

On the line Re z = a, an inversion errs by a share of Chernoff's bound exp(K(a) + (1 - a) k) on the
price at the log strike k, where K is the cumulant function. So each strike needs a line on which
that bound is near its least, and a few lines serve all strikes. Black's law with the same K(a) is
a control variate, which also removes the poles at 0 and 1. Prices are over the forward.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from opjax._promotion import broadcasting, mixing_complex
from opjax.black import black_price
from opjax.models.dynamics import Dynamics
from opjax.paths.series import FourierSeries, fixed_thinning
from opjax.pricing.blocks import check_waves
from opjax.pricing.cumulants import diffusion_cumulants, jump_cumulants, real_cumulants
from opjax.pricing.level import Level
from opjax.propagators.squaring import product

_MOST_CONTOURS = 10  # which reach some 30 deviations on both sides of a normal law
_LARGEST_CUMULANT = 1500.0  # no price that a double can hold needs a steeper tilt
_RUNGS, _LADDER_STEPS = 32, 16  # tilts tried on each side, and a factor's steps of time for them
_NEAREST_EDGE = 0.89  # of the way to an explosion: the period grows as 1 / (what is left)
# The log of the factor by which a strike's bound may exceed its least: at Re z = 1/2, and beyond.
_CENTRAL_LOSS, _LOSS = 5.0, 8.0
_LEAST_ERROR = 1e-6  # of a price
_CHECK_PERIOD = 1.37  # a second inversion, this much longer, shares no frequency and no image


class Sizes(NamedTuple):
    """Of an inversion.

    Attributes:
        waves, order: Those of the series.
        few: The frequencies at which a factor's equation is solved, in runs of `steps`.
        depth: Images are exp(-depth) times the least bound.
        noise: The share of the integrand's size below which a draft's price means nothing.
    """

    waves: int
    order: int
    few: int
    steps: tuple[int, ...]
    depth: float
    noise: float


def _sizes(dynamics: Dynamics, level: Level, is_single: bool) -> Sizes:
    """A few regimes leave a mixture of normal laws, whose transform ends early and abruptly."""
    scale = level.resolution * (1 if level.is_draft else 3)
    is_mixture = dynamics.today.regimes is not None and not dynamics.has_factor
    count, order = (128, 24) if is_mixture else (1024, 12)
    few, runs = (32, (8, 16)) if level.is_draft else (56, (16, 32, 48))
    depth, noise = (22.0, 1e-7) if level.is_draft else (30.0, 1e-13)
    if is_single:
        depth, noise = 20.0, 3e-6
    steps = tuple(level.resolution * n for n in runs)
    waves, few = scale * count, few + 16 * (level.resolution - 1)
    check_waves(waves, few if dynamics.has_factor else 0)
    return Sizes(waves, order, few, steps, depth, noise)


class Ladder(NamedTuple):
    """Tilts with their cumulants: the two poles, those beyond them, and last of all 1/2."""

    tilts: Float[Array, " rungs"]
    cumulants: Float[Array, " rungs"]
    is_usable: Bool[Array, " rungs"]


@broadcasting
def _ladder(dynamics: Dynamics, expiry: Array) -> Ladder:
    """Two rounds bracket the tilt on each side at which moments explode, and a third spans it."""
    even = np.linspace(0, 1, _RUNGS)
    shares = np.r_[0, np.geomspace(4e-3, 0.24, 9), np.linspace(0.28, 1, _RUNGS - 10)]

    def climb(distances: Array, is_first: Array) -> tuple[Array, tuple[Array, Array]]:
        tilts = jnp.append(jnp.stack([-distances[0], 1 + distances[1]]), 0.5)
        cumulants = real_cumulants(dynamics, tilts, expiry, _LADDER_STEPS)
        is_beyond = ~(cumulants[:-1].reshape(2, -1) < _LARGEST_CUMULANT)
        first = jnp.where(is_beyond.any(axis=1), is_beyond.argmax(axis=1), _RUNGS)[:, None]
        low, high = (
            jnp.take_along_axis(distances, jnp.clip(first + shift, 0, _RUNGS - 1), axis=1)
            for shift in (-1, 0)
        )
        return jnp.where(is_first, low + (high - low) * even, low * shares), (tilts, cumulants)

    start = jnp.asarray(np.tile(np.r_[0, np.geomspace(0.3, 1e5, _RUNGS - 1)], (2, 1)))
    tilts, cumulants = (x[-1] for x in jax.lax.scan(climb, start, np.arange(3) == 0)[1])
    is_usable = np.append(np.tile(shares <= _NEAREST_EDGE, 2), True) & (abs(tilts - 0.5) > 1.5)
    return Ladder(tilts, cumulants, is_usable.at[-1].set(True))


@broadcasting
@mixing_complex
def _inverted(
    dynamics: Dynamics,
    expiry: Array,
    logs: Array,
    tilt: Array,
    period: Array,
    variance: Array,
    sizes: Sizes,
    is_check: Array,
) -> tuple[Float[Array, " strikes"], Array]:
    """Prices less Black's, and the integrand's size, both over Black's Chernoff bound."""
    period = jnp.where(is_check, _CHECK_PERIOD, 1) * period
    series = FourierSeries(period, sizes.waves, 0.0, True, sizes.order)
    z = tilt + series.exponents
    if dynamics.has_factor:
        # The period keeps singularities `depth` / `period` away, and a variance varies slowly.
        turns, interpolation = fixed_thinning(series.turns, sizes.few, sizes.depth / (2 * np.pi))
        own = tilt - 2j * np.pi * turns / period
        halves = diffusion_cumulants(dynamics, own, expiry, sizes.steps, is_check) / (
            own * (own - 1)
        )
        halves = product(jnp.asarray(interpolation), jnp.stack([halves.real, halves.imag], axis=1))
        cumulants = jax.lax.complex(*halves.T) * z * (z - 1)
    else:
        cumulants = diffusion_cumulants(dynamics, z, expiry, sizes.steps, is_check)
    scale = variance / 2 * tilt * (tilt - 1)
    moments = jnp.exp(cumulants + jump_cumulants(dynamics, z, expiry) - scale)
    gaps = (moments - jnp.exp(variance / 2 * z * (z - 1) - scale)) / (z * (z - 1))
    # The lowest wave carries the size's gradient: the modulus of one that is 0 has none.
    heights = jax.lax.stop_gradient(abs(moments / (z * (z - 1))).sum() / abs(moments[0]))
    return series.at(gaps, logs), 2 * heights * abs(moments[0]) / period


@broadcasting
def wings(
    dynamics: Dynamics,
    expiry: Array,
    logs: Float[Array, " strikes"],
    is_call: Bool[Array, " strikes"],
    wanted: Bool[Array, " strikes"],
    level: Level,
) -> tuple[Float[Array, " strikes"], Float[Array, " strikes"]]:
    """The logs of the prices and of their errors, at those log strikes that are `wanted`.

    A price that is lost in the noise is given as that noise, which still rises with the moments.
    """
    is_single = jnp.finfo(logs.dtype).bits < 64
    sizes = _sizes(dynamics, level, is_single)
    model, life, fixed = jax.lax.stop_gradient((dynamics.model, expiry, logs))
    tilts, cumulants, is_usable = _ladder(Dynamics(model), life)
    bounds = cumulants[:, None] + (1 - tilts[:, None]) * fixed
    least = jnp.where(is_usable[:, None], bounds, jnp.inf).min(axis=0)
    is_central = np.arange(tilts.size) == tilts.size - 1
    allowed = np.where(is_central, _CENTRAL_LOSS, _LOSS)[:, None] * (0.4 if is_single else 1)
    serves = is_usable[:, None] & (bounds - least < allowed)

    def contour(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values, errors, is_open = state
        # Of the lines that serve the dearest open strike: 1/2, or else the one that serves most.
        served = serves & is_open
        losses = jnp.where(served, bounds - least, 0).max(axis=1)
        merit = served.sum(axis=1).astype(float) - losses / (2 * _LOSS)
        merit = jnp.where(is_central, jnp.inf, merit)
        dearest = jnp.argmax(jnp.where(is_open, least, -jnp.inf))
        rung = jnp.argmax(jnp.where(served[:, dearest], merit, -jnp.inf))
        tilt, is_served = tilts[rung], served[rung]
        variance = jnp.maximum(2 * cumulants[rung] / (tilt * (tilt - 1)), 1e-14)

        # The bounds of the rungs on each side say how fast the images on that side die.
        black = variance / 2 * tilts * (tilts - 1)
        excess = bounds + jnp.maximum(black - cumulants, 0)[:, None] - least
        lengths = (jnp.where(is_served, excess, 0).max(axis=1) + sizes.depth) / abs(tilts - tilt)
        sides = jnp.stack([tilts < tilt, tilts > tilt]) & ~is_central & jnp.isfinite(cumulants)
        period = jnp.where(sides, lengths, jnp.inf).min(axis=1).max()

        gaps, size = jax.vmap(
            functools.partial(_inverted, dynamics, expiry, logs, tilt, period, variance, sizes)
        )(jnp.array([False] if level.is_draft else [False, True]))
        bound = black[rung] + (1 - tilt) * logs
        control = black_price(jnp.sqrt(variance), 1.0, jnp.exp(logs), 1.0, is_call)
        deepest = 0.9 * np.log(jnp.finfo(logs.dtype).tiny)
        shares = gaps[0] + control * jnp.exp(-jnp.maximum(bound, deepest))
        noise = sizes.noise * size[0]
        is_found = is_served & (bound > deepest) & (shares > noise)
        error = 2 * abs(gaps[0] - gaps[-1]) + noise * (1 + abs(bound))
        error += jnp.where(
            is_found, _LEAST_ERROR * shares, abs(shares) + jnp.where(is_served, 0, 1)
        )
        is_better = is_served | (is_open & (bound + jnp.log(error) < errors))
        values = jnp.where(is_better, bound + jnp.log(jnp.where(is_found, shares, noise)), values)
        errors = jnp.where(is_better, jax.lax.stop_gradient(bound + jnp.log(error)), errors)
        return values, errors, is_open & ~is_served

    def turn(state: tuple, _: None) -> tuple[tuple, None]:
        return jax.lax.cond(state[2].any(), contour, lambda done: done, state), None

    start = jnp.full_like(logs, jnp.nan), jnp.full_like(logs, jnp.inf), wanted
    return jax.lax.scan(turn, start, length=_MOST_CONTOURS)[0][:2]
