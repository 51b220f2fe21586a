"""The early-exercise premium in American quotes, which parity and Black's formula leave out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from opjax._programs import Effort, compiled
from opjax.black import black_price, implied_vol
from opjax.calibration._chain import Chain, Column
from opjax.contracts.schedule import Schedule
from opjax.contracts.terms import Event, State, Terms, Values, VanillaPayoff
from opjax.market import NEVER, Market
from opjax.models import BlackScholes
from opjax.pricing.level import draft
from opjax.pricing.padding import padded_market
from opjax.pricing.products import terms_price
from opjax.solvers import Stepping

_AT_ONCE = 16  # so that any number of quotes shares one program
_DIVIDEND_BUCKETS = (16,)
_ROUNDING = 2e-5  # of the strike
_MOST_SECANT_STEPS, _LAST_STEP = 10, 2e-4  # in vol; what is left after it is far smaller


class Options(NamedTuple):
    """American options, by the arguments of Black's formula after the vol."""

    forward: Column
    strike: Column
    expiry: Column
    is_call: Bool[np.ndarray, " quotes"]
    discount: Column

    def take(self, rows: np.ndarray) -> "Options":
        return Options(*(column[rows] for column in self))


def _spot_vol(
    vol: Array, spot: Array, moneyness: Array, expiry: Array, dividends: Float[Array, "paid 2"]
) -> Array:
    """The vol of spot that gives this Black vol, which leaves out the cash that is still to come.

    It is read along the straight path to the strike.
    """
    dates, cash = dividends.T
    shares = (jnp.arange(32.0) + 0.5) / 32
    to_come = jnp.sum(jnp.where(dates[None] > expiry * shares[:, None], cash[None], 0), axis=1)
    return vol / jnp.sqrt(jnp.mean((1 + to_come / (spot - cash.sum()) / moneyness**shares) ** 2))


def _premium(market: Market, expiry: Array, row: Float[Array, " 5"]) -> Array:
    """Spot is taken net of its carry, and values in today's money, so no curve cuts up time."""
    vol, strike, sign, rate_shift, carry_shift = row
    spot, dividends = market.checked_spot, None

    def growth(time: Array) -> Array:
        return jnp.exp(market.carry(time) + carry_shift * time)

    def discount(time: Array) -> Array:
        return market.discount(time) * jnp.exp(-rate_shift * time)

    if market.dividends is not None:
        dates, cash = market.dividends.T
        is_paid = dates <= expiry
        cash = jnp.where(is_paid, cash / growth(jnp.minimum(dates, expiry)), 0)
        # A call can still be exercised before a dividend that goes ex on its last day.
        dates = jnp.where(is_paid, jnp.minimum(dates, expiry * (1 - 1e-4)), NEVER + dates)
        dividends = jnp.stack([dates, cash], axis=1)
        moneyness = strike / growth(expiry) / (spot - cash.sum())
        vol = _spot_vol(vol, spot, moneyness, expiry, dividends)

    def gain(level: Array, time: Array) -> Array:
        return discount(time) * sign * (level * growth(time) - strike)

    def exercise(state: State, values: Values) -> Values:
        # The columns are exercised never, always, and, as the last two swap, every other time.
        best = state.maximum(gain(state.level, state.time), values[..., 1:3])
        columns = values[..., :1], best[..., :1], values[..., 3:], best[..., 1:]
        return jnp.where(state.time < expiry * (1 - 1e-6), jnp.concatenate(columns, -1), values)

    def read(values: Array, _: Array) -> Array:
        # Richardson's step to continuous exercise. A call's ex-dates are met exactly as it is.
        step = values[1] - values[2:].mean()
        step = step if dividends is None else jnp.where(sign > 0, 0, step)
        return jnp.maximum(values[1] + step - values[0], 0)

    payoff = VanillaPayoff(sign, jnp.full(4, strike / growth(expiry)))
    scale = discount(expiry) * growth(expiry)
    terms = Terms(expiry, lambda s: scale * payoff(s), 4, (Event(Schedule(), exercise),), read)
    still = Market(spot, dividends=dividends)
    return terms_price(BlackScholes(vol), terms, still, draft(solver=Stepping()), None).price


@compiled(effort=Effort.FULL)
def _premiums(market: Market, expiry: Array, rows: Float[Array, "rows 5"]) -> Array:
    return jax.vmap(lambda row: _premium(market, expiry, row))(rows)


def premium_at(
    vol: Column,
    options: Options,
    market: Market,
    rate_shift: Column | float = 0.0,
    carry_shift: Column | float = 0.0,
) -> Column:
    """American less European value on one coarse lattice, whose own error mostly cancels.

    `vol` is the Black vol of the European price. The shifts move the market's curves in parallel.
    """
    sign = np.where(options.is_call, 1.0, -1.0)
    rows = np.stack(np.broadcast_arrays(vol, options.strike, sign, rate_shift, carry_shift), axis=1)
    market, premium = padded_market(market, _DIVIDEND_BUCKETS), np.zeros(len(rows))
    for expiry in np.unique(options.expiry):
        own = np.flatnonzero(options.expiry == expiry)
        batches = np.resize(rows[own], (-(-own.size // _AT_ONCE), _AT_ONCE, rows.shape[1]))
        found = [_premiums(market, np.asarray(expiry), batch) for batch in batches]
        premium[own] = np.ravel(found)[: own.size]
    return premium


def net_vols(price: Column, options: Options, market: Market) -> Column:
    """The Black vol of each price less its premium at that vol, by the secant method.

    Prices are compared by their own Black vols, which are nearly linear in the one that is sought.
    """

    def gross_vol(price: Column) -> Column:
        return np.asarray(implied_vol(price, *options), dtype=float)

    # A put can be worth more than its discounted strike, and then has no Black vol to compare.
    target = gross_vol(price)
    vol, premium, slope = target.copy(), np.zeros_like(price), np.ones_like(price)
    step, last_miss = np.zeros_like(price), np.zeros_like(price)
    is_open = target > 0
    for _ in range(_MOST_SECANT_STEPS):
        premium[is_open] = premium_at(vol[is_open], options.take(is_open), market)
        miss = gross_vol(np.asarray(black_price(vol, *options), dtype=float) + premium) - target
        np.divide(miss - last_miss, step, out=slope, where=step != 0)
        step = np.where(is_open, np.maximum(-miss / np.clip(slope, 0.02, 2.0), -vol / 2), 0)
        vol, last_miss, is_open = vol + step, miss, np.abs(step) > _LAST_STEP
        if not is_open.any():
            break
    return np.where(is_open, np.nan, vol)


def _sure_value(options: Options, market: Market) -> Column:
    """What exercise is sure to be worth today, or on the best side of an ex-date before expiry."""
    sign, spot = np.where(options.is_call, 1.0, -1.0), float(market.checked_spot)
    value = sign * (spot - options.strike)
    if market.dividends is None:
        return value
    dates, cash = np.asarray(market.dividends, dtype=float).T
    forward, discount = (np.asarray(f(dates), float) for f in (market.forward, market.discount))
    level = forward + np.where(options.is_call[:, None], cash, 0)
    gains = sign[:, None] * discount * (level - options.strike[:, None])
    return np.maximum(value, np.where(dates <= options.expiry[:, None], gains, 0).max(axis=1))


def is_exercised(chain: Chain, options: Options, market: Market) -> Bool[np.ndarray, " quotes"]:
    """Which quotes are worth just what early exercise gives, and so say nothing of vol or carry."""
    value = _sure_value(options, market)
    held = np.where(options.is_call, 1, -1) * options.discount * (options.forward - options.strike)
    least = chain["bid"] if "bid" in chain else chain["price"]
    return (value > np.maximum(held, 0)) & (least <= value + _ROUNDING * options.strike)
