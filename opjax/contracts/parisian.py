"""Barriers that count only after spot has stayed beyond them."""

import math
from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import DURATION, POSITIVE, Rule, choice, number, part
from opjax.contracts.bounds import Bounds, with_nothing
from opjax.contracts.events import columns
from opjax.contracts.schedule import (
    Schedule,
    by_date_rules,
    is_open,
    on_date,
    opening,
    schedule,
    schedule_rules,
)
from opjax.contracts.sums import AbstractComposed, Pricer
from opjax.contracts.terms import Event, Knock, State, Terms, Values
from opjax.contracts.vanilla import Digital, European, Payoff, sign_of
from opjax.lattice.richardson import LevelPrice
from opjax.market import Market

_STAGES = 3  # times detail squared
_MARKS = (
    0.5,
    1.0,
    1.5,
    2.5,
)  # of what is left of the wait: a running clock has run out by the last


class Parisian(AbstractComposed):
    """An `option` that starts (`knock` "in") or ends ("out") after `window` years beyond `barrier`.

    A "consecutive" `clock` returns to 0 whenever spot is back inside; a "cumulative" one does not.
    It starts at 0, or for a seasoned trade at `past_time` years. Under discrete `monitoring`, each
    date on which spot is beyond the barrier adds the mean time between dates, and `barrier` may
    list a level for each. Prefer dates for a `window` above half the option's life, where
    continuous `monitoring` has a large error.
    """

    option: European | Digital | Payoff = part((European, Digital, Payoff))
    barrier: Float[Array, "*dates"] = number(POSITIVE, ndim=(0, 1))
    direction: str = choice("up", "down")
    knock: str = choice("in", "out")
    window: Float[Array, ""] = number(POSITIVE)
    clock: str = choice("consecutive", "cumulative", default="consecutive")
    monitoring: Schedule = schedule(default="continuous")
    past_time: Float[Array, ""] | None = number(DURATION, default=None)
    _dated_fields: ClassVar = {"monitoring": ("barrier",)}
    _is_padded: ClassVar[bool] = False  # each date has a column

    def field_rules(self) -> Iterator[Rule]:
        has_one_strike = isinstance(self.option, Payoff) or self.option.strike.ndim == 0
        yield has_one_strike, "`option` must have one strike; use `jax.vmap` for several"
        yield from schedule_rules("monitoring", self.monitoring, self.option.expiry)
        yield from by_date_rules(self)
        if self.past_time is not None:
            yield (
                self.past_time < self.window,
                "`past_time` has reached `window`, so the option has knocked in or out",
            )
            yield (
                (self.past_time == 0) | is_open(self.monitoring, 0.0),
                "`past_time` needs `monitoring` that has begun",
            )

    @property
    def _waits(self) -> list[Array]:
        """The years that a later excursion must last, then the one under way if that differs."""
        if self.past_time is None:
            return [self.window]
        left = self.window - self.past_time
        return [self.window, left] if self.clock == "consecutive" else [left]

    def value_from(self, pricer: Pricer) -> LevelPrice:
        expiry, wait = self.option.expiry, self._waits[-1]
        watched = self.monitoring.last(expiry) - opening(self.monitoring)
        plain, out = pricer.price(self._terms(pricer.market, pricer.detail))
        out = jnp.where(wait > watched * (1 + 1e-6), plain, out)
        price = out if self.knock == "out" else plain - out
        if not self.monitoring.is_continuous:
            return LevelPrice(price)
        # No extrapolation mends a random clock that is still running at expiry.
        stages, lives = _STAGES * pricer.detail**2, jax.lax.stop_gradient(watched / wait)
        is_late = jax.scipy.special.ndtr(3 * stages**0.5 * (1 - jnp.cbrt(lives)))
        return LevelPrice(price, None, 2 * is_late * jnp.abs(plain - out))

    def _terms(self, market: Market, detail: int) -> Terms:
        """Column 0 is the option itself. Then, for each of `_waits`, the knock-out by its clock."""
        plain, resets = self.option.terms(market, detail), self.clock == "consecutive"
        is_continuous, waits = self.monitoring.is_continuous, self._waits
        stages = _STAGES * detail**2 if is_continuous else self.monitoring.size
        sign, size = sign_of(self.direction), 1 + stages * len(waits)

        def advanced(state: State, clocked: Values, wait: Array) -> Values:
            if is_continuous:
                law = self._stage_law(state.period / wait, stages)
                return jnp.matmul(clocked, law, precision="highest")
            spacing = self.monitoring.last(plain.expiry) / stages
            is_short = jnp.arange(1.0, stages + 1) * spacing < wait * (1 - 1e-6)
            following = np.minimum(np.arange(stages) + 1, stages - 1)
            return jnp.where(is_short, clocked[..., following], 0)

        def tick(state: State, values: Values) -> Values:
            clocked = values[..., 1:]
            gap = sign * (state.level - on_date(self.barrier, state.index))
            blocks = zip(jnp.split(clocked, len(waits), axis=-1), waits, strict=True)
            later = columns(*(advanced(state, *each) for each in blocks))
            # A continuous reset is the barrier's own doing, which leaves no step here to smooth.
            is_beyond = (gap > 0).astype(float) if is_continuous and resets else state.positive(gap)
            inside = clocked[..., :1] if resets and not is_continuous else clocked
            return columns(values[..., :1], inside + is_beyond * (later - inside))

        def read(values: Array, spot: Array) -> Array:
            is_reset = is_continuous and resets and sign * (spot - self.barrier) <= 0
            is_reset = jnp.where(is_open(self.monitoring, 0.0), is_reset, True)
            return jnp.stack([values[0], jnp.where(is_reset, values[1], values[size - stages])])

        knock = None
        if is_continuous and resets:
            lower, upper = (self.barrier, None)[::sign]
            knock = Knock(
                lower, upper, free=2, fallback=(1,) * (size - 2), monitoring=self.monitoring
            )
        events = [Event(self.monitoring, tick)]
        if (
            is_continuous and self.past_time is not None
        ):  # steps and cells must resolve a short wait
            times = jnp.minimum(waits[-1] * np.array(_MARKS), plain.expiry)
            events.append(Event(Schedule(times), lambda _, values: values))
        return Terms(plain.expiry, plain.final, size, tuple(events), read, knock=knock)

    def _stage_law(self, share: ArrayLike, stages: int) -> Float[Array, "stages stages"]:
        """The chance of each stage from each, after a `share` of the wait, for a random clock.

        It then runs out on time on average, with a variance that is extrapolated away.
        """
        mean = jnp.maximum(share * stages, 1e-30)
        ticks = np.arange(stages)
        chances = jnp.exp(
            ticks.astype(float) * jnp.log(mean) - mean - np.vectorize(math.lgamma)(ticks + 1)
        )
        gained = ticks[:, None] - ticks
        return jnp.where(gained >= 0, chances[np.abs(gained)], 0)

    def least_price(self, market: Market) -> float | None:
        return 0.0 if isinstance(self.option, European) else None

    def price_bounds(self, market: Market) -> Bounds:
        return with_nothing(self.option.price_bounds(market))
