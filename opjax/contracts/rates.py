"""Bonds and options on them, for short-rate models."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import NON_NEGATIVE, POSITIVE, REAL, TIME, Rule, choice, number
from opjax.contracts.bounds import Bounds
from opjax.contracts.events import columns
from opjax.contracts.schedule import (
    Schedule,
    all_but_last,
    increasing_dates,
    listed,
    schedule,
    schedule_rules,
)
from opjax.contracts.terms import AbstractProduct, Event, State, Terms, Values
from opjax.contracts.vanilla import sign_of
from opjax.market import Market


def period_rate(bond: Values, period: Array) -> Values:
    """The simple rate over `period` years, from the price of a bond to its end."""
    return (1 / bond - 1) / period


def _nothing_and_a_bond(state: State) -> Values:
    return columns(jnp.zeros_like(state.level), 1.0)


class ZeroBond(AbstractProduct):
    """Pays `face` at `maturity`, in years."""

    maturity: Float[Array, ""] = number(TIME)
    face: Float[Array, ""] = number(REAL, default=1.0)
    underlying: ClassVar[str] = "any"

    def terms(self, market: Market, detail: int) -> Terms:
        return Terms(self.maturity, lambda state: jnp.full_like(state.level, self.face))

    def price_bounds(self, market: Market) -> Bounds:
        return Bounds(0.0).times(self.face)


class BondOption(AbstractProduct):
    """The right to buy (call) or sell (put) a zero bond at `expiry`, for `strike`.

    The bond pays `face` at `bond_maturity`, and `strike` is in the same units as `face`.
    """

    kind: str = choice("call", "put")
    strike: Float[Array, ""] = number(NON_NEGATIVE)
    expiry: Float[Array, ""] = number(TIME)
    bond_maturity: Float[Array, ""] = number(TIME)
    face: Float[Array, ""] = number(POSITIVE, default=1.0)
    underlying: ClassVar[str] = "rate"

    @property
    def _free_side(self) -> str | None:
        return "kind"

    def field_rules(self) -> Iterator[Rule]:
        yield self.expiry <= self.bond_maturity, "`expiry` must not be after `bond_maturity`"

    def terms(self, market: Market, detail: int) -> Terms:
        def decide(state: State, bond: Values) -> Values:
            return state.maximum(sign_of(self.kind) * (bond - self.strike), 0.0)

        bond = ZeroBond(self.bond_maturity, self.face).terms(market, detail)
        return Terms(bond.expiry, bond.final, events=(Event(Schedule(self.expiry[None]), decide),))

    def least_price(self, market: Market) -> ArrayLike:
        return 0.0


class CapFloor(AbstractProduct):
    """A cap or floor at the simple rate `strike`, over the periods between `dates` (years).

    Each period's simple rate is fixed at its start. Its excess over `strike` (cap) or shortfall
    (floor) is paid at its end, times the period's length and `notional`.
    """

    kind: str = choice("cap", "floor")
    strike: Float[Array, ""] = number(REAL)
    dates: Float[Array, " dates"] = number(TIME, ndim=1)
    notional: Float[Array, ""] = number(POSITIVE, default=1.0)
    underlying: ClassVar[str] = "rate"
    _dated_fields: ClassVar = {"dates": ()}

    @property
    def _free_side(self) -> str | None:
        return "kind"

    def field_rules(self) -> Iterator[Rule]:
        yield self.dates.size >= 2, "`dates` needs the first fixing and at least one payment"
        yield increasing_dates("dates", listed(self.dates))

    def terms(self, market: Market, detail: int) -> Terms:
        dates = listed(self.dates)
        times, fixings = dates.dates(0.0), all_but_last(dates)

        def fix(state: State, values: Values) -> Values:
            value, bond = values[..., :1], values[..., 1:]
            gain = 1 - bond * (1 + self.strike * jnp.diff(times)[state.index])
            return columns(
                value + self.notional * state.maximum(sign_of(self.kind) * gain, 0.0), 1.0
            )

        return Terms(times[-1], _nothing_and_a_bond, 2, (Event(fixings, fix),))

    def least_price(self, market: Market) -> ArrayLike:
        return 0.0


class Swaption(AbstractProduct):
    """The right to enter, on one of `exercise_dates`, what remains of a swap.

    The fixed leg pays `strike` times `accrual` (years; one number or one for each payment) times
    `notional` on each later one of `payment_dates`. The floating leg is worth par on the exercise
    date, so give each period's start, without notice days. One exercise date makes it European,
    several Bermudan.
    """

    kind: str = choice("payer", "receiver")
    strike: Float[Array, ""] = number(REAL)
    exercise_dates: Schedule = schedule()
    payment_dates: Float[Array, " payments"] = number(TIME, ndim=1)
    accrual: Float[Array, "*payments"] = number(POSITIVE, ndim=(0, 1))
    notional: Float[Array, ""] = number(POSITIVE, default=1.0)
    underlying: ClassVar[str] = "rate"
    _dated_fields: ClassVar = {"exercise_dates": (), "payment_dates": ("accrual",)}

    @property
    def _free_side(self) -> str | None:
        return "kind"

    def field_rules(self) -> Iterator[Rule]:
        yield self.payment_dates.size > 0, "give at least one of `payment_dates`"
        yield (
            self.accrual.shape in ((), (self.payment_dates.size,)),
            "`accrual` must be one number, or one for each of `payment_dates`",
        )
        yield increasing_dates("payment_dates", listed(self.payment_dates))
        last = listed(self.payment_dates).dates(0.0)[-1]
        yield from schedule_rules("exercise_dates", self.exercise_dates, last, continuous=False)
        yield self.exercise_dates.count is None, "`exercise_dates` must be a list, such as [5.0]"

    def terms(self, market: Market, detail: int) -> Terms:
        payments = listed(self.payment_dates)
        coupons = jnp.broadcast_to(self.strike * self.accrual, (payments.size,))

        def pay(state: State, values: Values) -> Values:
            return values + coupons[state.index] * jnp.array([0.0, 1.0])

        def decide(state: State, values: Values) -> Values:
            option, fixed_leg = values[..., :1], values[..., 1:]
            swap = sign_of(self.kind) * self.notional * (1 - fixed_leg)
            return columns(state.maximum(swap, option), fixed_leg)

        events = (Event(payments, pay), Event(self.exercise_dates, decide))
        return Terms(payments.dates(0.0)[-1], _nothing_and_a_bond, 2, events)

    def least_price(self, market: Market) -> ArrayLike:
        return 0.0
