"""The market as a contract on spot sees it when the short rate is random.

A ratio of today's discounts is then not the discount on a later date, and some models do not read
the curve at all. So the rate is hidden, and a contract that reads it is refused, not mispriced.
"""

from typing import NoReturn

import equinox as eqx
from jaxtyping import Array, Float

from opjax.errors import OpjaxError
from opjax.market import Curve, Market


class _RandomRate(eqx.Module):
    today: Float[Array, ""] | Curve

    def _refuse(self, *_: object) -> NoReturn:
        raise OpjaxError(
            "under Hybrid the short rate is random, so a contract cannot read the market's `rate`, "
            "`discount`, `carry` or `forward`; use `state.discount(lag)` for a later payment, and "
            "give the contract any level that is set from today's forward as a field"
        )

    __mul__ = __rmul__ = __add__ = __radd__ = __sub__ = __rsub__ = __neg__ = _refuse


def has_random_rates(market: Market) -> bool:
    return isinstance(market.rate, _RandomRate)


def with_random_rates(market: Market) -> Market:
    return eqx.tree_at(lambda m: m.rate, market, _RandomRate(market.rate))


def known_today(market: Market) -> Market:
    """The market as it was given, with its curve."""
    rate = market.rate
    return (
        eqx.tree_at(lambda m: m.rate, market, rate.today)
        if isinstance(rate, _RandomRate)
        else market
    )
