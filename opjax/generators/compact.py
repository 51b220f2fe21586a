"""Numerov's compact scheme: a diffusion to fourth order, from two tridiagonal matrices.

The second difference of u is exactly the average of u'' under a node's hat function. Taking that
average of the other side of u'' = 2 (du/dt) / variance too gives M du/dt = K u.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from opjax._promotion import broadcasting
from opjax.generators.base import AbstractGenerator, Banded, Dense
from opjax.generators.diffusion import nearest_neighbours
from opjax.generators.solves import inverse

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(3)


class Compact(AbstractGenerator):
    """L = `mass`^-1 `stiffness`, for a diagonally dominant `mass`."""

    mass: Banded
    stiffness: Banded

    @property
    def size(self) -> int:
        return self.mass.size

    def to_dense(self) -> Float[Array, "n n"]:
        return Dense(inverse(self.mass.to_dense(), True)).apply(self.stiffness.to_dense())

    def apply(self, values: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
        return Dense(self.to_dense()).apply(values)


def cell_points(nodes: Any) -> Float[Array, "points cells"]:
    """The Gauss points of each cell, at which `hat_average` wants a function."""
    return nodes[None, :-1] + (nodes[1:] - nodes[:-1])[None] * (1 + _POINTS[:, None]) / 2


@broadcasting
def hat_average(
    nodes: Float[Array, " n"], values: Float[Array, "*batch points cells"]
) -> Float[Array, "*batch n"]:
    """The average under each node's hat function, of `values` at the `cell_points`."""
    steps, outer = jnp.diff(nodes), [(0, 0)] * (values.ndim - 2)

    def under(hat: np.ndarray) -> Array:  # written out, as XLA is slow to reduce so short an axis
        return steps * sum(w * values[..., j, :] for j, w in enumerate((_WEIGHTS * hat).tolist()))

    from_above = jnp.pad(under((1 - _POINTS) / 2), [*outer, (0, 1)])
    from_below = jnp.pad(under((1 + _POINTS) / 2), [*outer, (1, 0)])
    return (from_above + from_below) / (jnp.pad(steps, (0, 1)) + jnp.pad(steps, (1, 0)))


def compact_diffusion(
    nodes: Float[Array, " n"], growth: ArrayLike, slowness: Float[Array, "points cells"]
) -> Compact:
    """`growth` x d/dx + (vol x)^2 / 2 d2/dx2, from 1 / vol^2 at the `cell_points`.

    Values are taken to be linear at the two ends.
    """
    points = cell_points(nodes)
    powers = jnp.stack([points**-k for k in (2, 1, 0)])
    weight, first, second = hat_average(nodes, slowness[None] * powers)
    # The mean and square of the offset under that weight turn u, u' and u'' into its average.
    mean = first / weight
    square = second / weight - nodes * (2 * mean - nodes)
    mass = nearest_neighbours(nodes, mean - nodes, square, ("absorbing", "absorbing"), killing=-1.0)
    # The x in the drift is averaged too, so that a line grows exactly as it should.
    is_end = np.arange(nodes.size) % (nodes.size - 1) == 0
    drift = growth * jnp.where(is_end, nodes, mean)
    return Compact(mass, nearest_neighbours(nodes, drift, 1 / weight))
