"""Contracts on several assets."""

import abc
import dataclasses
import functools
from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from opjax._fields import NON_NEGATIVE, POSITIVE, REAL, TIME, Rule, choice, number, part
from opjax.contracts.bounds import Bounds, dearest_bond, share_value
from opjax.contracts.schedule import Schedule, schedule, schedule_rules
from opjax.contracts.terms import AbstractContract
from opjax.contracts.vanilla import sign_of
from opjax.lattice.steps import smooth_step
from opjax.market import Market
from opjax.propagators.squaring import product

_LAYERS = 48


class Basket(AbstractContract):
    """A call or put at `expiry` (years) on the `min`, `max` or `weighted_sum` of several spots.

    `weights` multiply the spots first: 1 and -1 make a spread, and one over each spot makes a
    worst-of or best-of on performances. `strike` is in the units of the weighted spots; a list of
    strikes gives a list of prices.
    """

    kind: str = choice("call", "put")
    strike: Float[Array, "*strikes"] = number(REAL, ndim=(0, 1))
    expiry: Float[Array, ""] = number(TIME)
    payoff: str = choice("weighted_sum", "min", "max", default="weighted_sum")
    weights: Float[Array, " assets"] | None = number(REAL, ndim=1, default=None)
    underlying: ClassVar[str] = "assets"

    def field_rules(self) -> Iterator[Rule]:
        if self.payoff == "weighted_sum":
            yield self.weights is not None, "a `weighted_sum` needs `weights`, one for each asset"
        elif self.weights is not None:
            yield self.weights > 0, f"`weights` must be above 0 for the payoff {self.payoff!r}"

    def weighted(self, spots: Float[Array, "assets n"]) -> Float[Array, "assets n"]:
        return spots if self.weights is None else self.weights[:, None] * spots

    def price_bounds(self, market: Market) -> Bounds:
        shares = abs(self.weighted(share_value(market, self.expiry)[:, None])).sum()
        return Bounds(0.0, shares + abs(self.strike) * market.discount(self.expiry))

    def _size(self, market: Market) -> Array:
        return abs(self.weighted(market.checked_spot[:, None])).max()

    def least_price(self, market: Market) -> ArrayLike:
        return 0.0


@dataclasses.dataclass(frozen=True)
class JointState:
    """A lattice with one axis for each asset, on the date `index` of a schedule."""

    spots: Float[Array, "assets n"]
    index: Int[ArrayLike, ""]

    def along_axes(self, rows: Float[Array, "assets n"]) -> list[Array]:
        """Each row laid along its asset's axis."""
        return [row.reshape(-1, *[1] * (len(rows) - 1 - i)) for i, row in enumerate(rows)]

    def all_above(self, triggers: Float[Array, " assets"]) -> Float[Array, "*axes"]:
        """The indicator of every spot being above its trigger."""
        return self.mixture(triggers[None], jnp.ones(1))

    def mixture(
        self, triggers: Float[Array, "layers assets"], weights: Float[Array, " layers"]
    ) -> Float[Array, "*axes"]:
        """The sum of `all_above` over rows of `triggers`, with `weights`."""
        assets, size = self.spots.shape
        gaps = jnp.log((self.spots + 1e-30) / (triggers[..., None] + 1e-12 * self.spots.max()))
        steps = smooth_step(gaps, axis=-1)

        def outer(total: Array, asset: int) -> Array:
            return (total[..., None] * steps[:, asset, None]).reshape(len(weights), -1)

        # Two halves and one matrix product, so that no array holds every layer of the lattice.
        first = functools.reduce(outer, range(assets // 2), weights[:, None])
        second = functools.reduce(outer, range(assets // 2, assets), jnp.ones((len(weights), 1)))
        return product(first.T, second).reshape((size,) * assets)


class AbstractJointProduct(AbstractContract):
    """A contract on a few assets, priced by backward induction on all of them at once."""

    underlying: ClassVar[str] = "assets"

    @abc.abstractmethod
    def decision_dates(self) -> Float[Array, " dates"]:
        """The dates (years) on which something happens."""

    @abc.abstractmethod
    def final_values(self, state: JointState) -> Float[Array, "columns *axes"]:
        """The values just before the last date."""

    @abc.abstractmethod
    def updated_values(
        self, state: JointState, values: Float[Array, "columns *axes"]
    ) -> Float[Array, "columns *axes"]:
        """The values just before an earlier date, from those just after it."""


def _date_rules(name: str, dates: Schedule, expiry: Array) -> Iterator[Rule]:
    yield from schedule_rules(name, dates, expiry, continuous=False)
    yield expiry > 0, "`expiry` must be after today"
    if dates.times is not None:
        yield dates.times > 0, f"`{name}` must be after today; drop the others"
        yield dates.times[-1] >= expiry * (1 - 1e-6), f"`{name}` must end on `expiry`; add it"


class BermudanBasket(AbstractJointProduct):
    """A `Basket` option that can be exercised on `exercise_dates`, the last of which is its expiry.

    With `rule="optimal"` the holder sees every asset, which needs four assets or fewer. With
    `rule="lower_bound"` the holder sees only the common factor: that prices any number of assets,
    but is a lower bound, and the error estimate does not cover its gap to the optimal value.
    """

    option: Basket = part(Basket)
    exercise_dates: Schedule = schedule()
    rule: str = choice("optimal", "lower_bound", default="optimal")

    def field_rules(self) -> Iterator[Rule]:
        yield self.option.strike.ndim == 0, "`option.strike` must be one number; use vmap for more"
        yield from _date_rules("exercise_dates", self.exercise_dates, self.option.expiry)

    def decision_dates(self) -> Float[Array, " dates"]:
        return self.exercise_dates.dates(self.option.expiry)

    def _gain(self, state: JointState) -> Float[Array, "*axes"]:
        combine = {"weighted_sum": jnp.add, "min": jnp.minimum, "max": jnp.maximum}
        spots = state.along_axes(self.option.weighted(state.spots))
        level = functools.reduce(combine[self.option.payoff], spots)
        return sign_of(self.option.kind) * (level - self.option.strike)

    def final_values(self, state: JointState) -> Float[Array, "2 *axes"]:
        """The columns are the premium for early exercise, and the European option."""
        payoff = jnp.maximum(self._gain(state), 0)
        return jnp.stack([jnp.zeros_like(payoff), payoff])

    def updated_values(self, state: JointState, values: Array) -> Float[Array, "2 *axes"]:
        gain, (premium, european) = self._gain(state), values
        is_exercised = (gain > 0) & (gain > premium + european)
        return jnp.stack([jnp.where(is_exercised, gain - european, premium), european])

    def _size(self, market: Market) -> Array:
        return self.option._size(market)

    def least_price(self, market: Market) -> ArrayLike:
        return 0.0


class WorstOfAutocallable(AbstractJointProduct):
    """An autocallable note on the worst performance W = min(spot / `initial`) of up to four assets.

    All levels are fractions of the `initial` prices. On each of `observations`, the last of which
    is `expiry` (years), W >= `coupon_level` pays `coupon` times `notional` (with `memory`, missed
    coupons too); then W >= `call_level` repays `notional` and ends the note. If it is alive after
    the last date it repays `notional` when W >= `put_level`, else `notional` W / `strike`.
    `call_level` is one number, or one for each observation.
    """

    expiry: Float[Array, ""] = number(TIME)
    observations: Schedule = schedule()
    initial: Float[Array, " assets"] = number(POSITIVE, ndim=1)
    call_level: Float[Array, "*dates"] = number(NON_NEGATIVE, ndim=(0, 1))
    coupon_level: Float[Array, ""] = number(NON_NEGATIVE)
    put_level: Float[Array, ""] = number(NON_NEGATIVE)
    coupon: Float[Array, ""] = number(NON_NEGATIVE)
    strike: Float[Array, ""] = number(POSITIVE, default=1.0)
    memory: bool = choice(True, False, default=False)
    notional: Float[Array, ""] = number(POSITIVE, default=1.0)

    def field_rules(self) -> Iterator[Rule]:
        yield from _date_rules("observations", self.observations, self.expiry)
        yield (
            self.call_level.shape in ((), (self.observations.size,)),
            "`call_level` must be one number, or one for each of `observations`",
        )
        for name in ("strike", "coupon_level", "put_level"):
            yield (
                getattr(self, name) <= 5,
                f"`{name}` is a fraction of `initial`: write 0.8 for 80%",
            )

    def decision_dates(self) -> Float[Array, " dates"]:
        return self.observations.dates(self.expiry)

    def price_bounds(self, market: Market) -> Bounds:
        most = self.coupon * self.observations.size + jnp.maximum(self.put_level / self.strike, 1)
        return Bounds(0.0, self.notional * most * dearest_bond(market, self.expiry))

    def _call_level(self, state: JointState) -> Array:
        return self.call_level[state.index] if self.call_level.ndim else self.call_level

    def final_values(self, state: JointState) -> Float[Array, "columns *axes"]:
        """The columns are the note with no coupon owed and, with `memory`, each coupon owed."""
        safe = jnp.minimum(self.put_level, self._call_level(state))
        # min(W, safe) is the integral of the indicator of W > level, over levels up to `safe`.
        points, weights = np.polynomial.legendre.leggauss(_LAYERS)
        levels = safe * np.append((1 + points) / 2, 1)
        amounts = jnp.append(safe * weights / 2, self.strike - safe) / self.strike
        repaid = state.mixture(levels[:, None] * self.initial, amounts)
        coupon = self.coupon * state.all_above(self.coupon_level * self.initial)
        return self.notional * jnp.stack([repaid + coupon, coupon][: 1 + self.memory])

    def updated_values(self, state: JointState, values: Array) -> Float[Array, "columns *axes"]:
        call_level = self._call_level(state)
        is_called = state.all_above(call_level * self.initial)
        coupon = self.notional * self.coupon * state.all_above(self.coupon_level * self.initial)
        note = coupon + is_called * self.notional + (1 - is_called) * values[0]
        if not self.memory:
            return note[None]
        is_owed = 1 - state.all_above(jnp.minimum(call_level, self.coupon_level) * self.initial)
        return jnp.stack([note, coupon]) + is_owed * values[1]
