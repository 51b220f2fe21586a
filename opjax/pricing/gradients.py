"""Derivatives of one number, from its gradient as a whole.

JAX would otherwise keep the forward and the reverse pass apart. Outside `jit` it would compile each
with its own slow settings, and around a loop it would store every array of every turn.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from opjax._fields import is_traced
from opjax._programs import is_staged

Moving = tuple[int, ...]
"""The places, among a pytree's leaves, of those that a derivative is taken to."""


def is_eager_derivative(arguments: Any) -> bool:
    """Whether `arguments` are being differentiated once, outside `jit`, at known numbers."""
    tracers = [leaf for leaf in jax.tree.leaves(arguments) if is_traced(leaf)]
    are_known = all(hasattr(x, "primal") and not is_traced(x.primal) for x in tracers)
    return bool(tracers) and are_known and not is_staged()


def with_gradient(function: Callable, arguments: Any, moving: Moving) -> tuple[Any, tuple]:
    """What `function` returns, whose first leaf is one number, and that number's derivatives."""
    leaves, structure = jax.tree.flatten(arguments)

    def moved(numbers: tuple) -> tuple[Array, Any]:
        changed = dict(zip(moving, numbers, strict=True))
        result = function(
            jax.tree.unflatten(structure, [changed.get(i, x) for i, x in enumerate(leaves)])
        )
        return jax.tree.leaves(result)[0], result

    return jax.grad(moved, has_aux=True)(tuple(leaves[i] for i in moving))[::-1]


def _in_one_piece(function: Callable) -> Callable:
    """An outer reverse pass would split each loop and branch of it, which doubles their kernels."""
    whole = jax.custom_jvp(function)
    whole.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return whole


def by_gradient(
    result: Callable[[Any], Any], gradient: Callable[[Any, Moving], tuple], arguments: Any
) -> Any:
    """`result(arguments)`, differentiated by `gradient`: its `with_gradient`, or a batch of those.

    Neither function may close over a number that is differentiated.
    """
    leaves, structure = jax.tree.flatten(arguments)

    @jax.custom_jvp
    def value(*leaves: Array) -> Any:
        return result(jax.tree.unflatten(structure, leaves))

    def value_jvp(leaves: tuple, tangents: tuple) -> tuple[Any, Any]:
        moving = tuple(i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero))
        whole = _in_one_piece(lambda given: gradient(jax.tree.unflatten(structure, given), moving))
        found, slopes = whole(list(leaves))
        (first, *rest), form = jax.tree.flatten(found)
        change = jnp.zeros_like(first)
        for i, slope in zip(moving, slopes, strict=True):
            moved = slope * jax.lax.broadcast_to_rank(tangents[i], slope.ndim)
            change += jnp.sum(moved, axis=tuple(range(first.ndim, slope.ndim)))
        return found, jax.tree.unflatten(form, [change, *map(jnp.zeros_like, rest)])

    value.defjvp(value_jvp, symbolic_zeros=True)
    return value(*leaves)
