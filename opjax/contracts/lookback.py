"""Options on the highest or lowest spot."""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import NON_NEGATIVE, POSITIVE, TIME, Rule, choice, number
from opjax.contracts.barrier import Touch
from opjax.contracts.bounds import Bounds, share_value
from opjax.contracts.schedule import Schedule, Window, is_open, schedule, schedule_rules
from opjax.contracts.settlement import lag_field
from opjax.contracts.sums import AbstractComposed, Pricer
from opjax.contracts.terms import Event, State, Terms, Values
from opjax.lattice.richardson import LevelPrice
from opjax.market import Market


class Lookback(AbstractComposed):
    """With a `strike`, a call on the maximum of spot or a put on its minimum, at `expiry` (years).

    Without one, a call pays the final spot less the minimum, and a put the maximum less the final
    spot. `running_max` or `running_min` is the extreme so far, today's spot included; by default
    it is today's spot, and moves with it. A `Window` that opens later has no extreme so far.
    """

    kind: str = choice("call", "put")
    strike: Float[Array, ""] | None = number(NON_NEGATIVE, default=None)
    _: dataclasses.KW_ONLY
    expiry: Float[Array, ""] = number(TIME)
    monitoring: Schedule = schedule(default="continuous")
    running_max: Float[Array, ""] | None = number(POSITIVE, default=None)
    running_min: Float[Array, ""] | None = number(POSITIVE, default=None)
    payment_lag: Float[Array, ""] | None = lag_field()
    _dated_fields: ClassVar = {"monitoring": ()}

    @property
    def _sign(self) -> int:
        """+1 if the payoff reads the maximum, -1 if the minimum."""
        return 1 if (self.kind == "call") == (self.strike is not None) else -1

    def field_rules(self) -> Iterator[Rule]:
        yield from schedule_rules("monitoring", self.monitoring, self.expiry)
        used, other = ("running_max", "running_min")[:: self._sign]
        yield (
            getattr(self, used) is not None or getattr(self, other) is None,
            f"this payoff reads `{used}`, but only `{other}` is given",
        )
        yield (
            getattr(self, used) is None or is_open(self.monitoring, 0.0),
            f"`{used}` needs `monitoring` that has begun; drop it, or open the window at 0",
        )

    def market_rules(self, market: Market) -> Iterator[Rule]:
        advice = "spot; it includes today's spot, so update it"
        if self.running_max is not None:
            yield self.running_max >= market.checked_spot, f"Lookback.running_max is below {advice}"
        if self.running_min is not None:
            yield self.running_min <= market.checked_spot, f"Lookback.running_min is above {advice}"

    def after_spot_move(self, spot: Array) -> Self:
        moved = self
        if self.running_max is not None:
            moved = eqx.tree_at(lambda c: c.running_max, moved, jnp.maximum(self.running_max, spot))
        if self.running_min is not None:
            moved = eqx.tree_at(lambda c: c.running_min, moved, jnp.minimum(self.running_min, spot))
        return moved

    def price_bounds(self, market: Market) -> Bounds:
        # A floating strike that is fixed before expiry may end on the wrong side of spot.
        is_watched_to_end = self.monitoring.last(self.expiry) >= self.expiry * (1 - 1e-7)
        lower = jnp.where(is_watched_to_end | (self.strike is not None), 0.0, -jnp.inf)
        if self._sign > 0:  # a maximum may have any mean
            return Bounds(lower)
        if self.strike is None:
            return Bounds(lower, share_value(market, self.expiry))
        return Bounds(lower, market.discount(self.expiry) * self.strike)

    def value_from(self, pricer: Pricer) -> LevelPrice:
        sign, bond = self._sign, pricer.bond(self.expiry)
        record = self.running_max if sign > 0 else self.running_min
        if record is None:
            record = self._first_record(pricer)
        if self.strike is not None:
            record = jnp.where(sign * (self.strike - record) > 0, self.strike, record)
        # The extreme's gain on the record is the integral of the chance to pass each level.
        levels, spacing, beyond = self._quadrature(pricer, record)
        touches = self._touches(pricer, levels)
        gain, left_out = jnp.sum(spacing * touches), beyond * jnp.abs(touches[-1])
        against = pricer.asset(self.expiry) if self.strike is None else self.strike * bond
        return LevelPrice(gain + sign * (record * bond - against), None, left_out)

    def _first_record(self, pricer: Pricer) -> Array:
        """Today's spot, or before a window opens, a level that spot is sure to have passed."""
        spot = pricer.market.checked_spot
        if not isinstance(self.monitoring, Window):
            return spot
        if (states := pricer.levels) is not None:
            passed = states[0 if self._sign > 0 else -1]
        else:
            down, up, _ = pricer.reach(self.monitoring.start)
            passed = spot * jnp.exp(-down if self._sign > 0 else up)
        return jnp.where(is_open(self.monitoring, 0.0), spot, jax.lax.stop_gradient(passed))

    def _quadrature(self, pricer: Pricer, record: Array) -> tuple[Array, Array, ArrayLike]:
        """Levels past the record, their weights, and a weight for what lies beyond the last."""
        sign = self._sign
        if (states := pricer.levels) is not None:  # the chance is constant between a chain's states
            passed = jnp.where(sign * (states - record) > 0, states, record)
            return (states[1:] + states[:-1]) / 2, jnp.diff(passed), 0.0
        down, up, width = pricer.reach(self.expiry)
        count, record, first = 4 + 4 * pricer.detail, jnp.maximum(record, 1e-30), jnp.zeros(())
        if isinstance(self.monitoring, Window):  # the record may then lie on either side of spot
            short = jnp.minimum(sign * jnp.log(record / pricer.market.checked_spot), 0)
            count, first = 2 * count, jnp.arcsinh(short / width)
            record *= jnp.exp(-sign * short)
        points, weights = np.polynomial.legendre.leggauss(count)
        span = jnp.arcsinh((up if sign > 0 else down) / width) - first
        angles = first + span * (points + 1) / 2
        levels = record * jnp.exp(sign * width * jnp.sinh(angles))
        spacing = levels * width * jnp.cosh(angles) * span * weights / 2
        return levels, spacing, 2 * width * levels[-1]

    def _touches(self, pricer: Pricer, levels: Float[Array, " levels"]) -> Float[Array, " levels"]:
        """Today's value of one unit at expiry if spot passes each level."""
        if self.monitoring.is_continuous:

            def touch(level: Array) -> Array:
                sides = (None, level) if self._sign > 0 else (level, None)
                contract = Touch("one_touch", self.expiry, *sides, monitoring=self.monitoring)
                return pricer.price(contract.terms(pricer.market, pricer.detail))

            return jax.lax.map(jax.checkpoint(touch, prevent_cse=False), levels)

        def observe(state: State, values: Values) -> Values:
            paid = state.discount(self.expiry - state.time)
            return values + state.positive(self._sign * (state.level - levels)) * (paid - values)

        def untouched(state: State) -> Values:
            return jnp.zeros_like(state.level)

        events = (Event(self.monitoring, observe),)
        return pricer.price(Terms(self.expiry, untouched, levels.size, events, lambda v, _: v))
