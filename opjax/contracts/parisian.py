"""Barriers that count only after spot has stayed beyond them."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax._fields import POSITIVE, Rule, choice, number, part
from opjax.contracts.bounds import Bounds, with_nothing
from opjax.contracts.events import columns
from opjax.contracts.schedule import Schedule, schedule, schedule_rules
from opjax.contracts.sums import AbstractComposed, Pricer
from opjax.contracts.terms import Event, Knock, State, Terms, Values
from opjax.contracts.vanilla import Digital, European, Payoff
from opjax.lattice.richardson import LevelPrice
from opjax.market import Market

_STAGES = 3  # times detail squared


class Parisian(AbstractComposed):
    """An `option` that starts (`knock` "in") or ends ("out") after `window` years beyond `barrier`.

    A "consecutive" `clock` returns to 0 whenever spot is back inside; a "cumulative" one does not.
    It starts at 0 today. Under discrete `monitoring`, each date on which spot is beyond the barrier
    adds the mean time between dates. Prefer that for a `window` above half the option's life, where
    continuous `monitoring` has a large error.
    """

    option: European | Digital | Payoff = part((European, Digital, Payoff))
    barrier: Float[Array, ""] = number(POSITIVE)
    direction: str = choice("up", "down")
    knock: str = choice("in", "out")
    window: Float[Array, ""] = number(POSITIVE)
    clock: str = choice("consecutive", "cumulative", default="consecutive")
    monitoring: Schedule = schedule(default="continuous")

    def field_rules(self) -> Iterator[Rule]:
        has_one_strike = isinstance(self.option, Payoff) or self.option.strike.ndim == 0
        yield has_one_strike, "`option` must have one strike; use `jax.vmap` for several"
        yield from schedule_rules("monitoring", self.monitoring, self.option.expiry)

    def value_from(self, pricer: Pricer) -> LevelPrice:
        expiry = self.option.expiry
        plain, out = pricer.price(self._terms(pricer.market, pricer.detail))
        out = jnp.where(self.window > expiry * (1 + 1e-6), plain, out)
        price = out if self.knock == "out" else plain - out
        if not self.monitoring.is_continuous:
            return LevelPrice(price)
        # No extrapolation mends a random clock that is still running at expiry.
        stages, lives = _STAGES * pricer.detail**2, jax.lax.stop_gradient(expiry / self.window)
        is_late = jax.scipy.special.ndtr(3 * stages**0.5 * (1 - jnp.cbrt(lives)))
        return LevelPrice(price, None, 2 * is_late * jnp.abs(plain - out))

    def _terms(self, market: Market, detail: int) -> Terms:
        """Column 0 is the option itself, and column 1 + k the knock-out with its clock at k."""
        plain, resets = self.option.terms(market, detail), self.clock == "consecutive"
        is_continuous = self.monitoring.is_continuous
        stages = _STAGES * detail**2 if is_continuous else self.monitoring.size
        sign = 1 if self.direction == "up" else -1

        def tick(state: State, values: Values) -> Values:
            clocked, gap = values[..., 1:], sign * (state.level - self.barrier)
            if is_continuous:
                later = jnp.matmul(clocked, self._stage_law(state, stages), precision="highest")
                # A reset is the barrier's own doing, which leaves no step here to smooth.
                is_beyond = (gap > 0).astype(float) if resets else state.positive(gap)
                return columns(values[..., :1], clocked + is_beyond * (later - clocked))
            spacing = self.monitoring.last(plain.expiry) / stages
            is_short = jnp.arange(1.0, stages + 1) * spacing < self.window * (1 - 1e-6)
            later = jnp.where(
                is_short, clocked[..., np.minimum(np.arange(stages) + 1, stages - 1)], 0
            )
            inside = clocked[..., :1] if resets else clocked
            return columns(values[..., :1], inside + state.positive(gap) * (later - inside))

        knock = None
        if is_continuous and resets:
            levels = (self.barrier, None)[::sign]
            knock = Knock(levels[0], levels[1], free=2, fallback=(1,) * (stages - 1))
        events = (Event(self.monitoring, tick),)
        return Terms(plain.expiry, plain.final, 1 + stages, events, lambda v, _: v[:2], knock=knock)

    def _stage_law(self, state: State, stages: int) -> Float[Array, "stages stages"]:
        """The chance of each stage from each, one period on, for a clock that ticks at random.

        It then runs out after `window` years on average, with a variance that is extrapolated away.
        """
        mean = jnp.maximum(state.period * stages / self.window, 1e-30)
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
