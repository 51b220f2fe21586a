"""Interest rate swaps and floating-rate notes."""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax._fields import DURATION, POSITIVE, REAL, Rule, choice, number
from opjax.contracts.events import cash_flow, columns
from opjax.contracts.floating import (
    ACCRUAL,
    ANY_TIME,
    Coupon,
    FloatingLeg,
    basis_of,
    fixing_rules,
    period_accruals,
    period_rules,
)
from opjax.contracts.schedule import PaddedSchedule, Schedule, length_of, listed, on_date
from opjax.contracts.settlement import Payments, unpaid_field
from opjax.contracts.terms import AbstractProduct, State, Terms, Values
from opjax.contracts.vanilla import sign_of
from opjax.market import Market

_SAME_DAY, _TODAY = 1e-5, 1 / 366  # years: round-off, and the most that is left of today


def _all_but_first(dates: Schedule) -> Schedule:
    times = dates.dates(0.0)[1:]
    is_padded = isinstance(dates, PaddedSchedule)
    return PaddedSchedule(times, used=length_of(dates) - 1) if is_padded else Schedule(times)


class Swap(AbstractProduct):
    """A swap of the fixed rate `strike`, which a "payer" pays, for a floating rate plus `spread`.

    `dates` (years) are the start and then the end of each fixed period, and `accrual` is each
    period's year fraction, by default its length. `floating_dates` and `floating_accrual` say the
    same of the floating leg; without `floating_dates` it has the fixed leg's periods and fractions.
    Each floating rate is fixed at its period's start, and both legs pay `payment_lag` years after
    a period's end. `strike` and `spread` may list a rate for each period.

    Once the swap has begun, each leg's first date is 0 or less, `first_fixing` is the rate of the
    floating period under way (without `spread`), and `unpaid` holds what still waits for the lag.

    `par` is the one fixed rate at which the periods in `dates` are worth nothing.
    """

    kind: str = choice("payer", "receiver")
    strike: Float[Array, "*periods"] = number(REAL, ndim=(0, 1))
    dates: Float[Array, " dates"] = number(ANY_TIME, ndim=1)
    accrual: Float[Array, "*periods"] | None = number(ACCRUAL, ndim=(0, 1), default=None)
    floating_dates: Float[Array, " floating"] | None = number(ANY_TIME, ndim=1, default=None)
    floating_accrual: Float[Array, "*fixings"] | None = number(ACCRUAL, ndim=(0, 1), default=None)
    spread: Float[Array, "*fixings"] = number(REAL, ndim=(0, 1), default=0.0)
    first_fixing: Float[Array, ""] | None = number(REAL, default=None)
    notional: Float[Array, ""] = number(POSITIVE, default=1.0)
    payment_lag: Float[Array, ""] | None = number(DURATION, default=None)
    unpaid: Payments | None = unpaid_field()
    underlying: ClassVar[str] = "rate"
    _dated_fields: ClassVar = {
        "dates": ("strike", "accrual"),
        "floating_dates": ("spread", "floating_accrual"),
    }

    @property
    def _free_side(self) -> str | None:
        return "kind"

    def field_rules(self) -> Iterator[Rule]:
        yield from period_rules(self, "dates")
        if self.floating_dates is None:
            for name in self._dated_fields["floating_dates"]:
                yield (
                    np.ndim(getattr(self, name)) == 0,
                    f"a list of `{name}` needs `floating_dates`, which may repeat `dates`",
                )
            yield from fixing_rules(self, "dates")
            return
        yield from period_rules(self, "floating_dates")
        fixed, floating = (listed(own).dates(0.0) for own in (self.dates, self.floating_dates))
        yield (
            (abs(fixed[0] - floating[0]) < _SAME_DAY)
            | ((fixed[0] < _TODAY) & (floating[0] < _TODAY)),
            "`dates` and `floating_dates` must both begin with the swap's start, or both with "
            "that of a period under way",
        )
        yield (
            abs(fixed[-1] - floating[-1]) <= 1e-7 * floating[-1],
            "`dates` and `floating_dates` must end on the same date",
        )
        yield from fixing_rules(self, "floating_dates")

    @property
    def _floating_periods(self) -> tuple[Array, Array | None]:
        """The floating leg's dates and accruals, with their defaults."""
        if self.floating_dates is not None:
            return self.floating_dates, self.floating_accrual
        return self.dates, self.accrual if self.floating_accrual is None else self.floating_accrual

    def terms(self, market: Market, detail: int) -> Terms:
        """The columns begin with the floating leg, the fixed leg and its annuity."""
        dates = listed(self.dates)
        accruals = period_accruals(dates, self.accrual)

        def floating(state: State, coupon: Coupon) -> Values:
            spread = on_date(self.spread, state.index)
            return columns(coupon.interest + spread * coupon.annuity, 0.0, 0.0)

        periods = FloatingLeg.between(*self._floating_periods, self.first_fixing, self.payment_lag)
        leg = periods.terms(basis_of(market), 3, floating)

        def fixed(state: State) -> Values:
            paid = accruals[state.index]
            paid *= 1.0 if self.payment_lag is None else state.discount(self.payment_lag)
            strike = on_date(self.strike, state.index)
            return columns(0.0, strike * paid, paid, jnp.zeros(leg.memory - 3))

        return dataclasses.replace(
            leg,
            events=(cash_flow(_all_but_first(dates), fixed), *leg.events),
            read=lambda legs, _: sign_of(self.kind) * self.notional * (legs[0] - legs[1]),
            par=lambda legs, _: legs[0] / legs[2],
        )


class FloatingRateNote(AbstractProduct):
    """Pays a floating rate plus `spread` over the periods between `dates`, then `notional`.

    `dates` (years) are the start and then the end of each period. A period's rate is fixed at its
    start and paid at its end, times its `accrual`, which by default is its length. `spread` may
    list a rate for each period. For a period under way, the first date is 0 or less and
    `first_fixing` is its rate, without `spread`.

    The price includes accrued interest, and `par` is the one spread at which it is `notional`.
    """

    dates: Float[Array, " dates"] = number(ANY_TIME, ndim=1)
    spread: Float[Array, "*periods"] = number(REAL, ndim=(0, 1), default=0.0)
    accrual: Float[Array, "*periods"] | None = number(ACCRUAL, ndim=(0, 1), default=None)
    first_fixing: Float[Array, ""] | None = number(REAL, default=None)
    notional: Float[Array, ""] = number(POSITIVE, default=1.0)
    underlying: ClassVar[str] = "rate"
    _dated_fields: ClassVar = {"dates": ("spread", "accrual")}

    def field_rules(self) -> Iterator[Rule]:
        yield from period_rules(self, "dates")
        yield from fixing_rules(self, "dates")

    def terms(self, market: Market, detail: int) -> Terms:
        """The columns begin with the note without its spread, the spread and the annuity."""
        leg = FloatingLeg.between(self.dates, self.accrual, self.first_fixing)

        def gain(state: State, coupon: Coupon) -> Values:
            repaid = jnp.where(state.index == length_of(leg.starts) - 1, coupon.bond, 0)
            spread = on_date(self.spread, state.index)
            return columns(coupon.interest + repaid, spread * coupon.annuity, coupon.annuity)

        return dataclasses.replace(
            leg.terms(basis_of(market), 3, gain),
            read=lambda parts, _: self.notional * (parts[0] + parts[1]),
            par=lambda parts, _: (1 - parts[0]) / parts[2],
        )
