"""Fixed-coupon bonds with calls and puts."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax._fields import DURATION, NON_NEGATIVE, PAST, POSITIVE, TIME, Rule, number
from opjax.contracts.bounds import Bounds
from opjax.contracts.events import cash_flow, holder_put, issuer_call
from opjax.contracts.schedule import (
    Schedule,
    accruals,
    brought_forward,
    by_date_rules,
    due_dates,
    length_of,
    on_date,
    payment_rules,
    round_off,
    schedule,
    schedule_rules,
)
from opjax.contracts.terms import AbstractProduct, Event, State, Terms, Values
from opjax.market import Market

_SAME_DAY = 1e-6  # of a bond's life: more than any sum of times is off by
_COUPONS_IN_NOTICE = 3  # at most


class Coupons(NamedTuple):
    """A bond's `amounts` on its `payments`. `ends` has the first start, then their dates."""

    payments: Schedule
    ends: Float[Array, " payments+1"]
    amounts: Float[Array, " payments"]
    face: Array
    maturity: Array

    @staticmethod
    def of(bond: Any) -> "Coupons":
        periods = accruals(bond.payments, bond.maturity, bond.accrual_start, bond.accrual)
        ends = jnp.append(bond.accrual_start, due_dates(bond.payments, bond.maturity))
        amounts = bond.face * bond.coupon * periods
        return Coupons(bond.payments, ends, amounts, bond.face, bond.maturity)

    def paid(self) -> Event:
        return cash_flow(self.payments, lambda state: self.amounts[state.index])

    def _count_by(self, time: Array, state: State, right: Schedule) -> Array:
        """How many coupons are paid by `time`.

        A dated right follows that day's coupon. A continuous one is used an instant before it, if
        any time has passed since the last event.
        """
        nudge: Any = round_off(self.maturity)
        if right.is_continuous:
            half = jnp.divide(state.period, 2)
            nudge = jnp.where(half > 0, -jnp.minimum(_SAME_DAY * self.maturity, half), nudge)
        return jnp.sum(self.ends[1:] <= time + nudge)

    def _accrued(self, time: Array, count: Array) -> Array:
        """The interest since the last of `count` coupons: the next one's share, by time."""
        period = jnp.minimum(count, length_of(self.payments) - 1)
        share = (time - self.ends[count]) / (self.ends[period + 1] - self.ends[period])
        return self.amounts[period] * share

    def redeemed_at(self, prices: Array, right: Schedule) -> Callable[[State], Array]:
        """The date's price with the interest accrued since the last coupon."""

        def amount(state: State) -> Array:
            accrued = self._accrued(state.time, self._count_by(state.time, state, right))
            return self.face * on_date(prices, state.index) + accrued

        return amount

    def put(self, dates: Schedule, prices: Array) -> Event:
        return holder_put(dates, self.redeemed_at(prices, dates))

    def call(self, dates: Schedule, prices: Array, notice: Array | None) -> Event:
        """With `notice`, the issuer owes the coupons up to the call date, and then the price."""
        if notice is None:
            return issuer_call(dates, self.redeemed_at(prices, dates))
        slack = _SAME_DAY * self.maturity

        def decide(state: State, values: Values) -> Values:
            end, index = state.time + notice, state.index
            is_in_time = end <= dates.last(self.maturity) + slack
            if not dates.is_continuous:  # notices that are past all fall on today
                times = dates.dates(self.maturity)
                index = jnp.maximum(index, jnp.sum(times < notice - slack))
                is_in_time &= abs(times[index] - end) <= slack
            first, last = (self._count_by(time, state, dates) for time in (state.time, end))
            following = first + np.arange(_COUPONS_IN_NOTICE)
            is_owed = following < last
            price = self.face * on_date(prices, index) + self._accrued(end, last)
            amounts = jnp.append(jnp.where(is_owed, self.amounts[following], 0), price)
            waits = jnp.append(jnp.where(is_owed, self.ends[following + 1] - state.time, 0), notice)
            owed = jax.lax.map(lambda each: each[0] * state.discount(each[1]), (amounts, waits))
            return jnp.where(is_in_time, state.minimum(owed.sum(axis=0), values), values)

        return Event(brought_forward(dates, notice, self.maturity), decide)


def bond_rules(bond: Any, *rights: str) -> Iterator[Rule]:
    """The rules for coupons, and for the dates of each of `rights`."""
    yield from payment_rules("payments", bond.payments, bond.maturity)
    for name in rights:
        if (dates := getattr(bond, name)) is not None:
            yield from schedule_rules(name, dates, bond.maturity)
    yield from by_date_rules(bond)


class CallableBond(AbstractProduct):
    """A bond that pays the yearly rate `coupon` on `payments`, and `face` at `maturity` (years).

    The issuer may redeem it on `call_dates` at `call_price`, and the holder on `put_dates` at
    `put_price`; each is optional. The prices are shares of `face`, one or one for each date, and
    accrued interest is added. On a shared date the coupon comes first, then the put, then the call.
    The first coupon accrues from today, or from `accrual_start` years (0 or less). The price
    includes accrued interest.

    Attributes:
        coupon: One rate, or that of the period that ends on each of `payments`.
        notice: The issuer decides this many years before each call date, and pays on that date.
            Coupons up to and including it are still paid, but the holder can no longer put. A call
            date whose time for notice has passed is taken to be unused.
        accrual: Each period's year fraction, if its day count is not that of the times. Within a
            period, interest accrues in proportion to time.
    """

    maturity: Float[Array, ""] = number(TIME)
    coupon: Float[Array, "*payments"] = number(NON_NEGATIVE, ndim=(0, 1))
    payments: Schedule = schedule()
    call_dates: Schedule | None = schedule(default=None)
    call_price: Float[Array, "*calls"] = number(POSITIVE, ndim=(0, 1), default=1.0)
    put_dates: Schedule | None = schedule(default=None)
    put_price: Float[Array, "*puts"] = number(POSITIVE, ndim=(0, 1), default=1.0)
    face: Float[Array, ""] = number(POSITIVE, default=1.0)
    accrual_start: Float[Array, ""] = number(PAST, default=0.0)
    notice: Float[Array, ""] | None = number(DURATION, default=None)
    accrual: Float[Array, "*payments"] | None = number(POSITIVE, ndim=(0, 1), default=None)
    underlying: ClassVar[str] = "rate"
    _dated_fields: ClassVar = {
        "payments": ("coupon", "accrual"),
        "call_dates": ("call_price",),
        "put_dates": ("put_price",),
    }

    def field_rules(self) -> Iterator[Rule]:
        yield from bond_rules(self, "call_dates", "put_dates")
        if self.notice is not None:
            yield self.call_dates is not None, "`notice` needs `call_dates`"
            times, most = self.payments.dates(self.maturity), _COUPONS_IN_NOTICE
            is_padding = np.arange(most, times.size) >= length_of(self.payments)
            yield (
                (self.notice < times[most:] - times[:-most]) | is_padding,
                f"`notice` must be shorter than {most} periods of `payments`",
            )

    def terms(self, market: Market, detail: int) -> Terms:
        bond = Coupons.of(self)
        events = [bond.paid()]
        if self.put_dates is not None:
            events.append(bond.put(self.put_dates, self.put_price))
        if self.call_dates is not None:
            events.append(bond.call(self.call_dates, self.call_price, self.notice))
        return Terms(self.maturity, lambda state: self.face + 0 * state.level, 1, tuple(events))

    def price_bounds(self, market: Market) -> Bounds:
        return Bounds(0.0)
