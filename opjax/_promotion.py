"""For the code that promotes ranks or types on purpose.

All other code holds under `jax_numpy_rank_promotion="raise"` and
`jax_numpy_dtype_promotion="strict"`. Under JAX's defaults the decorators change nothing. They also
cover whatever the function calls, so put them on small ones.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def broadcasting(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function of arrays of any ranks, which it aligns on their last axes."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"):
            return function(*arguments, **named)

    return call


def mixing_complex(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that combines real numbers with complex ones."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        with jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **named)

    return call


def as_complex(x: ArrayLike) -> Array:
    """`x` as complex numbers of its own precision."""
    return jnp.asarray(x).astype(mixing_complex(jnp.result_type)(x, 1j))
