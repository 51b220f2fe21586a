"""Exact transition densities of driftless diffusions on z > 0, from z0 to z in t years."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import NON_NEGATIVE, POSITIVE
from opjax.generators.inputs import in_domain, require
from opjax.propagators.special import log_bessel_i


def _positive(**arguments: ArrayLike) -> list[Array]:
    return [in_domain(name, value, POSITIVE) for name, value in arguments.items()]


def lognormal_density(
    z0: ArrayLike, z: ArrayLike, t: ArrayLike, vol: ArrayLike
) -> Float[Array, "..."]:
    """The density of dz = vol z dW.

    >>> round(float(lognormal_density(1.0, 1.2, t=1.0, vol=0.5)), 6)
    0.550457
    """
    start, end, time, scale = _positive(z0=z0, z=z, t=t, vol=vol)
    variance = scale**2 * time
    distance = jnp.log(end / start) + variance / 2
    return jnp.exp(-(distance**2) / (2 * variance)) / (end * jnp.sqrt(2 * jnp.pi * variance))


def quadratic_density(
    z0: ArrayLike, z: ArrayLike, t: ArrayLike, vol: ArrayLike, gap: ArrayLike = 0.0
) -> Float[Array, "..."]:
    """The density of dz = vol z (z + gap) dW, whose roots are `gap` apart. Its mean is below z0."""
    start, end, time, scale = _positive(z0=z0, z=z, t=t, vol=vol)
    apart, variance = in_domain("gap", gap, NON_NEGATIVE), scale**2 * time

    def distance_to_infinity(level: Array) -> Array:
        ratio = apart / level
        small = ratio < 1e-6
        safe = jnp.where(small, 1, ratio)
        return jnp.where(small, 1 - ratio / 2 + ratio**2 / 3, jnp.log1p(safe) / safe) / level

    a, b = distance_to_infinity(start), distance_to_infinity(end)
    images = jnp.exp(-((a - b) ** 2) / (2 * variance)) * -jnp.expm1(-2 * a * b / variance)
    weight = jnp.sqrt(start * (start + apart)) * (end * (end + apart)) ** -1.5
    return weight * images * jnp.exp(-variance * apart**2 / 8) / jnp.sqrt(2 * jnp.pi * variance)


def cev_density(
    z0: ArrayLike,
    z: ArrayLike,
    t: ArrayLike,
    vol: ArrayLike,
    beta: ArrayLike,
    *,
    reflecting: bool = False,
) -> Float[Array, "..."]:
    """The density of dz = vol z^beta dW, for beta other than 1.

    For beta < 1 zero absorbs, and the density's mass is below 1. `reflecting` needs beta < 1/2.
    For beta > 1 the mass is 1 but the mean is below z0.
    """
    start, end, time, scale = _positive(z0=z0, z=z, t=t, vol=vol)
    theta = in_domain("beta", beta) - 1
    valid = require(theta != 0, "beta must not be 1; use lognormal_density for that")
    if reflecting:
        valid = valid * require(theta < -0.5, "beta must be below 1/2 for zero to reflect")
    spread = (scale * theta) ** 2 * time
    a, b = start**-theta, end**-theta
    bessel = log_bessel_i((-0.5 if reflecting else 0.5) / abs(theta), a * b / spread)
    weight = abs(theta) / spread * jnp.sqrt(start) * end ** (-1.5 - 2 * theta)
    return valid * weight * jnp.exp(bessel - (a**2 + b**2) / (2 * spread))
