"""Products that end once their payments reach a target. The memory is what is left of it."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import NON_NEGATIVE, PAST, POSITIVE, REAL, TIME, Rule, choice, number
from opjax.contracts.bounds import Bounds, dearest_bond
from opjax.contracts.events import columns
from opjax.contracts.rates import period_rate
from opjax.contracts.schedule import (
    Schedule,
    accruals,
    length_of,
    payment_rules,
    schedule,
    schedule_rules,
)
from opjax.contracts.terms import AbstractProduct, Event, State, Terms, Values
from opjax.contracts.vanilla import sign_of
from opjax.market import Market
from opjax.paths.induction import recall

_CELLS = 12  # for each unit of detail
_KNOCKOUTS = ("no_gain", "part_gain", "full_gain")


def _last_gain(knockout: str, gain: ArrayLike, left: ArrayLike) -> ArrayLike:
    return (0.0, left, gain)[_KNOCKOUTS.index(knockout)]


def _after_gain(
    state: State, values: Values, left: Array, gain: Array, bond: ArrayLike, ended: ArrayLike
) -> Values:
    """Pays a positive `gain`, worth `bond` a unit, or `ended` where it reaches what is `left`."""
    gains, ends = state.positive(gain), state.positive(gain - left)
    continued = gain * bond + recall(values, left, left - gain)
    return (1 - gains) * values + (gains - ends) * continued + ends * ended


class TARN(AbstractProduct):
    """A target redemption forward: each of `fixings` pays its gain on `strike` at once.

    It ends when the gains reach `target`, in units of spot. That fixing pays nothing ("no_gain"),
    what was left of the target ("part_gain") or all ("full_gain"), as `knockout` says. A fixing on
    the wrong side of `strike` costs `leverage` times its loss, which does not count toward the
    target. All payments are multiplied by `notional`; `accrued` is the gain so far.
    """

    kind: str = choice("call", "put")
    strike: Float[Array, ""] = number(POSITIVE)
    expiry: Float[Array, ""] = number(TIME)
    fixings: Schedule = schedule()
    target: Float[Array, ""] = number(POSITIVE)
    knockout: str = choice(*_KNOCKOUTS, default="part_gain")
    leverage: Float[Array, ""] = number(NON_NEGATIVE, default=0.0)
    notional: Float[Array, ""] = number(REAL, default=1.0)
    accrued: Float[Array, ""] = number(NON_NEGATIVE, default=0.0)
    _uses_detail: ClassVar[bool] = True
    _dated_fields: ClassVar = {"fixings": ()}

    @property
    def _free_side(self) -> str | None:
        return "kind"

    def field_rules(self) -> Iterator[Rule]:
        yield from schedule_rules("fixings", self.fixings, self.expiry, continuous=False)
        yield self.accrued < self.target, "`accrued` has reached `target`, so the trade has ended"

    def terms(self, market: Market, detail: int) -> Terms:
        left = (self.target - self.accrued) * np.linspace(0, 1, _CELLS * detail + 1)

        def fix(state: State, values: Values) -> Values:
            gain = sign_of(self.kind) * (state.level - self.strike)
            ended = _last_gain(self.knockout, gain, left)
            loss = self.leverage * state.minimum(gain, 0.0)
            return loss + _after_gain(state, values, left, gain, 1.0, ended)

        def read(values: Array, spot: Array) -> Array:
            return self.notional * values[-1]

        events = (Event(self.fixings, fix),)
        return Terms(self.expiry, lambda state: 0 * state.level, left.size, events, read)

    def price_bounds(self, market: Market) -> Bounds:
        bond, room = dearest_bond(market, self.expiry), self.target - self.accrued
        most = jnp.inf if self.knockout == "full_gain" else room * bond
        return Bounds(jnp.where(self.leverage > 0, -jnp.inf, 0), most).times(self.notional)

    def _size(self, market: Market) -> Array:
        return self.notional * market.checked_spot


class RateTARN(AbstractProduct):
    """An inverse floater that repays `notional` when its coupons reach `target`, or at `maturity`.

    Each coupon rate is max(`strike` - `gearing` L, 0), for the simple rate L fixed at the start of
    its period, and is paid at the end, on one of `payments`. The current period's rate is
    `first_coupon`, from `accrual_start` years (0 or less). `target` and the coupons paid so far,
    `accrued`, are shares of `notional`; `knockout` is as for a `TARN`. If `guaranteed`, maturity
    also pays what is left of the target.
    """

    maturity: Float[Array, ""] = number(TIME)
    payments: Schedule = schedule()
    first_coupon: Float[Array, ""] = number(NON_NEGATIVE)
    strike: Float[Array, ""] = number(REAL)
    target: Float[Array, ""] = number(POSITIVE)
    gearing: Float[Array, ""] = number(REAL, default=1.0)
    knockout: str = choice(*_KNOCKOUTS, default="part_gain")
    guaranteed: bool = choice(True, False, default=False)
    notional: Float[Array, ""] = number(POSITIVE, default=1.0)
    accrued: Float[Array, ""] = number(NON_NEGATIVE, default=0.0)
    accrual_start: Float[Array, ""] = number(PAST, default=0.0)
    underlying: ClassVar[str] = "rate"
    _uses_detail: ClassVar[bool] = True
    _dated_fields: ClassVar = {"payments": ()}

    def field_rules(self) -> Iterator[Rule]:
        yield from payment_rules("payments", self.payments, self.maturity)
        yield self.accrued < self.target, "`accrued` has reached `target`, so the note has ended"

    def terms(self, market: Market, detail: int) -> Terms:
        """The last column is a bond to the next payment."""
        room, last = self.target - self.accrued, length_of(self.payments) - 1
        periods = accruals(self.payments, self.maturity, self.accrual_start)
        left = room * np.linspace(0, 1, _CELLS * detail + 1)

        def final(state: State) -> Values:
            return columns(1 + float(self.guaranteed) * left + 0 * state.level, 1.0)

        def fix(state: State, values: Values) -> Values:
            note, bond = values[..., :-1], values[..., -1:]
            period = periods[jnp.minimum(state.index + 1, last)]
            gain = period * (self.strike - self.gearing * period_rate(bond, period))
            ended = bond * (1 + _last_gain(self.knockout, gain, left))
            fixed = _after_gain(state, note, left, gain, bond, ended)
            return columns(jnp.where(state.index < last, fixed, note), 1.0)

        def read(values: Array, spot: Array) -> Array:
            gain, bond = self.first_coupon * periods[0], values[-1]
            continued = gain * bond + recall(values[:-1], left, (room - gain)[None])[0]
            ended = bond * (1 + _last_gain(self.knockout, gain, room))
            return self.notional * jnp.where(gain < room, continued, ended)

        return Terms(self.maturity, final, left.size + 1, (Event(self.payments, fix),), read)
