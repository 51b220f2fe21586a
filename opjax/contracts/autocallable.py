"""Notes that repay early when spot is high: on one asset, or on the worst of several."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import NON_NEGATIVE, POSITIVE, TIME, Rule, choice, number
from opjax.contracts.barrier import reaches
from opjax.contracts.bounds import Bounds, dearest_bond, share_value
from opjax.contracts.events import columns
from opjax.contracts.joint import AbstractJointProduct, JointState, JointValues, Watch
from opjax.contracts.schedule import (
    Schedule,
    Window,
    by_date_rules,
    is_open,
    length_of,
    on_date,
    schedule,
    schedule_rules,
)
from opjax.contracts.settlement import Payments, lag_field, unpaid_field
from opjax.contracts.terms import AbstractProduct, Event, Knock, State, Terms, Values
from opjax.market import Market

_DATED_FIELDS = {
    "observations": ("call_level", "coupon_level", "coupon"),
    "monitoring": ("knock_in",),
}


class _Reference(NamedTuple):
    """What a note looks at, on one date. Each of the functions takes a level."""

    state: State | JointState
    reaches: Callable[[Array], Values]
    survives: Callable[[Array], Values]
    capped: Callable[[Array], Values]
    floored: Callable[[Array], Values]


class Autocallable(AbstractProduct):
    """A note that pays coupons, and repays `notional` early, while spot is high enough.

    On each of `observations`, spot at or above `coupon_level` pays `coupon` times `notional`; then
    spot at or above `call_level` repays `notional` and ends the note. At `expiry` (years) a live
    note repays `notional` if spot is at or above `put_level`, else that times spot / `strike`.

    Attributes:
        coupon: A share of `notional`, not a yearly rate: one for all dates, or one for each.
        call_level, coupon_level: In units of spot: one level, or one for each date (a step-down).
        memory: Whether a coupon also pays those missed before it.
        missed: The number of coupons missed so far, for a seasoned note with `memory`. Each is
            worth the first `coupon`.
        knock_in: If given, a loss also needs spot to have been at or below this level on one of
            the `monitoring` dates, such as every day. It may list a level for each. Leave it out
            once that has happened.
        upside: A note that is alive at `expiry`, called then or not, also pays `notional` times
            this times max(spot / `strike` - 1, 0).
        payment_lag: Each amount is paid this many years after the date that fixes it.
        unpaid: The amounts that past observations have fixed, and that are still to be paid.
    """

    expiry: Float[Array, ""] = number(TIME)
    observations: Schedule = schedule()
    strike: Float[Array, ""] = number(POSITIVE)
    call_level: Float[Array, "*dates"] = number(NON_NEGATIVE, ndim=(0, 1))
    coupon_level: Float[Array, "*dates"] = number(NON_NEGATIVE, ndim=(0, 1))
    put_level: Float[Array, ""] = number(NON_NEGATIVE)
    coupon: Float[Array, "*dates"] = number(NON_NEGATIVE, ndim=(0, 1))
    memory: bool = choice(True, False, default=False)
    notional: Float[Array, ""] = number(POSITIVE, default=1.0)
    missed: Float[Array, ""] = number(NON_NEGATIVE, default=0.0)
    knock_in: Float[Array, "*watched"] | None = number(POSITIVE, ndim=(0, 1), default=None)
    monitoring: Schedule = schedule(default="continuous")
    upside: Float[Array, ""] = number(NON_NEGATIVE, default=0.0)
    payment_lag: Float[Array, ""] | None = lag_field()
    unpaid: Payments | None = unpaid_field()
    _dated_fields: ClassVar = _DATED_FIELDS

    def field_rules(self) -> Iterator[Rule]:
        return _rules(self)

    def _reference(self, state: State) -> _Reference:
        return _Reference(
            state,
            functools.partial(reaches, state),
            state.above,
            functools.partial(state.minimum, state.level),
            functools.partial(state.maximum, state.level),
        )

    def terms(self, market: Market, detail: int) -> Terms:
        return _terms(self, 1.0)

    def price_bounds(self, market: Market) -> Bounds:
        return _bounds(self, market, share_value(market, self.expiry))


class WorstOfAutocallable(AbstractJointProduct):
    """An `Autocallable` on the worst performance, min(spot / `initial`), of up to four assets.

    Every other field means what it does there, with that performance in the place of spot. So all
    levels, `strike` and `knock_in` among them, are fractions of the `initial` prices.
    """

    expiry: Float[Array, ""] = number(TIME)
    observations: Schedule = schedule()
    initial: Float[Array, " assets"] = number(POSITIVE, ndim=1)
    call_level: Float[Array, "*dates"] = number(NON_NEGATIVE, ndim=(0, 1))
    coupon_level: Float[Array, "*dates"] = number(NON_NEGATIVE, ndim=(0, 1))
    put_level: Float[Array, ""] = number(NON_NEGATIVE)
    coupon: Float[Array, "*dates"] = number(NON_NEGATIVE, ndim=(0, 1))
    strike: Float[Array, ""] = number(POSITIVE, default=1.0)
    memory: bool = choice(True, False, default=False)
    notional: Float[Array, ""] = number(POSITIVE, default=1.0)
    missed: Float[Array, ""] = number(NON_NEGATIVE, default=0.0)
    knock_in: Float[Array, "*watched"] | None = number(POSITIVE, ndim=(0, 1), default=None)
    monitoring: Schedule = schedule(default="continuous")
    upside: Float[Array, ""] = number(NON_NEGATIVE, default=0.0)
    payment_lag: Float[Array, ""] | None = lag_field()
    unpaid: Payments | None = unpaid_field()
    _dated_fields: ClassVar = _DATED_FIELDS

    def field_rules(self) -> Iterator[Rule]:
        yield from _rules(self)
        yield self.expiry > 0, "`expiry` must be after today"
        for name in ("strike", "coupon_level", "put_level", "knock_in"):
            if (level := getattr(self, name)) is not None:
                yield level <= 5, f"`{name}` is a fraction of `initial`: write 0.8 for 80%"

    def _reference(self, state: JointState) -> _Reference:
        return _Reference(
            state,
            lambda level: state.all_above(level * self.initial),
            lambda level: state._survives(level * self.initial),
            lambda level: state.worst(self.initial, cap=level),
            lambda level: state.worst(self.initial, floor=level),
        )

    def decision_dates(self) -> Float[Array, " dates"]:
        """The `observations`, in years."""
        return self.observations.dates(self.expiry)

    def final_values(self, state: JointState) -> JointValues:
        """The values at `expiry`, after its observation."""
        return _repaid(self, state)

    def updated_values(self, state: JointState, values: JointValues) -> JointValues:
        """The values just before an observation, from those just after it."""
        return _observed(self, state, values)

    def terms(self, market: Market, detail: int) -> Terms:
        return _terms(self, self.initial)

    def price_bounds(self, market: Market) -> Bounds:
        return _bounds(self, market, (share_value(market, self.expiry) / self.initial).min())


Note = Autocallable | WorstOfAutocallable


def _rules(note: Note) -> Iterator[Rule]:
    yield from schedule_rules("observations", note.observations, note.expiry, continuous=False)
    yield from schedule_rules("monitoring", note.monitoring, note.expiry)
    yield from by_date_rules(note)
    yield note.memory | (note.missed == 0), "`missed` coupons are only paid with `memory`"
    has_use = note.knock_in is not None or (
        note.monitoring.is_continuous and not isinstance(note.monitoring, Window)
    )
    yield has_use, "`monitoring` needs a `knock_in` level"


def _is_at_expiry(note: Note, dates: Schedule) -> Array:
    return dates.last(note.expiry) >= note.expiry * (1 - 1e-7)


def _owed(note: Note) -> np.ndarray:
    """Of each column, the coupons owed. Value is linear in them, so 0 and 1 give all.

    With a `knock_in` there are two such groups: knocked in, then not yet.
    """
    return np.tile(np.arange(1 + note.memory), 1 if note.knock_in is None else 2)


def _repaid(note: Note, state: Any) -> Values:
    reference, strike = note._reference(state), note.strike
    # A call on the last date only spares the loss, so the two levels make one step.
    last_call = jnp.minimum(note.put_level, on_date(note.call_level, -1))
    safe = jnp.where(_is_at_expiry(note, note.observations), last_call, note.put_level)
    loss = 1 - (reference.capped(safe) + (strike - safe) * reference.reaches(safe)) / strike
    bears_loss = jnp.asarray(np.arange(_owed(note).size) <= note.memory)
    if note.knock_in is not None:  # likewise, if to end with a loss is to knock in
        bears_loss |= _is_at_expiry(note, note.monitoring) & (on_date(note.knock_in, -1) >= safe)
    gain = note.upside * (reference.floored(strike) / strike - 1)
    return note.notional * (1 + gain - loss * bears_loss.astype(float))


def _observed(note: Note, state: Any, values: Values) -> Values:
    reference, owed = note._reference(state), _owed(note)
    call, trigger, coupon = (
        on_date(getattr(note, name), state.index) for name in _DATED_FIELDS["observations"]
    )
    is_early = state.index < length_of(note.observations) - 1
    may_call = (is_early | ~_is_at_expiry(note, note.observations)).astype(float)
    is_called, pays = may_call * reference.reaches(call), reference.reaches(trigger)
    both = may_call * reference.reaches(jnp.maximum(call, trigger))
    reset = unpaid = values
    if note.memory:
        reset, owing = (jnp.repeat(values[..., i::2], 2, axis=-1) for i in (0, 1))
        unpaid = values + coupon * (owing - reset)
    paid = note.notional * (pays * (coupon + 1.0 * owed) + is_called)
    return paid + (pays - both) * reset + (1 - pays - is_called + both) * unpaid


def _terms(note: Note, units: Float[ArrayLike, "*assets"]) -> Terms:
    """The one description of both notes. The `units` turn a level into each asset's spot."""
    width = 1 + note.memory
    barrier = None if note.knock_in is None else on_date(note.knock_in, 0) * units

    def watch(state: Any, values: Values) -> Values:
        after, before = values[..., :width], values[..., width:]
        survives = note._reference(state).survives(on_date(note.knock_in, state.index))
        return columns(after, after + survives * (before - after))

    def read(values: Array, spot: Array) -> Array:
        is_in = barrier is not None and note.monitoring.is_continuous and jnp.any(spot <= barrier)
        own = jnp.where(is_in & is_open(note.monitoring, 0.0), values[:width], values[-width:])
        return own[0] + note.missed * on_date(note.coupon, 0) * (own[-1] - own[0])

    events, knock = [Event(note.observations, functools.partial(_observed, note))], None
    if barrier is not None and note.monitoring.is_continuous:
        knock = Knock(
            barrier, None, free=width, fallback=(*range(width),), monitoring=note.monitoring
        )
    elif (
        note.knock_in is not None and note.knock_in.ndim
    ):  # no node can lie on a barrier that moves
        events.insert(0, Event(note.monitoring, watch))
    elif barrier is not None:
        events.insert(0, Watch(note.monitoring, watch, barrier))
    final = functools.partial(_repaid, note)
    size = _owed(note).size
    return Terms(note.expiry, final, size, tuple(events), read, knock=knock, _lag=note.payment_lag)


def _bounds(note: Note, market: Market, share: Array) -> Bounds:
    """`share` is today's value of the reference at expiry, or more."""
    is_due = np.arange(note.observations.size) < length_of(note.observations)
    coupons = jnp.where(is_due, note.coupon, 0).sum() + note.missed * on_date(note.coupon, 0)
    most = coupons + jnp.maximum(note.put_level / note.strike, 1)
    gain = note.upside * share / note.strike
    return Bounds(0.0, note.notional * (most * dearest_bond(market, note.expiry) + gain))
