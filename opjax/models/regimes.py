"""The second factor of a `Composite`: a process whose state scales spot's volatility."""

import abc
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import CORRELATION, NON_NEGATIVE, POSITIVE, REAL, Checked, Rule, count, number
from opjax.generators.base import Banded, Dense, from_rates
from opjax.generators.diffusion import chord_slope, nearest_neighbours
from opjax.lattice.interpolation import point_mass
from opjax.lattice.nodes import stretched

States = Float[Array, " m"]

DEVIATIONS = 5.5  # that a chain covers around its mean path


class Reach(NamedTuple):
    """Where a factor goes before some horizon, and the vols that it gives spot on the way.

    Attributes:
        lower, upper: The ends of its range, in the coordinate in which its nodes are spaced.
        center, width: Its nodes crowd within `width` of `center`.
        typical_vol, tail_vol: The root mean square of its vol on a usual path, and on one of those
            that carry spot into its tails.
    """

    lower: Array
    upper: Array
    center: Array
    width: Array
    typical_vol: Array
    tail_vol: Array


class RegimeChain(NamedTuple):
    """A factor on its nodes. `coupling` is its covariance with spot's noise times d/dnode."""

    vols: Float[Array, " m"]
    rates: Banded | Dense
    coupling: Banded | Dense | None


class AbstractRegimes(Checked):
    """A Markov process that multiplies the volatility of spot."""

    @abc.abstractmethod
    def reach(self, horizon: Array, deviations: ArrayLike = DEVIATIONS) -> Reach:
        """The range that holds this many `deviations` around its mean path, up to `horizon`."""

    @abc.abstractmethod
    def nodes(self, reach: Reach, cells: int) -> States: ...

    @abc.abstractmethod
    def chain(self, nodes: States) -> RegimeChain: ...

    @abc.abstractmethod
    def start(self, nodes: States) -> States:
        """The row that reads a value in today's state."""


class Regimes(AbstractRegimes):
    """A few regimes, each with one of `vols`, switching at the rates (per year) of `generator`."""

    vols: Float[Array, " m"] = number(NON_NEGATIVE, ndim=1)
    generator: Float[Array, "m m"] = number(REAL, ndim=2)
    start_regime: int = count(0, default=0)

    def field_rules(self) -> Iterator[Rule]:
        return regime_rules(self.vols.size, self.generator, self.start_regime)

    def reach(self, horizon: Array, deviations: ArrayLike = DEVIATIONS) -> Reach:
        unused = jnp.ones(())
        return Reach(unused, unused, unused, unused, self.vols[self.start_regime], self.vols.max())

    def nodes(self, reach: Reach, cells: int) -> States:
        return jnp.arange(self.vols.size, dtype=float)

    def chain(self, nodes: States) -> RegimeChain:
        # The diagonal is rebuilt, so that a gradient step on the rates keeps a generator.
        return RegimeChain(self.vols, from_rates(self.generator), None)

    def start(self, nodes: States) -> States:
        return (nodes == self.start_regime).astype(float)


def regime_rules(size: int, generator: Array, start_regime: int) -> Iterator[Rule]:
    yield generator.shape == (size, size), f"`generator` must be {size} by {size}, one row a regime"
    yield start_regime < size, f"`start_regime` counts from 0, so it must be below {size}"
    yield (
        (generator >= 0) | np.eye(size, dtype=bool),
        "`generator` has a negative rate off its diagonal; switching rates must be 0 or more",
    )
    yield (
        abs(generator.sum(axis=1)) <= 1e-4 * abs(generator).sum(axis=1),
        "each row of `generator` must sum to 0; set its diagonal to minus the row's other rates",
    )


class AbstractFactor(AbstractRegimes):
    """A diffusion that scales spot's volatility, and whose noise has correlation `rho` with spot's.

    A subclass declares `rho`, and implements `reach`, `start_state`, `motion` and `vol`.
    Unset `suits_collocation` if its vol spans orders of magnitude: it is then always a chain.
    Set `is_affine` if its drift, and each product of two of its noise and its vol, are straight
    lines in the state: `surface` then prices far wings to a share of their own size.
    """

    rho: eqx.AbstractVar[Float[Array, ""]]
    suits_collocation: ClassVar[bool] = True
    is_affine: ClassVar[bool] = False

    @abc.abstractmethod
    def start_state(self) -> Float[Array, ""]:
        """Today's state."""

    @abc.abstractmethod
    def motion(self, states: States) -> tuple[Float[Array, "#m"], Float[Array, "#m"]]:
        """The drift and the diffusion term, per year and per root year."""

    @abc.abstractmethod
    def vol(self, states: States) -> States:
        """What spot's volatility is multiplied by. It must rise with the state."""

    def state_at(self, coordinate: Array) -> Array:
        """The state at a rising coordinate, in which its noise should be about constant."""
        return coordinate

    def nodes(self, reach: Reach, cells: int) -> States:
        ends = reach.lower, reach.upper
        return self.state_at(stretched(*ends, cells, center=reach.center, width=reach.width))

    def chain(self, nodes: States, operator: Callable | None = None) -> RegimeChain:
        """By the three-point stencil, or by another `operator(drift, variance)` on the nodes."""
        # The ends only drift inward and have no noise, so they need no boundary condition.
        outward, (drift, noise) = np.r_[-1, np.zeros(nodes.size - 2), 1], self.motion(nodes)
        drift, is_end = jnp.where(drift * outward > 0, 0, drift), outward != 0
        if operator is None:
            noise = jnp.where(is_end, 0, noise)
            rates = nearest_neighbours(nodes, drift, noise**2)
            return RegimeChain(self.vol(nodes), rates, chord_slope(nodes, self.rho * noise))
        # Where drift dominates they keep it, or a thin layer would spoil a polynomial.
        peclet = abs(drift) * (nodes[-1] - nodes[0]) / (noise**2 + 1e-30)
        kept = jax.lax.stop_gradient(jnp.clip(50 * peclet / nodes.size**2 - 1, 0, 1))
        kept = jnp.where(is_end, kept, 1)
        coupling = operator(kept * self.rho * noise, 0.0)
        return RegimeChain(self.vol(nodes), operator(drift, kept * noise**2), coupling)

    def start(self, nodes: States) -> States:
        return point_mass(nodes, self.start_state())


def square_root_reach(
    start: Array,
    kappa: Array,
    theta: Array,
    vol: Array,
    horizon: Array,
    deviations: ArrayLike = DEVIATIONS,
) -> Reach:
    """That of a square-root process, in its root, which spreads like a normal variable."""
    decay = kappa * horizon + 1e-6
    memory = -jnp.expm1(-decay) / decay
    end, average = theta + (start - theta) * jnp.exp(-decay), theta + (start - theta) * memory
    spread = vol / 2 * jnp.sqrt(horizon * memory) + 1e-3
    low, high = jnp.sqrt(jnp.minimum(start, end)), jnp.sqrt(jnp.maximum(start, end))
    typical, farthest = jnp.sqrt(average), high + DEVIATIONS * spread
    tail = jnp.sqrt(0.75 * average + 0.25 * farthest**2)
    ends = jnp.maximum(low - deviations * spread, 0), high + deviations * spread
    return Reach(*ends, low, jnp.maximum(typical, 0.02 * farthest), typical, tail)


class SquareRootVariance(AbstractFactor):
    """dv = `kappa` (`theta` - v) dt + `vol_of_vol` sqrt(v) dZ, with correlation `rho` to spot."""

    v0: Float[Array, ""] = number(NON_NEGATIVE)
    kappa: Float[Array, ""] = number(NON_NEGATIVE)
    theta: Float[Array, ""] = number(NON_NEGATIVE)
    vol_of_vol: Float[Array, ""] = number(NON_NEGATIVE)
    rho: Float[Array, ""] = number(CORRELATION)
    is_affine: ClassVar[bool] = True

    def reach(self, horizon: Array, deviations: ArrayLike = DEVIATIONS) -> Reach:
        return square_root_reach(
            self.v0, self.kappa, self.theta, self.vol_of_vol, horizon, deviations
        )

    def start_state(self) -> Array:
        return self.v0

    def state_at(self, coordinate: Array) -> Array:
        return coordinate**2  # even steps in the root keep second order where Feller fails

    def motion(self, states: States) -> tuple[States, States]:
        return self.kappa * (self.theta - states), self.vol_of_vol * jnp.sqrt(states)

    def vol(self, states: States) -> States:
        return jnp.sqrt(states)


class LognormalVol(AbstractFactor):
    """da = `vol_of_vol` a dZ from a = `alpha`, with correlation `rho` to spot."""

    alpha: Float[Array, ""] = number(POSITIVE)
    vol_of_vol: Float[Array, ""] = number(NON_NEGATIVE)
    rho: Float[Array, ""] = number(CORRELATION)
    suits_collocation: ClassVar[bool] = False

    def reach(self, horizon: Array, deviations: ArrayLike = DEVIATIONS) -> Reach:
        spread, center = self.vol_of_vol * jnp.sqrt(horizon) + 1e-3, jnp.log(self.alpha)
        # Vol is a martingale, so however long it runs, it grows e^k times with chance e^-k at most.
        # A price owes as little to the paths on which it has shrunk as much.
        farthest = 1.35 * deviations
        below = jnp.minimum((deviations - 1) * spread + spread**2 / 2, farthest)
        above = jnp.minimum((deviations - 1) * spread, farthest)
        typical = self.alpha / jnp.sqrt(jnp.hypot(1, spread))  # on most paths it dies away
        tail = self.alpha * jnp.exp(jnp.minimum(1.7 * spread, 4.0))
        ends = center - jnp.maximum(below, 0), center + jnp.maximum(above, 0)
        return Reach(*ends, center, jnp.minimum(1.5 * spread, 3.0), typical, tail)

    def start_state(self) -> Array:
        return self.alpha

    def state_at(self, coordinate: Array) -> Array:
        return jnp.exp(coordinate)

    def motion(self, states: States) -> tuple[States, States]:
        return jnp.zeros_like(states), self.vol_of_vol * states

    def vol(self, states: States) -> States:
        return states
