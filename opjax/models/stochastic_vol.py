"""Models whose volatility is a second factor."""

from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import (
    CORRELATION,
    FRACTION,
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    Rule,
    count,
    number,
    part,
)
from opjax.models.base import AbstractDiffusion, AbstractSpotModel, Composite, GammaClock
from opjax.models.jumps import ABOVE_ONE, ExponentialJumps, NormalJumps
from opjax.models.regimes import LognormalVol, Regimes, SquareRootVariance, regime_rules
from opjax.models.volatility import CEV, power


class _AbstractHeston(AbstractSpotModel):
    v0: Float[Array, ""] = number(NON_NEGATIVE)
    kappa: Float[Array, ""] = number(NON_NEGATIVE)
    theta: Float[Array, ""] = number(NON_NEGATIVE)
    vol_of_vol: Float[Array, ""] = number(NON_NEGATIVE)
    rho: Float[Array, ""] = number(CORRELATION)

    def _variance(self) -> SquareRootVariance:
        return SquareRootVariance(self.v0, self.kappa, self.theta, self.vol_of_vol, self.rho)


class Heston(_AbstractHeston):
    """Variance dv = `kappa` (`theta` - v) dt + `vol_of_vol` sqrt(v) dZ from `v0`, per year.

    Z has correlation `rho` with spot's noise. The Feller condition is not needed.
    """

    def parts(self, time: ArrayLike) -> Composite:
        return Composite(regimes=self._variance())


class Bates(_AbstractHeston):
    """`Heston` with the jumps of `Merton`."""

    jump_rate: Float[Array, ""] = number(NON_NEGATIVE)
    jump_mean: Float[Array, ""] = number(REAL)
    jump_std: Float[Array, ""] = number(NON_NEGATIVE)

    def parts(self, time: ArrayLike) -> Composite:
        jumps = NormalJumps(self.jump_rate, self.jump_mean, self.jump_std)
        return Composite(regimes=self._variance(), jumps=jumps)


class HestonKou(_AbstractHeston):
    """`Heston` with the jumps of `Kou`."""

    jump_rate: Float[Array, ""] = number(NON_NEGATIVE)
    p_up: Float[Array, ""] = number(FRACTION)
    eta_up: Float[Array, ""] = number(ABOVE_ONE)
    eta_down: Float[Array, ""] = number(POSITIVE)

    def parts(self, time: ArrayLike) -> Composite:
        jumps = ExponentialJumps(self.jump_rate, self.p_up, self.eta_up, self.eta_down)
        return Composite(regimes=self._variance(), jumps=jumps)


class StochasticLocalVol(_AbstractHeston):
    """`Heston`, with its volatility multiplied by that of `leverage`, such as a `LocalVol`."""

    leverage: AbstractDiffusion = part(AbstractDiffusion)

    def parts(self, time: ArrayLike) -> Composite:
        return Composite(self.leverage, self._variance())

    def breaks(self) -> Float[Array, " breaks"]:
        return self.leverage.breaks()


class SABR(AbstractSpotModel):
    """Diffusion term a S^`beta`, absorbed at 0, with da = `vol_of_vol` a dZ from `alpha`.

    Z has correlation `rho` with spot's noise. To model a forward, give the market a
    `dividend_yield` equal to its `rate`.
    """

    alpha: Float[Array, ""] = number(POSITIVE)
    beta: Float[Array, ""] = number(FRACTION)
    vol_of_vol: Float[Array, ""] = number(NON_NEGATIVE)
    rho: Float[Array, ""] = number(CORRELATION)

    def parts(self, time: ArrayLike) -> Composite:
        vol = LognormalVol(self.alpha, self.vol_of_vol, self.rho)
        return Composite(CEV(jnp.ones(()), self.beta), vol)


class RegimeSwitching(AbstractSpotModel):
    """One of `vols` in each regime; regimes switch at the rates (per year) of `generator`."""

    vols: Float[Array, " m"] = number(NON_NEGATIVE, ndim=1)
    generator: Float[Array, "m m"] = number(REAL, ndim=2)
    start_regime: int = count(0, default=0)

    def field_rules(self) -> Iterator[Rule]:
        return regime_rules(self.vols.size, self.generator, self.start_regime)

    def parts(self, time: ArrayLike) -> Composite:
        return Composite(regimes=Regimes(self.vols, self.generator, self.start_regime))


class _PowerInEachRegime(AbstractDiffusion):
    betas: Float[Array, " m"]
    reference: Float[Array, ""]

    def local_vol(self, spot: Float[Array, " n"], time: ArrayLike) -> Float[Array, "m n"]:
        return power(spot / self.reference, self.betas[:, None] - 1)


class GammaRegimes(AbstractSpotModel):
    """Albanese's equity model: regimes, each with a local vol and asymmetric gamma jumps.

    In regime k the volatility `vols[k]` (S / `reference`)^(`betas[k]` - 1) runs on a `GammaClock`
    with `nu_up[k]` and `nu_down[k]`. Regimes switch at the rates (per year) of `generator`.
    """

    vols: Float[Array, " m"] = number(POSITIVE, ndim=1)
    betas: Float[Array, " m"] = number(REAL, ndim=1)
    nu_up: Float[Array, " m"] = number(NON_NEGATIVE, ndim=1)
    nu_down: Float[Array, " m"] = number(NON_NEGATIVE, ndim=1)
    generator: Float[Array, "m m"] = number(REAL, ndim=2)
    reference: Float[Array, ""] = number(POSITIVE)
    start_regime: int = count(0, default=0)

    def field_rules(self) -> Iterator[Rule]:
        yield (
            self.vols.shape == self.betas.shape == self.nu_up.shape == self.nu_down.shape,
            "`vols`, `betas`, `nu_up` and `nu_down` must each have one number a regime",
        )
        yield from regime_rules(self.vols.size, self.generator, self.start_regime)

    def parts(self, time: ArrayLike) -> Composite:
        return Composite(
            _PowerInEachRegime(self.betas, self.reference),
            Regimes(self.vols, self.generator, self.start_regime),
            clock=GammaClock(self.nu_up, self.nu_down),
        )
