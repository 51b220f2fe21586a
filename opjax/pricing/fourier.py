"""Spot by frequencies, where its log is an Abelian process over the regimes: one block for each."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from opjax._devices import sharded
from opjax.contracts.terms import VanillaPayoff
from opjax.errors import check_size
from opjax.generators.base import Dense
from opjax.market import Market
from opjax.models.base import AbstractModel, AbstractSpotModel
from opjax.models.dynamics import Dynamics
from opjax.models.factor_grids import FactorGrid
from opjax.models.regimes import AbstractFactor, Regimes
from opjax.models.spread import spread_of
from opjax.paths.series import FourierSeries, gauss_thinning, geometric_thinning
from opjax.pricing.level import Level
from opjax.propagators.squaring import product

# Frequencies for each unit of detail. Jumps leave a cusp in the law, and a vol that nears zero a
# sharp peak; a few regimes leave only a mixture of normal laws.
_FREQUENCIES, _REGIME_FREQUENCIES = 1024, 64
_CHAIN_CELLS, _THINNING = (
    16,
    16,
)  # for a factor's chain: cells a unit of detail, frequencies a block
_DRAFT_THINNING = 4  # a draft takes this many times fewer
OVERSAMPLING = 4  # nodes for each frequency, so that a payoff's kink falls where the law is smooth
_WIDEST = 16.0  # in log spot, each way: what wraps around is damped by exp(-_WIDEST)


def has_blocks(model: AbstractModel, market: Market) -> bool:
    """Whether returns do not depend on spot, so that each frequency moves by itself."""
    is_spot = isinstance(model, AbstractSpotModel) and market.dividends is None
    return is_spot and Dynamics(model).is_scale_free  # type: ignore[arg-type]


def propagated(
    dynamics: Dynamics,
    z: Complex[Array, " z"],
    grid: FactorGrid | None,
    periods: tuple[Array, Array],
    values: Float[Array, "m k"],
    level: Level,
    uppers: Float[Array, " z"] | None = None,
) -> Complex[Array, "z m k"]:
    """E[(S / forward)^z `values`(last regime)] over `periods`, from each regime, jumps apart.

    With `uppers`, the grid of each frequency ends at its own.
    """
    size, columns = values.shape
    check_size("the blocks", (4, z.size, size, size), "lower `resolution`")
    is_banded = grid is not None and dynamics.has_factor and grid.core is None
    # A wave has no kink, but a high one is as stiff. A draft's few nodes err more than that.
    shape = {"blocks": z.size, "is_dense": not is_banded, "columns": columns}
    work = level.workload(size, has_kinks=not level.is_draft, **shape)

    def back(batch: tuple[Array, Array | None]) -> Array:
        def across(later: Array, period: tuple[Array, Array]) -> tuple[Array, None]:
            def block(z: Array, upper: Array | None) -> Any:
                return dynamics.block(z, grid and grid.up_to(upper), period[0])

            blocks = jax.vmap(block)(*batch)
            if isinstance(blocks, Dense) and size == 1:
                return jnp.exp(period[1] * blocks.matrix) * later, None
            return level.solvers(lambda _: work).propagator(blocks, period[1], work)(later), None

        last = values * jnp.ones_like(batch[0])[:, None, None]
        if periods[0].size == 1:
            return across(last, (periods[0][0], periods[1][0]))[0]
        return jax.lax.scan(across, last, periods, reverse=True)[0]

    return sharded(back, (z, uppers))


def _chain_moments(
    dynamics: Dynamics, series: FourierSeries, expiry: Array, periods: tuple, level: Level
) -> Complex[Array, " count"]:
    """E (S / forward)^z under no second factor, a few regimes, or a factor's chain."""
    grid = dynamics.grid(expiry, _CHAIN_CELLS * level.detail + 1)
    start, z = dynamics.regime_start(grid), series.exponents
    if dynamics.has_factor:
        picked, interpolation = geometric_thinning(series.count, series.count // _THINNING)
        z = z[0] + (z[1] - z[0]) * picked
    moments = propagated(dynamics, z, grid, periods, jnp.ones((start.size, 1)), level)[..., 0]
    moments = jnp.sum(moments * start, axis=1)
    return product(jnp.asarray(interpolation), moments) if dynamics.has_factor else moments


def _damping_rate(factor: AbstractFactor, states: Array) -> Array:
    """A path that crosses dy damps the wave exp(i u log S) by exp(-u dy times this), at least.

    Either it lingers where spot has noise of its own, or it moves improbably fast: this is the WKB
    approximation.
    """
    own_noise = jnp.sqrt(jnp.maximum(1 - factor.rho**2, 0.01))
    return own_noise * factor.vol(states) / (factor.motion(states)[1] + 1e-12)


def _collocated_moments(
    dynamics: Dynamics, series: FourierSeries, expiry: Array, periods: tuple, level: Level
) -> Complex[Array, " count"]:
    """E (S / forward)^z under a factor that suits collocation, from a few frequencies' blocks.

    A high frequency is damped on paths where the factor is high, so its grid can stop short of
    them. Finer levels allow more damping, both there and at the highest frequency.
    """
    depth = 3 + 1.5 * level.size + np.log2(level.resolution)
    factor, life = jax.lax.stop_gradient((dynamics.today.regimes, expiry + 1e-12))
    mean, reach = dynamics.reach(expiry, 0.0), dynamics.reach(expiry, 0.5 * depth + 0.75)
    assert isinstance(factor, AbstractFactor) and mean is not None and reach is not None
    vol = jax.lax.stop_gradient(dynamics.vols(jnp.ones(1), reach.typical_vol[None], 0.0)[0, 0])
    scale, deviation = vol / (reach.typical_vol + 1e-12), vol * jnp.sqrt(life) + 1e-9

    probes = np.linspace(0, 1, 33)

    def damping(states: Array) -> Array:
        middles = (states[1:] + states[:-1]) / 2
        return jnp.pad(
            jnp.cumsum(scale * _damping_rate(factor, middles) * jnp.diff(states)), (1, 0)
        )

    # The least damped paths go down to the lower end, and stay there against the drift.
    lowest, highest = factor.state_at(reach.lower), factor.state_at(reach.upper)
    edge = lowest + 1e-3 * (highest - lowest)[None]
    staying = scale * life * abs(factor.motion(edge)[0] * _damping_rate(factor, edge))[0]
    least = damping(lowest + (factor.start_state() - lowest) * probes)[-1] + staying + 1e-12
    top = jnp.minimum(
        jnp.hypot(np.sqrt(4 * depth) / deviation, 2 * depth / least), series.frequencies[-1]
    )
    few = 8 * level.detail + (0 if level.is_draft else 8)
    waves, interpolation = gauss_thinning(series.frequencies, few, 3 / deviation, top)

    above = mean.upper + (reach.upper - mean.upper) * probes
    uppers = jnp.interp(depth / waves, damping(factor.state_at(above)), above)
    # The value is about exponential in the factor, for which unstretched nodes are best.
    count = 4 * level.detail + 4
    grid = FactorGrid(reach, count, None if level.is_draft else np.inf)
    z = series.tilt - 1j * waves
    moments = propagated(dynamics, z, grid, periods, jnp.ones((count, 1)), level, uppers)[..., 0]
    starts = jax.vmap(lambda upper: dynamics.regime_start(grid.up_to(upper)))(uppers)

    # What is interpolated is the gap to Black's law, in the size that it has in a price.
    def black(z: Array) -> Array:
        return jnp.exp(z * (z - 1) * deviation**2 / 2)

    gaps = (jnp.sum(moments * starts, axis=1) - black(z)) / (z * (z - 1))
    gaps = product(interpolation, jnp.stack([gaps.real, gaps.imag], axis=1))
    z = series.exponents
    return black(z) + jax.lax.complex(*gaps.T) * z * (z - 1)


@dataclasses.dataclass(frozen=True)
class SpotLaw:
    """The law of x = log(S / `forward`) at one date, by its `moments` E exp(z x) at a series' z.

    These lie along Re z = 1/2, where every martingale's exist. The law is held between -`down`
    and `up`, weighted by `discount`, and has a core of this `width`.
    """

    series: FourierSeries
    moments: Complex[Array, " count"]
    down: Array
    up: Array
    forward: Array
    discount: Array
    width: Array

    @staticmethod
    def of(
        dynamics: Dynamics,
        market: Market,
        expiry: Array,
        level: Level,
        elapsed: Array | None,
        is_antiperiodic: bool,
    ) -> "SpotLaw":
        """Finer levels take a wider window and higher frequencies, so both truncations show."""
        spread = spread_of(dynamics, market.checked_spot, expiry)
        now = 0.0 if elapsed is None else elapsed
        times, lengths = dynamics.periods(expiry)
        if elapsed is not None:
            lengths -= elapsed * (jnp.arange(lengths.size) == jnp.argmax(lengths > 0))
        count = _REGIME_FREQUENCIES if isinstance(dynamics.today.regimes, Regimes) else _FREQUENCIES
        count = (count // 2 if dynamics.suits_collocation else count) * level.detail
        count //= _DRAFT_THINNING if level.is_draft and count > 256 else 1
        widen = 1 + 0.1 * level.size
        down, up = (widen * jnp.minimum(side, _WIDEST / 1.4) for side in (spread.down, spread.up))
        series = FourierSeries(down + up, count, 0.5, is_antiperiodic, order=24)
        moments_of = _collocated_moments if dynamics.suits_collocation else _chain_moments
        moments = moments_of(dynamics, series, expiry, (times, lengths), level)
        moments *= dynamics.jump_moments(series.exponents, times, lengths)
        forward = market.checked_spot * jnp.exp(market.carry(expiry) - market.carry(now))
        discount = market.discount(expiry) / market.discount(now)
        return SpotLaw(series, moments, down, up, forward, discount, spread.width)

    def vanillas(self, payoff: VanillaPayoff) -> Float[Array, " strikes"]:
        """Today's prices, from E min(S, K) / K, whose transform in log K is Lewis's integrand."""
        strikes, z = payoff.strikes, self.series.exponents
        logs = jnp.log(jnp.maximum(strikes / self.forward, jnp.finfo(strikes.dtype).tiny))
        is_inside, logs = (
            (logs > -self.down) & (logs < self.up),
            jnp.clip(logs, -self.down, self.up),
        )
        # The series' images lie beyond the law, where each is a geometric series.
        images = (1 + jnp.exp(-logs)) / (1 + jnp.exp(self.series.period / 2))
        least = strikes * (self.series.at(self.moments / (z * (1 - z)), logs) + images)
        least = jnp.where(is_inside, least, jnp.minimum(strikes, self.forward))
        return self.discount * (
            jnp.where(jnp.greater(payoff.sign, 0), self.forward, strikes) - least
        )

    def state_prices(self) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """Nodes of spot, and today's price of one unit on each."""
        size, anchor = OVERSAMPLING * self.series.count, jax.lax.stop_gradient(self.forward)
        nodes = anchor * jnp.exp(-self.down + self.series.period * (np.arange(size) / size))
        moments = self.moments * (self.forward / anchor) ** self.series.exponents
        chances = self.series.masses(moments, -self.down, size)
        # What lies outside the window is priced as linear: missing mass below, missing mean above.
        mass, mean = 1 - chances.sum(), self.forward - jnp.sum(chances * nodes)
        reach = size // 64
        low, high = nodes[reach] - nodes[0], nodes[-1] - nodes[-1 - reach]
        below, above = jnp.array([nodes[reach], -nodes[0]]) * mass / low, mean / high
        chances = chances.at[np.array([0, reach])].add(below)
        return nodes, self.discount * chances.at[-1].add(above).at[-1 - reach].add(-above)
