"""One expiry of a `LocalVol`, as a problem in least squares."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from opjax._programs import Effort
from opjax.calibration._objective import Objective, VolScale
from opjax.calibration._optimize import Problem
from opjax.lattice.interpolation import interpolate
from opjax.pricing.dupire import ex_dividend, later_options
from opjax.propagators.squaring import product
from opjax.solvers import AbstractSolver, Workload
from opjax.solvers.base import Pace

FENCE, _FENCE_STIFFNESS = np.log(4.0), 0.1


def slice_workload(nodes: int, is_early: Any = 1) -> Workload:
    """Two Pade steps cross a period, or three if it starts before the kink has spread."""
    pace = Pace(size=2 + is_early)
    return Workload(size=3, resolution=1, nodes=nodes, has_kinks=False, pace=pace)


class Slice(Problem):
    """The coordinates are the logs of the vols on the knots.

    Attributes:
        calls, before: The calls on the nodes at the last expiry, and that one's coordinates.
        pieces: The length, drift and closing dividend of each stretch between ex-dates.
        is_early: 1 if the period is over twice as long as the time before it, else 0.
        below, share: The knot below each Gauss point of each cell, and the way on to the next.
        penalty, prior, offset: The penalty is `penalty` x - `prior` `before` - `offset`.
        usual: The log implied vol at each knot. Where quotes ask for no density at all, a local
            vol would run off to infinity, so it is fenced in around this.
    """

    calls: Float[Array, " nodes"]
    before: Float[Array, " knots"]
    nodes: Float[Array, " nodes"]
    pieces: Float[Array, "pieces 3"]
    is_early: Int[Array, ""]
    below: Int[Array, "points cells"]
    share: Float[Array, "points cells"]
    scale: VolScale
    objective: Objective
    penalty: Float[Array, "rows knots"]
    prior: Float[Array, "rows knots"]
    offset: Float[Array, " rows"]
    usual: Float[Array, " knots"]
    solver: AbstractSolver = eqx.field(static=True)

    def later_calls(self, x: Float[Array, " knots"]) -> Float[Array, " nodes"]:
        slowness = jnp.exp(-2 * (x[self.below] + self.share * jnp.diff(x, append=0)[self.below]))
        work = slice_workload(self.nodes.size, self.is_early)

        def later(calls: Array, length: Array, drift: Array) -> Array:
            return later_options(self.nodes, calls, slowness, drift, length, self.solver, work)

        def paid(calls: Array, piece: Array) -> tuple[Array, None]:
            return ex_dividend(self.nodes, later(calls, piece[0], piece[1]), piece[2]), None

        calls = self.calls[:, None]
        if len(self.pieces) > 1:
            calls = jax.lax.scan(paid, calls, self.pieces[:-1])[0]
        return later(calls, self.pieces[-1, 0], self.pieces[-1, 1])[:, 0]

    def errors(self, x: Float[Array, " knots"]) -> tuple[Array, tuple[Array, Array]]:
        calls, terms = self.later_calls(x), self.scale.terms
        prices = interpolate(self.nodes, calls, terms.strike)
        prices -= jnp.where(terms.is_call, 0, jnp.subtract(terms.forward, terms.strike))
        prices *= terms.discount
        penalties = product(self.penalty, x) - product(self.prior, self.before) - self.offset
        trespass = _FENCE_STIFFNESS * jnp.maximum(jnp.abs(x - self.usual) - FENCE, 0) ** 2
        errors = self.objective.errors(self.scale.vols(prices))
        return jnp.concatenate([errors, penalties, trespass]), (calls, prices)

    def after(self, calls: Array | np.ndarray, before: Array | np.ndarray) -> "Slice":
        leaves, structure = jax.tree.flatten(self)
        return jax.tree.unflatten(structure, [calls, before, *leaves[2:]])


class PackedSlice(Problem):
    """A `Slice` in one array. Passing its twenty to a program takes half as long as running it."""

    numbers: Float[Array | np.ndarray, " numbers"]
    structure: Any = eqx.field(static=True)
    forms: tuple = eqx.field(static=True)
    first_damping: ClassVar[float] = 0.001  # vols are nearly linear in these coordinates
    effort: ClassVar[Effort] = Effort.FULL  # a chain calls its program hundreds of times

    @staticmethod
    def of(problem: Slice) -> "PackedSlice":
        leaves, structure = jax.tree.flatten(problem)
        forms = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        return PackedSlice(np.concatenate(leaves, axis=None, dtype=float), structure, forms)

    def unpacked(self) -> Slice:
        parts = jnp.split(self.numbers, np.cumsum([math.prod(shape) for shape, _ in self.forms]))
        pairs = zip(parts[:-1], self.forms, strict=True)
        leaves = [part.reshape(shape).astype(dtype) for part, (shape, dtype) in pairs]
        return jax.tree.unflatten(self.structure, leaves)

    def errors(self, x: Float[Array, " knots"]) -> tuple[Array, tuple[Array, Array]]:
        return self.unpacked().errors(x)
