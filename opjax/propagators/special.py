"""Special functions of the solvable diffusions, differentiable in every argument."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, ArrayLike, Float

from opjax._promotion import broadcasting

SERIES_TERMS = 8192
_BESSEL_TERMS = 96
_INTEGRAL_POINTS = 640


def _with_last_axis(*values: ArrayLike) -> list[Array]:
    return [jnp.asarray(value, float)[..., None] for value in values]


@jax.jit
@broadcasting
def log_bessel_i(order: ArrayLike, z: ArrayLike) -> Float[Array, "..."]:
    """log I_order(z), for order > -1 and z > 0.

    The power series' terms form a bell. A wide one is summed on every few terms, as the trapezoid
    rule is exact to round-off on a bell, so the cost does not grow with z.
    """
    nu, x = _with_last_axis(order, z)
    peak = (jnp.hypot(nu, x) - nu) / 2
    width = (1 / (peak + 1) + 1 / (peak + nu + 1)) ** -0.5
    stride = lax.stop_gradient(jnp.maximum(jnp.floor(width / 1.5), 1))
    first = lax.stop_gradient(jnp.maximum(jnp.floor(peak) - stride * _BESSEL_TERMS / 2, 0))
    k = first + stride * jnp.arange(float(_BESSEL_TERMS))
    terms = (2 * k + nu) * jnp.log(x / 2) - gammaln(k + 1) - gammaln(k + nu + 1)
    return logsumexp(terms + jnp.log(stride), -1)


@jax.jit
@broadcasting
def log_tricomi(a: ArrayLike, b: ArrayLike, z: ArrayLike) -> Float[Array, "..."]:
    """log U(a, b, z), for a > 0 and z > 0, by a double exponential rule on Laplace's integral."""
    p, q, x = _with_last_axis(a, b, z)
    unit = lax.stop_gradient(jnp.minimum(x / (1 + abs(q - p)), 1))
    low = lax.stop_gradient(-jnp.log(40 / jnp.minimum(p, 1)))
    high = lax.stop_gradient(jnp.log((60 + 3 * (p + abs(q))) / unit))
    step = (high - low) / _INTEGRAL_POINTS
    u = low + step * jnp.arange(float(_INTEGRAL_POINTS))
    log_s = jnp.log(unit) + u - jnp.exp(-u)
    terms = p * log_s - jnp.exp(log_s) + (q - p - 1) * jnp.log1p(jnp.exp(log_s) / x)
    return logsumexp(terms + jnp.log(step * (1 + jnp.exp(-u))) - p * jnp.log(x) - gammaln(p), -1)


@broadcasting
def log_bessel_k(order: ArrayLike, z: ArrayLike) -> Float[Array, "..."]:
    """log K_order(z), for z > 0."""
    nu, x = jnp.abs(order), jnp.asarray(z)
    return jnp.log(jnp.pi) / 2 + nu * jnp.log(2 * x) - x + log_tricomi(nu + 0.5, 2 * nu + 1, 2 * x)


def _log_series(coefficient_ratios: Array, z: Array) -> Array:
    """The log of a power series with positive terms and constant 1; NaN if it is cut too soon."""
    coefficients = jnp.cumsum(jnp.log(coefficient_ratios), -1)
    terms = coefficients + jnp.arange(1.0, SERIES_TERMS + 1) * jnp.log(z)
    total = jnp.logaddexp(0, logsumexp(terms, -1))
    return total * jnp.where(terms[..., -1] < total - 30, 1, jnp.nan)


@jax.jit
@broadcasting
def log_kummer(a: ArrayLike, b: ArrayLike, z: ArrayLike) -> Float[Array, "..."]:
    """log M(a, b, z), for positive arguments and z up to about 7,000."""
    (p, q, x), k = _with_last_axis(a, b, z), jnp.arange(float(SERIES_TERMS))
    return _log_series((p + k) / ((q + k) * (k + 1)), x)


@jax.jit
@broadcasting
def log_gauss(a_plus_b: ArrayLike, ab: ArrayLike, c: ArrayLike, z: ArrayLike) -> Array:
    """log 2F1(a, b; c; z), for z up to about 0.995. a and b may be complex conjugates."""
    (s, p, q, x), k = _with_last_axis(a_plus_b, ab, c, z), jnp.arange(float(SERIES_TERMS))
    return _log_series((k * (k + s) + p) / ((q + k) * (k + 1)), x)
