"""A law given by its shortfall P(k) = E max(k - J, 0), which is smooth enough to invert well.

The sum over n of (-q)^n P(k + n L) is a Fourier series in k, with coefficients E exp(-s J) / s^2
at s = (-log q + 2 pi i (j + 1/2)) / L. Its terms with n < 0 vanish below the law's range, and
those with n > 0 are linear in k above it. Where J has a floor, q < 1 damps a long upper tail.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from opjax._promotion import as_complex, broadcasting, mixing_complex
from opjax.paths.fits import LognormalFit, PearsonFit
from opjax.paths.series import FourierSeries

_COMPLEX_STEP = 1e-9


@dataclasses.dataclass(frozen=True)
class ShortfallLaw:
    """The law of J under a measure of total `mass`, such as one that discounts.

    Attributes:
        total: The integral of J.
        put: The integral of max(k - J, 0), for an array of k.
        lower, upper: The range within which `put` is resolved.
        cells: How many straight pieces stand for a curved function.
        growth: The integral of exp(J), if it was asked for.
    """

    mass: Array
    total: Array
    put: Callable[[ArrayLike], Array]
    lower: Array
    upper: Array
    cells: int
    growth: Array | None = None

    def call(self, strike: ArrayLike) -> Array:
        return self.put(strike) + self.total - strike * self.mass

    def affine(self, offset: Array, scale: Array | float) -> "ShortfallLaw":
        """The law of `offset` + `scale` J, for a `scale` above 0."""
        return ShortfallLaw(
            self.mass,
            offset * self.mass + scale * self.total,
            lambda strike: scale * self.put(jnp.subtract(strike, offset) / scale),
            offset + scale * self.lower,
            offset + scale * self.upper,
            self.cells,
        )

    def _start(self) -> Array:
        """Where the mass begins. Below it a function may have a pole, or no value at all."""
        span = self.upper - self.lower
        probes = self.lower + span * np.arange(64, dtype=span.dtype) / 64
        noise = max(1e-9, float(jnp.finfo(span.dtype).eps)) * span * self.mass
        is_empty = self.put(probes) <= noise
        return jax.lax.stop_gradient(jnp.max(jnp.where(is_empty, probes, self.lower)))

    def expect(self, function: Callable[[Array], Array], cap: ArrayLike | None = None) -> Array:
        """The integral of `function`(min(J, `cap`)). It is continued linearly beyond the range."""
        lower = self._start()
        least = lower + (self.upper - lower) / 16
        top = self.upper if cap is None else jnp.clip(cap, least, self.upper)
        # Points crowd toward the lower end, where a root's slope is steep.
        points = lower + (top - lower) * np.linspace(0, 1, self.cells + 1) ** 1.5
        values = function(points if cap is None else jnp.minimum(points, cap))
        slopes, puts = jnp.diff(values) / jnp.diff(points), self.put(points)
        inside = values[-1] * self.mass - jnp.sum(slopes * jnp.diff(puts)) - slopes[0] * puts[0]
        if cap is not None:
            return inside
        return inside + slopes[-1] * (puts[-1] + self.total - top * self.mass)


class Window(NamedTuple):
    """Where a shortfall is resolved, and the period L and damping -log q of its series."""

    lower: Array
    upper: Array
    period: Array
    damping: Array

    def series(self, count: int) -> FourierSeries:
        return FourierSeries(self.period, count, -self.damping / self.period, True, order=10)

    @mixing_complex
    def exponents(self, count: int) -> Complex[Array, " count+1"]:
        """Where E exp(s J) is needed. The last is a complex step, which gives mass and mean."""
        return jnp.append(self.series(count).exponents, 1j * _COMPLEX_STEP / self.period)


def window_for(
    mean: Array,
    deviation: Array,
    reach: float,
    kinks: Array | None,
    least: ArrayLike | None,
    most: ArrayLike | None,
) -> Window:
    """A window that holds `kinks`, or with none `reach` deviations each way. It has no gradient."""
    low, high = mean - reach * deviation, mean + reach * deviation
    if kinks is None and least is not None:
        high += reach * deviation  # only the upper tail is left to be long
    lower, upper = low, high
    if kinks is not None:
        lower, upper = jnp.minimum(low, kinks.min()), jnp.maximum(high, kinks.max())
    lower = lower if least is None else jnp.maximum(lower, least)
    upper = upper if most is None else jnp.minimum(upper, most)
    upper = jnp.maximum(upper, lower + deviation)
    margin = jnp.maximum(0.15 * (upper - lower), 0.6 * ((upper - lower) - (high - low)))
    plain = Window(lower, upper, upper - lower + margin, jnp.zeros(()))
    if least is None:
        return jax.lax.stop_gradient(plain)
    top = upper if kinks is None else jnp.clip(kinks.max(), mean + deviation, upper)
    top = jnp.maximum(top, least + deviation)
    # Damping harder cuts the upper tail's share, but magnifies round-off.
    damping = min(reach + 3, -0.45 * float(np.log(jnp.finfo(mean.dtype).eps)))
    damped = Window(jnp.asarray(least), top, 1.3 * (top - least), jnp.asarray(damping))
    is_damped = (damped.period < 1.6 * plain.period) & (most is None)
    chosen = jax.tree.map(lambda a, b: jnp.where(is_damped, a, b), damped, plain)
    return jax.lax.stop_gradient(chosen)


def inverted(
    transform: Complex[Array, " count+1"],
    window: Window,
    origin: ArrayLike,
    cells: int,
    atoms: tuple[Float[Array, " atoms"], Float[Array, " atoms"]] | None = None,
) -> ShortfallLaw:
    """The law with E exp(s (J - `origin`)) = `transform` at the window's exponents.

    `atoms` are the places and masses of known point masses, which are kept out of the series.
    """
    count = transform.size - 1
    exponents = window.exponents(count)

    def mass_and_total(values: Array) -> tuple[Array, Array]:
        return values[-1].real, values[-1].imag / exponents[-1].imag + origin * values[-1].real

    places, masses = (jnp.zeros(0), jnp.zeros(0)) if atoms is None else atoms
    waves = jnp.exp(exponents[:, None] * as_complex(places - origin)[None])
    rest = transform - jnp.sum(as_complex(masses)[None] * waves, axis=1)
    (mass, total), (rest_mass, rest_total) = mass_and_total(transform), mass_and_total(rest)
    q = jnp.exp(-window.damping)

    @broadcasting
    def put(strike: ArrayLike) -> Array:
        strike = jnp.asarray(strike)
        k = jnp.where(strike < window.lower, window.lower, jnp.minimum(strike, window.upper))
        series = window.series(count).at(rest[:-1] / exponents[:-1] ** 2, k - origin)
        linear = k * rest_mass - rest_total + window.period * rest_mass / (1 + q)
        gaps = k[..., None] - places
        inside = series + q / (1 + q) * linear + jnp.sum(masses * jnp.maximum(gaps, 0), axis=-1)
        above = jnp.where(strike >= window.upper, inside + (strike - k) * mass, inside)
        return jnp.where(strike <= window.lower, 0, above)

    return ShortfallLaw(mass, total, put, window.lower, window.upper, cells)


@jax.custom_jvp
def _pearson_capped(m1: Array, m2: Array, m3: Array, cap: Array) -> Array:
    return PearsonFit(m1, m2, m3).capped_mean(cap)


@_pearson_capped.defjvp
def _pearson_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Of first order only: JAX has no second derivative of the gamma law to its shape."""
    held = jax.lax.stop_gradient(primals)
    return _pearson_capped(*primals), jax.jvp(_pearson_capped.fun, held, tangents)[1]


def fitted(moments: Float[Array, " 4"], cells: int, is_check: ArrayLike) -> ShortfallLaw:
    """The lognormal law with the first of these raw moments; as a check, Pearson's with all."""
    mass, mean = moments[0], jnp.maximum(moments[1] / moments[0], 0)
    second = jnp.maximum(moments[2] / mass, mean**2)

    def put(strike: ArrayLike) -> Array:
        k = jnp.maximum(strike, jnp.finfo(mean.dtype).eps ** 2)
        main = LognormalFit(mean, second).capped_mean(k)
        check = _pearson_capped(mean, second, moments[3] / mass, k)
        return mass * (k - jnp.where(is_check, check, main))

    center, spread = jax.lax.stop_gradient((mean, jnp.sqrt(second - mean**2) + 1e-3 * mean + 1e-9))
    lower = jnp.maximum(center - 8 * spread, 0)
    return ShortfallLaw(mass, moments[1], put, lower, center + 20 * spread, cells)


def root_rule(typical: Array) -> tuple[Float[Array, " s"], Float[Array, " s"]]:
    """Rates s and weights w with sqrt(x) = sum of w (1 - exp(-s x)), for x of the `typical` size.

    A root is too steep at 0 for a window to resolve, but is a mix of Laplace transforms. This is
    the trapezoid rule in log s, with each tail summed into the end's weight.
    """
    step = 0.6
    logs = np.arange(0.4 * np.log(jnp.finfo(typical.dtype).eps), 16, step)
    weights = step * np.exp(-logs / 2) / (2 * np.sqrt(np.pi))
    weights[[0, -1]] /= -np.expm1(-step / 2)
    return jnp.asarray(np.exp(logs)) / typical, jnp.sqrt(typical) * weights
