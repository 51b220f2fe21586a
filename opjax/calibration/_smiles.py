"""European quotes under any spot model: one law of spot for each expiry."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from opjax.black import black_price
from opjax.calibration._objective import BlackTerms, VolScale
from opjax.calibration._pricers import Pricer
from opjax.calibration.quotes import Quotes
from opjax.contracts.terms import State
from opjax.lattice.richardson import extrapolate
from opjax.market import Market
from opjax.models.base import AbstractModel, AbstractSpotModel
from opjax.models.dynamics import Dynamics
from opjax.pricing.fourier import is_abelian, return_moments
from opjax.pricing.level import SIZES, Level
from opjax.pricing.products import state_prices

_WINDOW = 20.0  # in deviations of log spot: the period with which the rough transform repeats
_HIGHEST = 15.0  # its highest frequency, in radians a deviation
_MOST_FREQUENCIES = 192
_ROUGH_REGIME_CELLS = 20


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


class _Smile(NamedTuple):
    expiry: Array
    strike: Float[Array, " slots"]
    is_call: Bool[Array, " slots"]
    vol: Array
    window: Array


class SmilePricer(Pricer):
    smiles: _Smile
    slots: Int[np.ndarray, " quotes"]
    scale: VolScale
    market: Market
    frequencies: int = eqx.field(static=True)
    resolution: int = eqx.field(static=True)

    @staticmethod
    def of(quotes: Quotes, resolution: int) -> "SmilePricer":
        rows, terms = Rows.of(quotes), BlackTerms.of(quotes)
        vols = rounded(at_the_money(quotes, rows))
        deviations = vols * np.sqrt(rows.times)
        farthest = np.abs(np.log(np.divide(terms.strike, terms.forward)))[rows.members].max(axis=1)
        windows = np.maximum(_WINDOW * deviations, 2 * farthest)
        needed = _HIGHEST * np.max(windows / deviations) / (2 * np.pi)
        count = min(48 * int(np.ceil(needed / 48)), _MOST_FREQUENCIES) * resolution
        strike, is_call = (np.asarray(x)[rows.members] for x in (terms.strike, terms.is_call))
        smiles = _Smile(rows.times, strike, is_call, vols, windows)  # type: ignore[arg-type]
        scale = VolScale.around(np.asarray(quotes.vol), terms)
        slots = np.flatnonzero(rows.is_real)
        return SmilePricer(smiles, slots, scale, quotes.market, count, resolution)

    def _on_level(
        self, model: AbstractModel, market: Market, smile: _Smile, size: int
    ) -> Float[Array, " slots"]:
        nodes, prices = state_prices(model, market, smile.expiry, Level(size, self.resolution))
        state = State(nodes[:, None], smile.expiry)
        gains = jnp.where(smile.is_call, 1, -1) * (state.level - smile.strike)
        return prices @ state.maximum(gains, 0.0)

    def _by_transform(self, dynamics: Dynamics, smile: _Smile) -> Float[Array, " slots"]:
        """Lewis's integral of the model's moments less Black's, which few frequencies resolve."""
        count = self.frequencies * (4 if dynamics.today.regimes is None else 1)
        spacing = 2 * np.pi / smile.window
        waves = spacing * (np.arange(count) + 0.5)
        spread = dynamics.spread(jnp.asarray(self.market.spot), smile.expiry)
        nodes, start = dynamics.regime_nodes(spread, _ROUGH_REGIME_CELLS * self.resolution)
        moments = return_moments(dynamics, 0.5 + 1j * waves, nodes, smile.expiry, None, 2) @ start
        squares = waves**2 + 0.25
        excess = moments - jnp.exp(-squares * smile.vol**2 * smile.expiry / 2)
        excess *= np.exp(-12 * (np.arange(count) / count) ** 12) * spacing / (np.pi * squares)
        forward, discount = self.market.forward(smile.expiry), self.market.discount(smile.expiry)
        angles = jnp.log(forward / smile.strike)[:, None] * waves
        integral = jnp.cos(angles) @ excess.real - jnp.sin(angles) @ excess.imag
        black = black_price(smile.vol, forward, smile.strike, smile.expiry, smile.is_call)
        return discount * (black - jnp.sqrt(forward * smile.strike) * integral)

    def rough(self, model: AbstractModel) -> Float[Array, " quotes"]:
        assert isinstance(model, AbstractSpotModel)

        def prices(smile: _Smile) -> Array:
            if is_abelian(Dynamics(model), self.market):
                return self._by_transform(Dynamics(model), smile)
            return self._on_level(model, _flattened(self.market, smile.expiry), smile, SIZES[0])

        return jax.lax.map(prices, self.smiles).ravel()[self.slots]

    def accurate(self, model: AbstractModel) -> Float[Array, " quotes"]:
        def prices(smile: _Smile) -> Array:
            levels = [self._on_level(model, self.market, smile, size) for size in SIZES]
            return extrapolate(levels, SIZES)[0]

        return jax.lax.map(prices, self.smiles).ravel()[self.slots]

    def quoted(self, prices: Float[Array, " quotes"]) -> Float[Array, " quotes"]:
        return self.scale.vols(prices)
