"""Today's value of amounts that are already known."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from opjax.contracts.events import cash_flow
from opjax.contracts.schedule import listed
from opjax.contracts.settlement import Payments
from opjax.contracts.terms import Terms
from opjax.lattice.richardson import LevelPrice
from opjax.market import Market
from opjax.models.hybrid import Hybrid
from opjax.models.short_rate import AbstractRateModel
from opjax.pricing.level import Level
from opjax.pricing.products import terms_price


def payments_price(
    model: Any, payments: Payments, market: Market, level: Level, elapsed: Array | None
) -> LevelPrice:
    rates = model.rates if isinstance(model, Hybrid) else model
    if not isinstance(rates, AbstractRateModel):
        now = 0.0 if elapsed is None else elapsed
        return LevelPrice(payments._discounted(market) / market.discount(now))
    dates = listed(payments.times)
    paid = cash_flow(dates, lambda state: payments._due[state.index])
    terms = Terms(dates.dates(0.0)[-1], lambda state: jnp.zeros_like(state.level), events=(paid,))
    return terms_price(rates, terms, market, level, elapsed)
