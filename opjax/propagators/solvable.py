"""The Bessel, CIR and Jacobi diffusions, and the driftless ones that they transform into."""

import abc
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import betaln
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import POSITIVE, Checked, Domain, Rule, is_valid, number, part
from opjax.generators.inputs import in_domain, require
from opjax.propagators.special import (
    log_bessel_i,
    log_bessel_k,
    log_gauss,
    log_kummer,
    log_tricomi,
)

_INSIDE_UNIT = Domain("a number between 0 and 1", lower=0.0, upper=1.0, strict=True)
_NEGATIVE = Domain("a number below 0", upper=0.0, strict=True)
_JACOBI_TERMS = 400


class AbstractSolvable(Checked):
    """A diffusion with a known kernel, and known solutions of L f = rho f. Times are in years."""

    @abc.abstractmethod
    def drift(self, x: ArrayLike) -> Float[Array, "..."]:
        """The mean rate of change."""

    @abc.abstractmethod
    def vol(self, x: ArrayLike) -> Float[Array, "..."]:
        """The coefficient of dW."""

    @abc.abstractmethod
    def density(self, x0: ArrayLike, x: ArrayLike, t: ArrayLike) -> Float[Array, "..."]:
        """The transition density from x0 to x. An end that can be reached reflects."""

    @abc.abstractmethod
    def solutions(self, rho: ArrayLike, x: ArrayLike) -> tuple[Array, Array]:
        """The rising and the falling positive solution of L f = rho f, for rho > 0."""


def _spoiled_if_invalid(process: Checked, value: Array) -> Array:
    return value * jnp.where(is_valid(process), 1, jnp.nan)


def _square_root_density(
    level: Array, noise: Array, clock: Array, centre: Array, x: ArrayLike
) -> Array:
    """A non-central chi-square law: `centre` is x0 carried by the linear drift."""
    end, order, c = in_domain("x", x, POSITIVE), 2 * level / noise**2 - 1, 2 / (noise**2 * clock)
    bessel = log_bessel_i(order, 2 * c * jnp.sqrt(centre * end))
    return c * jnp.exp(order / 2 * jnp.log(end / centre) - c * (centre + end) + bessel)


class BesselProcess(AbstractSolvable):
    """dx = level dt + noise sqrt(x) dW: a squared Bessel process.

    >>> round(float(BesselProcess(level=1.0, noise=1.0).density(1.0, 1.2, t=0.5)), 6)
    0.544033
    """

    level: Array = number(POSITIVE)
    noise: Array = number(POSITIVE)

    def drift(self, x: ArrayLike) -> Array:
        return self.level + jnp.zeros_like(x)

    def vol(self, x: ArrayLike) -> Array:
        return self.noise * jnp.sqrt(x)

    def density(self, x0: ArrayLike, x: ArrayLike, t: ArrayLike) -> Array:
        start, time = in_domain("x0", x0, POSITIVE), in_domain("t", t, POSITIVE)
        return _spoiled_if_invalid(
            self, _square_root_density(self.level, self.noise, time, start, x)
        )

    def solutions(self, rho: ArrayLike, x: ArrayLike) -> tuple[Array, Array]:
        at, order = in_domain("x", x, POSITIVE), 2 * self.level / self.noise**2 - 1
        z = jnp.sqrt(8 * in_domain("rho", rho, POSITIVE) * at) / self.noise
        power = -order / 2 * jnp.log(at)
        return jnp.exp(power + log_bessel_i(order, z)), jnp.exp(power + log_bessel_k(order, z))


class CIRProcess(AbstractSolvable):
    """dx = (level + slope x) dt + noise sqrt(x) dW, with slope < 0."""

    level: Array = number(POSITIVE)
    slope: Array = number(_NEGATIVE)
    noise: Array = number(POSITIVE)

    def drift(self, x: ArrayLike) -> Array:
        return self.level + self.slope * x

    def vol(self, x: ArrayLike) -> Array:
        return self.noise * jnp.sqrt(x)

    def density(self, x0: ArrayLike, x: ArrayLike, t: ArrayLike) -> Array:
        decay = self.slope * in_domain("t", t, POSITIVE)
        clock, centre = (
            jnp.expm1(decay) / self.slope,
            in_domain("x0", x0, POSITIVE) * jnp.exp(decay),
        )
        value = _square_root_density(self.level, self.noise, clock, centre, x)
        return _spoiled_if_invalid(self, value)

    def solutions(self, rho: ArrayLike, x: ArrayLike) -> tuple[Array, Array]:
        a, b = -in_domain("rho", rho, POSITIVE) / self.slope, 2 * self.level / self.noise**2
        z = -2 * self.slope * in_domain("x", x, POSITIVE) / self.noise**2
        return _summed(log_kummer(a, b, z)), jnp.exp(log_tricomi(a, b, z))


class JacobiProcess(AbstractSolvable):
    """dx = (level + slope x) dt + noise sqrt(x (1 - x)) dW, between 0 and 1."""

    level: Array = number(POSITIVE)
    slope: Array = number(_NEGATIVE)
    noise: Array = number(POSITIVE)

    def field_rules(self) -> Iterable[Rule]:
        yield self.level + self.slope < 0, "level + slope must be below 0, to drift inward at 1"

    def _exponents(self) -> tuple[Array, Array]:
        """The stationary law is beta(p, q)."""
        return 2 * self.level / self.noise**2, -2 * (self.level + self.slope) / self.noise**2

    def drift(self, x: ArrayLike) -> Array:
        return self.level + self.slope * x

    def vol(self, x: ArrayLike) -> Array:
        return self.noise * jnp.sqrt(x * (1 - jnp.asarray(x)))

    def density(self, x0: ArrayLike, x: ArrayLike, t: ArrayLike) -> Array:
        start, end = in_domain("x0", x0, _INSIDE_UNIT), in_domain("x", x, _INSIDE_UNIT)
        clock = self.noise**2 * in_domain("t", t, POSITIVE)
        complaint = "t noise^2 must be 0.0005 or more for the series; use a lattice below that"
        valid = require(clock >= 5e-4, complaint)
        return _spoiled_if_invalid(
            self, valid * _jacobi_series(*self._exponents(), start, end, clock)
        )

    def solutions(self, rho: ArrayLike, x: ArrayLike) -> tuple[Array, Array]:
        (p, q), at = self._exponents(), in_domain("x", x, _INSIDE_UNIT)
        ab = 2 * in_domain("rho", rho, POSITIVE) / self.noise**2
        return _summed(log_gauss(p + q - 1, ab, p, at)), _summed(
            log_gauss(p + q - 1, ab, q, 1 - at)
        )


def _summed(log_series: Array) -> Array:
    complaint = "x is too near an end of its range for the hypergeometric series; move it inward"
    return jnp.exp(log_series) * require(~jnp.isnan(log_series), complaint)


@jax.jit
def _jacobi_series(p: Array, q: Array, start: Array, end: Array, clock: Array) -> Array:
    """The expansion in polynomials orthonormal under beta(p, q), by their recurrence."""
    s = p + q
    points = jnp.stack(jnp.broadcast_arrays(start, end, clock)[:2])

    def add(state: tuple, k: Array) -> tuple[tuple, None]:
        total, before, current, link = state
        total = total + jnp.exp(-k * (k + s - 1) * clock / 2) * current[0] * current[1]
        m = 2 * k + s
        centre = (1 + (p - q) * (s - 2) / (m * (m - 2))) / 2
        next_link = jnp.sqrt((k + 1) * (k + p) * (k + q) * (k + s - 1) / (m * m * (m * m - 1)))
        following = ((points - centre) * current - link * before) / next_link
        return (total, current, following, next_link), None

    deviation = jnp.sqrt(p * q / (s + 1)) / s
    state = jnp.ones_like(points[0]), jnp.ones_like(points), (points - p / s) / deviation, deviation
    total = lax.scan(add, state, jnp.arange(1.0, _JACOBI_TERMS))[0][0]
    return total * jnp.exp((p - 1) * jnp.log(end) + (q - 1) * jnp.log1p(-end) - betaln(p, q))


class Hypergeometric(Checked):
    """The driftless diffusion Y = h(x) / g(x), written in the coordinate x of its base process.

    With f1, f2 = `base.solutions(rho, x)` and c = `coefficients`, g = c1 f1 + c2 f2 and
    h = c3 f1 + c4 f2. Y may be absorbed at a finite end, or be a strict local martingale.
    """

    base: AbstractSolvable = part(AbstractSolvable)
    rho: Array = number(POSITIVE)
    coefficients: Array = number(ndim=1)

    def field_rules(self) -> Iterable[Rule]:
        yield self.coefficients.shape == (4,), "coefficients must be four numbers"
        c1, c2, c3, c4 = self.coefficients
        yield (c1 >= 0) & (c2 >= 0), "the first two coefficients must be 0 or more, to keep g > 0"
        yield c1 * c4 != c2 * c3, "coefficients must have c1 c4 != c2 c3, or Y is constant"

    def _pair(self, x: ArrayLike) -> tuple[Array, Array]:
        (f1, f2), c = self.base.solutions(self.rho, x), _spoiled_if_invalid(self, self.coefficients)
        return c[0] * f1 + c[1] * f2, c[2] * f1 + c[3] * f2

    def _slope(self, x: ArrayLike) -> Array:
        at = jnp.asarray(x, float)
        return abs(jax.jvp(self.value, (at,), (jnp.ones_like(at),))[1])

    def value(self, x: ArrayLike) -> Float[Array, "..."]:
        """Y(x)."""
        g, h = self._pair(x)
        return h / g

    def vol(self, x: ArrayLike) -> Float[Array, "..."]:
        """The coefficient of dW in dY, at Y(x)."""
        return self.base.vol(x) * self._slope(x)

    def density(self, x0: ArrayLike, x: ArrayLike, t: ArrayLike) -> Float[Array, "..."]:
        """The density of Y, from Y(x0) to Y(x): exp(-rho t) u(x0, x, t) g(x) / (g(x0) |Y'(x)|)."""
        tilt = jnp.exp(-self.rho * t) * self._pair(x)[0] / self._pair(x0)[0]
        return tilt * self.base.density(x0, x, t) / self._slope(x)
