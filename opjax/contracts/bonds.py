"""Fixed-coupon bonds with calls, puts and conversion."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax._fields import NON_NEGATIVE, PAST, POSITIVE, TIME, Rule, count, number
from opjax.contracts.bounds import Bounds
from opjax.contracts.events import cash_flow, columns, holder_put, issuer_call
from opjax.contracts.schedule import Schedule, accruals, payment_rules, schedule, schedule_rules
from opjax.contracts.sums import AbstractComposed, Pricer
from opjax.contracts.terms import AbstractProduct, Event, State, Terms, Values
from opjax.lattice.richardson import LevelPrice
from opjax.market import Market
from opjax.paths.windows import Automaton, is_exact, thinned_window, window_automaton

_THINNING_SHARE = 0.25  # of the gap between a thinned window's two thresholds counts as error


@dataclasses.dataclass(frozen=True)
class _Coupons:
    maturity: Array
    rate: Array
    payments: Schedule
    face: Array
    start: Array

    def paid(self, state: State) -> Array:
        periods = accruals(self.payments, self.maturity, self.start)
        return self.face * self.rate * periods[state.index]

    def redeemed_at(self, prices: Array, right: Schedule) -> Callable[[State], Array]:
        """The date's price with the interest accrued since the last coupon."""
        # A dated right follows that day's coupon; a continuous one is used an instant before it.
        nudge = (-1e-6 if right.is_continuous else 1e-6) * self.maturity

        def amount(state: State) -> Array:
            dates = jnp.append(self.start, self.payments.dates(self.maturity))
            last = dates[jnp.sum(dates[1:] <= state.time + nudge)]
            clean = prices[state.index] if prices.ndim else prices
            return self.face * (clean + self.rate * (state.time - last))

        return amount

    def put(self, dates: Schedule, prices: Array) -> Event:
        return holder_put(dates, self.redeemed_at(prices, dates))

    def call(self, dates: Schedule, prices: Array) -> Event:
        return issuer_call(dates, self.redeemed_at(prices, dates))


def _right_rules(name: str, dates: Schedule | None, prices: Array, end: Array) -> Iterator[Rule]:
    if dates is not None:
        yield from schedule_rules(f"{name}_dates", dates, end)
        yield (
            prices.shape in ((), (dates.size,)),
            f"`{name}_price` must be one number, or one for each of `{name}_dates`",
        )


class CallableBond(AbstractProduct):
    """A bond that pays the yearly rate `coupon` on `payments`, and `face` at `maturity` (years).

    The issuer may redeem it on `call_dates` at `call_price`, and the holder on `put_dates` at
    `put_price`; each is optional. The prices are shares of `face`, one or one for each date, and
    accrued interest is added. On a shared date the coupon comes first, then the put, then the call.
    The first coupon accrues from today, or from `accrual_start` years (0 or less). The price
    includes accrued interest.
    """

    maturity: Float[Array, ""] = number(TIME)
    coupon: Float[Array, ""] = number(NON_NEGATIVE)
    payments: Schedule = schedule()
    call_dates: Schedule | None = schedule(default=None)
    call_price: Float[Array, "*calls"] = number(POSITIVE, ndim=(0, 1), default=1.0)
    put_dates: Schedule | None = schedule(default=None)
    put_price: Float[Array, "*puts"] = number(POSITIVE, ndim=(0, 1), default=1.0)
    face: Float[Array, ""] = number(POSITIVE, default=1.0)
    accrual_start: Float[Array, ""] = number(PAST, default=0.0)
    underlying: ClassVar[str] = "rate"
    _dated_fields: ClassVar = {
        "payments": (),
        "call_dates": ("call_price",),
        "put_dates": ("put_price",),
    }

    def field_rules(self) -> Iterator[Rule]:
        yield from payment_rules("payments", self.payments, self.maturity)
        yield from _right_rules("call", self.call_dates, self.call_price, self.maturity)
        yield from _right_rules("put", self.put_dates, self.put_price, self.maturity)

    def terms(self, market: Market, detail: int) -> Terms:
        bond = _Coupons(self.maturity, self.coupon, self.payments, self.face, self.accrual_start)
        events = [cash_flow(self.payments, bond.paid)]
        if self.put_dates is not None:
            events.append(bond.put(self.put_dates, self.put_price))
        if self.call_dates is not None:
            events.append(bond.call(self.call_dates, self.call_price))
        return Terms(self.maturity, lambda state: self.face + 0 * state.level, 1, tuple(events))

    def price_bounds(self, market: Market) -> Bounds:
        return Bounds(0.0)


class Convertible(AbstractComposed):
    """A `CallableBond` that the holder may swap for `ratio` shares on any of `observations`.

    The issuer defaults at the rate `credit_spread`, which leaves the holder only the right to
    convert. On a shared date the coupon comes first, then the put, the call, and conversion.

    Attributes:
        call_price: If given, the issuer may call at this share of `face`, on any of `observations`
            from `first_call` years on.
        call_trigger: If given, only while spot was above it on `call_days` of the last
            `call_window` observations, none of them before today. A window of up to 16 is exact,
            as is a longer one that allows few misses. Any other, such as 20 of 30, is watched on
            every few dates, which adds to the error estimate.
    """

    maturity: Float[Array, ""] = number(TIME)
    coupon: Float[Array, ""] = number(NON_NEGATIVE)
    payments: Schedule = schedule()
    ratio: Float[Array, ""] = number(NON_NEGATIVE)
    observations: Schedule = schedule()
    face: Float[Array, ""] = number(POSITIVE, default=1.0)
    credit_spread: Float[Array, ""] = number(NON_NEGATIVE, default=0.0)
    call_price: Float[Array, ""] | None = number(POSITIVE, default=None)
    first_call: Float[Array, ""] = number(TIME, default=0.0)
    call_trigger: Float[Array, ""] | None = number(POSITIVE, default=None)
    call_days: int = count(1, default=1)
    call_window: int = count(1, default=1)
    put_dates: Schedule | None = schedule(default=None)
    put_price: Float[Array, "*puts"] = number(POSITIVE, ndim=(0, 1), default=1.0)
    accrual_start: Float[Array, ""] = number(PAST, default=0.0)
    _dated_fields: ClassVar = {"payments": (), "observations": (), "put_dates": ("put_price",)}

    def field_rules(self) -> Iterator[Rule]:
        yield from payment_rules("payments", self.payments, self.maturity)
        yield from payment_rules("observations", self.observations, self.maturity)
        yield from _right_rules("put", self.put_dates, self.put_price, self.maturity)
        yield self.call_days <= self.call_window, "`call_days` must not exceed `call_window`"
        has_trigger = self.call_trigger is not None
        yield has_trigger or self.call_window == 1, "`call_window` needs a `call_trigger`"
        yield self.call_price is not None or not has_trigger, "`call_trigger` needs a `call_price`"

    def value_from(self, pricer: Pricer) -> LevelPrice:
        if is_exact(self.call_days, self.call_window):
            exact = window_automaton(self.call_days, self.call_window)
            return LevelPrice(pricer.price(self._terms((exact,), 1))[0])
        stride, window, thresholds, weights = thinned_window(self.call_days, self.call_window)
        automata = tuple(window_automaton(needed, window) for needed in thresholds)
        prices = pricer.price(self._terms(automata, stride))
        return LevelPrice(
            jnp.sum(prices * np.array(weights)), None, _THINNING_SHARE * jnp.ptp(prices)
        )

    def _terms(self, automata: tuple[Automaton, ...], stride: int) -> Terms:
        """Column 0 is the shares at the next observation, which a default does not touch.

        The others hold the rest of the bond's value, for each memory of each automaton.
        """
        firsts = np.cumsum([0, *(a.next.shape[1] for a in automata)])
        following = np.hstack([a.next + first for a, first in zip(automata, firsts, strict=False)])
        fires = np.hstack([a.fires for a in automata])
        bond = _Coupons(self.maturity, self.coupon, self.payments, self.face, self.accrual_start)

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
                may_call = state.time >= self.first_call * (1 - 1e-7)
                whole = called = jnp.where(may_call, called, kept)
            if self.call_trigger is not None:
                choices = jnp.concatenate([kept, called], axis=-1)
                miss, hit = (choices[..., k] for k in following + firsts[-1] * fires)
                watched = miss + state.above(self.call_trigger) * (hit - miss)
                is_watched = state.index % stride == (stride - 1) // 2
                whole = jnp.where(is_watched, watched, kept)
            return columns(shares, whole - shares)

        events = [on_whole(cash_flow(self.payments, bond.paid)), Event(self.observations, observe)]
        if self.put_dates is not None:
            events.insert(1, on_whole(bond.put(self.put_dates, self.put_price)))

        def read(values: Array, spot: Array) -> Array:
            return values[0] + values[1 + firsts[:-1]]

        spreads = self.credit_spread * (np.arange(1 + firsts[-1]) > 0).astype(float)
        return Terms(self.maturity, final, spreads.size, tuple(events), read, spreads=spreads)

    def price_bounds(self, market: Market) -> Bounds:
        return Bounds(0.0)

    def _size(self, market: Market) -> Array:
        return jnp.maximum(self.face, self.ratio * market.checked_spot)
