"""Models whose log spot has independent increments."""

from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import FRACTION, NON_NEGATIVE, POSITIVE, REAL, Rule, number
from opjax.models.base import AbstractSpotModel, Composite
from opjax.models.jumps import (
    ABOVE_ONE,
    ACTIVITY,
    ExponentialJumps,
    InverseGaussianJumps,
    NormalJumps,
    TemperedStableJumps,
    inverse_gaussian_rules,
)
from opjax.models.volatility import BlackScholes


class Merton(AbstractSpotModel):
    """Volatility `vol`, and `jump_rate` jumps a year with normal logs."""

    vol: Float[Array, ""] = number(NON_NEGATIVE)
    jump_rate: Float[Array, ""] = number(NON_NEGATIVE)
    jump_mean: Float[Array, ""] = number(REAL)
    jump_std: Float[Array, ""] = number(NON_NEGATIVE)

    def parts(self, time: ArrayLike) -> Composite:
        jumps = NormalJumps(self.jump_rate, self.jump_mean, self.jump_std)
        return Composite(BlackScholes(self.vol), jumps=jumps)


class Kou(AbstractSpotModel):
    """Volatility `vol`, and `jump_rate` jumps a year with exponential logs of mean size 1 / eta."""

    vol: Float[Array, ""] = number(NON_NEGATIVE)
    jump_rate: Float[Array, ""] = number(NON_NEGATIVE)
    p_up: Float[Array, ""] = number(FRACTION)
    eta_up: Float[Array, ""] = number(ABOVE_ONE)
    eta_down: Float[Array, ""] = number(POSITIVE)

    def parts(self, time: ArrayLike) -> Composite:
        jumps = ExponentialJumps(self.jump_rate, self.p_up, self.eta_up, self.eta_down)
        return Composite(BlackScholes(self.vol), jumps=jumps)


class VarianceGamma(AbstractSpotModel):
    """Brownian motion of drift `theta` and vol `sigma` on a gamma clock of variance `nu` a year."""

    sigma: Float[Array, ""] = number(POSITIVE)
    nu: Float[Array, ""] = number(POSITIVE)
    theta: Float[Array, ""] = number(REAL)

    def field_rules(self) -> Iterator[Rule]:
        yield (
            self.nu * (self.theta + self.sigma**2 / 2) < 1,
            "nu (theta + sigma^2 / 2) must be below 1, or spot has no mean; lower `nu` or `theta`",
        )

    def parts(self, time: ArrayLike) -> Composite:
        skew = self.theta * self.nu / 2
        size = jnp.sqrt(skew**2 + self.sigma**2 * self.nu / 2)
        down, up = 1 / (size - skew), 1 / (size + skew)
        return Composite(jumps=TemperedStableJumps(1 / self.nu, down, up, jnp.zeros(())))


class CGMY(AbstractSpotModel):
    """Pure jumps of density `C` exp(-`M` y) / y^(1 + `Y`) upward, and with `G` downward."""

    C: Float[Array, ""] = number(POSITIVE)
    G: Float[Array, ""] = number(POSITIVE)
    M: Float[Array, ""] = number(ABOVE_ONE)
    Y: Float[Array, ""] = number(ACTIVITY)

    def parts(self, time: ArrayLike) -> Composite:
        return Composite(jumps=TemperedStableJumps(self.C, self.G, self.M, self.Y))


class NIG(AbstractSpotModel):
    """Pure normal inverse Gaussian jumps, with tail `alpha`, skew `beta` and scale `delta`."""

    alpha: Float[Array, ""] = number(POSITIVE)
    beta: Float[Array, ""] = number(REAL)
    delta: Float[Array, ""] = number(POSITIVE)

    def field_rules(self) -> Iterator[Rule]:
        return inverse_gaussian_rules(self.alpha, self.beta)

    def parts(self, time: ArrayLike) -> Composite:
        return Composite(jumps=InverseGaussianJumps(self.alpha, self.beta, self.delta))
