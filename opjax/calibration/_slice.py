"""One expiry of a `LocalVol`, as a problem in least squares."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from opjax.calibration._objective import Objective, VolScale
from opjax.calibration._optimize import Problem
from opjax.lattice.interpolation import interpolate
from opjax.pricing.dupire import ex_dividend, later_options
from opjax.propagators.squaring import product
from opjax.solvers import AbstractSolver, Workload

FENCE, _FENCE_STIFFNESS = np.log(4.0), 0.1


def slice_workload(nodes: int) -> Workload:
    return Workload(size=1, resolution=1, nodes=nodes)


class Slice(Problem):
    """The coordinates are the logs of the vols on the knots.

    Attributes:
        calls, before: The calls on the nodes at the last expiry, and that one's coordinates.
        pieces: The length, drift and closing dividend of each stretch between ex-dates.
        below, share: The knot below each Gauss point of each cell, and the way on to the next.
        penalty, prior, offset: The penalty is `penalty` x - `prior` `before` - `offset`.
        usual: The log implied vol at each knot. Where quotes ask for no density at all, a local
            vol would run off to infinity, so it is fenced in around this.
    """

    calls: Float[Array, " nodes"]
    before: Float[Array, " knots"]
    nodes: Float[Array, " nodes"]
    pieces: Float[Array, "pieces 3"]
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
        work = slice_workload(self.nodes.size)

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
