"""What every model is, and the parts that a model of one spot price is made of."""

import abc
from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import NON_NEGATIVE, Checked, Rule, number, part
from opjax.models.jumps import AbstractJumps
from opjax.models.regimes import AbstractFactor, Regimes


class AbstractModel(Checked):
    """A Markov generator's parameters, as a pytree."""

    @abc.abstractmethod
    def with_shifts(self, vol: Float[Array, ""], rate: Float[Array, ""]) -> "AbstractModel":
        """The model with its volatility and its own rates moved, which defines vega and rho."""


class AbstractSpotModel(AbstractModel):
    """A model of one spot price. A subclass declares its parameters and implements `parts`."""

    @abc.abstractmethod
    def parts(self, time: Float[ArrayLike, ""]) -> "Composite":
        """The diffusion, regimes and jumps in force at `time` (years)."""

    def breaks(self) -> Float[Array, " breaks"]:
        """The times (years) at which `parts` changes. There are none by default."""
        return jnp.zeros(0)

    def with_shifts(self, vol: Float[Array, ""], rate: Float[Array, ""]) -> "AbstractSpotModel":
        return VolShifted(self, vol)


def with_parts(model: AbstractModel) -> tuple:
    """All that holds a model's numbers: the parts that it builds have domains of their own."""
    return model, model.parts(0.0) if isinstance(model, AbstractSpotModel) else None


class AbstractDiffusion(AbstractSpotModel):
    """dS = (rate - yield) S dt + vol(S, t) S dW."""

    @abc.abstractmethod
    def local_vol(
        self, spot: Float[Array, " n"], time: Float[ArrayLike, ""]
    ) -> Float[Array, "*regimes n"]:
        """The volatility (a decimal per root year) at each `spot`, at `time` (years)."""

    def node_vol(self, nodes: Float[Array, " n"], time: ArrayLike) -> Float[Array, "*regimes n"]:
        """The volatility that stands for the cell around each node."""
        return self.local_vol(nodes, time)

    def parts(self, time: Float[ArrayLike, ""]) -> "Composite":
        return Composite(diffusion=self)


class GammaClock(Checked):
    """Runs the diffusion on a gamma clock, which turns it into jumps that follow its local vol.

    Rises use a clock of variance `nu_up` a year and falls one of `nu_down`; the larger gives the
    fatter tail. Each is one number, or one for each regime.
    """

    nu_up: Float[Array, "*regimes"] = number(NON_NEGATIVE, ndim=(0, 1))
    nu_down: Float[Array, "*regimes"] = number(NON_NEGATIVE, ndim=(0, 1))


class Composite(AbstractSpotModel):
    """A spot model from parts. Its volatility is that of `diffusion` times that of `regimes`.

    Attributes:
        diffusion: `BlackScholes`, `CEV`, `LocalVol` or `Diffusion`.
        regimes: `SquareRootVariance`, `LognormalVol` or `Regimes`.
        jumps: `NormalJumps`, `ExponentialJumps`, `TemperedStableJumps`, `InverseGaussianJumps`
            or `LevyJumps`.
        clock: A `GammaClock` for the diffusion.

    >>> import opjax as ox
    >>> model = ox.Composite(ox.CEV(2.0, 0.5), jumps=ox.NormalJumps(0.5, -0.1, 0.1))
    """

    diffusion: AbstractDiffusion | None = part(AbstractDiffusion, default=None)
    regimes: Regimes | AbstractFactor | None = part((Regimes, AbstractFactor), default=None)
    jumps: AbstractJumps | None = part(AbstractJumps, default=None)
    clock: GammaClock | None = part(GammaClock, default=None)

    def field_rules(self) -> Iterator[Rule]:
        diffuses = self.diffusion is not None or self.regimes is not None
        yield diffuses or self.jumps is not None, "give a `diffusion`, `regimes` or `jumps`"
        if self.clock is not None:
            yield (
                diffuses and isinstance(self.regimes, Regimes | None),
                "a `clock` needs a `diffusion` or `Regimes`, and no stochastic variance",
            )
            count = self.regimes.vols.size if isinstance(self.regimes, Regimes) else 1
            yield (
                {self.clock.nu_up.size, self.clock.nu_down.size} <= {1, count},
                f"`nu_up` and `nu_down` must be one number or {count}, one for each regime",
            )

    def parts(self, time: Float[ArrayLike, ""]) -> "Composite":
        return self

    def breaks(self) -> Float[Array, " breaks"]:
        return jnp.zeros(0) if self.diffusion is None else self.diffusion.breaks()


class VolShifted(AbstractSpotModel):
    """A model whose instantaneous volatility is higher by `shift` in every state."""

    model: AbstractSpotModel
    shift: Float[Array, ""]

    def parts(self, time: Float[ArrayLike, ""]) -> "Composite":
        return self.model.parts(time)

    def breaks(self) -> Float[Array, " breaks"]:
        return self.model.breaks()
