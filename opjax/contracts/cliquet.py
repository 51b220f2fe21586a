"""Options whose strikes are set in the future."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import NON_NEGATIVE, POSITIVE, REAL, TIME, Rule, choice, number
from opjax.contracts.bounds import Bounds, share_value
from opjax.contracts.random_rates import has_random_rates
from opjax.contracts.schedule import Schedule, length_of, schedule, schedule_rules
from opjax.contracts.settlement import lag_field
from opjax.contracts.sums import AbstractComposed, Move, MoveSum, Pricer
from opjax.contracts.terms import Event, Terms
from opjax.lattice.richardson import LevelPrice
from opjax.market import Market
from opjax.paths.algebra import Cases


class ForwardStart(AbstractComposed):
    """A call or put whose strike is `moneyness` times spot at `start`; times are years from today.

    Once it has started it is a `European`.
    """

    kind: str = choice("call", "put")
    start: Float[Array, ""] = number(TIME)
    expiry: Float[Array, ""] = number(TIME)
    moneyness: Float[Array, ""] = number(NON_NEGATIVE, default=1.0)
    payment_lag: Float[Array, ""] | None = lag_field()

    def field_rules(self) -> Iterator[Rule]:
        yield self.start < self.expiry, "`start` must be before `expiry`"

    def value_from(self, pricer: Pricer) -> LevelPrice:
        def put(move: Move) -> Cases:
            is_high = move.ratio_above(self.moneyness)
            gain = jnp.where(move.index == 1, self.moneyness * move.before - move.after, 0)
            return [(1 - is_high, gain), (is_high, 0.0)]

        dates = Schedule(jnp.stack([self.start, self.expiry]))
        value = pricer.mean(MoveSum(self.expiry, dates, put, degree=1, uses_index=True))
        if self.kind == "put":
            return LevelPrice(value)
        parity = pricer.asset(self.expiry) - self.moneyness * self._fixing(pricer)
        return LevelPrice(value + parity)

    def _fixing(self, pricer: Pricer) -> Array:
        """Today's value of spot at `start`, paid at `expiry`."""
        if not has_random_rates(pricer.market):
            return pricer.asset(self.start) / pricer.bond(self.start) * pricer.bond(self.expiry)
        fixed = Event(Schedule(self.start[None]), lambda state, values: state.level * values)
        return pricer.price(Terms(self.expiry, lambda s: jnp.ones_like(s.level), events=(fixed,)))

    def least_price(self, market: Market) -> float:
        return 0.0

    def price_bounds(self, market: Market) -> Bounds:
        if self.kind == "call":
            return Bounds(0.0, share_value(market, self.expiry))
        strike = self.moneyness * market.checked_spot * jnp.exp(market.carry(self.start))
        return Bounds(0.0, market.discount(self.expiry) * strike)


class Cliquet(AbstractComposed):
    """Pays `notional` times a sum of simple returns over `periods`, at `expiry` (years).

    Each return is clipped to [`local_floor`, `local_cap`] and their sum to [`global_floor`,
    `global_cap`]; each bound is optional. No principal is repaid. For a seasoned trade, `past_sum`
    is the sum of the clipped returns so far and `last_fixing` starts the current period.
    """

    expiry: Float[Array, ""] = number(TIME)
    periods: Schedule = schedule()
    local_floor: Float[Array, ""] | None = number(REAL, default=None)
    local_cap: Float[Array, ""] | None = number(REAL, default=None)
    global_floor: Float[Array, ""] | None = number(REAL, default=None)
    global_cap: Float[Array, ""] | None = number(REAL, default=None)
    notional: Float[Array, ""] = number(REAL, default=1.0)
    past_sum: Float[Array, ""] = number(REAL, default=0.0)
    last_fixing: Float[Array, ""] | None = number(POSITIVE, default=None)
    payment_lag: Float[Array, ""] | None = lag_field()
    _dated_fields: ClassVar = {"periods": ()}

    def field_rules(self) -> Iterator[Rule]:
        yield from schedule_rules("periods", self.periods, self.expiry, continuous=False)
        if self.periods.times is not None:
            yield self.periods.times[0] > 0, "`periods` must end after today; add to `past_sum`"
        for scope in ("local", "global"):
            floor, cap = getattr(self, f"{scope}_floor"), getattr(self, f"{scope}_cap")
            if floor is not None and cap is not None:
                yield floor <= cap, f"`{scope}_floor` must not be above `{scope}_cap`"

    def _clipped(self, move: Move) -> Cases:
        floor, cap = self.local_floor, self.local_cap
        is_off_floor = 1.0 if floor is None else move.ratio_above(1 + floor)
        is_capped = 0.0 if cap is None else move.ratio_above(1 + cap)
        return [
            (1 - is_off_floor, 0.0 if floor is None else floor),
            (is_off_floor - is_capped, move.ratio - 1),
            (is_capped, 0.0 if cap is None else cap),
        ]

    def value_from(self, pricer: Pricer) -> LevelPrice:
        total = MoveSum(
            self.expiry,
            self.periods,
            self._clipped,
            degree=0,
            previous=self.last_fixing,
            lowest=-1.0 if self.local_floor is None else self.local_floor,
            highest=self.local_cap,
            has_atoms=self.local_floor is not None or self.local_cap is not None,
        )
        bounds = [bound for bound in (self.global_floor, self.global_cap) if bound is not None]
        if not bounds:
            value = self.past_sum * pricer.bond(self.expiry) + pricer.mean(total)
            return LevelPrice(self.notional * value)
        law = pricer.law(total, lambda _: jnp.stack(bounds) - self.past_sum)
        law = law.affine(self.past_sum, 1.0)
        value = law.total if self.global_floor is None else law.total + law.put(self.global_floor)
        value = value if self.global_cap is None else value - law.call(self.global_cap)
        return LevelPrice(self.notional * value)

    def price_bounds(self, market: Market) -> Bounds:
        def paid(term: ArrayLike) -> Array:
            total = self.past_sum + jnp.asarray(length_of(self.periods), float) * term
            return jnp.clip(total, self.global_floor, self.global_cap)

        lower = paid(-1.0 if self.local_floor is None else self.local_floor)
        upper = paid(jnp.inf if self.local_cap is None else self.local_cap)
        return Bounds(lower, upper).times(self.notional * market.discount(self.expiry))
