"""Pricing contracts that describe themselves by `Terms`."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from opjax.contracts.barrier import is_beyond
from opjax.contracts.terms import AbstractProduct, State, Terms
from opjax.market import Market
from opjax.models.base import AbstractModel, AbstractSpotModel
from opjax.models.dynamics import Dynamics
from opjax.pricing.fourier import fourier_state_prices, is_abelian
from opjax.pricing.level import Level, Outcome
from opjax.pricing.plan import make_plan
from opjax.pricing.rollback import lattice_columns, lattice_state_prices


def state_prices(
    model: AbstractModel, market: Market, expiry: Array, level: Level, elapsed: Array | None = None
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The level (spot or rate) on each node at `expiry`, and today's price of one unit there.

    Today's state falls between nodes, so a few of the prices can be slightly negative.
    """
    if isinstance(model, AbstractSpotModel) and is_abelian(Dynamics(model), market):
        return fourier_state_prices(Dynamics(model), market, expiry, level, elapsed)
    terms = Terms(expiry, lambda state: state.level)
    plan = make_plan(model, terms, market, level)
    return plan.chain.level(expiry), lattice_state_prices(plan, terms, elapsed)


def terms_price(
    model: AbstractModel, terms: Terms, market: Market, level: Level, elapsed: Array | None
) -> Array:
    """The price on one level. Payoffs at a single date share one forward row where that pays."""
    has_blocks = isinstance(model, AbstractSpotModel) and is_abelian(Dynamics(model), market)
    if not terms.events and terms.knock is None and (has_blocks or terms.memory > 1):
        nodes, prices = state_prices(model, market, terms.expiry, level, elapsed)
        columns = jnp.sum(prices[:, None] * terms.final(State(nodes[:, None], terms.expiry)), 0)
    else:
        columns = lattice_columns(make_plan(model, terms, market, level), terms, elapsed)
    spot, knock = jnp.zeros(()) if market.spot is None else market.spot, terms.knock
    price = terms.read(columns, spot)
    if elapsed is None or knock is None or not knock.rebate_waits:
        return price
    is_hit = is_beyond(spot, (knock.lower, knock.upper))
    return jnp.where(is_hit, price / market.discount(elapsed), price)


def product_outcome(
    model: AbstractModel,
    contract: AbstractProduct,
    market: Market,
    level: Level,
    elapsed: Array | None,
) -> Outcome:
    terms = contract.terms(market, level.detail)
    price = terms_price(model, terms, market, level, elapsed)
    # Jumps widen the lattice, which leaves few cells across a free boundary.
    is_free = any(event.dates.is_continuous for event in terms.events)
    is_rough = is_free and isinstance(model, AbstractSpotModel) and Dynamics(model).has_dense_jumps
    return Outcome(price, roughness=0.1 * is_rough)
