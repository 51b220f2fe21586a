"""An asset whose price is paid in another currency, one for one."""

from collections.abc import Iterator

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import CORRELATION, NON_NEGATIVE, Rule, is_traced, is_valid, number, part
from opjax.models.base import AbstractModel, AbstractSpotModel
from opjax.models.dynamics import Dynamics


class Quanto(AbstractModel):
    """Spot follows `model`, less a drift of `correlation` times `fx_vol` times its own vol.

    That vol is the diffusion's, in each state and at each time; for a model that only jumps it is
    the yearly deviation of log returns. `docs/fx.md` shows what to give as the market's rates.

    Attributes:
        model: Any spot model of one factor, as fitted in the asset's own currency.
        fx_vol: The vol of the exchange rate, in the currency of payment for one of the asset's.
        correlation: Between that exchange rate and spot.

    >>> import opjax as ox
    >>> model = ox.Quanto(ox.CEV(2.0, 0.5), fx_vol=0.1, correlation=-0.3)
    """

    model: AbstractSpotModel = part(AbstractSpotModel)
    fx_vol: Float[Array, ""] = number(NON_NEGATIVE)
    correlation: Float[Array, ""] = number(CORRELATION)

    def field_rules(self) -> Iterator[Rule]:
        parts = self.model.parts(0.0)
        yield (
            parts.regimes is None,
            f"`model` must have one factor, but {type(self.model).__name__} has a second; use one "
            "such as LocalVol or Merton",
        )
        if is_traced(parts):  # otherwise they checked themselves as they were built
            yield is_valid(parts), "`model` has a number outside its domain"

    def with_shifts(self, vol: Float[Array, ""], rate: Float[Array, ""]) -> "Quanto":
        return eqx.tree_at(lambda quanto: quanto.model, self, self.model.with_shifts(vol, rate))

    def _drift(self, nodes: Float[Array, " n"], time: ArrayLike, horizon: Array) -> Array:
        vols = Dynamics(self.model).deviations(nodes, time, horizon)
        return -self.correlation * self.fx_vol * vols


def unadjusted(model: AbstractModel) -> AbstractModel:
    """A quanto's own model, which decides its lattice, or any other model itself."""
    return model.model if isinstance(model, Quanto) else model
