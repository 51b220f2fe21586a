"""Spot under a random short rate."""

from collections.abc import Iterator

import equinox as eqx
from jaxtyping import Array, Float

from opjax._fields import CORRELATION, Rule, is_traced, is_valid, number, part
from opjax.models.base import AbstractModel, AbstractSpotModel
from opjax.models.short_rate import AbstractRateModel


class Hybrid(AbstractModel):
    """Spot follows `equity`, but drifts at the short rate of `rates` less the yield.

    Payments are discounted at that rate too. Vega shifts the equity's volatility alone, and rho is
    that of `rates`.

    Attributes:
        equity: Any spot model of one factor, with or without jumps.
        rates: Any short-rate model.
        correlation: Between the Brownian motion of spot and that of the rate's state.

    >>> import opjax as ox
    >>> model = ox.Hybrid(ox.BlackScholes(0.2), ox.HullWhite(0.05, 0.01), correlation=0.3)
    """

    equity: AbstractSpotModel = part(AbstractSpotModel)
    rates: AbstractRateModel = part(AbstractRateModel)
    correlation: Float[Array, ""] = number(CORRELATION, default=0.0)

    def field_rules(self) -> Iterator[Rule]:
        parts, name = self.equity.parts(0.0), type(self.equity).__name__
        yield (
            parts.regimes is None,
            f"`equity` must have one factor, but {name} has a second; use one such as LocalVol or "
            f"Merton, or price under {name} alone, with the market's rates",
        )
        if parts.diffusion is None or parts.clock is not None:
            yield (
                self.correlation == 0,
                f"{name} moves only by jumps, so it has no Brownian motion to correlate with the "
                "rate's; set `correlation` to 0, or use a Composite of a diffusion and jumps",
            )
        if is_traced(parts):  # otherwise they checked themselves as they were built
            yield is_valid(parts), "`equity` has a number outside its domain"

    def with_shifts(self, vol: Float[Array, ""], rate: Float[Array, ""]) -> "Hybrid":
        shifted = self.equity.with_shifts(vol, 0 * rate), self.rates.with_shifts(0 * vol, rate)
        return eqx.tree_at(lambda model: (model.equity, model.rates), self, shifted)
