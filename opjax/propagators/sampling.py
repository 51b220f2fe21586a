"""The chain seen at several dates: its joint law, and seeded paths."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from opjax._fields import NON_NEGATIVE
from opjax.errors import OpjaxError, check_size
from opjax.generators.inputs import as_inexact, in_domain, require, state_values, whole_number


def initial_law(start: ArrayLike, size: int) -> Float[Array, " n"]:
    """`start` is the index of a state, or a probability for each state."""
    given = jnp.asarray(start)
    if given.ndim:
        return state_values("start", start, size, NON_NEGATIVE)
    chosen = jnp.arange(size) == given
    complaint = f"start must be a state from 0 to {size - 1}, or a probability for each state"
    return chosen.astype(float) * require(chosen.any(), complaint)


def checked_kernels(kernels: Any) -> Float[Array, "periods n n"]:
    stack = as_inexact("kernels", kernels)
    if stack.ndim != 3 or stack.shape[1] != stack.shape[2] or stack.size == 0:
        raise OpjaxError(f"kernels must have shape (periods, n, n), not {stack.shape}")
    slack = jnp.finfo(stack.dtype).eps ** 0.5
    stochastic = (stack >= -slack).all(-1) & (stack.sum(-1) <= 1 + slack)
    complaint = "kernels must have no negative entry and no row that sums to more than 1"
    return in_domain("kernels", stack) * require(stochastic, complaint)


def joint_law(kernels: ArrayLike, start: ArrayLike) -> Float[Array, "..."]:
    """P(y_1, ..., y_m) at the ends of m periods with these kernels: one axis for each date.

    `start` is the index of a state, or a probability for each state.
    """
    stack = checked_kernels(kernels)
    periods, size, _ = stack.shape
    check_size("the joint law", (2, size**periods), "use fewer dates, or `sample_paths`")
    law = (initial_law(start, size)[:, None] * stack[0]).sum(0)
    for kernel in stack[1:]:
        law = law[..., None] * kernel
    return law


def sample_paths(
    key: PRNGKeyArray, kernels: ArrayLike, start: ArrayLike, paths: int
) -> Int[Array, "paths periods"]:
    """The states at the end of each period, drawn from the kernels. A killed path shows -1."""
    stack = checked_kernels(kernels)
    periods, size, _ = stack.shape
    whole_number("paths", paths, 1)
    check_size("the paths", (2, paths, periods), "draw them in batches")
    draws = jax.random.uniform(key, (periods + 1, paths), stack.dtype)
    return _walk(draws, stack, initial_law(start, size))


@jax.jit
def _walk(draws: Array, kernels: Array, law: Array) -> Array:
    size = law.size

    def move(states: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        draw, kernel = period
        totals = jnp.cumsum(kernel, -1)
        # Round-off in a row's sum must not kill a path.
        totals = jnp.where(totals >= 1 - 64 * jnp.finfo(totals.dtype).eps, 1, totals)

        def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) // 2
            stops = (middle == size) | (draw < totals[states, jnp.minimum(middle, size - 1)])
            return jnp.where(stops, low, middle + 1), jnp.where(stops, middle, high)

        bracket = jnp.zeros_like(states), jnp.full_like(states, size)
        found = lax.fori_loop(0, size.bit_length(), bisect, bracket)[1]
        moved = jnp.where((states < 0) | (found == size), -1, found)
        return moved, moved

    entry = jnp.broadcast_to(law, kernels.shape[1:])[None]
    origin = jnp.zeros(draws.shape[1], int)
    return lax.scan(move, origin, (draws, jnp.concatenate([entry, kernels])))[1][1:].T
