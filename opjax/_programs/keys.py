"""Names for stored programs. A key covers all that decides a program, or there is none."""

import dataclasses
import functools
import hashlib
import os
import platform
import sys
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib
import numpy as np

import opjax
from opjax._fields import is_ours

_SOURCE = Path(__file__).parents[1]
_HARMLESS_SETTINGS = ("cache", "log", "traceback")  # a part of their names


def _edits() -> list[tuple[Path, int, int]]:
    statuses = ((path, path.stat()) for path in sorted(_SOURCE.rglob("*.py")))
    return [(path, status.st_mtime_ns, status.st_size) for path, status in statuses]


_EDITS_AT_IMPORT = _edits()


@functools.cache
def _source_digest() -> str:
    files = (
        path.relative_to(_SOURCE).as_posix().encode() + path.read_bytes()
        for path, *_ in _EDITS_AT_IMPORT
    )
    return hashlib.sha256(b"\0".join(files)).hexdigest()


def _is_source_known() -> bool:
    """Files that have changed since the import no longer tell what is running."""
    try:
        return bool(_EDITS_AT_IMPORT and _source_digest()) and _edits() == _EDITS_AT_IMPORT
    except OSError:
        return False


@functools.cache
def _processor() -> list[str]:
    """The CPU's features or, where they are not listed, the machine's own name."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    features = sorted({line for line in lines if line.startswith(("flags", "Features"))})
    return [platform.machine(), *(features or [platform.processor(), platform.node()])]


def _setting() -> list:
    device = jax.devices()[0]
    versions = [package.__version__ for package in (opjax, jax, jaxlib, equinox, np)]
    settings = sorted(jax.config.values.items())  # the precision is among them
    return [
        (*versions, sys.version, _source_digest()),
        (device.platform, device.device_kind, device.id, device.client.platform_version),
        (_processor(), os.environ.get("XLA_FLAGS")),
        [item for item in settings if not any(part in item[0] for part in _HARMLESS_SETTINGS)],
    ]


def _spelled_out(value: Any) -> Any:
    name = type(value).__module__, type(value).__qualname__
    if isinstance(value, tuple | list):
        return name, [_spelled_out(item) for item in value]
    if dataclasses.is_dataclass(value):
        return name, [_spelled_out(getattr(value, f.name)) for f in dataclasses.fields(value)]
    if isinstance(value, jax.Array | np.ndarray):  # in a static field, so part of the program
        return name, value.shape, str(value.dtype), value.tobytes()
    return name, value


def program_key(name: str, arguments: Any, static: Any) -> str | None:
    """That of the function `name` for these arguments.

    There is none if they hold a user's class or function, whose behaviour no key could cover.
    """
    if not (is_ours((arguments, static)) and _is_source_known()):
        return None
    types = jax.tree.map(lambda leaf: repr(jax.typeof(leaf)), arguments)
    described = name, _spelled_out((types, static)), _setting()
    return hashlib.sha256(repr(described).encode()).hexdigest()
