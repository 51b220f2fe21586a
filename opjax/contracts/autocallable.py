"""Notes that repay early when spot is high."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax._fields import NON_NEGATIVE, POSITIVE, TIME, Rule, choice, number
from opjax.contracts.barrier import is_beyond, reaches
from opjax.contracts.bounds import Bounds, dearest_bond
from opjax.contracts.events import columns
from opjax.contracts.schedule import Schedule, length_of, schedule, schedule_rules
from opjax.contracts.terms import AbstractProduct, Event, Knock, State, Terms, Values
from opjax.market import Market


class Autocallable(AbstractProduct):
    """A note that pays coupons, and repays `notional` early, while spot is high enough.

    On each of `observations`, spot at or above `coupon_level` pays `coupon` times `notional`; then
    spot at or above `call_level` repays `notional` and ends the note. At `expiry` (years) a live
    note repays `notional` if spot is at or above `put_level`, else that times spot / `strike`.

    Attributes:
        coupon: A share of `notional` for each date, not a yearly rate.
        call_level, coupon_level: In units of spot: one level, or one for each date (a step-down).
        memory: Whether a coupon also pays those missed before it.
        missed: The number of coupons missed so far, for a seasoned note with `memory`.
        knock_in: If given, a loss also needs spot to have been at or below this level on one of
            the `monitoring` dates, such as every day. Leave it out once that has happened.
    """

    expiry: Float[Array, ""] = number(TIME)
    observations: Schedule = schedule()
    strike: Float[Array, ""] = number(POSITIVE)
    call_level: Float[Array, "*dates"] = number(NON_NEGATIVE, ndim=(0, 1))
    coupon_level: Float[Array, "*dates"] = number(NON_NEGATIVE, ndim=(0, 1))
    put_level: Float[Array, ""] = number(NON_NEGATIVE)
    coupon: Float[Array, ""] = number(NON_NEGATIVE)
    memory: bool = choice(True, False, default=False)
    notional: Float[Array, ""] = number(POSITIVE, default=1.0)
    missed: Float[Array, ""] = number(NON_NEGATIVE, default=0.0)
    knock_in: Float[Array, ""] | None = number(POSITIVE, default=None)
    monitoring: Schedule = schedule(default="continuous")
    _dated_fields: ClassVar = {"observations": ("call_level", "coupon_level"), "monitoring": ()}

    def field_rules(self) -> Iterator[Rule]:
        yield from schedule_rules("observations", self.observations, self.expiry, continuous=False)
        for name in ("call_level", "coupon_level"):
            yield (
                getattr(self, name).shape in ((), (self.observations.size,)),
                f"`{name}` must be one number, or one for each of `observations`",
            )
        yield from schedule_rules("monitoring", self.monitoring, self.expiry)
        yield self.memory | (self.missed == 0), "`missed` coupons are only paid with `memory`"
        has_use = self.knock_in is not None or self.monitoring.is_continuous
        yield has_use, "`monitoring` needs a `knock_in` level"

    def terms(self, market: Market, detail: int) -> Terms:
        # Value is linear in the number of missed coupons, so the columns for 0 and 1 give all.
        width, count = 1 + self.memory, self.observations.size
        groups = 1 if self.knock_in is None else 2  # knocked in, then not yet
        calls = jnp.broadcast_to(self.call_level, (count,))
        triggers = jnp.broadcast_to(self.coupon_level, (count,))
        ends_on_a_date = self.observations.dates(self.expiry)[-1] >= self.expiry * (1 - 1e-7)
        missed = np.tile(np.arange(width), groups)
        cleared = np.arange(groups * width) - missed

        def final(state: State) -> Values:
            # A call on the last date only spares the loss, so the two levels make one step.
            safe = jnp.where(ends_on_a_date, jnp.minimum(self.put_level, calls[-1]), self.put_level)
            loss = (1 - reaches(state, safe)) * (1 - state.level / self.strike)
            return self.notional * (1 - loss * (np.arange(groups * width) < width).astype(float))

        def observe(state: State, values: Values) -> Values:
            call, trigger = calls[state.index], triggers[state.index]
            is_early = state.index < length_of(self.observations) - 1
            may_call = (is_early | ~ends_on_a_date).astype(float)
            is_called, pays = may_call * reaches(state, call), reaches(state, trigger)
            both = may_call * reaches(state, jnp.maximum(call, trigger))
            reset = values[..., cleared]
            unpaid = values + values[..., cleared + self.memory] - reset
            paid = self.notional * (pays * self.coupon * (1.0 + missed) + is_called)
            return paid + (pays - both) * reset + (1 - pays - is_called + both) * unpaid

        def watch(state: State, values: Values) -> Values:
            after, before = values[..., :width], values[..., width:]
            return columns(
                after, after + state.above(jnp.asarray(self.knock_in)) * (before - after)
            )

        def read(values: Array, spot: Array) -> Array:
            is_in = self.monitoring.is_continuous & is_beyond(spot, (self.knock_in, None))
            own = jnp.where(is_in, values[:width], values[-width:])
            return own[0] + self.missed * (own[-1] - own[0])

        events, knock = [Event(self.observations, observe)], None
        if self.knock_in is not None and self.monitoring.is_continuous:
            knock = Knock(self.knock_in, None, free=width, fallback=(*range(width),))
        elif self.knock_in is not None:
            events.insert(0, Event(self.monitoring, watch))
        return Terms(self.expiry, final, groups * width, tuple(events), read, knock=knock)

    def price_bounds(self, market: Market) -> Bounds:
        coupons = self.coupon * (jnp.asarray(length_of(self.observations), float) + self.missed)
        most = coupons + jnp.maximum(self.put_level / self.strike, 1)
        return Bounds(0.0, self.notional * most * dearest_bond(market, self.expiry))
