"""Pricing contracts that describe themselves by `Terms`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from opjax._promotion import broadcasting
from opjax.contracts.barrier import is_hit_at_once
from opjax.contracts.random_rates import known_today
from opjax.contracts.settlement import lag_discount, paid_later
from opjax.contracts.terms import AbstractProduct, DigitalPayoff, State, Terms, VanillaPayoff
from opjax.lattice.richardson import LevelPrice
from opjax.market import Market
from opjax.models.base import AbstractModel, AbstractSpotModel
from opjax.models.dynamics import Dynamics
from opjax.models.hybrid import Hybrid
from opjax.models.quanto import unadjusted
from opjax.models.short_rate import AbstractRateModel
from opjax.models.volatility import LocalVol
from opjax.pricing.chains import market_discount
from opjax.pricing.fourier import SpotLaw, has_blocks
from opjax.pricing.hybrid import seen_under
from opjax.pricing.level import Level
from opjax.pricing.plan import make_plan
from opjax.pricing.rollback import lattice_columns, lattice_state_prices

# Near expiry a free boundary moves faster than any level resolves, which they all miss alike.
_FREE_SHARE, _FREE_WOBBLE = 0.17, 0.7
# Of a correction, where errors fall geometrically: three such levels can pass for second order.
SPECTRAL_SHARE = 0.4
_STEP_SHARE = 0.03  # a step between nodes errs by where it falls, as a lone kink hardly does
_UNEVEN_SHARE = 0.09  # where the size of moves varies, and some cells are coarse beside them
_KNOTTED_SHARE = 0.15  # a fitted surface bends within a cell
_MOST_SHARE = 10.0  # where no level resolves a barrier


def fourier_dynamics(model: AbstractModel, market: Market) -> Dynamics | None:
    """The model, if its blocks exist and are worth more than a tridiagonal generator."""
    if not (isinstance(model, AbstractSpotModel) and has_blocks(model, market)):
        return None
    parts = model.parts(0.0)
    return None if parts.jumps is None and parts.regimes is None else Dynamics(model)


def state_prices(
    model: AbstractModel, market: Market, expiry: Array, level: Level, elapsed: Array | None = None
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The level (spot or rate) on each node at `expiry`, and today's price of one unit there.

    Today's state falls between nodes, so a few of the prices can be slightly negative.
    """
    if dynamics := fourier_dynamics(model, market):
        return SpotLaw.of(dynamics, market, expiry, level, elapsed, False).state_prices()
    terms = Terms(expiry, lambda state: state.level)
    plan = make_plan(model, terms, market, level)
    return plan.chain.level(expiry), lattice_state_prices(plan, terms, elapsed)


def by_frequencies(
    dynamics: Dynamics, terms: Terms, market: Market, level: Level, elapsed: Array | None
) -> LevelPrice:
    has_strikes = isinstance(terms.final, VanillaPayoff | DigitalPayoff)
    law = SpotLaw.of(dynamics, market, terms.expiry, level, elapsed, has_strikes)

    def price(shift: Array) -> Array:
        moved = dataclasses.replace(law, forward=law.forward * jnp.exp(shift * law.width))
        if isinstance(terms.final, VanillaPayoff):
            return terms.read(moved.vanillas(terms.final), market.checked_spot)
        if isinstance(terms.final, DigitalPayoff):
            return terms.read(moved.digitals(terms.final), market.checked_spot)
        nodes, prices = moved.state_prices()
        state = State(nodes[:, None], terms.expiry, _discount=market_discount(market))
        payoffs = broadcasting(terms.final)(state)
        return terms.read(jnp.sum(prices[:, None] * payoffs, 0), market.checked_spot)

    if level.is_draft or not dynamics.suits_collocation:
        share = _UNEVEN_SHARE if dynamics.has_factor else SPECTRAL_SHARE
        return LevelPrice(price(jnp.zeros(())), correction_share=share)
    nearby = jax.vmap(price)(jnp.array([0.0, -0.4, 0.4]))
    return LevelPrice(nearby[0], nearby=nearby)


def _settled(model: AbstractModel, terms: Terms, market: Market, is_final: bool) -> Terms:
    """`terms` with their lag applied. A payoff at one date stays fit for a transform."""
    if (lag := terms._lag) is None:
        return terms
    market, read = known_today(market), terms.read
    if is_final and not isinstance(model, Hybrid | AbstractRateModel):
        discount = lag_discount(market, terms.expiry, lag)
        return dataclasses.replace(terms, read=lambda *at: discount * read(*at), _lag=None)
    discount = lag_discount(market, 0.0, lag)  # for a rebate that is due today
    return dataclasses.replace(
        paid_later(terms), read=lambda values, level: discount * read(values / discount, level)
    )


def terms_price(
    model: AbstractModel, terms: Terms, market: Market, level: Level, elapsed: Array | None
) -> LevelPrice:
    """The price on one level. Payoffs at a single date share one law of the final state."""
    is_final = not terms.events and terms.knock is None and terms.spreads is None
    terms = _settled(model, terms, market, is_final)
    spot, knock = jnp.zeros(()) if market.spot is None else market.spot, terms.knock
    if is_final and (dynamics := fourier_dynamics(model, market)):
        return by_frequencies(dynamics, terms, market, level, elapsed)
    if is_final and terms.memory > 1:
        plan = make_plan(model, dataclasses.replace(terms, memory=1), market, level)
        payoffs = broadcasting(terms.final)(plan.chain.state(terms.expiry))
        prices = lattice_state_prices(plan, terms, elapsed, jnp.shape(payoffs)[:-2])
        columns = jnp.sum(prices[..., None] * payoffs, tuple(range(prices.ndim)))
    else:
        plan = make_plan(model, terms, market, level)
        columns = lattice_columns(plan, terms, elapsed)
    price = terms.read(columns, spot)
    if elapsed is not None and knock is not None and knock.rebate_waits:
        is_hit = is_hit_at_once(spot, (knock.lower, knock.upper), knock.monitoring)
        price = jnp.where(is_hit, price / known_today(market).discount(elapsed), price)
    share: Any = lattice_share(model)
    if is_final and isinstance(terms.final, VanillaPayoff):
        share -= _STEP_SHARE
    if plan.chain.peclet is not None:
        share += jnp.clip(plan.chain.peclet - 1, 0, _MOST_SHARE)
    par = None if terms.par is None else terms.par(columns, spot)
    if not terms._has_continuous_events:
        return LevelPrice(price, par, correction_share=share)
    return LevelPrice(price, par, correction_share=share + _FREE_SHARE, wobble=_FREE_WOBBLE)


def lattice_share(model: AbstractModel) -> float:
    """The `correction_share` of a price on a lattice."""
    model = unadjusted(model)
    if isinstance(model, Hybrid):
        return max(lattice_share(model.equity), _UNEVEN_SHARE)
    if not isinstance(model, AbstractSpotModel) or Dynamics(model).is_lognormal:
        return _STEP_SHARE
    return _KNOTTED_SHARE if isinstance(model.parts(0.0).diffusion, LocalVol) else _UNEVEN_SHARE


def product_price(
    model: AbstractModel,
    contract: AbstractProduct,
    market: Market,
    level: Level,
    elapsed: Array | None,
) -> LevelPrice:
    market = seen_under(model, market)
    terms = contract.terms(market, level.detail)
    result, floor = terms_price(model, terms, market, level, elapsed), contract.least_price(market)
    if floor is None or not terms._has_continuous_events:
        return result
    # Where waiting for even one period loses, the free boundary is behind, and does no harm.
    is_held = (result.price >= floor) | jnp.less_equal(floor, 0)
    share, wobble = (jnp.where(is_held, x, 0) for x in (result.correction_share, result.wobble))
    return result._replace(correction_share=share, wobble=wobble)
