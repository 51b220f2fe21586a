"""Notes with structured coupons, which the issuer may call."""

from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax._fields import PAST, POSITIVE, REAL, TIME, Rule, choice, number
from opjax.contracts.barrier import between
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
from opjax.market import Market
from opjax.paths.induction import recall

_COUPON_CELLS = 10  # for each unit of detail


def _called_at_par(state: State, note: Values, first_call: Array | None, maturity: Array) -> Values:
    if first_call is None:
        return note
    may_call = (state.time >= first_call * (1 - 1e-7)) & (state.time < maturity * (1 - 1e-7))
    return jnp.where(may_call, state.minimum(1.0, note), note)


class Snowball(AbstractProduct):
    """A note whose each coupon rate is the last one plus `spread` less `gearing` L.

    L is the simple rate fixed at the start of the period, and the coupon is paid at its end, on
    one of `payments`. The rate is held between `floor` and an optional `cap`. The current period's
    is `first_coupon`, from `accrual_start` years (0 or less), and `spread` is one number or one for
    each later period. `notional` is repaid at `maturity` (years). From `first_call` years on, if
    given, the issuer may repay it after any coupon.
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
    underlying: ClassVar[str] = "rate"
    _uses_detail: ClassVar[bool] = True
    _dated_fields: ClassVar = {"payments": ("spread",)}

    def field_rules(self) -> Iterator[Rule]:
        yield from payment_rules("payments", self.payments, self.maturity)
        yield (
            self.spread.shape in ((), (self.payments.size - 1,)),
            "`spread` must be one number, or one for each of `payments` but the first",
        )
        yield self.first_coupon >= self.floor, "`first_coupon` must not be below `floor`"
        if self.cap is not None:
            yield self.floor < self.cap, "`floor` must be below `cap`"
            yield self.first_coupon <= self.cap, "`first_coupon` must not be above `cap`"

    def terms(self, market: Market, detail: int) -> Terms:
        """A column for each coupon rate of the current period, then a bond to its end."""
        periods = accruals(self.payments, self.maturity, self.accrual_start)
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
            period = periods[jnp.minimum(state.index + 1, last)]
            rate = rates + spreads[state.index] - self.gearing * period_rate(bond, period)
            free = recall(note, rates, rate)
            value = free + state.positive(self.floor - rate) * (note[..., :1] - free)
            if self.cap is None:
                return value
            capped = recall(note, rates, self.cap[None])
            return value + state.positive(rate - self.cap) * (capped - free)

        def roll(state: State, values: Values) -> Values:
            note, bond = values[..., :-1], values[..., -1:]
            note = jnp.where(state.index < last, fixed(state, note, bond), note)
            note = _called_at_par(state, note, self.first_call, self.maturity)
            return columns(note + rates * periods[state.index], 1.0)

        def read(values: Array, spot: Array) -> Array:
            return self.notional * recall(values[:-1], rates, self.first_coupon[None])[0]

        events = (Event(self.payments, roll),)
        return Terms(self.maturity, lambda s: jnp.ones_like(s.level), rates.size + 1, events, read)


class RangeAccrual(AbstractProduct):
    """A note that earns the yearly rate `coupon` while the level is between `lower` and `upper`.

    The level is spot or the short rate, as the model has it. Each of `observations` in the range
    earns for the time since the one before, and is paid on the next of `payments`; `accrued` is
    what has been earned but not paid, as a share of `notional`. With `principal`, `notional` is
    repaid at `expiry` (years). From `first_call` years on, if given, the issuer may end the note
    after any payment, by repaying any principal.
    """

    expiry: Float[Array, ""] = number(TIME)
    coupon: Float[Array, ""] = number(REAL)
    lower: Float[Array, ""] | None = number(REAL, default=None)
    upper: Float[Array, ""] | None = number(REAL, default=None)
    observations: Schedule = schedule(default="continuous")
    payments: Schedule = schedule(default=1)
    principal: bool = choice(True, False, default=True)
    first_call: Float[Array, ""] | None = number(TIME, default=None)
    notional: Float[Array, ""] = number(POSITIVE, default=1.0)
    accrued: Float[Array, ""] = number(REAL, default=0.0)
    underlying: ClassVar[str] = "any"
    _dated_fields: ClassVar = {"observations": (), "payments": ()}

    def field_rules(self) -> Iterator[Rule]:
        yield self.lower is not None or self.upper is not None, "give `lower`, `upper` or both"
        if self.lower is not None and self.upper is not None:
            yield self.lower < self.upper, "`lower` must be below `upper`"
        yield from schedule_rules("observations", self.observations, self.expiry)
        yield from payment_rules("payments", self.payments, self.expiry)

    def terms(self, market: Market, detail: int) -> Terms:
        """The note, and a bond to the next payment."""
        repaid = float(self.principal)

        def observe(state: State, values: Values) -> Values:
            note, bond, years = values[..., :1], values[..., 1:], state.period
            if not self.observations.is_continuous:
                years = accruals(self.observations, self.expiry)[state.index]
            earned = self.coupon * years * between(state, (self.lower, self.upper))
            return columns(note + earned * bond, bond)

        def pay(state: State, values: Values) -> Values:
            as_if_repaid = values[..., :1] + 1 - repaid
            note = _called_at_par(state, as_if_repaid, self.first_call, self.expiry)
            return columns(note - 1 + repaid, 1.0)

        def read(values: Array, spot: Array) -> Array:
            return self.notional * (values[0] + self.accrued * values[1])

        events = Event(self.observations, observe), Event(self.payments, pay)
        return Terms(self.expiry, lambda s: columns(repaid + 0 * s.level, 1.0), 2, events, read)
