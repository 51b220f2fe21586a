"""One compiled program, from a function or from bytes."""

import contextlib
import functools
import gc
import pickle
import threading
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

# XLA's older CPU emitters compile these programs in half the time, and they run as fast.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
# These save a further quarter. Level 0 would save twice that, but runs two to four times slower.
_LIGHT_OPTIONS = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}

_tracing = threading.RLock()


@functools.cache
def _has_options() -> bool:
    try:
        jax.jit(lambda: None).lower().compile(_OPTIONS | _LIGHT_OPTIONS)
    except Exception:  # the error's type differs between versions of XLA
        return False
    return jax.default_backend() == "cpu"


def compiler_options(is_light: bool) -> dict[str, Any]:
    if not _has_options():
        return {}
    is_off = jax.config.read("jax_disable_most_optimizations")
    return _OPTIONS | (_LIGHT_OPTIONS if is_light and not is_off else {})


@contextlib.contextmanager
def _tracing_alone() -> Iterator[None]:
    """Two traces would only take turns, and searching them for garbage finds next to none."""
    with _tracing:
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_collecting:
                gc.enable()


@functools.cache
def _prepare_lapack() -> None:
    """JAX links LAPACK when it first lowers a call to it, and a loaded program was not lowered."""
    jax.jit(jnp.linalg.cholesky).lower(np.ones((1, 1), np.float32))


class Executable(NamedTuple):
    """Machine code from a list of arrays to another, and the pytree that the results fill."""

    code: Any
    results: Any

    def __call__(self, *leaves: Any) -> Any:
        return jax.tree.unflatten(self.results, self.code(*leaves))

    @staticmethod
    def of(function: Callable, leaves: list, is_light: bool) -> "Executable":
        structures = []

        def flat(*leaves: Any) -> list:
            results, structure = jax.tree.flatten(function(*leaves))
            structures.append(structure)
            return results

        flat.__name__ = function.__name__
        with _tracing_alone():
            lowered = jax.jit(flat).lower(*leaves)
        return Executable(lowered.compile(compiler_options(is_light)), structures[0])

    def to_bytes(self) -> bytes:
        template = jax.tree.unflatten(self.results, range(self.results.num_leaves))
        return zlib.compress(pickle.dumps((serialize_executable.serialize(self.code), template)), 1)

    @staticmethod
    def from_bytes(content: bytes) -> "Executable":
        _prepare_lapack()
        parts, template = pickle.loads(zlib.decompress(content))
        code = serialize_executable.deserialize_and_load(
            *parts, execution_devices=jax.devices()[:1]
        )
        return Executable(code, jax.tree.structure(template))
