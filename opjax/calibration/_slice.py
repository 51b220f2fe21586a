"""One expiry of a `LocalVol`: the last expiry's calls carried forward by a row of vols.

Undiscounted calls c(K) follow dc/dt = vol^2 K^2 c'' / 2 + drift (c - K c'), which is the forward
equation of the law, summed twice. The second difference of c is exactly the average of c'' under
a node's hat function, and taking that average of the other side too (Numerov's method) makes the
lattice of fourth order. So one small lattice gives the limit that `price` extrapolates to.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from opjax.calibration._objective import Objective, VolScale
from opjax.calibration._optimize import Problem
from opjax.generators.base import Banded
from opjax.propagators.rational import rational_step

_STEPS = 3
_FENCE, _FENCE_STIFFNESS = np.log(4.0), 0.1
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)


def _lagrange(
    points: Float[np.ndarray, "*shape k"], x: np.ndarray
) -> Float[np.ndarray, "*shape k"]:
    same = np.eye(points.shape[-1], dtype=bool)
    spans = points[..., :, None] - points[..., None, :] + same
    return np.where(same, 1, (x[..., None] - points)[..., None, :] / spans).prod(-1)


class Grid(NamedTuple):
    """A lattice of strikes, with its operators in band storage.

    `averaging` takes 1 / variance on the Gauss points of the cells below and above a node to that
    node's row of the mass matrix. The end nodes have no row: calls are linear there.
    """

    nodes: Float[np.ndarray, " nodes"]
    slope: Float[np.ndarray, "3 nodes"]
    curvature: Float[np.ndarray, "3 nodes"]
    averaging: Float[np.ndarray, "points 3 inner"]

    @staticmethod
    def on(nodes: Float[np.ndarray, " nodes"]) -> "Grid":
        steps = np.diff(nodes)
        below, above = steps[:-1], steps[1:]
        spans = np.stack([below * (below + above), -below * above, above * (below + above)])
        slope = np.pad(np.stack([-above, below - above, below]) / spans, ((0, 0), (1, 1)))
        slope[1:, 0], slope[:2, -1] = np.outer(1 / steps[[0, -1]], [-1, 1])
        points, rise = Grid.points(nodes), (1 + _GAUSS_POINTS[:, None]) / 2
        hat = np.concatenate([rise * below, (1 - rise) * above]) / (below + above)
        points = np.concatenate([points[:, :-1], points[:, 1:]])
        weights = hat * np.tile(_GAUSS_WEIGHTS, 2)[:, None] / points**2
        basis = _lagrange(np.stack([nodes[:-2], nodes[1:-1], nodes[2:]], axis=1), points)
        averaging = weights[:, None] * basis.transpose(0, 2, 1)
        return Grid(nodes, slope, np.pad(1 / spans, ((0, 0), (1, 1))), averaging)

    @staticmethod
    def points(nodes: Float[np.ndarray, " nodes"]) -> Float[np.ndarray, "points cells"]:
        return nodes[:-1] + np.diff(nodes) * (1 + _GAUSS_POINTS[:, None]) / 2

    def reading(self, strikes: Float[np.ndarray, "*shape"]) -> tuple[np.ndarray, np.ndarray]:
        """The nodes and weights that interpolate at each strike."""
        first = np.clip(np.searchsorted(self.nodes, strikes) - 3, 0, self.nodes.size - 6)
        near = first[..., None] + np.arange(6)
        return near, _lagrange(self.nodes[near], strikes)

    def payoffs(self, spot: float) -> Float[np.ndarray, " nodes"]:
        """Today's calls, less the error of sampling their kink, which is on a node."""
        calls, at = np.maximum(spot - self.nodes, 0), np.argmin(np.abs(self.nodes - spot))
        calls[at] += (self.nodes[at + 1] - self.nodes[at - 1]) / 24
        return calls


class Slice(Problem):
    """The coordinates are the logs of the vols on the knots.

    Attributes:
        calls, before: The calls on the nodes at the last expiry, and that one's coordinates.
        below, share: The knot below each Gauss point of each cell, and the way on to the next.
        near, reading: The nodes and weights that read the calls at each quote's strike.
        penalty, prior, offset: The penalty is `penalty` x - `prior` `before` - `offset`.
        usual: The log implied vol at each knot. Where quotes ask for no density at all, a local
            vol would run off to infinity, so it is fenced in around this.
    """

    calls: Float[Array, " nodes"]
    before: Float[Array, " knots"]
    grid: Grid
    length: Float[Array, ""]
    drift: Float[Array, ""]
    below: Int[Array, "points cells"]
    share: Float[Array, "points cells"]
    near: Int[Array, "slots 6"]
    reading: Float[Array, "slots 6"]
    scale: VolScale
    objective: Objective
    penalty: Float[Array, "rows knots"]
    prior: Float[Array, "rows knots"]
    offset: Float[Array, " rows"]
    usual: Float[Array, " knots"]

    def later_calls(self, x: Float[Array, " knots"]) -> Float[Array, " nodes"]:
        grid = self.grid
        slowness = jnp.exp(-2 * (x[self.below] + self.share * jnp.diff(x, append=0)[self.below]))
        sides = jnp.concatenate([slowness[:, :-1], slowness[:, 1:]])
        inner = sides[0] * grid.averaging[0]
        for point in range(1, len(sides)):
            inner += sides[point] * grid.averaging[point]
        end = np.array([[0.0], [1.0], [0.0]])
        # Rows of one size keep the solver from pivoting.
        size = jnp.pad(jax.lax.stop_gradient(inner[1]), 1, constant_values=1)
        mass = Banded(jnp.concatenate([end, inner, end], axis=1) / size)
        # The strike in the drift is averaged too, so that the forward is exact.
        flow = self.drift * mass.apply(jnp.asarray(grid.nodes)[:, None])[:, 0] * grid.slope
        generator = Banded(grid.curvature / size - flow)

        def step(calls: Array, _: None) -> tuple[Array, None]:
            return rational_step(generator, self.length / _STEPS, calls, mass=mass), None

        calls = jax.lax.scan(step, self.calls[:, None], length=_STEPS)[0][:, 0]
        return calls * jnp.exp(self.drift * self.length)

    def errors(self, x: Float[Array, " knots"]) -> tuple[Array, tuple[Array, Array]]:
        calls, terms = self.later_calls(x), self.scale.terms
        prices = jnp.sum(calls[self.near] * self.reading, axis=1)
        prices -= jnp.where(terms.is_call, 0, jnp.subtract(terms.forward, terms.strike))
        prices *= terms.discount
        penalties = self.penalty @ x - self.prior @ self.before - self.offset
        trespass = _FENCE_STIFFNESS * jnp.maximum(jnp.abs(x - self.usual) - _FENCE, 0) ** 2
        errors = self.objective.errors(self.scale.vols(prices))
        return jnp.concatenate([errors, penalties, trespass]), (calls, prices)

    def after(self, calls: Array | np.ndarray, before: Array | np.ndarray) -> "Slice":
        leaves, structure = jax.tree.flatten(self)
        return jax.tree.unflatten(structure, [calls, before, *leaves[2:]])
