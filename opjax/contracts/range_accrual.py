"""A note that earns only while the level is in a range."""

from collections.abc import Iterator
from typing import ClassVar

from jaxtyping import Array, Float

from opjax._fields import DURATION, POSITIVE, REAL, TIME, Rule, choice, number
from opjax.contracts.barrier import between
from opjax.contracts.calls import callable_at_par, par_call_rules
from opjax.contracts.events import columns
from opjax.contracts.schedule import (
    Schedule,
    accruals,
    by_date_rules,
    on_date,
    payment_rules,
    schedule,
    schedule_rules,
)
from opjax.contracts.settlement import lag_field
from opjax.contracts.terms import AbstractProduct, Event, State, Terms, Update, Values
from opjax.market import Market


class RangeAccrual(AbstractProduct):
    """A note that earns the yearly rate `coupon` while the level is between `lower` and `upper`.

    The level is spot or the short rate, as the model has it. Each of `observations` in the range
    earns for the time since the one before, and is paid on the next of `payments`; `accrued` is
    what has been earned but not paid, as a share of `notional`. With `principal`, `notional` is
    repaid at `expiry` (years). From `first_call` years on, if given, and up to any `last_call`,
    the issuer may end the note after a payment by repaying any principal, having decided `notice`
    years before. `coupon`, `lower` and `upper` may list a number for each of `observations`.
    """

    expiry: Float[Array, ""] = number(TIME)
    coupon: Float[Array, "*dates"] = number(REAL, ndim=(0, 1))
    lower: Float[Array, "*dates"] | None = number(REAL, ndim=(0, 1), default=None)
    upper: Float[Array, "*dates"] | None = number(REAL, ndim=(0, 1), default=None)
    observations: Schedule = schedule(default="continuous")
    payments: Schedule = schedule(default=1)
    principal: bool = choice(True, False, default=True)
    first_call: Float[Array, ""] | None = number(TIME, default=None)
    notional: Float[Array, ""] = number(POSITIVE, default=1.0)
    accrued: Float[Array, ""] = number(REAL, default=0.0)
    last_call: Float[Array, ""] | None = number(TIME, default=None)
    notice: Float[Array, ""] | None = number(DURATION, default=None)
    payment_lag: Float[Array, ""] | None = lag_field()
    underlying: ClassVar[str] = "any"
    _dated_fields: ClassVar = {"observations": ("coupon", "lower", "upper"), "payments": ()}

    def field_rules(self) -> Iterator[Rule]:
        yield self.lower is not None or self.upper is not None, "give `lower`, `upper` or both"
        yield from schedule_rules("observations", self.observations, self.expiry)
        yield from payment_rules("payments", self.payments, self.expiry)
        yield from by_date_rules(self)
        if self.lower is not None and self.upper is not None:
            yield self.lower < self.upper, "`lower` must be below `upper`"
        yield from par_call_rules(self, self.expiry)

    def terms(self, market: Market, detail: int) -> Terms:
        return callable_at_par(self, self.expiry, self._terms)

    def _terms(self, call: Update) -> Terms:
        """The note, and a bond to the next payment."""
        repaid = float(self.principal)

        def observe(state: State, values: Values) -> Values:
            note, bond, years = values[..., :1], values[..., 1:], state.period
            if not self.observations.is_continuous:
                years = accruals(self.observations, self.expiry)[state.index]
            earned = on_date(self.coupon, state.index) * years
            earned *= between(state, (self.lower, self.upper))
            return columns(note + earned * bond, bond)

        def pay(state: State, values: Values) -> Values:
            as_if_repaid = values[..., :1] + 1 - repaid
            return columns(call(state, as_if_repaid) - 1 + repaid, 1.0)

        def final(state: State) -> Values:
            return columns(repaid + 0 * state.level, 1.0)

        def read(values: Array, spot: Array) -> Array:
            return self.notional * (values[0] + self.accrued * values[1])

        events = Event(self.observations, observe), Event(self.payments, pay)
        return Terms(self.expiry, final, 2, events, read, _lag=self.payment_lag)
