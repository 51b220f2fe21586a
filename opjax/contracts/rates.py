"""Zero bonds, and options on bonds and floating rates, for short-rate models."""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import (
    DURATION,
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    TIME,
    Rule,
    choice,
    is_traced,
    number,
)
from opjax.contracts.bounds import Bounds
from opjax.contracts.events import columns
from opjax.contracts.floating import (
    ACCRUAL,
    ANY_TIME,
    Basis,
    Coupon,
    FloatingLeg,
    basis_of,
    fixing_rules,
    period_rules,
)
from opjax.contracts.schedule import (
    Schedule,
    by_date_rules,
    increasing_dates,
    listed,
    on_date,
    round_off,
    schedule,
    schedule_rules,
)
from opjax.contracts.settlement import Payments, unpaid_field
from opjax.contracts.terms import AbstractProduct, Event, State, Terms, Values
from opjax.contracts.vanilla import sign_of
from opjax.market import Market

_MOST_OF_A_PERIOD = 0.75  # of its accrual: day counts and rolled dates leave more than this
_FEW_DAYS = 7 / 365
_SAME_DAY = 1e-6  # of a swap's life, as between times that were copied to six decimals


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
    (floor) is paid `payment_lag` years after its end, times `notional` and its `accrual`, which by
    default is its length. `strike` may list a rate for each period.

    For a period under way, the first date is 0 or less and `first_fixing` is its rate. `unpaid`
    holds what still waits for the lag.
    """

    kind: str = choice("cap", "floor")
    strike: Float[Array, "*periods"] = number(REAL, ndim=(0, 1))
    dates: Float[Array, " dates"] = number(ANY_TIME, ndim=1)
    notional: Float[Array, ""] = number(POSITIVE, default=1.0)
    first_fixing: Float[Array, ""] | None = number(REAL, default=None)
    accrual: Float[Array, "*periods"] | None = number(ACCRUAL, ndim=(0, 1), default=None)
    payment_lag: Float[Array, ""] | None = number(DURATION, default=None)
    unpaid: Payments | None = unpaid_field()
    underlying: ClassVar[str] = "rate"
    _dated_fields: ClassVar = {"dates": ("strike", "accrual")}

    @property
    def _free_side(self) -> str | None:
        return "kind"

    def field_rules(self) -> Iterator[Rule]:
        yield from period_rules(self, "dates")
        yield from fixing_rules(self, "dates")

    def terms(self, market: Market, detail: int) -> Terms:
        def gain(state: State, coupon: Coupon) -> Values:
            excess = coupon.interest - on_date(self.strike, state.index) * coupon.annuity
            return self.notional * state.maximum(sign_of(self.kind) * excess, 0.0)

        leg = FloatingLeg.between(self.dates, self.accrual, self.first_fixing, self.payment_lag)
        return leg.terms(basis_of(market), 1, gain)

    def least_price(self, market: Market) -> ArrayLike | None:
        return 0.0 if self.unpaid is None else None


class Swaption(AbstractProduct):
    """The right to enter, on one of `exercise_dates`, what remains of a swap.

    A period ends on each of `payment_dates`. The fixed leg then pays `strike` times `accrual`
    (years) times `notional`, and the floating leg the period's simple rate. `strike` and `accrual`
    are one number or one for each payment. One exercise date makes it European, several Bermudan.

    The first period begins at `start` (years; negative if it is under way), and exercise enters
    the periods that begin on or after its date. Without `start`, the first period entered runs
    from the exercise date and still pays a whole coupon, so each date must be a period's start.
    """

    kind: str = choice("payer", "receiver")
    strike: Float[Array, "*payments"] = number(REAL, ndim=(0, 1))
    exercise_dates: Schedule = schedule()
    payment_dates: Float[Array, " payments"] = number(TIME, ndim=1)
    accrual: Float[Array, "*payments"] = number(POSITIVE, ndim=(0, 1))
    notional: Float[Array, ""] = number(POSITIVE, default=1.0)
    start: Float[Array, ""] | None = number(ANY_TIME, default=None)
    underlying: ClassVar[str] = "rate"
    _dated_fields: ClassVar = {"exercise_dates": (), "payment_dates": ("accrual", "strike")}

    @property
    def _free_side(self) -> str | None:
        return "kind"

    def field_rules(self) -> Iterator[Rule]:
        yield self.payment_dates.size > 0, "give at least one of `payment_dates`"
        payments = listed(self.payment_dates)
        yield increasing_dates("payment_dates", payments)
        first, last = payments.dates(0.0)[0], payments.dates(0.0)[-1]
        yield from schedule_rules("exercise_dates", self.exercise_dates, last, continuous=False)
        yield self.exercise_dates.count is None, "`exercise_dates` must be a list, such as [5.0]"
        yield from by_date_rules(self)
        if self.start is not None:
            yield self.start < first, "`start` must be before the first of `payment_dates`"
            yield (
                first > 0,
                "`payment_dates` must be after today; drop today's, and make it `start`",
            )

    def _cautions(self) -> Iterator[Rule]:
        if is_traced((self.exercise_dates, self.payment_dates, self.accrual, self.start)):
            return
        dates, ends = np.asarray(self.exercise_dates.times), np.asarray(self.payment_dates)
        same = _SAME_DAY * ends[-1]
        if self.start is None:
            waits = ends[None] - dates[:, None]
            is_next = np.cumsum(waits > same, axis=1) == 1
            yield (
                ~is_next | (waits >= _MOST_OF_A_PERIOD * np.asarray(self.accrual)),
                "one of the Swaption's `exercise_dates` falls well into a period, and so buys its "
                "whole coupon for the days that are left; give `start`, so that exercise enters "
                "only the periods that begin on or after its date",
            )
            return
        starts = np.append(self.start, ends[:-1])
        late = dates[:, None] - starts[None]
        yield (
            late[-1, -1] <= same,
            "the last of the Swaption's `exercise_dates` is after the last period begins, so it "
            "enters nothing; drop it, or correct `start` and `payment_dates`",
        )
        yield (
            (late <= same) | (late >= np.minimum(_FEW_DAYS, (ends - starts) / 4)),
            "one of the Swaption's `exercise_dates` is just after a period begins, so it does not "
            "enter that period; check it against `start` and `payment_dates`",
        )

    def terms(self, market: Market, detail: int) -> Terms:
        return self._terms(basis_of(market))

    def _terms(self, basis: Basis) -> Terms:
        """The first column is the option."""
        return self._from_exercise(basis) if self.start is None else self._by_periods(basis)

    @property
    def _exercises(self) -> Schedule:
        """The exercise dates, with any that is within a hair of a period's end put on it."""
        times, ends = self.exercise_dates.dates(0.0), listed(self.payment_dates).dates(0.0)
        bounds = ends if self.start is None else jnp.append(jnp.maximum(self.start, 0), ends)
        gaps = jax.lax.stop_gradient(bounds[None] - times[:, None])
        gap = jnp.take_along_axis(gaps, abs(gaps).argmin(axis=1)[:, None], axis=1)[:, 0]
        moved = times + jnp.where(abs(gap) <= _SAME_DAY * ends[-1], gap, 0)
        return dataclasses.replace(self.exercise_dates, times=moved)

    def _exercised(self, state: State, option: Values, payer: Values) -> Values:
        return state.maximum(sign_of(self.kind) * self.notional * payer, option)

    def _from_exercise(self, basis: Basis) -> Terms:
        """The second column is the fixed leg and the principal, less the basis of later periods."""
        payments = listed(self.payment_dates)
        ends, dates = payments.dates(0.0), self._exercises.dates(0.0)
        later_basis = basis(ends, jnp.append(ends[1:], ends[-1])) - 1
        coupons = jnp.broadcast_to(self.strike * self.accrual - later_basis, ends.shape)
        following = jnp.sum(ends[None] < dates[:, None] + round_off(ends[-1]), axis=1)
        first_basis = basis(dates, ends[jnp.minimum(following, ends.size - 1)])

        def pay(state: State, values: Values) -> Values:
            return values + coupons[state.index] * jnp.array([0.0, 1.0])

        def decide(state: State, values: Values) -> Values:
            option, fixed_leg = values[..., :1], values[..., 1:]
            payer = on_date(first_basis, state.index) - fixed_leg
            return columns(self._exercised(state, option, payer), fixed_leg)

        events = (Event(payments, pay), Event(self._exercises, decide))
        return Terms(ends[-1], lambda state: columns(jnp.zeros_like(state.level), 1.0), 2, events)

    def _by_periods(self, basis: Basis) -> Terms:
        """The second column is the payer's swap over the periods that have not yet begun."""
        payments = listed(self.payment_dates)
        ends = payments.dates(0.0)
        starts = jnp.concatenate([jnp.atleast_1d(self.start), ends[:-1]])  # type: ignore[arg-type]
        accruals = jnp.broadcast_to(self.accrual, ends.shape)

        def gain(state: State, coupon: Coupon) -> Values:
            payer = coupon.interest - on_date(self.strike, state.index) * coupon.annuity
            return columns(0.0, jnp.where(starts[state.index] < 0, 0, payer))

        def decide(state: State, values: Values) -> Values:
            option = self._exercised(state, values[..., :1], values[..., 1:2])
            return columns(option, values[..., 1:])

        leg = FloatingLeg(dataclasses.replace(payments, times=starts), ends, accruals)
        terms = leg.terms(basis, 2, gain)
        events = (Event(self._exercises, decide), *terms.events)
        return dataclasses.replace(terms, events=events)

    def least_price(self, market: Market) -> ArrayLike:
        return 0.0
