"""`jax.jit` with the compiler settings that suit many small kernels."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from opjax._fields import is_traced

# XLA's older CPU emitters compile these programs in half the time, and they run as fast.
_QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _has_quick_options() -> bool:
    try:
        jax.jit(lambda x: x, compiler_options=_QUICK_OPTIONS).lower(0.0).compile()
    except Exception:  # the error's type differs between versions of XLA
        return False
    return jax.default_backend() == "cpu"


def compiled(*static_argnames: str) -> Callable[[Callable], Callable]:
    """A decorator like `jax.jit`. Only an outermost program may carry compiler settings."""

    def decorate(function: Callable) -> Callable:
        nested = jax.jit(function, static_argnames=static_argnames)
        outermost = jax.jit(
            nested, static_argnames=static_argnames, compiler_options=_QUICK_OPTIONS
        )

        @functools.wraps(function)
        def call(*arguments: Any, **named: Any) -> Any:
            is_nested = is_traced((arguments, named, jax.lax.neg(np.int32(0))))
            return (nested if is_nested or not _has_quick_options() else outermost)(
                *arguments, **named
            )

        return call

    return decorate
