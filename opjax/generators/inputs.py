"""Checks on plain arrays: an error where values are concrete, a NaN where they are traced."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from opjax._fields import REAL, Domain, is_traced
from opjax.errors import OpjaxError

Field = ArrayLike | Callable[[Array], ArrayLike]
"""One number, one number for each node, or a function of the array of nodes."""


def as_inexact(name: str, value: Any) -> Inexact[Array, "..."]:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise OpjaxError(f"{name} must be an array of numbers, but is {value!r:.80}") from None
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def require(holds: Any, complaint: str) -> Any:
    """Raise unless `holds` everywhere. Returns a factor for the result: 1, or NaN if traced."""
    if is_traced(holds):
        return jnp.where(jnp.all(holds), 1.0, jnp.nan)
    if not np.all(holds):
        raise OpjaxError(complaint)
    return 1.0


def in_domain(name: str, value: Any, domain: Domain = REAL) -> Float[Array, "..."]:
    """`value` as a float array. Entries outside `domain` raise, or turn NaN if traced."""
    array = as_inexact(name, value)
    if is_traced(value):
        # A factor, unlike a select, spoils the gradient as well as the value.
        return array * jnp.where(domain.holds(array), 1.0, jnp.nan)
    numbers = np.asarray(value)
    outside = ~domain.holds(numbers)
    if outside.any():
        where = f" at position {np.argwhere(outside)[0].tolist()}" if numbers.ndim else ""
        raise OpjaxError(f"{name} must be {domain.wording}, but is {numbers[outside][0]:g}{where}")
    return array


def whole_number(name: str, value: Any, minimum: int) -> int:
    if not isinstance(value, int | np.integer) or isinstance(value, bool) or value < minimum:
        raise OpjaxError(f"{name} must be a whole number of {minimum} or more, but is {value!r}")
    return int(value)


def increasing_array(name: str, value: Any, at_least: int) -> Float[Array, " n"]:
    array = as_inexact(name, value)
    if array.ndim != 1 or array.size < at_least:
        raise OpjaxError(f"{name} must list {at_least} or more numbers, not shape {array.shape}")
    gaps = jnp.diff(array) if is_traced(value) else np.diff(np.asarray(value))
    complaint = f"{name} must be finite and increase strictly; sort them and drop repeats"
    return array * require((gaps > 0) & (gaps < np.inf), complaint)


def on_nodes(
    name: str, field: Field, nodes: Float[Array, " n"], domain: Domain = REAL
) -> Float[Array, "*batch n"]:
    """The value of a field at each node."""
    values = in_domain(name, field(nodes) if callable(field) else field, domain)
    if values.ndim and values.shape[-1] not in (1, nodes.size):
        raise OpjaxError(
            f"{name} must be one number or one for each of the {nodes.size} nodes, "
            f"but has shape {values.shape}"
        )
    return jnp.broadcast_to(values, (*values.shape[:-1], nodes.size))


def state_values(name: str, value: Any, size: int, domain: Domain = REAL) -> Float[Array, " n"]:
    """One number for each of `size` states."""
    array = in_domain(name, value, domain)
    if array.shape != (size,):
        raise OpjaxError(
            f"{name} must hold one number for each of the {size} states, not shape {array.shape}"
        )
    return array
