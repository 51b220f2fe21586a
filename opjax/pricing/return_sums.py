"""A sum of terms in returns, where these are Abelian over the regimes: no lattice for spot.

Fourier blocks give each period's law of the return between every pair of regimes. Integrating a
term's factor against it leaves one small matrix for each column.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from opjax._promotion import broadcasting, mixing_complex
from opjax.contracts.schedule import PaddedSchedule, Window, length_of
from opjax.contracts.sums import Move, MoveSum
from opjax.lattice.interpolation import point_mass
from opjax.market import Market
from opjax.models.dynamics import Dynamics
from opjax.models.factor_grids import FactorGrid
from opjax.models.spread import spread_of
from opjax.paths.algebra import Algebra, Frequencies, Powers
from opjax.paths.induction import backward_induction
from opjax.paths.series import FourierSeries, geometric_thinning
from opjax.pricing.blocks import check_waves, propagated
from opjax.pricing.fourier import OVERSAMPLING
from opjax.pricing.level import Level
from opjax.pricing.sizes import chain_grid, collocation_grid
from opjax.propagators.squaring import product

_DATES = 32  # times size squared stand for a continuous sum, which they miss at first order
_CHAIN_CELLS = 8  # of a second factor, for each unit of detail
# For each unit of detail. One period's kink is not smoothed by the others, and takes few columns.
_PLAIN_FREQUENCIES, _FREQUENCIES, _LONE_FREQUENCIES, _BLOCKS = 32, 128, 1024, 16
_PEAKED_FREQUENCIES = 384  # where vol can vanish, a return's law peaks between its floor and cap
_FEW_PERIODS = 16  # these can each afford matrices for their own carry


class _Period(NamedTuple):
    """E[(S / forward)^z] as blocks at a few frequencies, times the factor of jumps at all.

    For terms that grow with spot, the last block is that of z = 1.
    """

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
        grid: FactorGrid | None,
        spot: Array,
        total: MoveSum,
        level: Level,
        length: Array,
    ) -> "_Returns":
        parts, spread = dynamics.today, spread_of(dynamics, spot, total.expiry, length)
        # A normal law needs few points, unless a floor and a cap leave only a narrow part of it.
        is_plain = parts.jumps is None and parts.regimes is None and not total.has_atoms
        count = _PLAIN_FREQUENCIES if is_plain else _FREQUENCIES
        count = _PEAKED_FREQUENCIES if total.has_atoms and dynamics.has_factor else count
        count = _LONE_FREQUENCIES if total.uses_index and not is_plain else count
        down, up = ((1 + 0.1 * level.size) * side for side in (spread.down, spread.up))
        few, finest = _BLOCKS * (parts.regimes is not None), level.solvers.finest * level.resolution
        check_waves(count * finest, few * finest)
        series = FourierSeries(down + up, count * level.detail)
        logs = -down + (down + up) * np.linspace(0, 1, OVERSAMPLING * series.count, endpoint=False)
        turns, interpolation = series.turns, None
        if parts.regimes is not None:
            turns, interpolation = geometric_thinning(series.count, _BLOCKS * level.detail)
        z = jax.lax.complex(jnp.zeros(turns.size), -series.frequencies[1] * turns)
        z = jnp.append(z, jnp.ones(int(total.degree == 1), z.dtype))
        return _Returns(dynamics, grid, level, series, logs, z, interpolation)

    @property
    def start(self) -> Float[Array, " m"]:
        return self.dynamics.regime_start(self.grid)

    def between(self, start: ArrayLike, end: Array) -> _Period:
        """One period, from each regime to each."""
        periods, identity = self.dynamics.periods(end, start), jnp.eye(self.start.size)
        blocks = propagated(self.dynamics, self.block_z, self.grid, periods, identity, self.level)
        return _Period(blocks, self.dynamics.jump_moments(self.series.exponents, *periods))

    @mixing_complex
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
        blocks = period.blocks[: len(parts[0])]
        blocks = jnp.concatenate([blocks.real, -blocks.imag])
        return product(jnp.moveaxis(blocks, 0, -1), jnp.concatenate(parts))


def return_sum_columns(
    dynamics: Dynamics,
    total: MoveSum,
    algebra: Algebra,
    market: Market,
    level: Level,
    elapsed: Array | None,
) -> Float[Array, " columns"]:
    is_window = isinstance(total.dates, Window)
    total = total.sampled(_DATES * level.size * level.detail)
    schedule, spot = total.dates, market.checked_spot
    ends = schedule.dates(total.expiry)
    starts = jnp.concatenate([jnp.zeros(1), ends[:-1]])
    carries = market.carry(ends) - market.carry(starts)
    # The waves of a sum of unbounded terms oscillate in the factor, which a chain follows better.
    is_bounded = total.highest is not None or not isinstance(algebra, Frequencies)
    is_smooth = dynamics.suits_collocation and is_bounded
    if is_smooth and total.uses_index:  # a far strike leaves a kink along the factor too
        grid = collocation_grid(dynamics, total.expiry, 16 + 6 * level.detail, 2.0, level)
    elif is_smooth:
        grid = collocation_grid(dynamics, total.expiry, 12 + 3 * level.detail, 1.0, level)
    else:
        grid = chain_grid(dynamics, total.expiry, _CHAIN_CELLS * level.detail + 1, level)
    returns_over = functools.partial(_Returns.of, dynamics, grid, spot, total, level)
    first = returns_over(ends[0])
    regimes = first.start.size

    def averaged(
        returns: _Returns, period: _Period, before: Array, forward: Array, index: ArrayLike
    ) -> Array:
        after = forward * jnp.exp(returns.logs)[None, :, None]
        move = Move(
            before.reshape(1, 1, 1),
            after,
            index,
            total.expiry / jnp.asarray(length_of(schedule), float),
        )
        means = returns.mean(period, algebra.factor(broadcasting(total.term)(move))[0])
        if total.degree != 1:
            return means
        # Later terms grow with spot. A sum over the points would magnify the ringing in the tail.
        return jnp.concatenate([means, forward * period.blocks[-1, ..., None].real], axis=-1)

    @broadcasting
    def carried(matrices: Float[Array, "*m m columns"], values: Array) -> Array:
        if total.degree != 1:
            return jnp.sum(algebra.times(matrices, values), axis=-2)
        assert algebra == Powers((1,))
        one, term, growth = jnp.moveaxis(matrices, -1, 0)
        mass, mean = values.T
        return jnp.sum(jnp.stack([one * mass, term * mass + growth * mean], axis=-1), axis=-2)

    def later(period: _Period, carry: Array, index: ArrayLike, returns: _Returns) -> Array:
        return averaged(returns, period, jnp.ones(()), jnp.exp(carry), index)

    values = jnp.broadcast_to(algebra.unit, (regimes, algebra.unit.size))
    indices = jnp.arange(1, ends.size)
    is_even = (schedule.count or is_window) and not total.uses_index
    if is_even and dynamics.model.breaks().size == 0:
        period = each = first.between(0.0, ends[0])
        even = first
        if is_window:  # whose first period may have any length
            even = returns_over(ends[1] - ends[0])
            each = even.between(ends[0], ends[1])
        if market.breaks().size == 0:
            matrices = later(each, carries[-1], 1, even)
            step = lambda v, _: (carried(matrices, v), None)  # noqa: E731
        elif ends.size <= _FEW_PERIODS:
            step = lambda v, i: (carried(later(each, carries[i], 1, even), v), None)  # noqa: E731
        else:  # short periods differ little in carry, so a parabola in it serves them all
            low, high = jax.lax.stop_gradient((carries[1:].min(), carries[1:].max()))
            pad = 1e-3 * jax.lax.stop_gradient(even.logs[-1])
            knots = jnp.linspace(low - pad, high + pad, 3)
            table = jax.vmap(lambda carry: later(each, carry, 1, even))(knots)

            def step(values: Array, i: Array) -> tuple[Array, None]:  # type: ignore[misc]
                weights = point_mass(knots, carries[i], 3)[:, None, None, None]
                return carried(jnp.sum(weights * table, axis=0), values), None

        values = backward_induction(step, values, indices)[0]
    else:

        def across(carry: tuple[Array, Array, _Period], i: Array) -> tuple:
            returns = returns_over(ends[i] - starts[i])
            values, period = carry[0], returns.between(starts[i], ends[i])
            return carried(later(period, carries[i], i, returns), values), values, period

        def back(carry: tuple[Array, Array, _Period], i: Array) -> tuple[tuple, None]:
            if not isinstance(schedule, PaddedSchedule):
                return across(carry, i), None
            return jax.lax.cond(i < schedule.used, across, lambda c, _: c, carry, i), None

        z = first.series.exponents
        blocks = jnp.zeros((first.block_z.size, regimes, regimes), z.dtype)
        last = (values, values, _Period(blocks, z))
        _, values, period = backward_induction(back, last, jnp.arange(ends.size))[0]

    now = 0.0 if elapsed is None else elapsed
    period = first.from_today(period, elapsed)
    previous = spot if total.previous is None else total.previous
    forward = spot * jnp.exp(carries[0] - market.carry(now))
    columns = carried(averaged(first, period, previous, forward, 0), values)
    return columns * market.discount(total.expiry) / market.discount(now)
