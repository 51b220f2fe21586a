"""Products that end once their payments reach a target. The memory is what is left of it."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import NON_NEGATIVE, POSITIVE, REAL, TIME, Rule, choice, number
from opjax.contracts.bounds import Bounds, dearest_bond
from opjax.contracts.schedule import (
    Schedule,
    schedule,
    schedule_rules,
)
from opjax.contracts.settlement import Payments, lag_field, unpaid_field
from opjax.contracts.terms import AbstractProduct, Event, State, Terms, Values
from opjax.contracts.vanilla import sign_of
from opjax.market import Market
from opjax.paths.induction import recall

TARGET_CELLS = 12  # for each unit of detail
KNOCKOUTS = ("no_gain", "part_gain", "full_gain")


def last_gain(knockout: str, gain: ArrayLike, left: ArrayLike) -> ArrayLike:
    return (0.0, left, gain)[KNOCKOUTS.index(knockout)]


def after_gain(
    state: State, values: Values, left: Array, gain: Array, bond: ArrayLike, ended: ArrayLike
) -> Values:
    """Pays a positive `gain`, worth `bond` a unit, or `ended` where it reaches what is `left`."""
    gains, ends = state.positive(gain), state.positive(gain - left)
    continued = gain * bond + recall(values, left, left - gain)
    return (1 - gains) * values + (gains - ends) * continued + ends * ended


class TARN(AbstractProduct):
    """A target redemption forward: each of `fixings` pays its gain on `strike`.

    It ends when the gains reach `target`, in units of spot. That fixing pays nothing ("no_gain"),
    what was left of the target ("part_gain") or all ("full_gain"), as `knockout` says. A fixing on
    the wrong side of `strike` costs `leverage` times its loss, which does not count toward the
    target. All payments are multiplied by `notional`; `accrued` is the gain so far, and `unpaid`
    holds the amounts that still wait for `payment_lag`.
    """

    kind: str = choice("call", "put")
    strike: Float[Array, ""] = number(POSITIVE)
    expiry: Float[Array, ""] = number(TIME)
    fixings: Schedule = schedule()
    target: Float[Array, ""] = number(POSITIVE)
    knockout: str = choice(*KNOCKOUTS, default="part_gain")
    leverage: Float[Array, ""] = number(NON_NEGATIVE, default=0.0)
    notional: Float[Array, ""] = number(REAL, default=1.0)
    accrued: Float[Array, ""] = number(NON_NEGATIVE, default=0.0)
    payment_lag: Float[Array, ""] | None = lag_field()
    unpaid: Payments | None = unpaid_field()
    _uses_detail: ClassVar[bool] = True
    _dated_fields: ClassVar = {"fixings": ()}

    @property
    def _free_side(self) -> str | None:
        return "kind"

    def field_rules(self) -> Iterator[Rule]:
        yield from schedule_rules("fixings", self.fixings, self.expiry, continuous=False)
        yield self.accrued < self.target, "`accrued` has reached `target`, so the trade has ended"

    def terms(self, market: Market, detail: int) -> Terms:
        left = (self.target - self.accrued) * np.linspace(0, 1, TARGET_CELLS * detail + 1)

        def fix(state: State, values: Values) -> Values:
            gain = sign_of(self.kind) * (state.level - self.strike)
            ended = last_gain(self.knockout, gain, left)
            loss = self.leverage * state.minimum(gain, 0.0)
            return loss + after_gain(state, values, left, gain, 1.0, ended)

        def read(values: Array, spot: Array) -> Array:
            return self.notional * values[-1]

        events = (Event(self.fixings, fix),)
        return Terms(
            self.expiry,
            lambda state: 0 * state.level,
            left.size,
            events,
            read,
            _lag=self.payment_lag,
        )

    def price_bounds(self, market: Market) -> Bounds:
        bond, room = dearest_bond(market, self.expiry), self.target - self.accrued
        most = jnp.inf if self.knockout == "full_gain" else room * bond
        return Bounds(jnp.where(self.leverage > 0, -jnp.inf, 0), most).times(self.notional)

    def _size(self, market: Market) -> Array:
        return self.notional * market.checked_spot
