"""The second factor of a `Composite`: a chain whose state scales spot's volatility."""

import abc
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import CORRELATION, NON_NEGATIVE, POSITIVE, REAL, Checked, Rule, count, number
from opjax.generators.base import Banded, Dense
from opjax.lattice.differences import central_bands
from opjax.lattice.interpolation import point_mass
from opjax.lattice.nodes import stretched


class Reach(NamedTuple):
    """Where a factor goes before some horizon: its lattice's layout, and the vols that it gives."""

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
    coupling: Banded | None


class AbstractRegimes(Checked):
    """A Markov chain that multiplies the volatility of spot."""

    @abc.abstractmethod
    def reach(self, horizon: Array) -> Reach: ...

    @abc.abstractmethod
    def nodes(self, reach: Reach, cells: int) -> Float[Array, " m"]: ...

    @abc.abstractmethod
    def chain(self, nodes: Float[Array, " m"]) -> RegimeChain: ...

    @abc.abstractmethod
    def start(self, nodes: Float[Array, " m"]) -> Float[Array, " m"]:
        """The row that reads a value in today's state."""


class Regimes(AbstractRegimes):
    """A few regimes, each with one of `vols`, switching at the rates (per year) of `generator`."""

    vols: Float[Array, " m"] = number(NON_NEGATIVE, ndim=1)
    generator: Float[Array, "m m"] = number(REAL, ndim=2)
    start_regime: int = count(0, default=0)

    def field_rules(self) -> Iterator[Rule]:
        return regime_rules(self.vols.size, self.generator, self.start_regime)

    def reach(self, horizon: Array) -> Reach:
        unused = jnp.ones(())
        return Reach(unused, unused, unused, unused, self.vols[self.start_regime], self.vols.max())

    def nodes(self, reach: Reach, cells: int) -> Float[Array, " m"]:
        return jnp.arange(self.vols.size, dtype=float)

    def chain(self, nodes: Float[Array, " m"]) -> RegimeChain:
        # The diagonal is rebuilt, so that a gradient step on the rates keeps a generator.
        rates = jnp.where(np.eye(nodes.size, dtype=bool), 0, self.generator)
        return RegimeChain(self.vols, Dense(rates - jnp.diag(rates.sum(axis=1))), None)

    def start(self, nodes: Float[Array, " m"]) -> Float[Array, " m"]:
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


def square_root_reach(
    start: Array, kappa: Array, theta: Array, vol: Array, horizon: Array
) -> Reach:
    """The layout, in the square root of its state, for a square-root process."""
    decay = kappa * horizon + 1e-6
    memory = -jnp.expm1(-decay) / decay
    end, average = theta + (start - theta) * jnp.exp(-decay), theta + (start - theta) * memory
    spread = vol / 2 * jnp.sqrt(horizon * memory) + 1e-3
    low, high = jnp.sqrt(jnp.minimum(start, end)), jnp.sqrt(jnp.maximum(start, end))
    upper = high + 5.5 * spread
    typical = jnp.sqrt(average)
    width = jnp.maximum(typical, 0.02 * upper)
    tail = jnp.sqrt(0.75 * average + 0.25 * upper**2)
    return Reach(jnp.maximum(low - 5.5 * spread, 0), upper, low, width, typical, tail)


def _spaced(reach: Reach, cells: int) -> Float[Array, " m"]:
    return stretched(reach.lower, reach.upper, cells, center=reach.center, width=reach.width)


def _diffusing(
    nodes: Array, vols: Array, drift: ArrayLike, noise: Array, rho: Array
) -> RegimeChain:
    inner = (np.arange(nodes.size) > 0) & (np.arange(nodes.size) < nodes.size - 1)
    coupling = central_bands(nodes, jnp.where(inner, rho * noise, 0), 0.0)
    return RegimeChain(vols, Banded(central_bands(nodes, drift, noise**2)), Banded(coupling))


class SquareRootVariance(AbstractRegimes):
    """dv = `kappa` (`theta` - v) dt + `vol_of_vol` sqrt(v) dZ, with correlation `rho` to spot."""

    v0: Float[Array, ""] = number(NON_NEGATIVE)
    kappa: Float[Array, ""] = number(NON_NEGATIVE)
    theta: Float[Array, ""] = number(NON_NEGATIVE)
    vol_of_vol: Float[Array, ""] = number(NON_NEGATIVE)
    rho: Float[Array, ""] = number(CORRELATION)

    def reach(self, horizon: Array) -> Reach:
        return square_root_reach(self.v0, self.kappa, self.theta, self.vol_of_vol, horizon)

    def nodes(self, reach: Reach, cells: int) -> Float[Array, " m"]:
        # Even steps in the root keep second order when the Feller condition fails.
        return _spaced(reach, cells) ** 2

    def chain(self, nodes: Float[Array, " m"]) -> RegimeChain:
        roots, drift = jnp.sqrt(nodes), self.kappa * (self.theta - nodes)
        return _diffusing(nodes, roots, drift, self.vol_of_vol * roots, self.rho)

    def start(self, nodes: Float[Array, " m"]) -> Float[Array, " m"]:
        return point_mass(nodes, self.v0)


class LognormalVol(AbstractRegimes):
    """da = `vol_of_vol` a dZ from a = `alpha`, with correlation `rho` to spot."""

    alpha: Float[Array, ""] = number(POSITIVE)
    vol_of_vol: Float[Array, ""] = number(NON_NEGATIVE)
    rho: Float[Array, ""] = number(CORRELATION)

    def reach(self, horizon: Array) -> Reach:
        spread, center = self.vol_of_vol * jnp.sqrt(horizon) + 1e-3, jnp.log(self.alpha)
        below = jnp.minimum(4.5 * spread + spread**2 / 2, 4.5)
        above = jnp.minimum(4.5 * spread, 4.0)
        tail = self.alpha * jnp.exp(jnp.minimum(1.7 * spread, 4.0))
        width = jnp.minimum(1.5 * spread, 1.5)
        return Reach(center - below, center + above, center, width, self.alpha, tail)

    def nodes(self, reach: Reach, cells: int) -> Float[Array, " m"]:
        return jnp.exp(_spaced(reach, cells))

    def chain(self, nodes: Float[Array, " m"]) -> RegimeChain:
        return _diffusing(nodes, nodes, 0.0, self.vol_of_vol * nodes, self.rho)

    def start(self, nodes: Float[Array, " m"]) -> Float[Array, " m"]:
        return point_mass(nodes, self.alpha)
