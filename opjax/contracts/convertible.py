"""A bond that converts into shares, with a hard or a soft call."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from opjax._fields import NON_NEGATIVE, PAST, POSITIVE, TIME, Rule, count, number
from opjax.contracts.bonds import Coupons, bond_rules
from opjax.contracts.bounds import Bounds
from opjax.contracts.calls import call_period_rules, may_call
from opjax.contracts.events import columns
from opjax.contracts.schedule import Schedule, payment_rules, schedule
from opjax.contracts.sums import AbstractComposed, Pricer
from opjax.contracts.terms import Event, State, Terms, Values
from opjax.lattice.richardson import LevelPrice
from opjax.market import Market
from opjax.paths.windows import Automaton, is_exact, thinned_window, window_automaton

# Of the gap between a thinned window's two thresholds, this much counts as error: more if the
# window is part full, as its count of past hits is rounded too.
_THINNING_SHARE, _PART_FULL_SHARE = 0.25, 0.5


class Convertible(AbstractComposed):
    """A `CallableBond` that the holder may swap for `ratio` shares on any of `observations`.

    The issuer defaults at the rate `credit_spread`, which leaves the holder only the right to
    convert. On a shared date the coupon comes first, then the put, the call, and conversion.

    Attributes:
        call_price: If given, the issuer may call at this share of `face`, on any of `observations`
            from `first_call` years on, and up to any `last_call`. It may list a price for each.
        call_trigger: If given, only while spot was above it on `call_days` of the last
            `call_window` observations. A window of up to 16 is exact, as is a longer one that
            allows few misses. Any other, such as 20 of 30, is watched on every few dates, which
            adds to the error estimate.
        past_spots: Spot on the latest past observations, oldest first, for a window that is part
            full. Any that are left out count as misses.
    """

    maturity: Float[Array, ""] = number(TIME)
    coupon: Float[Array, "*payments"] = number(NON_NEGATIVE, ndim=(0, 1))
    payments: Schedule = schedule()
    ratio: Float[Array, ""] = number(NON_NEGATIVE)
    observations: Schedule = schedule()
    face: Float[Array, ""] = number(POSITIVE, default=1.0)
    credit_spread: Float[Array, ""] = number(NON_NEGATIVE, default=0.0)
    call_price: Float[Array, "*dates"] | None = number(POSITIVE, ndim=(0, 1), default=None)
    first_call: Float[Array, ""] = number(TIME, default=0.0)
    call_trigger: Float[Array, ""] | None = number(POSITIVE, default=None)
    call_days: int = count(1, default=1)
    call_window: int = count(1, default=1)
    put_dates: Schedule | None = schedule(default=None)
    put_price: Float[Array, "*puts"] = number(POSITIVE, ndim=(0, 1), default=1.0)
    accrual_start: Float[Array, ""] = number(PAST, default=0.0)
    last_call: Float[Array, ""] | None = number(TIME, default=None)
    accrual: Float[Array, "*payments"] | None = number(POSITIVE, ndim=(0, 1), default=None)
    past_spots: Float[Array, " past"] | None = number(NON_NEGATIVE, ndim=1, default=None)
    _dated_fields: ClassVar = {
        "payments": ("coupon", "accrual"),
        "observations": ("call_price",),
        "put_dates": ("put_price",),
    }

    def field_rules(self) -> Iterator[Rule]:
        yield from payment_rules("observations", self.observations, self.maturity)
        yield from bond_rules(self, "put_dates")
        yield from call_period_rules(self.first_call, self.last_call)
        yield (
            self.call_price is not None or self.last_call is None,
            "`last_call` needs a `call_price`",
        )
        yield self.call_days <= self.call_window, "`call_days` must not exceed `call_window`"
        has_trigger = self.call_trigger is not None
        yield has_trigger or self.call_window == 1, "`call_window` needs a `call_trigger`"
        yield self.call_price is not None or not has_trigger, "`call_trigger` needs a `call_price`"
        yield has_trigger or self.past_spots is None, "`past_spots` needs a `call_trigger`"

    def _in_standard_shapes(self) -> dict[str, Any]:
        if self.past_spots is None:
            return {}
        spots = np.pad(self.past_spots, (self.call_window, 0))
        return {"past_spots": spots[-self.call_window :]}

    def _past_hits(self, most: int) -> Int[Array, " most+1"]:
        """The hits in the latest 0, 1, ..., `most` past observations."""
        spots = jnp.pad(jnp.asarray(self.past_spots), (most, 0))[::-1][:most]
        return jnp.pad(jnp.cumsum((spots > jnp.asarray(self.call_trigger)).astype(int)), (1, 0))

    def _fires_by_the_past(self, state: State) -> Values:
        """Where the past observations and this date's fill the window, whatever lay between."""
        still_in = jnp.maximum(self.call_window - 1 - state.index, 0)
        short = self.call_days - self._past_hits(self.call_window)[still_in]
        is_hit = state.above(jnp.asarray(self.call_trigger))
        return jnp.where(short == 1, is_hit, (short < 1).astype(float))

    def _memory_today(self, automaton: Automaton, stride: int) -> ArrayLike:
        """Where the past observations have left it. Each `stride` of them counts as one."""
        if self.past_spots is None:
            return 0
        room = -(-self.call_window // stride) * stride
        # Rounding the running count keeps the number of hits in any span up to today.
        counts = self._past_hits(room)[stride::stride]
        hits = jnp.diff((2 * counts + stride) // (2 * stride), prepend=0)
        table = jnp.asarray(automaton.next)
        first = jnp.zeros((), table.dtype)
        return jax.lax.scan(lambda k, hit: (table[hit, k], None), first, hits, reverse=True)[0]

    def value_from(self, pricer: Pricer) -> LevelPrice:
        if is_exact(self.call_days, self.call_window):
            exact = window_automaton(self.call_days, self.call_window)
            return LevelPrice(pricer.price(self._terms((exact,), 1))[0])
        stride, window, thresholds, weights = thinned_window(self.call_days, self.call_window)
        automata = tuple(window_automaton(needed, window) for needed in thresholds)
        prices = pricer.price(self._terms(automata, stride))
        share = _THINNING_SHARE if self.past_spots is None else _PART_FULL_SHARE
        return LevelPrice(jnp.sum(prices * np.array(weights)), None, share * jnp.ptp(prices))

    def _terms(self, automata: tuple[Automaton, ...], stride: int) -> Terms:
        """Column 0 is the shares at the next observation, which a default does not touch.

        The others hold the rest of the bond's value, for each memory of each automaton.
        """
        firsts = np.cumsum([0, *(a.next.shape[1] for a in automata)])
        following = np.hstack([a.next + first for a, first in zip(automata, firsts, strict=False)])
        fires = np.hstack([a.fires for a in automata])
        bond = Coupons.of(self)

        def final(state: State) -> Values:
            return columns(0.0, self.face * jnp.ones((len(state.level), firsts[-1])))

        def on_whole(event: Event) -> Event:
            def update(state: State, values: Values) -> Values:
                shares = values[..., :1]
                return columns(shares, event.update(state, shares + values[..., 1:]) - shares)

            return Event(event.dates, update)

        def observe(state: State, values: Values) -> Values:
            shares, held = self.ratio * state.level, values[..., :1] + values[..., 1:]
            whole = kept = state.maximum(shares, held)
            if self.call_price is not None:
                redeemed = bond.redeemed_at(self.call_price, self.observations)(state)
                # A sum of two kinks, which may share a cell: nested, neither would be placed well.
                called = state.minimum(redeemed, kept) + state.maximum(shares - redeemed, 0.0)
                is_due = may_call(state.time, self.first_call, self.last_call)
                whole = called = jnp.where(is_due, called, kept)
            if self.call_trigger is not None:
                choices = jnp.concatenate([kept, called], axis=-1)
                miss, hit = (choices[..., k] for k in following + firsts[-1] * fires)
                watched = miss + state.above(self.call_trigger) * (hit - miss)
                is_watched = state.index % stride == (stride - 1) // 2
                whole = jnp.where(is_watched, watched, kept)
            if stride > 1 and self.past_spots is not None:  # thinning would wait for its own dates
                whole += self._fires_by_the_past(state) * (called - whole)
            return columns(shares, whole - shares)

        events = [on_whole(bond.paid()), Event(self.observations, observe)]
        if self.put_dates is not None:
            events.insert(1, on_whole(bond.put(self.put_dates, self.put_price)))

        def read(values: Array, spot: Array) -> Array:
            memories = jnp.array([self._memory_today(own, stride) for own in automata])
            return values[0] + values[1 + firsts[:-1] + memories]

        spreads = self.credit_spread * (np.arange(1 + firsts[-1]) > 0).astype(float)
        return Terms(self.maturity, final, spreads.size, tuple(events), read, spreads=spreads)

    def price_bounds(self, market: Market) -> Bounds:
        return Bounds(0.0)

    def _size(self, market: Market) -> Array:
        return jnp.maximum(self.face, self.ratio * market.checked_spot)
