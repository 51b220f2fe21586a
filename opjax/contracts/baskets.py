"""Options on the sum, the least or the greatest of several spots."""

import functools
from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import REAL, TIME, Rule, choice, number, part
from opjax.contracts.bounds import Bounds, share_value
from opjax.contracts.joint import AbstractJointProduct, JointState, JointValues
from opjax.contracts.schedule import Schedule, schedule, schedule_rules
from opjax.contracts.settlement import lag_field
from opjax.contracts.terms import AbstractContract, Event, Terms
from opjax.contracts.vanilla import sign_of
from opjax.market import Market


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
    payment_lag: Float[Array, ""] | None = lag_field()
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


def combined(option: Basket, state: JointState) -> JointValues:
    """The sum, the least or the greatest of the weighted spots."""
    ways: dict[str, Any] = {"weighted_sum": jnp.add, "min": state.minimum, "max": state.maximum}
    weights: Any = [1.0] * len(state.spots) if option.weights is None else option.weights
    return functools.reduce(ways[option.payoff], map(jnp.multiply, weights, state.spots))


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

    def _gain(self, state: JointState) -> JointValues:
        return sign_of(self.option.kind) * (combined(self.option, state) - self.option.strike)

    def final_values(self, state: JointState) -> JointValues:
        """The values just before the last date."""
        return state.maximum(self._gain(state), 0.0)

    def updated_values(self, state: JointState, values: JointValues) -> JointValues:
        """The values just before an exercise date, from those just after it."""
        is_early = state.index < self.exercise_dates.size - 1
        return jnp.where(is_early, state.maximum(self._gain(state), values), values)

    def terms(self, market: Market, detail: int) -> Terms:
        exercise: Any = self.updated_values
        events = (Event(self.exercise_dates, exercise),)
        final: Any = self.final_values
        return Terms(self.option.expiry, final, events=events, _lag=self.option.payment_lag)

    def _size(self, market: Market) -> Array:
        return self.option._size(market)

    def least_price(self, market: Market) -> ArrayLike:
        return 0.0
