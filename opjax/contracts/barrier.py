"""Contracts that start or end when spot touches a level."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import NON_NEGATIVE, POSITIVE, REAL, TIME, Rule, choice, number, part
from opjax.contracts.bounds import Bounds, dearest_bond, with_nothing
from opjax.contracts.random_rates import has_random_rates
from opjax.contracts.schedule import Schedule, schedule, schedule_rules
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


def between(state: State, levels: Levels | Side) -> Values:
    """The indicator of spot lying between the lower and the upper level, where they exist."""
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


def knocked_out(
    terms: Terms,
    levels: Levels,
    monitoring: Schedule,
    rebate: Callable[[ArrayLike], Array],
    rebate_waits: bool = False,
) -> Terms:
    """`terms` ended at the (lower, upper) `levels`, of which one may be None.

    The holder gets what is worth `rebate(time)` at the time of the hit. Set `rebate_waits` if that
    is the discounted value of a later payment.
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
        return jnp.where(is_past, paid, jnp.maximum(paid, terms.exercise(state)))

    def read(values: Array, spot: Array) -> Array:
        return jnp.where(is_beyond(spot, levels), rebate(0.0), terms.read(values, spot))

    return dataclasses.replace(terms, read=read, knock=Knock(*levels, at_hit, rebate_waits))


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
        return jnp.where(is_beyond(spot, levels) & monitoring.is_continuous, started, waiting)

    events = tuple(Event(event.dates, once_started(event.update)) for event in terms.events)
    both = Terms(terms.expiry, lambda s: joined(terms.final(s), rebate), 2 * size, events, read)
    if monitoring.is_continuous:
        return dataclasses.replace(both, knock=Knock(*levels, free=size, fallback=(*range(size),)))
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
        self, market: Market, levels: Levels, knock: str, monitoring: Schedule
    ) -> ArrayLike | None:
        """The option's own floor while it is live today, else 0."""
        least = self.option.least_price(market)
        is_watched = monitoring.is_continuous | (monitoring.dates(1.0) == 0).any()
        is_hit = is_watched & is_beyond(market.checked_spot, levels)
        return None if least is None else jnp.where(is_hit == (knock == "in"), least, 0.0)

    def _bounds(self, market: Market, rebate: Array) -> Bounds:
        lower, upper = with_nothing(self.option.price_bounds(market))
        return Bounds(lower, upper + rebate * dearest_bond(market, self.option.expiry))


class Barrier(_AbstractBarrier):
    """An `option` that starts (`knock` "in") or ends ("out") when spot reaches `barrier`.

    A knock-out pays `rebate` at the hit; a knock-in that was never hit pays it at expiry. Under
    continuous `monitoring` a barrier that today's spot has reached counts as hit.
    """

    barrier: Float[Array, ""] = number(POSITIVE)
    direction: str = choice("up", "down")
    knock: str = choice("in", "out")
    monitoring: Schedule = schedule(default="continuous")
    rebate: Float[Array, ""] = number(NON_NEGATIVE, default=0.0)
    _dated_fields: ClassVar = {"monitoring": ()}

    @property
    def _free_side(self) -> str | None:
        return None if self.monitoring.is_continuous else "direction"

    def field_rules(self) -> Iterator[Rule]:
        return schedule_rules("monitoring", self.monitoring, self.option.expiry)

    @property
    def _levels(self) -> Any:
        if not self.monitoring.is_continuous:  # the lattice is then the same for either side
            return Side(self.barrier, sign_of(self.direction))
        return (None, self.barrier) if self.direction == "up" else (self.barrier, None)

    def terms(self, market: Market, detail: int) -> Terms:
        inner = self.option.terms(market, detail)
        return self._knocked(inner, self._levels, self.knock, self.monitoring, self.rebate)

    def least_price(self, market: Market) -> ArrayLike | None:
        return self._least(market, self._levels, self.knock, self.monitoring)

    def price_bounds(self, market: Market) -> Bounds:
        return self._bounds(market, self.rebate)


class DoubleBarrier(_AbstractBarrier):
    """A `Barrier` that is hit at `lower` and at `upper`."""

    lower: Float[Array, ""] = number(POSITIVE)
    upper: Float[Array, ""] = number(POSITIVE)
    knock: str = choice("in", "out")
    monitoring: Schedule = schedule(default="continuous")
    rebate: Float[Array, ""] = number(NON_NEGATIVE, default=0.0)
    _dated_fields: ClassVar = {"monitoring": ()}

    def field_rules(self) -> Iterator[Rule]:
        yield self.lower < self.upper, "`lower` must be below `upper`"
        yield from schedule_rules("monitoring", self.monitoring, self.option.expiry)

    def terms(self, market: Market, detail: int) -> Terms:
        inner, levels = self.option.terms(market, detail), (self.lower, self.upper)
        return self._knocked(inner, levels, self.knock, self.monitoring, self.rebate)

    def least_price(self, market: Market) -> ArrayLike | None:
        return self._least(market, (self.lower, self.upper), self.knock, self.monitoring)

    def price_bounds(self, market: Market) -> Bounds:
        return self._bounds(market, self.rebate)


def inner_option(contract: Any) -> Any:
    """The contract that holds the strike: a barrier's option, or any other contract itself."""
    return contract.option if isinstance(contract, _AbstractBarrier) else contract


class Touch(AbstractProduct):
    """Pays `cash` if spot reaches `lower` or `upper` ("one_touch"), or if it does not ("no_touch").

    A one-touch pays at the hit or at `expiry` (years), as `pay_at` says.
    """

    kind: str = choice("one_touch", "no_touch")
    expiry: Float[Array, ""] = number(TIME)
    lower: Float[Array, ""] | None = number(POSITIVE, default=None)
    upper: Float[Array, ""] | None = number(POSITIVE, default=None)
    cash: Float[Array, ""] = number(REAL, default=1.0)
    pay_at: str = choice("hit", "expiry", default="expiry")
    monitoring: Schedule = schedule(default="continuous")
    _dated_fields: ClassVar = {"monitoring": ()}

    def field_rules(self) -> Iterator[Rule]:
        yield self.lower is not None or self.upper is not None, "give `lower`, `upper` or both"
        if self.lower is not None and self.upper is not None:
            yield self.lower < self.upper, "`lower` must be below `upper`"
        is_consistent = self.kind == "one_touch" or self.pay_at == "expiry"
        yield is_consistent, 'a no-touch can only have `pay_at` "expiry"'
        yield from schedule_rules("monitoring", self.monitoring, self.expiry)

    def terms(self, market: Market, detail: int) -> Terms:
        on_hit = self.cash * float(self.kind == "one_touch")
        waits, levels = self.pay_at == "expiry", (self.lower, self.upper)
        if waits and has_random_rates(market):
            if self.kind == "one_touch":  # a bond that knocks in, whose column follows the rate
                bond = Terms(self.expiry, lambda state: jnp.full_like(state.level, self.cash))
                return knocked_in(bond, levels, self.monitoring, jnp.zeros(()))
            waits = False  # a hit pays nothing

        def rebate(time: ArrayLike) -> Array:
            return on_hit * (market.discount(self.expiry) / market.discount(time) if waits else 1)

        untouched = Terms(self.expiry, lambda state: jnp.full_like(state.level, self.cash - on_hit))
        return knocked_out(untouched, levels, self.monitoring, rebate, waits)

    def price_bounds(self, market: Market) -> Bounds:
        waits = self.pay_at == "expiry"
        bond = market.discount(self.expiry) if waits else dearest_bond(market, self.expiry)
        return Bounds(0.0, bond).times(self.cash)
