"""What every model is, and what a model of one spot price adds."""

import abc
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import Checked

if TYPE_CHECKING:
    from opjax.models.composite import Composite


class AbstractModel(Checked):
    """A Markov generator's parameters, as a pytree."""

    @abc.abstractmethod
    def _shifted(self, vol: Float[Array, ""], rate: Float[Array, ""]) -> "AbstractModel":
        """The model with its volatility and its own rates moved, which defines vega and rho."""


class AbstractSpotModel(AbstractModel):
    """A model of one spot price. A subclass declares its parameters and implements `parts`."""

    @abc.abstractmethod
    def parts(self, time: Float[ArrayLike, ""]) -> "Composite":
        """The diffusion, regimes and jumps in force at `time` (years)."""

    def breaks(self) -> Float[Array, " breaks"]:
        """The times (years) at which `parts` changes. There are none by default."""
        return jnp.zeros(0)

    def _shifted(self, vol: Float[Array, ""], rate: Float[Array, ""]) -> "AbstractSpotModel":
        return VolShifted(self, vol)


class VolShifted(AbstractSpotModel):
    """A model whose instantaneous volatility is higher by `shift` in every state."""

    model: AbstractSpotModel
    shift: Float[Array, ""]

    def parts(self, time: Float[ArrayLike, ""]) -> "Composite":
        return self.model.parts(time)

    def breaks(self) -> Float[Array, " breaks"]:
        return self.model.breaks()
