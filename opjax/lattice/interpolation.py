"""Reading values between nodes by a local polynomial."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from opjax._promotion import broadcasting


@functools.partial(jax.jit, static_argnames="points")
@broadcasting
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
    method = "compare_all" if x.size * nodes.size < 2**17 else "scan"
    cell = jnp.searchsorted(nodes, x, side="right", method=method)
    first, last = jnp.asarray(first, int), jnp.asarray(last, int)
    start = jnp.clip(cell.astype(int) - points // 2, first, last + 1 - points)
    start = jnp.clip(start, 0, nodes.size - points)
    indices = start + np.arange(points)
    within = jnp.where(x < nodes[0], nodes[0], jnp.where(x > nodes[-1], nodes[-1], x))
    if x.size > nodes.size:  # many points share each set of nodes
        sets = nodes[np.arange(nodes.size - points + 1)[:, None] + np.arange(points)]
        span, scales = (table[start[..., 0]] for table in _lagrange_scales(sets))
    else:
        span, scales = _lagrange_scales(nodes[indices])
    weights = scales * _product_of_others(((within - nodes[indices]) / span)[..., None, :])
    unit = np.eye(points)
    low_slope = (unit[1] - unit[0]) / (nodes[1] - nodes[0])
    high_slope = (unit[-1] - unit[-2]) / (nodes[-1] - nodes[-2])
    return indices, weights + (x - within) * jnp.where(x < nodes[0], low_slope, high_slope)


def _product_of_others(factors: Float[Array, "... #points points"]) -> Float[Array, "... points"]:
    points = factors.shape[-1]
    kept = [jnp.where(np.arange(points) == j, 1, factors[..., j]) for j in range(points)]
    return functools.reduce(jnp.multiply, kept)


def _lagrange_scales(near: Float[Array, "... points"]) -> tuple[Array, Array]:
    """The span of the nodes, and in units of it, one over each Lagrange denominator."""
    span = jax.lax.stop_gradient(near[..., -1:] - near[..., :1])
    return span, 1 / _product_of_others((near[..., None] - near[..., None, :]) / span[..., None])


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


@functools.partial(jax.jit, static_argnames="points")
def point_mass(
    nodes: Float[Array, " n"],
    x: Float[ArrayLike, ""],
    points: int = 6,
    first: ArrayLike = 0,
    last: ArrayLike | None = None,
) -> Float[Array, " n"]:
    """The row whose product with values on the nodes interpolates them at `x`."""
    indices, weights = stencil(nodes, x, points, first, last)
    return jnp.sum(jnp.where(indices[None] == np.arange(nodes.size)[:, None], weights, 0), axis=1)


@broadcasting
def lagrange(knots: Float[Array, " k"], x: Float[Array, "*shape"]) -> Float[Array, "*shape k"]:
    """The weights that interpolate at `x` by one polynomial through all `knots`, from 0 to 1."""
    others = ~np.eye(knots.size, dtype=bool)
    # The factor keeps the products near 1 for knots that crowd toward the ends.
    weights = 1 / jnp.prod(jnp.where(others, 4 * (knots[:, None] - knots), 1), axis=1)
    gaps = 4 * (x[..., None] - knots)
    # The barycentric formula, with the nearest knot's pole taken out so that `x` may be on it.
    is_nearest = jnp.argmin(abs(gaps), axis=-1, keepdims=True) == np.arange(knots.size)
    nearest = jnp.sum(jnp.where(is_nearest, gaps, 0), axis=-1, keepdims=True)
    terms = weights * jnp.where(is_nearest, 1, nearest / jnp.where(is_nearest, 1, gaps))
    return terms / terms.sum(axis=-1, keepdims=True)
