"""European quotes under any spot model: one law of spot for each expiry."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from opjax.calibration._objective import BlackTerms, VolScale
from opjax.calibration._pricers import Pricer, Value
from opjax.calibration.quotes import Quotes
from opjax.contracts.terms import AbstractProduct, Terms, VanillaPayoff
from opjax.market import Market
from opjax.solvers import AbstractSolver


class Rows(NamedTuple):
    """Quotes in a row for each expiry. A short row repeats its last quote up to a shared length."""

    times: Float[np.ndarray, " expiries"]
    members: Int[np.ndarray, "expiries slots"]
    is_real: Bool[np.ndarray, "expiries slots"]

    @staticmethod
    def of(quotes: Quotes) -> "Rows":
        times, first, counts = np.unique(quotes.expiry, return_index=True, return_counts=True)
        longest = int(counts.max())
        step = 16 if longest <= 16 else 64 if longest <= 64 else 192
        slots = np.arange(-(-longest // step) * step)
        index = first[:, None] + np.minimum(slots, counts[:, None] - 1)
        return Rows(times, index, slots < counts[:, None])


def at_the_money(quotes: Quotes, rows: Rows) -> Float[np.ndarray, " expiries"]:
    """Each expiry's implied vol at its forward."""
    logs, vols = np.log(np.divide(quotes.strike, quotes.forward)), np.asarray(quotes.vol)
    return np.array([np.interp(0.0, logs[row], vols[row]) for row in rows.members])


def rounded(scale: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """A scale for a lattice, in steps of 9%, so that a small move in a quote seldom moves it."""
    return 2 ** (np.round(8 * np.log2(scale)) / 8)


def _flattened(market: Market, expiry: Array) -> Market:
    """Flat curves with the same forward and discount, so that one generator serves to `expiry`."""
    rate = -jnp.log(market.discount(expiry)) / expiry
    return Market(market.spot, rate, rate - market.carry(expiry) / expiry, market.dividends)


class _Smile(AbstractProduct):
    """Calls and puts of one expiry."""

    expiry: Array
    sign: Float[Array, " slots"]
    strike: Float[Array, " slots"]

    def terms(self, market: Market, detail: int) -> Terms:
        payoff = VanillaPayoff(self.sign, self.strike)
        return Terms(self.expiry, payoff, self.strike.size, read=lambda values, _: values)


class SmilePricer(Pricer):
    smiles: _Smile
    slots: Int[np.ndarray, " quotes"]
    scale: VolScale

    @staticmethod
    def of(quotes: Quotes, resolution: int, solver: AbstractSolver | None) -> "SmilePricer":
        rows, terms = Rows.of(quotes), BlackTerms.of(quotes)
        columns = np.where(terms.is_call, 1.0, -1.0), np.asarray(terms.strike)
        smiles = _Smile(rows.times, *(column[rows.members] for column in columns))  # type: ignore[arg-type]
        scale, slots = VolScale.around(np.asarray(quotes.vol), terms), np.flatnonzero(rows.is_real)
        return SmilePricer(quotes.market, resolution, solver, smiles, slots, scale)

    def each(self, value: Value, is_rough: bool = False) -> Float[Array, " quotes"]:
        def prices(smile: _Smile) -> Array:
            market = _flattened(self.market, smile.expiry) if is_rough else self.market
            return value(smile, market).price

        return jax.lax.map(prices, self.smiles).ravel()[self.slots]

    def quoted(self, prices: Float[Array, " quotes"]) -> Float[Array, " quotes"]:
        return self.scale.vols(prices)
