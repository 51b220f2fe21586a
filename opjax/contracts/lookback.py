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
from opjax.contracts.schedule import Schedule, Window, is_open, opening, schedule, schedule_rules
from opjax.contracts.settlement import lag_field
from opjax.contracts.sums import AbstractComposed, Pricer
from opjax.contracts.terms import Event, State, Terms, Values
from opjax.errors import check_size
from opjax.lattice.richardson import LevelPrice
from opjax.market import Market


class Lookback(AbstractComposed):
    """With a `strike`, a call on the maximum of spot or a put on its minimum, at `expiry` (years).

    Without one, a call pays the final spot less the minimum, and a put the maximum less the final
    spot. `running_max` or `running_min` is the extreme so far, today's spot included; by default
    it is today's spot, and moves with it. A `Window` that opens later has no extreme so far.
    With `include_spot` false, today's spot counts only if `monitoring` watches today, and the
    running extreme is that of past observations alone.
    """

    kind: str = choice("call", "put")
    strike: Float[Array, ""] | None = number(NON_NEGATIVE, default=None)
    _: dataclasses.KW_ONLY
    expiry: Float[Array, ""] = number(TIME)
    monitoring: Schedule = schedule(default="continuous")
    running_max: Float[Array, ""] | None = number(POSITIVE, default=None)
    running_min: Float[Array, ""] | None = number(POSITIVE, default=None)
    include_spot: bool = choice(True, False, default=True)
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
        if not self.include_spot:
            return
        advice = "spot; it includes today's spot, so update it, or set `include_spot` false"
        if self.running_max is not None:
            yield self.running_max >= market.checked_spot, f"Lookback.running_max is below {advice}"
        if self.running_min is not None:
            yield self.running_min <= market.checked_spot, f"Lookback.running_min is above {advice}"

    def after_spot_move(self, spot: Array) -> Self:
        moved = self
        if not self.include_spot:
            return self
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
        record = self._record(pricer)
        record = record if self.strike is None else self._farther(self.strike, record)
        # The extreme's gain on the record is the integral of the chance to pass each level.
        levels, spacing, beyond = self._quadrature(pricer, record)
        touches = self._touches(pricer, levels)
        gain, left_out = jnp.sum(spacing * touches), beyond * jnp.abs(touches[-1])
        against = pricer.asset(self.expiry) if self.strike is None else self.strike * bond
        return LevelPrice(gain + sign * (record * bond - against), None, left_out)

    @property
    def _holds_spot(self) -> bool:
        """Whether the record is sure to be at today's spot or beyond it."""
        return self.include_spot and not isinstance(self.monitoring, Window)

    def _farther(self, level: Array, record: Array) -> Array:
        return jnp.where(self._sign * (level - record) > 0, level, record)

    def _record(self, pricer: Pricer) -> Array:
        """The extreme so far, or if there is none, a level that spot is sure to pass."""
        spot, dates = pricer.market.checked_spot, self.monitoring
        record = self.running_max if self._sign > 0 else self.running_min
        if self._holds_spot:
            return spot if record is None else record
        first = opening(dates) if dates.is_continuous else dates.dates(self.expiry)[0]
        if record is None and (states := pricer.levels) is not None:
            record = states[0 if self._sign > 0 else -1]
        elif record is None:
            down, up, _ = pricer.reach(jnp.asarray(first, float))
            record = jax.lax.stop_gradient(spot * jnp.exp(-down if self._sign > 0 else up))
        return jnp.where(first > 0, record, self._farther(spot, record))

    def _quadrature(self, pricer: Pricer, record: Array) -> tuple[Array, Array, ArrayLike]:
        """Levels past the record, their weights, and a weight for what lies beyond the last."""
        sign = self._sign
        if (states := pricer.levels) is not None:  # the chance is constant between a chain's states
            passed = self._farther(states, record)
            return (states[1:] + states[:-1]) / 2, jnp.diff(passed), 0.0
        down, up, width = pricer.reach(self.expiry)
        count = 4 + 4 * pricer.detail  # Gauss's points are the eigenvalues of a matrix
        check_size("the rule over the extreme", (2, count, count), "lower `resolution`")
        points, weights = np.polynomial.legendre.leggauss(count)
        record, span = jnp.maximum(record, 1e-30), jnp.arcsinh((up if sign > 0 else down) / width)
        angles, steps = span * (points + 1) / 2, span * weights / 2
        if (
            not self._holds_spot
        ):  # the levels short of spot get their own rule, as chances bend there
            short = jnp.minimum(sign * jnp.log(record / pricer.market.checked_spot), 0)
            record, span = record * jnp.exp(-sign * short), jnp.arcsinh(-short / width)
            angles = jnp.append(span * (points - 1) / 2, angles)
            steps = jnp.append(span * weights / 2, steps)
        levels = record * jnp.exp(sign * width * jnp.sinh(angles))
        return levels, levels * width * jnp.cosh(angles) * steps, 2 * width * levels[-1]

    def _touches(self, pricer: Pricer, levels: Float[Array, " levels"]) -> Float[Array, " levels"]:
        """Today's value of one unit at expiry if spot passes each level."""
        if self.monitoring.is_continuous:

            def touch(level: Array) -> Array:
                lower, upper = (None, level) if self._sign > 0 else (level, None)
                contract = Touch("one_touch", self.expiry, lower, upper, monitoring=self.monitoring)
                return pricer.price(contract.terms(pricer.market, pricer.detail))

            return jax.lax.map(jax.checkpoint(touch, prevent_cse=False), levels)

        def observe(state: State, values: Values) -> Values:
            paid = state.discount(self.expiry - state.time)
            return values + state.positive(self._sign * (state.level - levels)) * (paid - values)

        def untouched(state: State) -> Values:
            return jnp.zeros_like(state.level)

        events = (Event(self.monitoring, observe),)
        return pricer.price(Terms(self.expiry, untouched, levels.size, events, lambda v, _: v))
