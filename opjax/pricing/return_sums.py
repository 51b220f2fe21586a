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

from opjax._devices import sharded
from opjax.contracts.schedule import Schedule
from opjax.contracts.sums import Move, MoveSum
from opjax.lattice.interpolation import point_mass
from opjax.market import Market
from opjax.models.dynamics import Dynamics
from opjax.paths.algebra import Algebra, Powers
from opjax.paths.induction import backward_induction
from opjax.pricing.level import Level, check_size
from opjax.pricing.thinning import condensed, sparse
from opjax.propagators.exponential import exponential
from opjax.propagators.squaring import product

_DATES = 32  # times size squared stand for a continuous sum, which they miss at first order
_REGIME_CELLS = 8
_OVERSAMPLING = 4
_FEW_PERIODS = 16
_THINNING = 8


class _Period(NamedTuple):
    """E[(S / forward)^z] as blocks at a few frequencies, times the factor of jumps at all."""

    blocks: Complex[Array, "few *regimes"]
    jumps: Complex[Array, " z"]


@dataclasses.dataclass(frozen=True)
class _Returns:
    """The points of log(S / forward) over one period, and the frequencies that resolve them."""

    dynamics: Dynamics
    regime_nodes: Float[Array, " m"]
    logs: Float[Array, " x"]
    z: Complex[Array, " z"]

    @property
    def block_z(self) -> Complex[Array, " few"]:
        return self.z if self.regime_nodes.size == 1 else sparse(self.z, self.z.size // _THINNING)

    def between(self, start: ArrayLike, end: Array) -> _Period:
        """One period, from each regime to each."""
        times, lengths = self.dynamics.periods(end, start)
        blocks = sharded(lambda z: self._without_jumps(z, times, lengths), self.block_z)
        return _Period(blocks, self.dynamics.jump_moments(self.z, times, lengths))

    def _without_jumps(self, z: Array, times: Array, lengths: Array) -> Complex[Array, "z m m"]:
        def piece(time: Array, length: Array) -> Array:
            blocks = self.dynamics.blocks(z, self.regime_nodes, time)[0]
            if blocks.size == 1:
                return jnp.exp(length * blocks.to_dense())
            return exponential(blocks, length)

        if times.size == 1:
            return piece(times[0], lengths[0])

        def extend(so_far: Array, period: tuple[Array, Array]) -> tuple[Array, None]:
            return product(so_far, piece(*period)), None

        identity = jnp.eye(self.regime_nodes.size) * jnp.ones_like(z)[:, None, None]
        return jax.lax.scan(extend, identity, (times, lengths))[0]

    def from_today(self, first: _Period, start: Array, elapsed: Array | None) -> _Period:
        """The first period from today's regime, less the time that has `elapsed`."""
        row, jumps = start[None], first.jumps
        if elapsed is not None:
            rates = self.dynamics.blocks(self.block_z, self.regime_nodes, 0.0)[0].to_dense()
            row -= elapsed * jnp.sum(start[:, None] * rates, axis=1)
            jumps *= self.dynamics.jump_moments(self.z, jnp.zeros(1), -elapsed[None])
        return _Period(jnp.sum(row[..., None] * first.blocks, axis=1), jumps)

    def mean(
        self, period: _Period, factors: Float[Array, "x columns"]
    ) -> Float[Array, "*regimes columns"]:
        """By Parseval's identity, so that no law is formed for each pair of regimes."""
        count, few = self.z.size, len(period.blocks)
        taper = np.exp(-36 * (np.arange(count) / count) ** 12) * np.minimum(np.arange(count) + 1, 2)
        series = period.jumps * jnp.exp(-self.z * self.logs[0]) * taper / self.logs.size
        weights = series[:, None] * jnp.fft.rfft(factors, axis=0)[:count].conj()
        parts = [x if few == count else condensed(x, few) for x in (weights.real, weights.imag)]
        blocks = jnp.concatenate([period.blocks.real, -period.blocks.imag])
        return product(jnp.moveaxis(blocks, 0, -1), jnp.concatenate(parts))


def _returns(
    dynamics: Dynamics, spot: Array, total: MoveSum, longest: Array, level: Level
) -> tuple[_Returns, Float[Array, " m"]]:
    parts = dynamics.today
    spread = dynamics.spread(spot, total.expiry, longest)
    regime_nodes, start = dynamics.regime_nodes(spread, _REGIME_CELLS * level.detail)
    # A normal law needs few points, unless a floor and a cap leave only a narrow part of it.
    is_plain = parts.jumps is None and parts.regimes is None and not total.has_atoms
    count = (32 if is_plain else 128) * level.detail
    check_size("the blocks", (16, count, regime_nodes.size**2), "lower `resolution`")
    down, up = ((1 + 0.1 * level.size) * side for side in (spread.down, spread.up))
    size = _OVERSAMPLING * count
    logs = -down + (down + up) * np.arange(size) / size
    return _Returns(
        dynamics, regime_nodes, logs, -2j * np.pi * np.arange(count) / (down + up)
    ), start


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
    returns, start = _returns(dynamics, spot, total, jnp.max(ends - starts), level)

    def averaged(period: _Period, before: Array, forward: Array, index: ArrayLike) -> Array:
        after = forward * jnp.exp(returns.logs)[None, :, None]
        move = Move(before.reshape(1, 1, 1), after, index, total.expiry / ends.size)
        factors = algebra.factor(total.term(move))
        if total.degree == 1:  # later terms grow with spot
            factors = jnp.concatenate([factors, after], axis=-1)
        return returns.mean(period, factors[0])

    def carried(matrices: Float[Array, "*m m columns"], values: Array) -> Array:
        if total.degree != 1:
            return jnp.sum(algebra.times(matrices, values), axis=-2)
        assert algebra == Powers(1)
        one, term, growth = jnp.moveaxis(matrices, -1, 0)
        mass, mean = values.T
        return jnp.sum(jnp.stack([one * mass, term * mass + growth * mean], axis=-1), axis=-2)

    def later(period: _Period, carry: Array, index: ArrayLike) -> Array:
        return averaged(period, jnp.ones(()), jnp.exp(carry), index)

    values = jnp.broadcast_to(algebra.unit, (start.size, algebra.unit.size))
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

        def back(carry: tuple[Array, Array, _Period], i: Array) -> tuple[tuple, None]:
            values, period = carry[0], returns.between(starts[i], ends[i])
            return (carried(later(period, carries[i], i), values), values, period), None

        blocks = jnp.zeros((returns.block_z.size, start.size, start.size), returns.z.dtype)
        first = (values, values, _Period(blocks, returns.z))
        _, values, period = backward_induction(back, first, jnp.arange(ends.size))[0]

    now = 0.0 if elapsed is None else elapsed
    period = returns.from_today(period, start, elapsed)
    previous = spot if total.previous is None else total.previous
    forward = spot * jnp.exp(carries[0] - market.carry(now))
    columns = carried(averaged(period, previous, forward, 0), values)
    return columns * market.discount(total.expiry) / market.discount(now)
