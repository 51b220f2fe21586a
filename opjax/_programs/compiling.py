"""`jax.jit` for opjax's entry points, which owns its programs so that it can store or free them."""

import collections
import contextlib
import functools
import gc
import inspect
import os
import threading
import warnings
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from opjax._fields import is_traced
from opjax._programs.executables import Executable, compiler_options
from opjax._programs.keys import program_key
from opjax._programs.store import Store, default_folder
from opjax.errors import OpjaxError

_CROWDED = 0.6  # of Linux's memory maps: a program takes hundreds, and running out would crash
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
)
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")

_compiling: dict[int, Any] = {}  # by thread
_store: Store | None = None
_programs: collections.OrderedDict[Hashable, "_Slot"] = collections.OrderedDict()  # by last use
_programs_lock = threading.Lock()
_nested: list[Any] = []


def cache_programs(folder: str | os.PathLike | None = None) -> Path:
    """Keep compiled programs on disk from now on, so that later processes need not compile them.

    They go in `folder`, or by default in the one that the `opjax` command uses, which is returned.
    It holds at most 1 GiB. Programs that hold a function or class of your own are not kept.
    """
    global _store
    if not isinstance(folder, str | os.PathLike | None) or folder == "":
        raise OpjaxError(f"`folder` must be a path, or None for the default, but is {folder!r:.60}")
    _store = Store((default_folder() if folder is None else Path(folder).expanduser()).absolute())
    if _store.is_exposed:
        warnings.warn(
            f"others can write to {_store.folder}, so no program is kept there or run from it; "
            "make it yours alone (chmod 700), or choose another folder",
            stacklevel=2,
        )
    return _store.folder


def being_compiled() -> list:
    """The arguments of each program that is being compiled now."""
    return list(_compiling.copy().values())


def is_crowded() -> bool:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _CROWDED * limit
    except OSError:
        return False


def free_programs(kept: int = 0) -> None:
    """Drop opjax's own programs, but for the `kept` that were used last."""
    with _programs_lock:
        while len(_programs) > kept:
            _programs.popitem(last=False)
    for function in _nested:
        function.clear_cache()
    gc.collect()


class _Slot:
    """Holds one program, which only the first of several threads makes."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.program: Callable | None = None


def _held(key: Hashable, make: Callable[[], Callable]) -> Callable:
    with _programs_lock:
        slot = _programs[key] = _programs.pop(key, None) or _Slot()
    with slot.lock:
        if slot.program is None:
            slot.program = make()
        return slot.program


def _loaded(store: Store, key: str) -> Executable | None:
    content = store.read(key)
    try:
        return None if content is None else Executable.from_bytes(content)
    except Exception:  # whatever is wrong with it, compiling again mends it
        return None


def _is_placed(leaves: list) -> bool:
    """Whether the user has chosen devices, which only `jax.jit` itself can follow."""
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    is_committed = any(getattr(leaf, "committed", False) for leaf in leaves)
    is_local = jax.config.jax_default_device is None and jax.process_count() == 1  # type: ignore[attr-defined]
    return has_mesh or is_committed or not is_local


def compiled(*static_argnames: str, is_light: bool = True) -> Callable[[Callable], Callable]:
    """A decorator like `jax.jit`. A program that runs long for each compile is not `is_light`."""

    def decorate(function: Callable) -> Callable:
        signature, name = inspect.signature(function), f"{function.__module__}.{function.__name__}"

        @functools.wraps(function)
        def traced(*arguments: Any, **named: Any) -> Any:
            if is_crowded():
                free_programs(len(_programs) // 2)
            return function(*arguments, **named)

        # Only an outermost program may carry compiler settings.
        nested = jax.jit(traced, static_argnames=static_argnames)
        _nested.append(nested)

        @functools.wraps(function)
        def call(*arguments: Any, **named: Any) -> Any:
            bound = signature.bind(*arguments, **named).arguments
            static = {key: bound.pop(key) for key in static_argnames if key in bound}
            names, dynamic = tuple(bound), tuple(bound.values())
            leaves, structure = jax.tree.flatten(dynamic)
            is_debugged = any(getattr(jax.config, setting) for setting in _DEBUGGING)
            if is_debugged or is_traced((leaves, jax.lax.neg(np.int32(0)))):
                return nested(*arguments, **named)

            @functools.wraps(function, ("__name__",), ())
            def of_leaves(*leaves: Any) -> Any:
                given = zip(names, jax.tree.unflatten(structure, leaves), strict=True)
                return function(**dict(given), **static)

            del of_leaves.__wrapped__
            is_placed, constants = _is_placed(leaves), (names, tuple(static.items()))

            def make() -> Callable:
                if is_crowded():
                    free_programs(len(_programs) // 2)
                if is_placed:
                    return jax.jit(of_leaves, compiler_options=compiler_options(is_light))
                return _stored_or_new(of_leaves, name, dynamic, constants, is_light)

            settings = [getattr(jax.config, setting) for setting in _SETTINGS]
            settings.append(jax.config.read("jax_disable_most_optimizations"))
            types = tuple(map(jax.typeof, leaves))
            return _held((function, structure, types, constants, *settings, is_placed), make)(
                *leaves
            )

        return call

    return decorate


def _stored_or_new(
    of_leaves: Callable, name: str, arguments: Any, constants: Any, is_light: bool
) -> Executable:
    store = _store
    key = store and program_key(name, arguments, constants)
    if store and key and (executable := _loaded(store, key)):
        return executable
    _compiling[threading.get_ident()] = arguments
    try:
        executable = Executable.of(of_leaves, jax.tree.leaves(arguments), is_light)
    finally:
        _compiling.pop(threading.get_ident(), None)
    if store and key:
        with contextlib.suppress(Exception):  # some backends cannot serialize
            store.write(key, executable.to_bytes())
    return executable
