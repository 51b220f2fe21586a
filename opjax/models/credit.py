"""Pools of names that can default, tied by a Gaussian copula or by common shocks."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import (
    CORRELATION,
    FRACTION,
    NON_NEGATIVE,
    POSITIVE,
    Checked,
    Domain,
    Rule,
    increasing,
    number,
    part,
)
from opjax.conditioning.absorption import gaussian_table, shock_kernel, shock_table
from opjax.errors import OpjaxError
from opjax.market import KNOT_TIME
from opjax.models.assets import equal_loading
from opjax.models.base import AbstractModel
from opjax.propagators.exponential import propagator
from opjax.propagators.squaring import product

RECOVERY = Domain("a fraction of notional from 0 to 1, such as 0.4", lower=0.0, upper=1.0)
_RATING_YEARS = 30


class Shocks(Checked):
    """Rare common shocks, each of which kills a share of the surviving names at once.

    Every name keeps its own survival curve. News arrives over time, unlike in a copula, so this
    model can price the right to cancel.

    Attributes:
        size: The pool's mean cumulative hazard for each expected shock: with a hazard rate of 0.01
            and a size of 0.1, a shock comes every ten years on average.
        contagion: Each shock raises the rate of further ones by this multiple of the first rate.
        loading: From 0 to 1, for all names or for each. A shock kills a name of mean hazard with
            chance 1 - exp(-`loading` `size`). Other names scale the exponent by the least ratio,
            over time, of their hazard rate to the mean.
        catastrophe: From 0 to 1: the rate of an event that kills every name, as a share of the
            pool's lowest hazard rate. It is taken out of all hazard rates before the above apply.
    """

    size: Float[Array, ""] = number(POSITIVE)
    contagion: Float[Array, ""] = number(NON_NEGATIVE, default=0.0)
    loading: Float[Array, "*names"] = number(FRACTION, ndim=(0, 1), default=1.0)
    catastrophe: Float[Array, ""] = number(FRACTION, default=0.0)


class ShockDate(NamedTuple):
    """The shock tree on one date. Its nodes count shocks, and one more is the catastrophe.

    Attributes:
        expected: The mean number of shocks so far.
        catastrophe: The catastrophe's cumulative hazard.
        counts: The law of the number of shocks, if there was no catastrophe.
        hazards: Each name's cumulative hazard, given that number.
        jumps: What one shock adds to it.
    """

    expected: Float[Array, ""]
    catastrophe: Float[Array, ""]
    counts: Float[Array, " nodes"]
    hazards: Float[Array, "names nodes"]
    jumps: Float[Array, " names"]

    @property
    def weights(self) -> Float[Array, " nodes+1"]:
        return jnp.append(self.counts * jnp.exp(-self.catastrophe), -jnp.expm1(-self.catastrophe))

    @property
    def chances(self) -> Float[Array, "names nodes+1"]:
        return jnp.pad(-jnp.expm1(-self.hazards), ((0, 0), (0, 1)), constant_values=1)


class CreditPool(AbstractModel):
    """Names that default at given hazard rates, tied by `correlation`, `loadings` or `shocks`.

    Losses are fractions of the pool's total notional: a name's default costs its share of the
    notional times 1 - `recovery`. With none of the three ties, names are independent.

    Attributes:
        hazard_rates: Defaults per year: one for each name, or a row for each with `times`.
        recovery: The fraction of notional recovered, for all names or for each.
        correlation: Of every pair, in a one-factor Gaussian copula of default times.
        loadings: Instead, each name's correlation with that copula's factor.
        shocks: Instead, the dynamic model.
        times: Column j of `hazard_rates` holds until `times[j]` (years), and the last ever after.
        notionals: The names' relative sizes; equal by default.

    >>> pool = CreditPool([0.01, 0.02], recovery=0.4, correlation=0.3)
    >>> pool.survival(5.0).round(4).tolist()
    [0.9512, 0.9048]
    """

    hazard_rates: Float[Array, "names *times"] = number(NON_NEGATIVE, ndim=(1, 2))
    recovery: Float[Array, "*names"] = number(RECOVERY, ndim=(0, 1))
    correlation: Float[Array, ""] | None = number(FRACTION, default=None)
    loadings: Float[Array, " names"] | None = number(CORRELATION, ndim=1, default=None)
    shocks: Shocks | None = part(Shocks, default=None)
    times: Float[Array, " times"] | None = number(KNOT_TIME, ndim=1, default=None)
    notionals: Float[Array, " names"] | None = number(POSITIVE, ndim=1, default=None)

    def field_rules(self) -> Iterator[Rule]:
        names = len(self.hazard_rates)
        yield self.hazard_rates.size > 0, "give at least one of `hazard_rates`"
        ties = (self.correlation, self.loadings, self.shocks)
        yield (
            sum(tie is not None for tie in ties) <= 1,
            "give only one of `correlation`, `loadings` and `shocks`",
        )
        lists = {"recovery": self.recovery, "loadings": self.loadings, "notionals": self.notionals}
        lists["shocks.loading"] = None if self.shocks is None else self.shocks.loading
        for name, value in lists.items():
            yield (
                value is None or value.shape in ((), (names,)),
                f"`{name}` has the wrong length for {names} `hazard_rates`; give one for each",
            )
        yield (
            self.hazard_rates.shape[1:] == (() if self.times is None else self.times.shape),
            "`hazard_rates` needs a row for each name and a column for each of `times`; "
            "without `times`, one number for each name",
        )
        if self.times is not None:
            yield increasing("`times`", self.times)

    @classmethod
    def from_ratings(
        cls, generator: Float[ArrayLike, "states states"], ratings: ArrayLike, **fields: Any
    ) -> "CreditPool":
        """A pool whose names start in `ratings` (from 0) of a chain whose last state is default.

        `generator` holds the yearly migration rates. Survival is the chain's at every month's end
        for 30 years. `fields` are the other arguments of `CreditPool`.
        """
        month = propagator(generator, 1 / 12)
        start, live = np.asarray(ratings), len(month) - 1
        if start.ndim != 1 or start.dtype.kind not in "iu" or not np.isin(start, range(live)).all():
            raise OpjaxError(f"`ratings` must be a list of whole numbers from 0 to {live - 1}")
        if not isinstance(month, jax.core.Tracer) and month[-1, :-1].any():
            raise OpjaxError("the last state of `generator` is default, so set its row to zero")

        def advance(laws: Array, _: None) -> tuple[Array, Array]:
            moved = product(laws, month[:-1])
            alive = moved[:, :-1].sum(axis=1)
            return moved[:, :-1] / alive[:, None], 12 * jnp.log1p(moved[:, -1] / alive)

        rates = jax.lax.scan(advance, jnp.eye(live), length=12 * _RATING_YEARS)[1]
        return cls(rates.T[start], times=jnp.arange(1, len(rates) + 1) / 12, **fields)

    def survival(self, time: Float[ArrayLike, ""]) -> Float[Array, " names"]:
        """Each name's chance of no default until `time` (years)."""
        return jnp.exp(-self.cumulative_hazards(0.0, jnp.reshape(time, 1))[0])

    @property
    def shares(self) -> Float[Array, "*names"]:
        """Each name's fraction of the pool; one number if they are alike."""
        if self.notionals is None:
            return jnp.asarray(1 / len(self.hazard_rates))
        return self.notionals / self.notionals.sum()

    @property
    def _rates(self) -> Float[Array, "names times"]:
        return self.hazard_rates.reshape(len(self.hazard_rates), -1)

    def _spent(self, start: ArrayLike, ends: Float[Array, " dates"]) -> Float[Array, "dates times"]:
        """The years from `start` to each of `ends` in which each column of hazard rates holds."""
        if self.times is None:
            return (ends - start)[:, None]
        opens = jnp.concatenate([jnp.zeros(1), self.times[:-1]])
        lengths = jnp.append(jnp.diff(opens), jnp.inf)[None]
        since = jnp.append(ends, start)[:, None] - opens[None]
        spent = jnp.where(since < 0, 0, jnp.where(since < lengths, since, lengths))
        return spent[:-1] - spent[-1:]

    def cumulative_hazards(self, start: ArrayLike, ends: Array) -> Float[Array, "dates names"]:
        """The hazard rates integrated from `start` to each of `ends`."""
        return product(self._spent(start, ends), self._rates.T)

    def shock_date(self, start: ArrayLike, date: Array, nodes: int) -> ShockDate:
        """The shock tree at `date`, seen from `start`, with `nodes` counting the catastrophe's."""
        shocks, spent = self.shocks, self._spent(start, date[None])[0]
        assert shocks is not None
        fatal = shocks.catastrophe * self._rates.min(axis=0)
        rates = self._rates - fatal[None]
        mean = rates.mean(axis=0)
        # A shock may add no more to a name's hazard than its curve has room for at every time.
        ratios = jnp.where(mean > 0, rates / jnp.where(mean > 0, mean, 1)[None], len(rates))
        # The derivative of `min` is NaN if XLA rounds two copies of its argument differently.
        least = jnp.take_along_axis(ratios, ratios.argmin(axis=1)[:, None], axis=1)[:, 0]
        jumps = shocks.loading * shocks.size * least
        expected = jnp.sum(mean * spent) / shocks.size
        counts = shock_kernel(0.0, expected, shocks.contagion, nodes - 1, rows=1)[0]
        hazards = shock_table(jnp.sum(rates * spent[None], axis=1), jumps, counts)
        return ShockDate(expected, jnp.sum(fatal * spent), counts, hazards, jumps)

    def default_table(
        self, start: ArrayLike, date: Array, nodes: int
    ) -> tuple[Float[Array, " nodes"], Float[Array, "names nodes"]]:
        """The common nodes' weights at `date`, and on each the chances of default since `start`."""
        if self.shocks is not None:
            tree = self.shock_date(start, date, nodes)
            return tree.weights, tree.chances
        hazards = self.cumulative_hazards(start, date[None])[0]
        if self.correlation is not None:
            return gaussian_table(hazards, equal_loading(self.correlation), nodes)
        if self.loadings is not None:
            return gaussian_table(hazards, self.loadings, nodes)
        return jnp.ones(1), -jnp.expm1(-hazards)[:, None]

    def with_shifts(self, vol: Float[Array, ""], rate: Float[Array, ""]) -> "CreditPool":
        return self
