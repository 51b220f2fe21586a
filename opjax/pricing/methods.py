"""Which method prices which contract. The choice follows the contract's terms, never the model."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array

from opjax.contracts.terms import AbstractContract, AbstractProduct
from opjax.errors import OpjaxError
from opjax.market import Market
from opjax.models.base import AbstractModel, AbstractSpotModel
from opjax.models.short_rate import AbstractRateModel
from opjax.pricing.level import Level, Outcome
from opjax.pricing.products import product_outcome


class Method(NamedTuple):
    """A way to price on one level, and the powers of its size in which its error expands.

    `outcome(model, contract, market, level, elapsed)` takes `elapsed` as None, or as a time of
    zero whose derivative must give theta.
    """

    outcome: Callable[[Any, Any, Market, Level, Array | None], Outcome]
    orders: tuple[float, float] = (2, 4)


_METHODS: dict[type, Method] = {
    AbstractProduct: Method(product_outcome),
}

_MODELS: dict[str, tuple[tuple[type, ...], str]] = {
    "spot": ((AbstractSpotModel,), "a model of spot, such as BlackScholes or Heston"),
    "rate": ((AbstractRateModel,), "a short-rate model, such as HullWhite"),
    "any": ((AbstractSpotModel, AbstractRateModel), "a model of spot or of the short rate"),
}


def method_for(contract: AbstractContract) -> Method:
    return next(method for kind, method in _METHODS.items() if isinstance(contract, kind))


def check_pairing(model: Any, contract: Any, market: Any) -> None:
    """Refuse, by name, arguments that cannot be priced together."""
    wanted = (("model", model, AbstractModel), ("contract", contract, tuple(_METHODS)))
    for name, value, kind in (*wanted, ("market", market, Market)):
        if not isinstance(value, kind):
            raise OpjaxError(
                f"`{name}` must be an opjax {name}, but is {type(value).__name__}; "
                "the order is model, contract, market"
            )
    model_name, contract_name = type(model).__name__, type(contract).__name__
    kinds, needed = _MODELS[contract.underlying]
    if not isinstance(model, kinds):
        raise OpjaxError(f"{model_name} cannot price {contract_name}, which needs {needed}")
    if isinstance(model, AbstractSpotModel):
        if market.spot is None or market.spot.ndim > 0:
            raise OpjaxError(f"Market.spot must be one number under {model_name}")
        if getattr(market.dividend_yield, "ndim", 0) > 0:
            raise OpjaxError(
                f"Market.dividend_yield must be one number or a Curve under {model_name}"
            )
