"""One-factor models of the short rate."""

import abc
from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import NON_NEGATIVE, POSITIVE, REAL, Rule, increasing, number
from opjax.lattice.nodes import stretched, uniform
from opjax.market import KNOT_TIME
from opjax.models.base import AbstractModel
from opjax.models.regimes import square_root_reach

Nodes = Float[Array, " n"]


class AbstractRateModel(AbstractModel):
    """A diffusion whose state gives the short rate, under the risk-neutral measure.

    A subclass declares `sigma`, which vega shifts, and implements `start_state`, `nodes` and
    `motion`. With `fits_curve`, the state is shifted over time to reprice the market's curve.
    Otherwise rho shifts whichever of the fields `r0` and `theta` the model has. If the motion
    changes at dates, it also implements `breaks` and `motion_at`.
    """

    sigma: eqx.AbstractVar[Float[Array, "*periods"]]
    fits_curve: ClassVar[bool] = False
    # Whether the rate is a Gaussian state plus the function of time that reprices the curve.
    _is_additive: ClassVar[bool] = False

    @abc.abstractmethod
    def start_state(self) -> Float[Array, ""]:
        """Today's state."""

    @abc.abstractmethod
    def nodes(self, horizon: Array, focus: Array, cells: int) -> Nodes:
        """A lattice that reaches to `horizon` and resolves the law at the earlier time `focus`."""

    @abc.abstractmethod
    def motion(self, nodes: Nodes) -> tuple[Nodes, Nodes]:
        """The state's drift and variance per year."""

    def motion_at(self, nodes: Nodes, time: Float[ArrayLike, ""]) -> tuple[Nodes, Nodes]:
        """The motion in force at `time` (years). By default it is always today's."""
        return self.motion(nodes)

    def breaks(self) -> Float[Array, " breaks"]:
        """The times (years) at which `motion_at` changes. There are none by default."""
        return jnp.zeros(0)

    def _spreading(self) -> Float[Array, ""] | None:
        """If the lattice moves, the g for which each node stands for the state node exp(g t)."""
        return None

    def short_rate(self, state: Nodes, time: ArrayLike, forward: Array) -> Nodes:
        """The short rate in each state, given the market's `forward` rate at `time`."""
        return state

    def with_shifts(self, vol: Float[Array, ""], rate: Float[Array, ""]) -> "AbstractRateModel":
        sigma = self.sigma + vol
        model = eqx.tree_at(lambda m: m.sigma, self, jnp.where(sigma < 0, 0, sigma))
        names = [] if self.fits_curve else [n for n in ("r0", "theta") if hasattr(self, n)]
        return eqx.tree_at(
            lambda m: [getattr(m, n) for n in names], model, replace_fn=lambda x: x + rate
        )


def _memory(kappa: Array, time: ArrayLike) -> Array:
    """(1 - exp(-kappa t)) / kappa, also at kappa = 0."""
    decay = kappa * time
    safe = jnp.where(jnp.abs(decay) < 1e-5, 1, decay)
    return jnp.where(jnp.abs(decay) < 1e-5, 1 - decay / 2, -jnp.expm1(-safe) / safe) * time


def _gaussian_nodes(
    start: ArrayLike,
    end: ArrayLike,
    variances: Float[Array, " times"],
    convexities: Float[Array, " times"],
    cells: int,
) -> Nodes:
    """Nodes for a mean that moves from `start` to `end`, given the law at the focus and later.

    Discounting weighs the low paths of a rate more, which takes `convexities` off its mean, and
    the nodes follow them down.
    """
    deviations = jnp.sqrt(variances) + float(jnp.finfo(variances.dtype).eps) ** (1 / 3)
    falls = jnp.minimum(2 * convexities, 4 * deviations)
    near, far, fall = deviations[0], deviations.max(), falls.max()
    lower, upper = jnp.minimum(start, end) - 6 * far - fall, jnp.maximum(start, end) + 6 * far
    width = 2 * jnp.maximum(near, far / 200) + jnp.abs(jnp.subtract(end, start))
    center = start - 0.4 * falls[0]
    return stretched(lower, upper - 0.6 * fall, cells, center=center, width=width)


def _root_nodes(
    start: Array, kappa: Array, theta: Array, sigma: Array, horizon: Array, cells: int
) -> Nodes:
    reach = square_root_reach(start, kappa, theta, sigma, horizon)
    center = jnp.sqrt(start)
    return stretched(reach.lower, reach.upper, cells, center=center, width=reach.width) ** 2


class Vasicek(AbstractRateModel):
    """dr = `kappa` (`theta` - r) dt + `sigma` dW from `r0`. The market's rate is not used."""

    r0: Float[Array, ""] = number(REAL)
    kappa: Float[Array, ""] = number(NON_NEGATIVE)
    theta: Float[Array, ""] = number(REAL)
    sigma: Float[Array, ""] = number(NON_NEGATIVE)

    def start_state(self) -> Array:
        return self.r0

    def nodes(self, horizon: Array, focus: Array, cells: int) -> Nodes:
        end = self.theta + (self.r0 - self.theta) * jnp.exp(-self.kappa * horizon)
        times = jnp.stack([focus, horizon])
        variances = self.sigma**2 * _memory(2 * self.kappa, times)
        convexities = (self.sigma * _memory(self.kappa, times)) ** 2 / 2
        return _gaussian_nodes(self.r0, end, variances, convexities, cells)

    def motion(self, nodes: Nodes) -> tuple[Nodes, Nodes]:
        return self.kappa * (self.theta - nodes), jnp.full_like(nodes, self.sigma**2)


class CIR(AbstractRateModel):
    """dr = `kappa` (`theta` - r) dt + `sigma` sqrt(r) dW from `r0`.

    With `kappa` theta below sigma^2 / 2 the rate reaches 0 and leaves it at once. The market's
    rate is not used.
    """

    r0: Float[Array, ""] = number(NON_NEGATIVE)
    kappa: Float[Array, ""] = number(NON_NEGATIVE)
    theta: Float[Array, ""] = number(NON_NEGATIVE)
    sigma: Float[Array, ""] = number(NON_NEGATIVE)

    def start_state(self) -> Array:
        return self.r0

    def nodes(self, horizon: Array, focus: Array, cells: int) -> Nodes:
        return _root_nodes(self.r0, self.kappa, self.theta, self.sigma, horizon, cells)

    def motion(self, nodes: Nodes) -> tuple[Nodes, Nodes]:
        return self.kappa * (self.theta - nodes), self.sigma**2 * nodes


class Bessel(AbstractRateModel):
    """dr = `drift` dt + `sigma` sqrt(r) dW from `r0`: a squared Bessel process.

    The market's rate is not used, and rho moves `r0`.
    """

    r0: Float[Array, ""] = number(NON_NEGATIVE)
    drift: Float[Array, ""] = number(NON_NEGATIVE)
    sigma: Float[Array, ""] = number(NON_NEGATIVE)

    def start_state(self) -> Array:
        return self.r0

    def nodes(self, horizon: Array, focus: Array, cells: int) -> Nodes:
        kappa = 0.01 / (horizon + 1e-6)  # a pull this weak toward a far mean is a steady drift
        return _root_nodes(self.r0, kappa, self.r0 + self.drift / kappa, self.sigma, horizon, cells)

    def motion(self, nodes: Nodes) -> tuple[Nodes, Nodes]:
        return jnp.full_like(nodes, self.drift), self.sigma**2 * nodes


class Jacobi(AbstractRateModel):
    """dr = `kappa` (`theta` - r) dt + `sigma` sqrt(r (`ceiling` - r)) dW from `r0`.

    The rate stays between 0 and `ceiling`. The market's rate is not used.
    """

    r0: Float[Array, ""] = number(NON_NEGATIVE)
    kappa: Float[Array, ""] = number(NON_NEGATIVE)
    theta: Float[Array, ""] = number(NON_NEGATIVE)
    sigma: Float[Array, ""] = number(NON_NEGATIVE)
    ceiling: Float[Array, ""] = number(POSITIVE, default=1.0)

    def field_rules(self) -> Iterator[Rule]:
        is_below = (self.r0 <= self.ceiling) & (self.theta <= self.ceiling)
        yield is_below, "`r0` and `theta` must not exceed `ceiling`"

    def start_state(self) -> Array:
        return self.r0 / self.ceiling

    def nodes(self, horizon: Array, focus: Array, cells: int) -> Nodes:
        mean = self.theta / self.ceiling
        reach = square_root_reach(self.start_state(), self.kappa, mean, self.sigma, horizon)
        ends = jnp.arcsin(jnp.minimum(jnp.stack([reach.lower, reach.upper]), 1))
        return jnp.sin(uniform(ends[0], ends[1], cells)) ** 2

    def motion(self, nodes: Nodes) -> tuple[Nodes, Nodes]:
        drift = self.kappa * (self.theta / self.ceiling - nodes)
        return drift, self.sigma**2 * nodes * (1 - nodes)

    def short_rate(self, state: Nodes, time: ArrayLike, forward: Array) -> Nodes:
        return self.ceiling * state


class HullWhite(AbstractRateModel):
    """A normal short rate with mean reversion `kappa` and vol `sigma`, fitted to the curve.

    The rate is x plus a function of time, where dx = -`kappa` x dt + `sigma` dW, and `kappa` may
    have either sign. With `times`, `sigma[j]` holds until `times[j]` (years), and the last ever
    after.

    >>> HullWhite(kappa=-0.02, sigma=[0.012, 0.009], times=[1.0, 5.0]).breaks().tolist()
    [1.0]
    """

    kappa: Float[Array, ""] = number(REAL)
    sigma: Float[Array, "*periods"] = number(NON_NEGATIVE, ndim=(0, 1))
    times: Float[Array, " periods"] | None = number(KNOT_TIME, ndim=1, default=None)
    fits_curve: ClassVar[bool] = True
    _is_additive: ClassVar[bool] = True

    def field_rules(self) -> Iterator[Rule]:
        yield (
            self.sigma.shape == (() if self.times is None else self.times.shape)
            and self.sigma.size > 0,
            "give a list of `sigma` with as many `times`, or one number and no `times`",
        )
        if self.times is not None:
            yield increasing("`times`", self.times)

    def start_state(self) -> Array:
        return jnp.zeros(())

    def breaks(self) -> Float[Array, " breaks"]:
        return jnp.zeros(0) if self.times is None else self.times[:-1]

    def nodes(self, horizon: Array, focus: Array, cells: int) -> Nodes:
        # Where sigma falls, the law can be widest at a break.
        times = jnp.concatenate([jnp.stack([focus, horizon]), jnp.minimum(self.breaks(), horizon)])
        variances, convexities = jax.vmap(self._moments)(times)
        scales = jnp.exp(-self._spreading() * times)
        return _gaussian_nodes(0.0, 0.0, variances * scales**2, convexities * scales, cells)

    def _spreading(self) -> Float[Array, ""]:
        # On fixed nodes an outward drift would carry errors in from the ends, where bonds are huge.
        return jnp.where(self.kappa < 0, -self.kappa, 0)

    def motion(self, nodes: Nodes) -> tuple[Nodes, Nodes]:
        return self.motion_at(nodes, 0.0)

    def motion_at(self, nodes: Nodes, time: Float[ArrayLike, ""]) -> tuple[Nodes, Nodes]:
        sigma = self.sigma if self.times is None else self.sigma[jnp.sum(self.breaks() < time)]
        return -self.kappa * nodes, jnp.full_like(nodes, sigma**2)

    def short_rate(self, state: Nodes, time: ArrayLike, forward: Array) -> Nodes:
        return state + forward + self._moments(time)[1]

    def _bond_over_forward(self, state: Nodes, time: ArrayLike, lag: ArrayLike) -> Nodes:
        """The bond from `time` to `lag` later in each `state`, over today's forward price of it."""
        variance, convexity = self._moments(time)
        duration = _memory(self.kappa, lag)
        return jnp.exp(-duration * (state + convexity + duration * variance / 2))

    def _moments(self, time: ArrayLike) -> tuple[Array, Array]:
        """The variance of x at `time`, and its covariance with its own integral."""
        ages = jnp.maximum(time - jnp.append(0.0, self.breaks()), 0)

        def total(since: Float[Array, " periods"]) -> Array:
            return jnp.sum(self.sigma**2 * (since - jnp.append(since[1:], 0.0)))

        return total(_memory(2 * self.kappa, ages)), total(_memory(self.kappa, ages) ** 2) / 2


class BlackKarasinski(AbstractRateModel):
    """A lognormal short rate, whose log reverts at `kappa` with vol `sigma`, fitted to the curve.

    The curve's forward rates must be positive.
    """

    kappa: Float[Array, ""] = number(NON_NEGATIVE)
    sigma: Float[Array, ""] = number(NON_NEGATIVE)
    fits_curve: ClassVar[bool] = True

    def start_state(self) -> Array:
        return jnp.zeros(())

    def nodes(self, horizon: Array, focus: Array, cells: int) -> Nodes:
        variances = self.sigma**2 * _memory(2 * self.kappa, jnp.stack([focus, horizon]))
        return _gaussian_nodes(0.0, 0.0, variances, jnp.zeros(2), cells)

    def motion(self, nodes: Nodes) -> tuple[Nodes, Nodes]:
        return -self.kappa * nodes, jnp.full_like(nodes, self.sigma**2)

    def short_rate(self, state: Nodes, time: ArrayLike, forward: Array) -> Nodes:
        level = jnp.where(forward > 0, forward, jnp.nan)
        return level * jnp.exp(state - self.sigma**2 * _memory(2 * self.kappa, time) / 2)
