"""European quotes under any spot model, laid out as the rows of a `surface`."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from opjax.calibration._objective import BlackTerms, VolScale
from opjax.calibration.quotes import Quotes
from opjax.market import Market
from opjax.models.base import AbstractModel
from opjax.pricing.level import Level, draft, levels
from opjax.pricing.surface import smiles_on
from opjax.solvers import AbstractSolver
from opjax.solvers.choice import SolverName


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


class SmilePricer(eqx.Module):
    """Prices quotes by `surface`. It has the methods of a `Pricer`."""

    market: Market
    expiries: Float[np.ndarray, " expiries"]
    strikes: Float[np.ndarray, "expiries slots"]
    slots: Int[np.ndarray, " quotes"]
    scale: VolScale
    resolution: int = eqx.field(static=True)
    solver: AbstractSolver | None = eqx.field(static=True)

    @staticmethod
    def of(
        quotes: Quotes, resolution: int, solver: AbstractSolver | None, is_relative: bool = False
    ) -> "SmilePricer":
        rows, terms = Rows.of(quotes), BlackTerms.of(quotes)
        grid = rows.times, np.asarray(terms.strike)[rows.members], np.flatnonzero(rows.is_real)
        scale = VolScale.around(np.asarray(quotes.vol), terms, is_relative)
        return SmilePricer(quotes.market, *grid, scale, resolution, solver)

    def _on(self, model: AbstractModel, each: list[Level]) -> tuple[Array, SolverName | None]:
        expiries, strikes = jnp.asarray(self.expiries), jnp.asarray(self.strikes)
        smiles = smiles_on(model, self.market, expiries, strikes, each)
        calls, puts = (prices.ravel()[self.slots] for prices in (smiles.calls, smiles.puts))
        name = None if smiles.solver is None else SolverName(smiles.solver)
        return jnp.where(self.scale.terms.is_call, calls, puts), name

    def rough(self, model: AbstractModel) -> Float[Array, " quotes"]:
        return self._on(model, [draft(self.resolution, self.solver)])[0]

    def accurate(self, model: AbstractModel) -> tuple[Float[Array, " quotes"], SolverName | None]:
        return self._on(model, levels(self.resolution, self.solver))

    def quoted(self, prices: Float[Array, " quotes"]) -> Float[Array, " quotes"]:
        return self.scale.vols(prices)
