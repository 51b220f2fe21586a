"""Reading values between nodes by a local polynomial."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int


def stencil(
    nodes: Float[Array, " n"],
    x: Float[ArrayLike, "*shape"],
    points: int,
    first: ArrayLike = 0,
    last: ArrayLike | None = None,
) -> tuple[Int[Array, "*shape points"], Float[Array, "*shape points"]]:
    """Indices and Lagrange weights of the `points` nodes around `x`, from `first` to `last`.

    Beyond the lattice the weights continue the line through its last two nodes.
    """
    x = jnp.asarray(x)[..., None]
    last = nodes.size - 1 if last is None else last
    cell = jnp.sum(nodes <= x, axis=-1, keepdims=True)
    start = jnp.clip(cell - points // 2, first, jnp.asarray(last) + 1 - points)
    indices = jnp.clip(start, 0, nodes.size - points) + np.arange(points)
    near = nodes[indices]
    within = jnp.where(x < nodes[0], nodes[0], jnp.where(x > nodes[-1], nodes[-1], x))
    same = np.eye(points, dtype=bool)
    spans = jnp.where(same, 1, near[..., :, None] - near[..., None, :])
    factors = jnp.where(same, 1, (within - near)[..., None, :] / spans)
    weights = factors[..., 0]
    for j in range(1, points):
        weights *= factors[..., j]
    unit = np.eye(points)
    low_slope = (unit[1] - unit[0]) / (nodes[1] - nodes[0])
    high_slope = (unit[-1] - unit[-2]) / (nodes[-1] - nodes[-2])
    return indices, weights + (x - within) * jnp.where(x < nodes[0], low_slope, high_slope)


def interpolate(
    nodes: Float[Array, " n"],
    values: Inexact[Array, "n *rest"],
    x: Float[ArrayLike, "*shape"],
    points: int = 6,
) -> Inexact[Array, "..."]:
    """`values` at `x`, by the polynomial through the nearest `points` nodes; linear beyond them.

    >>> nodes = jnp.linspace(0.0, 1.0, 11)
    >>> round(float(interpolate(nodes, nodes**3, 0.25)), 12)
    0.015625
    """
    indices, weights = stencil(nodes, x, points)
    weights = weights.reshape(weights.shape + (1,) * (values.ndim - 1))
    return jnp.sum(weights * values[indices], axis=indices.ndim - 1)


def point_mass(
    nodes: Float[Array, " n"],
    x: Float[ArrayLike, ""],
    points: int = 6,
    first: ArrayLike = 0,
    last: ArrayLike | None = None,
) -> Float[Array, " n"]:
    """The row whose product with values on the nodes interpolates them at `x`."""
    indices, weights = stencil(nodes, x, points, first, last)
    return jnp.sum(jnp.where(indices == np.arange(nodes.size)[:, None], weights, 0), axis=1)
