"""Contracts that start or end when spot touches a level."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import POSITIVE, REAL, TIME, Rule, choice, number, part
from opjax.contracts.bounds import Bounds, dearest_bond, with_nothing
from opjax.contracts.random_rates import has_random_rates
from opjax.contracts.schedule import (
    Schedule,
    by_date_rules,
    is_open,
    on_date,
    schedule,
    schedule_rules,
)
from opjax.contracts.settlement import lag_field, paid_at
from opjax.contracts.terms import AbstractProduct, Event, Knock, State, Terms, Update, Values
from opjax.contracts.vanilla import AbstractOption, Payoff, sign_of
from opjax.market import Market

Levels = tuple[Array | None, Array | None]


class Side(NamedTuple):
    """One barrier, which is above spot if `sign` is 1 and below if it is -1."""

    level: Array
    sign: Array | int


def reaches(state: State, level: Array) -> Values:
    """The indicator of spot being at or above `level`."""
    return 1 - state.positive(level - state.level)


def _on_date(levels: Levels | Side, index: ArrayLike) -> Any:
    return jax.tree.map(lambda each: on_date(each, index), levels)


def between(state: State, levels: Levels | Side) -> Values:
    """The indicator of spot lying between the date's lower and upper level, where they exist."""
    levels = _on_date(levels, state.index)
    if isinstance(levels, Side):
        return state.positive(levels.sign * (levels.level - state.level))
    lower, upper = levels
    is_above_lower = jnp.ones_like(state.level) if lower is None else state.above(lower)
    return is_above_lower if upper is None else is_above_lower - reaches(state, upper)


def is_beyond(spot: Array, levels: Levels | Side, slack: float = 0.0) -> Array:
    if isinstance(levels, Side):
        return levels.sign * (spot - levels.level) >= slack * levels.level
    lower, upper = levels
    is_low = False if lower is None else spot <= lower * (1 - slack)
    return jnp.logical_or(is_low, False if upper is None else spot >= upper * (1 + slack))


def is_hit_at_once(spot: Array, levels: Levels | Side, monitoring: Schedule | None) -> Array:
    """Whether barriers that are watched at every instant of `monitoring` are hit today."""
    return is_open(monitoring, 0.0) & is_beyond(spot, _on_date(levels, 0))


def knocked_out(
    terms: Terms,
    levels: Levels,
    monitoring: Schedule,
    rebate: Callable[[ArrayLike], Array],
    rebate_waits: bool = False,
) -> Terms:
    """`terms` ended at the (lower, upper) `levels`, of which one may be None.

    A level may list one for each date of `monitoring`. The holder gets what is worth `rebate(time)`
    at the time of the hit. Set `rebate_waits` if that is the discounted value of a later payment.
    """
    if not monitoring.is_continuous:

        def observe(state: State, values: Values) -> Values:
            return rebate(state.time) + between(state, levels) * (values - rebate(state.time))

        return dataclasses.replace(terms, events=(Event(monitoring, observe), *terms.events))

    def at_hit(state: State) -> Values:
        paid = rebate(state.time)
        if terms.exercise is None or state.is_exact or not terms.events[0].dates.is_continuous:
            return paid
        # An American holder exercises an instant before the barrier if that pays more.
        is_past = is_beyond(state.level, levels, 256 * float(jnp.finfo(state.level.dtype).eps))
        is_past |= jnp.logical_not(is_open(terms.events[0].dates, state.time))
        return jnp.where(is_past, paid, jnp.maximum(paid, terms.exercise(state)))

    def read(values: Array, spot: Array) -> Array:
        is_hit = is_hit_at_once(spot, levels, monitoring)
        return jnp.where(is_hit, rebate(0.0), terms.read(values, spot))

    knock = Knock(*levels, at_hit, rebate_waits, monitoring=monitoring)
    return dataclasses.replace(terms, read=read, knock=knock)


def knocked_in(terms: Terms, levels: Levels, monitoring: Schedule, rebate: Array) -> Terms:
    """`terms` started at the (lower, upper) `levels`; if never, `rebate` is paid at expiry."""
    # The columns are those after the hit, then those before it.
    size = terms.memory

    def joined(after: Values, before: Values) -> Values:
        return jnp.concatenate(jnp.broadcast_arrays(after, before), axis=-1)

    def once_started(update: Update) -> Update:
        return lambda state, values: joined(update(state, values[..., :size]), values[..., size:])

    def observe(state: State, values: Values) -> Values:
        after, before = values[..., :size], values[..., size:]
        return joined(after, after + between(state, levels) * (before - after))

    def read(values: Array, spot: Array) -> Array:
        started = terms.read(values[:size], spot)
        waiting = values[size:].reshape(started.shape)
        is_hit = monitoring.is_continuous & is_hit_at_once(spot, levels, monitoring)
        return jnp.where(is_hit, started, waiting)

    def final(state: State) -> Values:
        return joined(terms.final(state), rebate)

    events = tuple(Event(event.dates, once_started(event.update)) for event in terms.events)
    both = Terms(terms.expiry, final, 2 * size, events, read, _lag=terms._lag)
    if monitoring.is_continuous:
        knock = Knock(*levels, free=size, fallback=(*range(size),), monitoring=monitoring)
        return dataclasses.replace(both, knock=knock)
    return dataclasses.replace(both, events=(Event(monitoring, observe), *events))


class _AbstractBarrier(AbstractProduct):
    option: AbstractOption | Payoff = part((AbstractOption, Payoff))

    def _knocked(
        self, terms: Terms, levels: Levels, knock: str, monitoring: Schedule, rebate: Array
    ) -> Terms:
        if knock == "in":
            return knocked_in(terms, levels, monitoring, rebate)
        return knocked_out(terms, levels, monitoring, lambda time: rebate)

    def _least(
        self, market: Market, levels: Levels, knock: str, monitoring: Schedule, rebate: Array
    ) -> ArrayLike | None:
        """What exercise pays while the option is live today; else 0, unless the rebate costs."""
        if (least := self.option.least_price(market)) is None:
            return None
        is_watched = monitoring.is_continuous | (monitoring.dates(1.0) == 0).any()
        is_hit = is_watched & is_hit_at_once(market.checked_spot, levels, monitoring)
        least = jnp.where(is_hit == (knock == "in"), least, 0.0)
        return jnp.where((least > 0) | (rebate >= 0), least, -jnp.inf)

    def _bounds(self, market: Market, rebate: Array) -> Bounds:
        lower, upper = with_nothing(self.option.price_bounds(market))
        paid = Bounds(0.0, dearest_bond(market, self.option.expiry)).times(rebate)
        return Bounds(lower + paid.lower, upper + paid.upper)


class Barrier(_AbstractBarrier):
    """An `option` that starts (`knock` "in") or ends ("out") when spot reaches `barrier`.

    A knock-out pays `rebate` at the hit; a knock-in that was never hit pays it at expiry. It may
    be negative, and waits for the option's `payment_lag`. Under continuous `monitoring`, a barrier
    that spot has reached today, or as a `Window` opens, counts as hit. On dates, `barrier` may
    list a level for each. A holder who exercises out of the money, to escape a negative rebate,
    pays that loss.
    """

    barrier: Float[Array, "*dates"] = number(POSITIVE, ndim=(0, 1))
    direction: str = choice("up", "down")
    knock: str = choice("in", "out")
    monitoring: Schedule = schedule(default="continuous")
    rebate: Float[Array, ""] = number(REAL, default=0.0)
    _dated_fields: ClassVar = {"monitoring": ("barrier",)}

    @property
    def _free_side(self) -> str | None:
        return None if self.monitoring.is_continuous else "direction"

    def field_rules(self) -> Iterator[Rule]:
        yield from schedule_rules("monitoring", self.monitoring, self.option.expiry)
        yield from by_date_rules(self)

    @property
    def _levels(self) -> Any:
        if not self.monitoring.is_continuous:  # the lattice is then the same for either side
            return Side(self.barrier, sign_of(self.direction))
        return (None, self.barrier) if self.direction == "up" else (self.barrier, None)

    def terms(self, market: Market, detail: int) -> Terms:
        inner = self.option.terms(market, detail)
        return self._knocked(inner, self._levels, self.knock, self.monitoring, self.rebate)

    def least_price(self, market: Market) -> ArrayLike | None:
        return self._least(market, self._levels, self.knock, self.monitoring, self.rebate)

    def price_bounds(self, market: Market) -> Bounds:
        return self._bounds(market, self.rebate)


class DoubleBarrier(_AbstractBarrier):
    """A `Barrier` that is hit at `lower` and at `upper`."""

    lower: Float[Array, "*dates"] = number(POSITIVE, ndim=(0, 1))
    upper: Float[Array, "*dates"] = number(POSITIVE, ndim=(0, 1))
    knock: str = choice("in", "out")
    monitoring: Schedule = schedule(default="continuous")
    rebate: Float[Array, ""] = number(REAL, default=0.0)
    _dated_fields: ClassVar = {"monitoring": ("lower", "upper")}

    def field_rules(self) -> Iterator[Rule]:
        yield from schedule_rules("monitoring", self.monitoring, self.option.expiry)
        yield from by_date_rules(self)
        yield self.lower < self.upper, "`lower` must be below `upper`"

    def terms(self, market: Market, detail: int) -> Terms:
        inner, levels = self.option.terms(market, detail), (self.lower, self.upper)
        return self._knocked(inner, levels, self.knock, self.monitoring, self.rebate)

    def least_price(self, market: Market) -> ArrayLike | None:
        return self._least(
            market, (self.lower, self.upper), self.knock, self.monitoring, self.rebate
        )

    def price_bounds(self, market: Market) -> Bounds:
        return self._bounds(market, self.rebate)


def inner_option(contract: Any) -> Any:
    """The contract that holds the strike: a barrier's option, or any other contract itself."""
    return contract.option if isinstance(contract, _AbstractBarrier) else contract


class Touch(AbstractProduct):
    """Pays `cash` if spot reaches `lower` or `upper` ("one_touch"), or if it does not ("no_touch").

    A one-touch pays at the hit or at `expiry` (years), as `pay_at` says, and any `payment_lag`
    later. Each level may list one for each date of `monitoring`.
    """

    kind: str = choice("one_touch", "no_touch")
    expiry: Float[Array, ""] = number(TIME)
    lower: Float[Array, "*dates"] | None = number(POSITIVE, ndim=(0, 1), default=None)
    upper: Float[Array, "*dates"] | None = number(POSITIVE, ndim=(0, 1), default=None)
    cash: Float[Array, ""] = number(REAL, default=1.0)
    pay_at: str = choice("hit", "expiry", default="expiry")
    monitoring: Schedule = schedule(default="continuous")
    payment_lag: Float[Array, ""] | None = lag_field()
    _dated_fields: ClassVar = {"monitoring": ("lower", "upper")}

    def field_rules(self) -> Iterator[Rule]:
        yield self.lower is not None or self.upper is not None, "give `lower`, `upper` or both"
        yield from schedule_rules("monitoring", self.monitoring, self.expiry)
        yield from by_date_rules(self)
        if self.lower is not None and self.upper is not None:
            yield self.lower < self.upper, "`lower` must be below `upper`"
        is_consistent = self.kind == "one_touch" or self.pay_at == "expiry"
        yield is_consistent, 'a no-touch can only have `pay_at` "expiry"'

    def terms(self, market: Market, detail: int) -> Terms:
        on_hit = self.cash * float(self.kind == "one_touch")
        waits, levels = self.pay_at == "expiry", (self.lower, self.upper)

        def paying(cash: Array) -> Terms:
            return Terms(self.expiry, lambda s: jnp.full_like(s.level, cash), _lag=self.payment_lag)

        if waits and has_random_rates(market):
            if self.kind == "one_touch":  # a bond that knocks in, whose column follows the rate
                return knocked_in(paying(self.cash), levels, self.monitoring, jnp.zeros(()))
            waits = False  # a hit pays nothing

        def rebate(time: ArrayLike) -> Array:
            if not waits:
                return on_hit
            at_end, at_hit = (paid_at(date, self.payment_lag) for date in (self.expiry, time))
            return on_hit * (market.discount(at_end) / market.discount(at_hit))

        return knocked_out(paying(self.cash - on_hit), levels, self.monitoring, rebate, waits)

    def price_bounds(self, market: Market) -> Bounds:
        waits = self.pay_at == "expiry"
        bond = market.discount(self.expiry) if waits else dearest_bond(market, self.expiry)
        return Bounds(0.0, bond).times(self.cash)
