"""Chebyshev collocation: a diffusion on a few nodes, for values that are smooth in its state.

The matrix has negative entries, so it is no Markov generator, but its error falls geometrically
with the number of nodes. See Trefethen, Spectral Methods in MATLAB (2000), chapter 6.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax.generators.base import Dense


def chebyshev(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss-Lobatto points from 0 to 1, and the matrices of the first two derivatives on them."""
    points = (1 - np.cos(np.pi * np.arange(count) / (count - 1))) / 2
    weights = (-1.0) ** np.arange(count) * np.r_[0.5, np.ones(count - 2), 0.5]
    first = weights / weights[:, None] / (points[:, None] - points + np.eye(count))
    first -= np.diag(first.sum(axis=1))
    return points, first, first @ first


def collocated(
    slope: Float[Array, " m"],
    bend: Float[Array, " m"],
    drift: Float[ArrayLike, "#m"],
    variance: Float[ArrayLike, "#m"],
) -> Dense:
    """drift d/dx + variance/2 d2/dx2, where x is a smooth function of Chebyshev's points.

    `slope` and `bend` are that function's first two derivatives there.
    """
    _, first, second = chebyshev(slope.size)
    diffusivity = jnp.divide(variance, 2 * slope**2)
    velocity = (drift - diffusivity * bend) / slope
    return Dense(velocity[:, None] * first + diffusivity[:, None] * second)
