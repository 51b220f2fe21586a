"""A sum of terms in returns, where these are Abelian over the regimes: no lattice for spot.

Fourier blocks give each period's law of the return between every pair of regimes. Integrating a
term's factor against it leaves one small matrix for each column.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from opjax.contracts.schedule import PaddedSchedule, Schedule, length_of
from opjax.contracts.sums import Move, MoveSum
from opjax.lattice.interpolation import point_mass
from opjax.market import Market
from opjax.models.dynamics import Dynamics
from opjax.models.factor_grids import FactorGrid
from opjax.models.spread import spread_of
from opjax.paths.algebra import Algebra, Frequencies, Powers
from opjax.paths.induction import backward_induction
from opjax.paths.series import FourierSeries, geometric_thinning
from opjax.pricing.blocks import propagated
from opjax.pricing.chains import collocation_grid
from opjax.pricing.fourier import OVERSAMPLING
from opjax.pricing.level import Level
from opjax.propagators.squaring import product

_DATES = 32  # times size squared stand for a continuous sum, which they miss at first order
_CHAIN_CELLS = 8  # of a second factor, for each unit of detail
_THINNING = 8  # frequencies for each block
_FEW_PERIODS = 16  # these can each afford matrices for their own carry


class _Period(NamedTuple):
    """E[(S / forward)^z] as blocks at a few frequencies, times the factor of jumps at all."""

    blocks: Complex[Array, "few *regimes"]
    jumps: Complex[Array, " z"]


@dataclasses.dataclass(frozen=True)
class _Returns:
    """The points of log(S / forward) over one period, and the frequencies that resolve them.

    Blocks are found at `block_z`, from which `interpolation`, if any, gives the others.
    """

    dynamics: Dynamics
    grid: FactorGrid | None
    level: Level
    series: FourierSeries
    logs: Float[Array, " x"]
    block_z: Complex[Array, " few"]
    interpolation: Float[np.ndarray, "z few"] | None

    @staticmethod
    def of(
        dynamics: Dynamics,
        spot: Array,
        total: MoveSum,
        longest: Array,
        is_smooth: bool,
        level: Level,
    ) -> "_Returns":
        parts, spread = dynamics.today, spread_of(dynamics, spot, total.expiry, longest)
        if is_smooth:
            grid = collocation_grid(dynamics, total.expiry, 12 + 3 * level.detail, 1.0, level)
        else:
            grid = dynamics.grid(total.expiry, _CHAIN_CELLS * level.detail + 1)
        # A normal law needs few points, unless a floor and a cap leave only a narrow part of it.
        is_plain = parts.jumps is None and parts.regimes is None and not total.has_atoms
        down, up = ((1 + 0.1 * level.size) * side for side in (spread.down, spread.up))
        series = FourierSeries(down + up, (32 if is_plain else 128) * level.detail)
        logs = -down + (down + up) * np.linspace(0, 1, OVERSAMPLING * series.count, endpoint=False)
        turns, interpolation = series.turns, None
        if parts.regimes is not None:
            turns, interpolation = geometric_thinning(series.count, series.count // _THINNING)
        z = -1j * series.frequencies[1] * turns
        return _Returns(dynamics, grid, level, series, logs, z, interpolation)

    @property
    def start(self) -> Float[Array, " m"]:
        return self.dynamics.regime_start(self.grid)

    def between(self, start: ArrayLike, end: Array) -> _Period:
        """One period, from each regime to each."""
        periods, identity = self.dynamics.periods(end, start), jnp.eye(self.start.size)
        blocks = propagated(self.dynamics, self.block_z, self.grid, periods, identity, self.level)
        return _Period(blocks, self.dynamics.jump_moments(self.series.exponents, *periods))

    def from_today(self, first: _Period, elapsed: Array | None) -> _Period:
        """The first period from today's regime, less the time that has `elapsed`."""
        row, jumps = self.start[None], first.jumps
        if elapsed is not None:
            rates = jax.vmap(lambda z: self.dynamics.block(z, self.grid, 0.0))(self.block_z)
            row -= elapsed * jnp.sum(row[..., None] * rates.to_dense(), axis=1)
            jumps *= self.dynamics.jump_moments(self.series.exponents, jnp.zeros(1), -elapsed[None])
        return _Period(jnp.sum(row[..., None] * first.blocks, axis=1), jumps)

    def mean(
        self, period: _Period, factors: Float[Array, "x columns"]
    ) -> Float[Array, "*regimes columns"]:
        """By Parseval's identity, so that no law is formed for each pair of regimes."""
        weights = period.jumps[:, None] * self.series.integrator(factors, self.logs[0])
        parts = [weights.real, weights.imag]
        if self.interpolation is not None:
            parts = [product(jnp.asarray(self.interpolation.T), part) for part in parts]
        blocks = jnp.concatenate([period.blocks.real, -period.blocks.imag])
        return product(jnp.moveaxis(blocks, 0, -1), jnp.concatenate(parts))


def return_sum_columns(
    dynamics: Dynamics,
    total: MoveSum,
    algebra: Algebra,
    market: Market,
    level: Level,
    elapsed: Array | None,
) -> Float[Array, " columns"]:
    schedule, spot = total.dates, market.checked_spot
    if schedule.is_continuous:
        schedule = Schedule(count=_DATES * level.size * level.detail)
    ends = schedule.dates(total.expiry)
    starts = jnp.concatenate([jnp.zeros(1), ends[:-1]])
    carries = market.carry(ends) - market.carry(starts)
    # The waves of a sum of unbounded terms oscillate in the factor, which a chain follows better.
    is_bounded = total.highest is not None or not isinstance(algebra, Frequencies)
    is_smooth = dynamics.suits_collocation and is_bounded
    returns = _Returns.of(dynamics, spot, total, jnp.max(ends - starts), is_smooth, level)
    regimes = returns.start.size

    def averaged(period: _Period, before: Array, forward: Array, index: ArrayLike) -> Array:
        after = forward * jnp.exp(returns.logs)[None, :, None]
        move = Move(before.reshape(1, 1, 1), after, index, total.expiry / length_of(schedule))
        factors = algebra.factor(total.term(move))
        if total.degree == 1:  # later terms grow with spot
            factors = jnp.concatenate([factors, after], axis=-1)
        return returns.mean(period, factors[0])

    def carried(matrices: Float[Array, "*m m columns"], values: Array) -> Array:
        if total.degree != 1:
            return jnp.sum(algebra.times(matrices, values), axis=-2)
        assert algebra == Powers((1,))
        one, term, growth = jnp.moveaxis(matrices, -1, 0)
        mass, mean = values.T
        return jnp.sum(jnp.stack([one * mass, term * mass + growth * mean], axis=-1), axis=-2)

    def later(period: _Period, carry: Array, index: ArrayLike) -> Array:
        return averaged(period, jnp.ones(()), jnp.exp(carry), index)

    values = jnp.broadcast_to(algebra.unit, (regimes, algebra.unit.size))
    indices = jnp.arange(1, ends.size)
    if schedule.count and dynamics.model.breaks().size == 0 and not total.uses_index:
        period = returns.between(0.0, ends[0])
        if market.breaks().size == 0:
            matrices = later(period, carries[0], 0)
            step = lambda v, _: (carried(matrices, v), None)  # noqa: E731
        elif ends.size <= _FEW_PERIODS:
            step = lambda v, i: (carried(later(period, carries[i], 0), v), None)  # noqa: E731
        else:  # short periods differ little in carry, so a parabola in it serves them all
            low, high = jax.lax.stop_gradient((carries.min(), carries.max()))
            pad = 1e-3 * jax.lax.stop_gradient(returns.logs[-1])
            knots = jnp.linspace(low - pad, high + pad, 3)
            table = jax.vmap(lambda carry: later(period, carry, 0))(knots)

            def step(values: Array, i: Array) -> tuple[Array, None]:  # type: ignore[misc]
                weights = point_mass(knots, carries[i], 3)[:, None, None, None]
                return carried(jnp.sum(weights * table, axis=0), values), None

        values = backward_induction(step, values, indices)[0]
    else:

        def across(carry: tuple[Array, Array, _Period], i: Array) -> tuple:
            values, period = carry[0], returns.between(starts[i], ends[i])
            return carried(later(period, carries[i], i), values), values, period

        def back(carry: tuple[Array, Array, _Period], i: Array) -> tuple[tuple, None]:
            if not isinstance(schedule, PaddedSchedule):
                return across(carry, i), None
            return jax.lax.cond(i < schedule.used, across, lambda c, _: c, carry, i), None

        z = returns.series.exponents
        blocks = jnp.zeros((returns.block_z.size, regimes, regimes), z.dtype)
        first = (values, values, _Period(blocks, z))
        _, values, period = backward_induction(back, first, jnp.arange(ends.size))[0]

    now = 0.0 if elapsed is None else elapsed
    period = returns.from_today(period, elapsed)
    previous = spot if total.previous is None else total.previous
    forward = spot * jnp.exp(carries[0] - market.carry(now))
    columns = carried(averaged(period, previous, forward, 0), values)
    return columns * market.discount(total.expiry) / market.discount(now)
