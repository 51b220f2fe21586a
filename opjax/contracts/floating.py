"""Floating rates, and legs that pay them: what every contract on such a rate shares."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import Domain, Rule
from opjax.contracts.events import columns
from opjax.contracts.schedule import (
    Schedule,
    all_but_last,
    brought_forward,
    increasing_dates,
    listed,
    on_date,
)
from opjax.contracts.terms import Event, State, Terms, Values
from opjax.market import Market, integrated

ANY_TIME = Domain("a time in years from today", is_time=True)
ACCRUAL = Domain("a year fraction above 0, such as 0.25", lower=0.0, strict=True)

Basis = Callable[[ArrayLike, ArrayLike], Any]
"""From the starts and ends of periods, how much more each grows at the floating rate than cash."""


def basis_of(market: Market) -> Basis:
    """Today's gap between the projection and the discount curve, which is taken to be certain."""
    projection = market.projection
    if projection is None:
        return lambda start, end: 1.0

    def gap(time: ArrayLike) -> Array:
        return integrated(projection, time) - integrated(market.rate, time)

    return lambda start, end: jnp.exp(gap(end) - gap(start))


def period_rate(bond: Values, accrual: ArrayLike, basis: ArrayLike) -> Values:
    """The simple floating rate of a period, from the price at its start of a bond to its end."""
    return (jnp.divide(basis, bond) - 1) / accrual


def next_period_rate(
    market: Market, ends: Float[Array, " payments"], accruals: Float[Array, " payments"]
) -> Callable[[Array, Values], Values]:
    """For a note, `period_rate` as a function of the payment's position and of the bond to it."""
    basis = basis_of(market)(jnp.append(0.0, ends[:-1]), ends)
    return lambda index, bond: period_rate(bond, accruals[index], on_date(basis, index))


def period_rules(contract: Any, name: str) -> Iterator[Rule]:
    """Those for the field `name`, a start and the end of each period, and for what goes with it."""
    dates = listed(getattr(contract, name))
    yield dates.size >= 2, f"`{name}` needs the first period's start and at least one payment"
    for other in contract._dated_fields[name]:
        yield (
            np.shape(getattr(contract, other)) in ((), (dates.size - 1,)),
            f"`{other}` must be one number, or one for each period: one fewer than `{name}`",
        )
    yield increasing_dates(name, dates)
    yield (
        dates.dates(0.0)[1] > 0,
        f"only the first of `{name}` may be today or earlier; drop the periods that have ended",
    )


def fixing_rules(contract: Any, name: str) -> Iterator[Rule]:
    """Those for the `first_fixing` of the periods in the field `name`."""
    start, fixing = listed(getattr(contract, name)).dates(0.0)[0], contract.first_fixing
    if fixing is None:
        yield (
            start >= 0,
            f"the first of `{name}` is past, so give that period's rate as `first_fixing`",
        )
    else:
        yield (
            start <= 0,
            f"`first_fixing` is the rate of a period under way, but the first of `{name}` is "
            "after today; leave it out",
        )


def period_accruals(dates: Schedule, given: Array | None) -> Float[Array, " periods"]:
    """The year fraction of each period between `dates`: as `given`, or else its length."""
    return jnp.diff(dates.dates(0.0)) if given is None else jnp.broadcast_to(given, dates.size - 1)


class Coupon(NamedTuple):
    """What a period's payments are worth as it is fixed.

    Attributes:
        interest: The floating rate times the accrual.
        annuity: The accrual.
        bond: One unit.
    """

    interest: Values
    annuity: Values
    bond: Values


class FloatingLeg(NamedTuple):
    """Periods whose rate is fixed on each of `starts`, and paid `lag` after each of `ends`."""

    starts: Schedule
    ends: Float[Array, " periods"]
    accruals: Float[Array, " periods"]
    first_fixing: Array | None = None
    lag: Array | None = None

    @staticmethod
    def between(
        dates: Any, accrual: Array | None, first_fixing: Array | None, lag: Array | None = None
    ) -> "FloatingLeg":
        dates = listed(dates)
        ends, accruals = dates.dates(0.0)[1:], period_accruals(dates, accrual)
        return FloatingLeg(all_but_last(dates), ends, accruals, first_fixing, lag)

    def terms(self, basis: Basis, sums: int, gain: Callable[[State, Coupon], Values]) -> Terms:
        """The first `sums` columns add up each period's `gain`. One under way is added today.

        Then come a bond to the end of the period and, if that is later, one to its payment.
        """
        growth = basis(self.starts.dates(0.0), self.ends)

        def bonds(state: State) -> tuple:
            return (1.0,) if self.lag is None else (1.0, state.discount(self.lag))

        def final(state: State) -> Values:
            return columns(jnp.zeros((len(state.level), sums)), *bonds(state))

        def fix(state: State, values: Values) -> Values:
            to_end, paid = values[..., sums : sums + 1], values[..., -1:]
            annuity = self.accruals[state.index] * paid
            interest = on_date(growth, state.index) - to_end
            if self.lag is not None:
                interest *= paid / to_end
            if state._before_theta is not None:  # a rate that is fixed today stays fixed
                interest = (on_date(growth, state.index) / state._before_theta()[sums] - 1) * paid
            if self.first_fixing is not None:
                interest = jnp.where(state.index == 0, self.first_fixing * annuity, interest)
            total = values[..., :sums] + gain(state, Coupon(interest, annuity, paid))
            return columns(total, *bonds(state))

        end = self.ends[-1]
        fixings = Event(brought_forward(self.starts, jnp.zeros(()), end), fix)
        return Terms(end, final, sums + 1 + (self.lag is not None), (fixings,))
