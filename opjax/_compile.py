"""`jax.jit` with the compiler settings that suit many small kernels."""

import functools
import threading
from collections.abc import Callable
from pathlib import Path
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


def free_programs_if_crowded() -> None:
    """Drop JAX's compiled programs before they use up Linux's memory maps, which would crash.

    Each takes hundreds of the 65,530 that a process usually has.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return
    if used > 0.6 * limit:
        jax.clear_caches()


def compiled(*static_argnames: str) -> Callable[[Callable], Callable]:
    """A decorator like `jax.jit`. Only an outermost program may carry compiler settings."""

    def decorate(function: Callable) -> Callable:
        has_traced = threading.Event()

        @functools.wraps(function)
        def traced(*arguments: Any, **named: Any) -> Any:
            has_traced.set()
            return function(*arguments, **named)

        nested = jax.jit(traced, static_argnames=static_argnames)
        outermost = jax.jit(
            nested, static_argnames=static_argnames, compiler_options=_QUICK_OPTIONS
        )

        @functools.wraps(function)
        def call(*arguments: Any, **named: Any) -> Any:
            is_nested = is_traced((arguments, named, jax.lax.neg(np.int32(0))))
            is_main = threading.current_thread() is threading.main_thread()
            if has_traced.is_set() and is_main and not is_nested:
                has_traced.clear()
                free_programs_if_crowded()
            program = nested if is_nested or not _has_quick_options() else outermost
            return program(*arguments, **named)

        return call

    return decorate
