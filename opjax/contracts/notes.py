"""A note whose coupons build on each other, which the issuer may call."""

from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax._fields import DURATION, PAST, POSITIVE, REAL, TIME, Rule, number
from opjax.contracts.calls import callable_at_par, par_call_rules
from opjax.contracts.events import columns
from opjax.contracts.floating import ACCRUAL, next_period_rate
from opjax.contracts.schedule import (
    Schedule,
    accruals,
    length_of,
    payment_rules,
    schedule,
)
from opjax.contracts.terms import AbstractProduct, Event, State, Terms, Update, Values
from opjax.market import Market
from opjax.paths.induction import recall

_COUPON_CELLS = 10  # for each unit of detail


class Snowball(AbstractProduct):
    """A note whose each coupon rate is the last one plus `spread` less `gearing` L.

    L is the simple rate fixed at the start of the period, and the coupon is paid at its end, on
    one of `payments`. The rate is held between `floor` and an optional `cap`. The current period's
    is `first_coupon`, from `accrual_start` years (0 or less), and `spread` is one number or one for
    each later period. `notional` is repaid at `maturity` (years). From `first_call` years on, if
    given, and up to any `last_call`, the issuer may repay it after a coupon, having decided
    `notice` years before.

    `accrual` is the year fraction of each coupon and of its L, by default the period's length.
    """

    maturity: Float[Array, ""] = number(TIME)
    payments: Schedule = schedule()
    first_coupon: Float[Array, ""] = number(REAL)
    spread: Float[Array, "*periods"] = number(REAL, ndim=(0, 1))
    gearing: Float[Array, ""] = number(REAL, default=1.0)
    floor: Float[Array, ""] = number(REAL, default=0.0)
    cap: Float[Array, ""] | None = number(REAL, default=None)
    first_call: Float[Array, ""] | None = number(TIME, default=None)
    notional: Float[Array, ""] = number(POSITIVE, default=1.0)
    accrual_start: Float[Array, ""] = number(PAST, default=0.0)
    last_call: Float[Array, ""] | None = number(TIME, default=None)
    notice: Float[Array, ""] | None = number(DURATION, default=None)
    accrual: Float[Array, "*payments"] | None = number(ACCRUAL, ndim=(0, 1), default=None)
    underlying: ClassVar[str] = "rate"
    _uses_detail: ClassVar[bool] = True
    _dated_fields: ClassVar = {"payments": ("spread", "accrual")}

    def field_rules(self) -> Iterator[Rule]:
        yield from payment_rules("payments", self.payments, self.maturity)
        yield (
            self.spread.shape in ((), (self.payments.size - 1,)),
            "`spread` must be one number, or one for each of `payments` but the first",
        )
        yield (
            self.accrual is None or self.accrual.shape in ((), (self.payments.size,)),
            "`accrual` must be one number, or one for each of `payments`",
        )
        yield from par_call_rules(self, self.maturity)
        yield self.first_coupon >= self.floor, "`first_coupon` must not be below `floor`"
        if self.cap is not None:
            yield self.floor < self.cap, "`floor` must be below `cap`"
            yield self.first_coupon <= self.cap, "`first_coupon` must not be above `cap`"

    def terms(self, market: Market, detail: int) -> Terms:
        return callable_at_par(self, self.maturity, lambda call: self._terms(market, detail, call))

    def _terms(self, market: Market, detail: int, call: Update) -> Terms:
        """A column for each coupon rate of the current period, then a bond to its end."""
        periods = accruals(self.payments, self.maturity, self.accrual_start, self.accrual)
        floating = next_period_rate(market, self.payments.dates(self.maturity), periods)
        spreads = jnp.append(jnp.broadcast_to(self.spread, (periods.size - 1,)), 0)
        last = length_of(self.payments) - 1
        rises = jnp.where(np.arange(periods.size) < last, jnp.abs(spreads) + 0.01, 0)
        # Far above the floor, value is linear in the coupon unless there is a cap.
        far = jax.lax.stop_gradient(self.first_coupon + 0.01 + rises.sum())
        top = far if self.cap is None else self.cap
        width = (jnp.minimum(far, top) - self.floor) / 10
        angles = jnp.arcsinh((top - self.floor) / width) * np.linspace(
            0, 1, _COUPON_CELLS * detail + 1
        )
        rates = self.floor + width * jnp.sinh(angles)

        def fixed(state: State, note: Values, bond: Values) -> Values:
            fixing = floating(jnp.minimum(state.index + 1, last), bond)
            rate = rates + spreads[state.index] - self.gearing * fixing
            free = recall(note, rates, rate)
            value = free + state.positive(self.floor - rate) * (note[..., :1] - free)
            if self.cap is None:
                return value
            capped = recall(note, rates, self.cap[None])
            return value + state.positive(rate - self.cap) * (capped - free)

        def roll(state: State, values: Values) -> Values:
            note, bond = values[..., :-1], values[..., -1:]
            note = jnp.where(state.index < last, fixed(state, note, bond), note)
            return columns(call(state, note) + rates * periods[state.index], 1.0)

        def read(values: Array, spot: Array) -> Array:
            return self.notional * recall(values[:-1], rates, self.first_coupon[None])[0]

        events = (Event(self.payments, roll),)
        return Terms(self.maturity, lambda s: jnp.ones_like(s.level), rates.size + 1, events, read)
