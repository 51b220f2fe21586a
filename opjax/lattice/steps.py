"""Steps and kinks that fall between nodes."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax._promotion import broadcasting

_TIE = 1024  # round-offs of a cell's width


def smooth_step(
    gap: Float[Array, "*shape"], axis: int = 0, strength: ArrayLike = 1.0
) -> Float[Array, "*shape"]:
    """The indicator of `gap > 0`, as quadrature weights along the lattice's `axis`.

    Summed against a smooth function on the nodes, the weights integrate its local cubic over the
    region where `gap` is positive. So a strike or trigger between nodes costs O(h^4) wherever it
    falls, and the sum is differentiable in it. Weights beside a crossing overshoot 0 and 1 by up
    to 1/24; `strength` 0 gives the plain indicator.

    >>> smooth_step(jnp.arange(-3.0, 4.0)).round(3).tolist()
    [0.0, 0.0, -0.042, 0.5, 1.042, 1.0, 1.0]
    """
    if gap.shape[axis] < 4 or (isinstance(strength, float) and strength == 0):
        return (gap > 0).astype(gap.dtype)
    return _corrected_step(gap, axis % gap.ndim, strength)


def bounded_step(gap: Float[Array, "n *rest"], strength: float = 1.0) -> Float[Array, "n *rest"]:
    """A `smooth_step` of a rising `gap` that stays between 0 and 1, at a cost of O(h^2).

    It integrates the chord between nodes. Its weights can be multiplied over many dates, where an
    overshoot would compound.

    >>> bounded_step(jnp.arange(-1.5, 2.0)).tolist()
    [0.0, 0.125, 0.875, 1.0]
    """
    plain = (gap > 0).astype(gap.dtype)
    if len(gap) < 4 or strength == 0:
        return plain
    rise = jnp.diff(gap, axis=0)
    below = jnp.clip(-gap[:-1] / rise, 0, 1)
    # One Newton step on the local parabola, or uneven cells would ripple the slope to the level.
    below += below * (1 - below) * jnp.clip(jnp.gradient(rise, axis=0) / (2 * rise), -1, 1)  # type: ignore[operator]
    from_above = jnp.concatenate([(1 - below) ** 2, plain[-1:]])
    return (from_above + jnp.concatenate([plain[:1], 1 - below**2])) / 2


@functools.partial(jax.jit, static_argnames="axis")
@broadcasting
def _corrected_step(gap: Array, axis: int, strength: ArrayLike) -> Array:
    size = gap.shape[axis]

    def cut(array: Array, start: int, length: int) -> Array:
        return array[(slice(None),) * axis + (slice(start, start + length),)]

    def pad(array: Array, count: int, mode: str) -> Array:
        widths = [(count, count) if i == axis else (0, 0) for i in range(gap.ndim)]
        return jnp.pad(array, widths, mode=mode)

    # XLA may round a gap differently in each of its uses, so a tie is moved clear of round-off.
    cell = jax.lax.stop_gradient(cut(gap, size // 2, 1) - cut(gap, size // 2 - 1, 1))
    gap = gap - _TIE * float(jnp.finfo(gap.dtype).eps) * jnp.abs(cell)
    left, right = cut(gap, 0, size - 1), cut(gap, 1, size - 1)
    crossing = (right > 0).astype(gap.dtype) - (left > 0).astype(gap.dtype)
    rise = jnp.where(crossing == 0, 1, right - left)
    linear = jnp.where(crossing == 0, 0, -left / rise)
    bend = pad((cut(gap, 3, size - 3) - cut(gap, 2, size - 3)), 1, "constant")
    bend -= pad((cut(gap, 1, size - 3) - cut(gap, 0, size - 3)), 1, "constant")
    # One Newton step on the local parabola; the clip keeps the root in its cell.
    root = linear + linear * (1 - linear) * jnp.clip(bend / (4 * rise), -1, 1)
    root, crossing = pad(root, 2, "constant"), pad(crossing, 2, "constant")

    def beside(offset: int, *coefficients: float) -> Array:
        """What a crossing in the cell `offset` nodes below adds: a cardinal cubic's integral."""
        t = cut(root, 2 - offset, size)
        total = jnp.zeros_like(t)
        for coefficient in coefficients:
            total = total * t + coefficient / 24
        return cut(crossing, 2 - offset, size) * total

    correction = (
        beside(-1, 1, -4, 4, 0, -1)
        + beside(0, -3, 8, 6, -24, 12)
        + beside(1, 3, -4, -12, 0, 1)
        + beside(2, -1, 0, 2, 0, 0)
    )
    return (gap > 0).astype(gap.dtype) + strength * correction


def barrier_weight(moves: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The share of value that a node on a barrier keeps on each monitoring date.

    A chain that `moves` so often between dates then overshoots the barrier by as much as a
    Brownian motion does: 0.5826 of a period's deviation (Broadie, Glasserman and Kou, 1997),
    however wide its cells. The rational function is within 4e-4 of the share that does so exactly.
    """
    root = jnp.sqrt(moves + 1e-12)
    excess = (1.1652 + root * (0.4706 + 0.7848 * root)) / (1 + root * (1.0530 + 1.4296 * root))
    return (root + excess) / (2 * root + excess)
