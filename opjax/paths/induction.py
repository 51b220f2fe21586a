"""Block factorizations: backward induction on a matrix of values v[state, memory]."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from opjax._promotion import broadcasting
from opjax.lattice.interpolation import stencil

Carry = TypeVar("Carry")


def backward_induction(
    step: Callable[[Carry, Any], tuple[Carry, Any]],
    values: Carry,
    dates: Any,
    checkpoint: bool = True,
) -> tuple[Carry, Any]:
    """Apply `step(values, date) -> (values, record)` from the last of `dates` to the first.

    `dates` is a pytree with one leading entry a date. With `checkpoint`, a gradient keeps only the
    values on each date and recomputes the rest. An update that reads the state at a period's end
    comes before the product with the kernel, and one that reads its start comes after it.
    """
    body = jax.checkpoint(step, prevent_cse=False) if checkpoint else step
    return jax.lax.scan(body, values, dates, reverse=True)


def gather(
    values: Float[Array, "*batch n memory"], column: Int[ArrayLike, "*#batch #n k"]
) -> Float[Array, "*batch n k"]:
    """v[y, column(y, k)]: the values after a discrete memory moves from k to `column`."""
    column = jnp.asarray(column)
    column = jnp.broadcast_to(column, (*values.shape[:-1], column.shape[-1]))
    return jnp.take_along_axis(values, column, axis=-1, mode="clip")


@broadcasting
def recall(
    values: Float[Array, "*batch n memory"],
    grid: Float[Array, " memory"],
    memory: Float[Array, "*#batch #n k"],
    points: int = 4,
) -> Float[Array, "*batch n k"]:
    """The values after a continuous memory, kept on `grid`, moves to `memory`.

    They are interpolated through `points` columns, so the price is differentiable in the update.
    """
    columns, weights = stencil(grid, memory, points)
    near = gather(values, columns.reshape(*memory.shape[:-1], -1))
    return jnp.sum(near.reshape(*near.shape[:-1], -1, points) * weights, axis=-1)


def apply_by_memory(
    kernels: Float[Array, "memory n n"], values: Float[Array, "n memory"]
) -> Float[Array, "n memory"]:
    """The state-dependent factorization's product: each column has a kernel of its own."""
    return jnp.einsum("kij,jk->ik", kernels, values, precision="highest")
