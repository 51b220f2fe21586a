"""How a contract on several assets describes itself to backward induction.

Its `Terms` are those of any product, but values have one axis for each asset before the columns
of memory, and each function is handed a `JointState`.
"""

import abc
import dataclasses
import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from opjax.contracts.terms import AbstractContract, Event, Terms
from opjax.lattice.steps import barrier_weight, smooth_step
from opjax.market import Market
from opjax.propagators.squaring import product

JointValues = Float[Array, "*#axes memory"]


class Marginal(NamedTuple):
    """One asset's axis on a date: its n `levels`, once for each of m regimes.

    Attributes:
        moves: How often spot leaves each state between two dates of the schedule.
        switches: Likewise, how often each regime is left.
        pin: The node that lies on the barrier of a `Watch`; beyond an end if none does.
    """

    levels: Float[Array, " n"]
    moves: Float[Array, "m n"]
    switches: Float[ArrayLike, "#m 1"] = 0.0
    pin: Int[ArrayLike, ""] | None = None

    @property
    def smoothing(self) -> Float[Array, "m n"]:
        """Weights that overshoot need the chain to mix between dates, or they would compound."""
        return jax.lax.stop_gradient(jnp.minimum(5 * (self.moves + self.switches), 1))

    def reaches(self, triggers: Float[Array, " layers"]) -> Float[Array, "layers mn"]:
        shape = (triggers.size, *self.moves.shape)
        gaps = jnp.broadcast_to(triggers[:, None, None] - self.levels[None, None], shape)
        return 1 - smooth_step(gaps, -1, self.smoothing).reshape(triggers.size, -1)

    def survives(self, barrier: Array) -> Float[Array, " mn"]:
        if self.pin is None:
            gaps = jnp.broadcast_to(self.levels - barrier, self.moves.shape)
            return smooth_step(gaps, -1, self.smoothing).ravel()
        place = jnp.arange(self.levels.size)[None]
        is_above = (place > self.pin).astype(float)
        return jnp.where(place == self.pin, barrier_weight(self.moves), is_above).ravel()


@dataclasses.dataclass(frozen=True)
class JointState:
    """All assets' lattices on one date. Use its methods for every comparison.

    Attributes:
        time: The date, in years from today.
        index: The date's position in its schedule, from 0.
    """

    _axes: tuple[Marginal, ...]
    _market: Market
    time: Array
    index: Int[Array, ""] | int = 0

    def _along(self, asset: int, row: Float[Array, " mn"]) -> JointValues:
        return row.reshape([-1 if i == asset else 1 for i in range(len(self._axes) + 1)])

    def _outer(self, rows: list[Array]) -> JointValues:
        return functools.reduce(jnp.multiply, (self._along(*each) for each in enumerate(rows)))

    @property
    def spots(self) -> tuple[JointValues, ...]:
        """Each asset's spot, laid along its own axis."""
        rows = (jnp.tile(axis.levels, len(axis.moves)) for axis in self._axes)
        return tuple(self._along(*each) for each in enumerate(rows))

    def discount(self, lag: ArrayLike) -> Array:
        """The value on this date of one unit paid `lag` years later."""
        return self._market.discount(self.time + lag) / self._market.discount(self.time)

    def all_above(self, triggers: Float[ArrayLike, " assets"]) -> JointValues:
        """The indicator of every spot being at or above its own trigger."""
        each = jnp.broadcast_to(jnp.asarray(triggers, float), (len(self._axes),))
        return self._outer([axis.reaches(each[i, None])[0] for i, axis in enumerate(self._axes)])

    def positive(self, gap: JointValues) -> JointValues:
        """The indicator of `gap > 0`, for a `gap` that is smooth along the nodes."""
        gap = jax.lax.broadcast_to_rank(jnp.asarray(gap, float), len(self._axes) + 1)
        steps, weights = [(gap > 0).astype(gap.dtype)], [jnp.full_like(gap, 1e-30)]
        for i, axis in enumerate(self._axes):
            if gap.shape[i] == 1:
                continue
            split = gap.reshape(*gap.shape[:i], *axis.moves.shape, *gap.shape[i + 1 :])
            strength = self._along(i, axis.smoothing.ravel())
            own = smooth_step(split, i + 1).reshape(gap.shape)
            steps.append(steps[0] + strength * (own - steps[0]))
            # Any axis that crosses the boundary places it, and the steepest does so best.
            rise = jnp.gradient(jax.lax.stop_gradient(split), axis=i + 1)
            weights.append(jnp.square(jnp.asarray(rise)).reshape(gap.shape))
        return sum(map(jnp.multiply, steps, weights)) / functools.reduce(jnp.add, weights)

    def maximum(self, first: ArrayLike, second: ArrayLike) -> JointValues:
        """The larger of two values that are each smooth along the nodes."""
        gap = jnp.subtract(first, second)
        return jnp.add(second, self.positive(gap) * gap)

    def minimum(self, first: ArrayLike, second: ArrayLike) -> JointValues:
        """The smaller of two values that are each smooth along the nodes."""
        return -self.maximum(jnp.negative(first), jnp.negative(second))

    def worst(
        self, initial: Float[ArrayLike, " assets"], floor: ArrayLike = 0.0, cap: ArrayLike = np.inf
    ) -> JointValues:
        """The least of spot / `initial`, held from `floor` to `cap`, with all its kinks placed."""
        scales = jnp.broadcast_to(jnp.asarray(initial, float), (len(self._axes),))
        ratios = jnp.concatenate([axis.levels / scales[i] for i, axis in enumerate(self._axes)])
        if ratios.size == len(self._axes):  # today, when each spot is known
            return jnp.clip(ratios.min(), floor, cap).reshape((1,) * (ratios.size + 1))
        # It is the integral of `all_above` over its levels, which is a polynomial between nodes.
        ends = jnp.clip(jnp.sort(jnp.append(jax.lax.stop_gradient(ratios), 0)), floor, cap)
        gauss = (1 + np.array([[-1.0], [1.0]]) / np.sqrt(3)) / 2
        widths = jnp.diff(ends)[None]
        layers, weights = (ends[None, :-1] + gauss * widths).ravel(), jnp.tile(widths[0] / 2, 2)
        steps = [axis.reaches(layers * scales[i]) for i, axis in enumerate(self._axes)]

        def outer(total: Array, step: Array) -> Array:
            return (total[..., None] * step[:, None]).reshape(layers.size, -1)

        # Two halves and one matrix product, so that no array holds every layer of the lattice.
        half = len(steps) // 2
        first = functools.reduce(outer, steps[:half], weights[:, None])
        second = functools.reduce(outer, steps[half:], jnp.ones((layers.size, 1)))
        return ends[0] + product(first.T, second).reshape(*(s.shape[1] for s in steps), 1)

    def _survives(self, barriers: Float[Array, " assets"]) -> JointValues:
        return self._outer([axis.survives(barriers[i]) for i, axis in enumerate(self._axes)])


@dataclasses.dataclass(frozen=True)
class Watch(Event):
    """An event that looks for any spot at or below its own of `barriers`, each given a node."""

    barriers: Float[Array, " assets"]


class AbstractJointProduct(AbstractContract):
    """A contract on up to four assets, priced by backward induction on all of them at once."""

    underlying: ClassVar[str] = "assets"

    @abc.abstractmethod
    def terms(self, market: Market, detail: int) -> Terms:
        """As that of `AbstractProduct`, but with functions of a `JointState`."""
