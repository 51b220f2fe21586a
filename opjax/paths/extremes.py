"""The running maximum and minimum: one block for each level, in which passing it kills."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from opjax.generators.inputs import state_values
from opjax.paths.blocks import propagate_blocks
from opjax.paths.inversion import Law, atomic_law
from opjax.propagators.ordered import Dynamics, Pieces, constant_pieces
from opjax.propagators.sampling import initial_law


def _restricted(matrix: Array, ranks: Array, ceiling: Array) -> Array:
    inside = ranks <= ceiling
    return jnp.where(inside[:, None] & inside[None, :], matrix, 0)


def maximum_law(
    generator: Dynamics,
    levels: ArrayLike,
    t: ArrayLike,
    start: ArrayLike,
    *,
    steps: int | None = None,
) -> Law:
    """The exact joint law of the greatest of `levels[y_s]` over `t` years, and the end state.

    P(max <= b; y_t = y') is the kernel of L restricted to the states with levels up to b.
    `generator`, `t` and `steps` are as in `path_ordered`.

    >>> decay = [[-1.0, 1.0], [0.0, 0.0]]
    >>> round(float(maximum_law(decay, [0.0, 1.0], 1.0, start=0).marginal().cdf(0.0)), 6)
    0.367879
    """
    return _extreme_law(generator, levels, t, start, steps, 1)


def minimum_law(
    generator: Dynamics,
    levels: ArrayLike,
    t: ArrayLike,
    start: ArrayLike,
    *,
    steps: int | None = None,
) -> Law:
    """As `maximum_law`, for the least of `levels[y_s]`."""
    return _extreme_law(generator, levels, t, start, steps, -1)


def _extreme_law(
    generator: Dynamics,
    levels: ArrayLike,
    t: ArrayLike,
    start: ArrayLike,
    steps: int | None,
    sign: int,
) -> Law:
    pieces = constant_pieces(generator, t, steps)
    size = pieces.generators.size
    values = state_values("levels", levels, size)
    return _by_level(pieces, values, initial_law(start, size), sign)


@functools.partial(jax.jit, static_argnames="sign")
def _by_level(pieces: Pieces, values: Array, law: Array, sign: int) -> Law:
    size = values.size
    order = jnp.argsort(sign * values)
    ranks, ceilings = jnp.argsort(order), jnp.arange(size)
    in_each_piece = jnp.broadcast_to(ranks, (pieces.durations.size, size))
    below = propagate_blocks(_restricted, ceilings, pieces, in_each_piece, law[None])[:, 0]
    # Mass that starts above a ceiling never moves, so it is removed at the end.
    below = jnp.where(ranks[None, :] <= ceilings[:, None], below, 0)
    return atomic_law(values[order][::sign], jnp.diff(below, axis=0, prepend=0)[::sign])
