"""Any generator as a model of spot."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax._fields import NON_NEGATIVE, REAL, Rule, increasing, is_traced, number
from opjax.generators.base import AbstractGenerator, Banded, Dense, as_generator
from opjax.generators.diffusion import nearest_neighbours
from opjax.generators.validity import stored_rows
from opjax.models.base import AbstractModel


class LatticeModel(AbstractModel):
    """Spot lives on `levels`, and moves among them at the rates (per year) of `generator`.

    The generator is a module or a square array whose rows sum to 0. Its drift is left as it is, so
    the market gives only today's spot, the rate of discount and any cash dividends. A spot between
    two levels is a mixture of them. Nothing is refined or smoothed: a payoff is read on the levels,
    and a barrier is hit on the first level at or beyond it. Vega adds a driftless diffusion that
    raises each level's instantaneous volatility.

    >>> import opjax as ox
    >>> coin = ox.LatticeModel([[0, 0, 0], [1.0, -2.0, 1.0], [0, 0, 0]], [90.0, 100.0, 110.0])
    >>> round(float(ox.price(coin, ox.European("call", 100.0, 1.0), ox.Market(100.0))), 10)
    4.3233235838
    """

    generator: AbstractGenerator | Float[Array, "n n"] = number(
        REAL, ndim=2, also=AbstractGenerator
    )
    levels: Float[Array, " n"] = number(NON_NEGATIVE, ndim=1)

    def field_rules(self) -> Iterator[Rule]:
        size, rates = self.levels.size, self.rates
        yield size > 1, "give at least two `levels`"
        rates, columns = stored_rows(rates, jnp if is_traced(rates) else np)
        yield (
            rates.ndim == 2 and len(rates) == size and rates.dtype.kind != "c",
            f"`generator` must be one real matrix with a row for each of the {size} `levels`",
        )
        yield increasing("`levels`", self.levels)
        round_off = float(jnp.finfo(self.levels.dtype).eps) ** 0.5 * abs(rates).sum(axis=1)
        yield (
            (rates >= -round_off[:, None]) | (columns == np.arange(size)[:, None]),
            "`generator` has a negative rate off its diagonal; rates must be 0 or more",
        )
        yield (
            abs(rates.sum(axis=1)) <= round_off,
            "each row of `generator` must sum to 0; set its diagonal to minus the row's other "
            "rates, and for default add a level that is never left",
        )

    @property
    def rates(self) -> Banded | Dense:
        """The generator as a module."""
        rates = as_generator(self.generator)
        is_tridiagonal = isinstance(rates, Banded) and rates.width == 1
        return rates if is_tridiagonal else Dense(rates.to_dense())  # type: ignore[return-value]

    def with_shifts(self, vol: Float[Array, ""], rate: Float[Array, ""]) -> "LatticeModel":
        rates, levels = self.rates, self.levels
        variance = jnp.sum(rates.to_dense() * (levels[None] - levels[:, None]) ** 2, axis=1)
        moves = (variance > 0).astype(variance.dtype)
        noise = jnp.sqrt(jnp.where(variance > 0, variance, 1)) * moves
        shifted = jnp.where(noise + vol * levels < 0, 0, noise + vol * levels) * moves
        added = nearest_neighbours(levels, 0.0, shifted**2 - noise**2)
        if isinstance(rates, Banded):
            rates = Banded(rates.bands + added.bands)
        else:
            rates = Dense(rates.matrix + added.to_dense())
        return eqx.tree_at(lambda model: model.generator, self, rates)
