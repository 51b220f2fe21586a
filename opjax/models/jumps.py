"""The jump part of a `Composite`: Levy measures on log spot."""

import abc
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Complex, Float

from opjax._fields import (
    FRACTION,
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    Checked,
    Domain,
    Rule,
    as_pytree,
    number,
)
from opjax._promotion import broadcasting, mixing_complex
from opjax.generators.levy import jump_diffusion

ABOVE_ONE = Domain("a number above 1, or spot has no mean", lower=1.0, strict=True)
ACTIVITY = Domain("a number below 2", upper=2.0, strict=True)

Atoms = tuple[Float[Array, " atoms"], Float[Array, " atoms"]]


class AbstractJumps(Checked):
    """Jumps in log spot that do not depend on the state, compensated to keep spot's drift."""

    @abc.abstractmethod
    def atoms(self, count: int) -> Atoms:
        """A quadrature of the Levy measure, finer with `count`: jump sizes and rates per year."""

    @abc.abstractmethod
    def cumulant(self, z: Complex[Array, " z"]) -> Complex[Array, " z"]:
        """log E exp(z X) for one year's jumps X, up to a multiple of z, for 0 <= Re z <= 1."""

    def decays(self) -> tuple[ArrayLike, ArrayLike] | None:
        """The rates at which the measure's lower and upper tail decay exponentially, if known.

        `cumulant` must then hold for -lower < Re z < upper, and `surface` prices far wings by it.
        """
        return None

    @mixing_complex
    def exponent(self, z: Complex[Array, " z"]) -> Complex[Array, " z"]:
        """The cumulant of the compensated jumps: the generator's symbol on exp(z log S)."""
        values = self.cumulant(jnp.append(z, 1))
        return values[:-1] - z * values[-1]

    def matrix(self, nodes: Float[Array, " n"], count: int) -> Float[Array, "n n"]:
        """The compensated jumps' generator on the `nodes` of spot, whose ends do not jump."""
        sizes, rates = self.atoms(count)
        return jump_diffusion(
            nodes, 0.0, 0.0, nodes[:, None] * jnp.expm1(sizes)[None], rates
        ).matrix


def density_atoms(density: Callable[[Array], Array], down: Array, up: Array, count: int) -> Atoms:
    """Atoms even in log size for a density whose tails fall by e over `down` and `up`."""
    logs = np.linspace(np.log(2e-5), np.log(25.0), count)
    scales = jax.lax.stop_gradient(jnp.stack([-down, up]))
    sizes = scales[:, None] * np.exp(logs)[None]
    rates = density(sizes) * jnp.abs(sizes) * (logs[1] - logs[0])
    # Below the smallest atom the density is a power, so its variance is a geometric series.
    variances = rates[:, :2] * np.exp(2 * logs[None, :2])
    ratio = variances[:, 0] / jnp.where(variances[:, 1] > 0, variances[:, 1], 1)
    return sizes.ravel(), rates.at[:, 0].divide(1 - ratio).ravel()


def _upward_scale(decay: Array) -> Array:
    """How far up jumps matter to spot, whose growth offsets one unit of the density's `decay`."""
    return jnp.minimum(1 / (decay - 1), 2.0)


class NormalJumps(AbstractJumps):
    """`rate` jumps a year, whose logs are normal with `mean` and `std`."""

    rate: Float[Array, ""] = number(NON_NEGATIVE)
    mean: Float[Array, ""] = number(REAL)
    std: Float[Array, ""] = number(NON_NEGATIVE)

    def atoms(self, count: int) -> Atoms:
        scores = np.linspace(-6.5, 6.5, count)
        weights = np.exp(-(scores**2) / 2)
        return self.mean + self.std * scores, self.rate * (weights / weights.sum())

    def cumulant(self, z: Complex[Array, " z"]) -> Complex[Array, " z"]:
        return self.rate * (jnp.exp(z * self.mean + (z * self.std) ** 2 / 2) - 1)

    def decays(self) -> tuple[ArrayLike, ArrayLike]:
        return jnp.inf, jnp.inf


class ExponentialJumps(AbstractJumps):
    """`rate` jumps a year, up with chance `p_up`, with exponential logs of mean size 1 / eta."""

    rate: Float[Array, ""] = number(NON_NEGATIVE)
    p_up: Float[Array, ""] = number(FRACTION)
    eta_up: Float[Array, ""] = number(ABOVE_ONE)
    eta_down: Float[Array, ""] = number(POSITIVE)

    def atoms(self, count: int) -> Atoms:
        def density(y: Array) -> Array:
            eta = jnp.where(y > 0, self.eta_up, self.eta_down)
            return jnp.where(y > 0, self.p_up, 1 - self.p_up) * eta * jnp.exp(-eta * jnp.abs(y))

        sizes, chances = density_atoms(
            density, 1 / self.eta_down, _upward_scale(self.eta_up), count
        )
        return sizes, self.rate * chances

    def cumulant(self, z: Complex[Array, " z"]) -> Complex[Array, " z"]:
        up, down = self.p_up / (self.eta_up - z), (1 - self.p_up) / (self.eta_down + z)
        return self.rate * z * (up - down)

    def decays(self) -> tuple[ArrayLike, ArrayLike]:
        return self.eta_down, self.eta_up


class TemperedStableJumps(AbstractJumps):
    """The Levy density `C` exp(-`M` y) / y^(1 + `Y`) upward, and the same with `G` downward."""

    C: Float[Array, ""] = number(NON_NEGATIVE)
    G: Float[Array, ""] = number(POSITIVE)
    M: Float[Array, ""] = number(ABOVE_ONE)
    Y: Float[Array, ""] = number(ACTIVITY)

    def atoms(self, count: int) -> Atoms:
        def density(y: Array) -> Array:
            decay = jnp.where(y > 0, self.M, self.G)
            return jnp.exp(-decay * jnp.abs(y) - (1 + self.Y) * jnp.log(jnp.abs(y)))

        sizes, rates = density_atoms(density, 1 / self.G, _upward_scale(self.M), count)
        return sizes, self.C * rates

    def cumulant(self, z: Complex[Array, " z"]) -> Complex[Array, " z"]:
        # ((1 + x)^Y - 1 - Y x) / (Y (Y - 1)), in forms that stay finite at Y = 0 and Y = 1.
        x = jnp.stack([-z / self.M, z / self.G])
        log, is_low = jnp.log1p(x), self.Y < 0.5
        growth = log * _expm1_ratio(jnp.where(is_low, self.Y, self.Y - 1) * log)
        sides = (jnp.where(is_low, 1, 1 + x) * growth - x) / jnp.where(is_low, self.Y - 1, self.Y)
        scale = self.C * jnp.exp(gammaln(2 - self.Y))
        return scale * (self.M**self.Y * sides[0] + self.G**self.Y * sides[1])

    def decays(self) -> tuple[ArrayLike, ArrayLike]:
        return self.G, self.M


def _expm1_ratio(x: Array) -> Array:
    is_small = jnp.abs(x) < 1e-4
    safe = jnp.where(is_small, 1, x)
    return jnp.where(is_small, 1 + x / 2 + x**2 / 6, jnp.expm1(safe) / safe)


class InverseGaussianJumps(AbstractJumps):
    """Normal inverse Gaussian jumps with tail `alpha`, skew `beta` and scale `delta`."""

    alpha: Float[Array, ""] = number(POSITIVE)
    beta: Float[Array, ""] = number(REAL)
    delta: Float[Array, ""] = number(NON_NEGATIVE)

    def field_rules(self) -> Iterator[Rule]:
        return inverse_gaussian_rules(self.alpha, self.beta)

    def atoms(self, count: int) -> Atoms:
        angles = np.arange(0, 17, 0.25)
        weights = np.cosh(angles) * np.where(angles > 0, 0.25, 0.125)

        @broadcasting
        def density(y: Array) -> Array:
            # K1(x) is the integral of exp(-x cosh t) cosh t, on which the trapezoid rule is exact.
            decay = self.alpha * jnp.abs(y)[..., None] * np.cosh(angles)
            tilted = jnp.sum(jnp.exp(self.beta * y[..., None] - decay) * weights, axis=-1)
            return self.alpha * tilted / (np.pi * jnp.abs(y))

        down, up = 1 / (self.alpha + self.beta), _upward_scale(self.alpha - self.beta)
        sizes, rates = density_atoms(density, down, up, count)
        return sizes, self.delta * rates

    def cumulant(self, z: Complex[Array, " z"]) -> Complex[Array, " z"]:
        at_zero = jnp.sqrt(self.alpha**2 - self.beta**2)
        return self.delta * (at_zero - jnp.sqrt(self.alpha**2 - (self.beta + z) ** 2))

    def decays(self) -> tuple[ArrayLike, ArrayLike]:
        return self.alpha + self.beta, self.alpha - self.beta


def inverse_gaussian_rules(alpha: Array, beta: Array) -> Iterator[Rule]:
    yield (
        (beta > -alpha) & (beta + 1 < alpha),
        "`beta` must lie between -alpha and alpha - 1, or spot has no mean; raise `alpha`",
    )


class LevyJumps(AbstractJumps):
    """Jumps from your own Levy `density` of log sizes, which maps an array to rates per year.

    `scale` is the log size over which the slower tail falls by a factor e; jumps beyond 25 times
    it are left out. The density may blow up at 0 like any power above -3.
    """

    density: Callable[[Array], Array] = eqx.field(converter=as_pytree)
    scale: Float[Array, ""] = number(POSITIVE)

    def atoms(self, count: int) -> Atoms:
        sizes, rates = density_atoms(self.density, self.scale, self.scale, count)
        return sizes, jnp.where(rates >= 0, rates, jnp.nan)

    def cumulant(self, z: Complex[Array, " z"]) -> Complex[Array, " z"]:
        sizes, rates = self.atoms(512)
        x = z[:, None] * sizes[None]
        return jnp.sum(rates[None] * x * (_expm1_ratio(x) - 1), axis=1)
