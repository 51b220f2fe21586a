"""Refusing a compiled program that needs more memory than the process can get.

`check_size` knows the arrays of one price. Only the compiler knows what derivatives and batches
make of them, and the system would end a process that asked for too much without a word.
"""

import contextlib
import math
import re
from pathlib import Path
from typing import Any

import jax

from opjax.errors import LimitError

_SMALL = 2**26  # bytes: such a program may run in less time than asking the system takes
_GIBIBYTE, _KIBIBYTE = 2**30, 2**10


def bytes_needed(code: Any) -> int:
    """The host memory that a run of `code` takes. An accelerator reports its own shortage."""
    sizes = code.memory_analysis() if jax.default_backend() == "cpu" else None
    return 0 if sizes is None else sizes.temp_size_in_bytes + sizes.output_size_in_bytes


def _figure(path: str, label: str = "") -> float:
    """The number after `label` in a file of Linux's. Without one there is no known limit."""
    with contextlib.suppress(OSError):
        if found := re.search(rf"^{label}\s*(\d+)", Path(path).read_text(), re.MULTILINE):
            return int(found[1])
    return math.inf


def bytes_free() -> float:
    """The least of what the machine, a container and `ulimit -v` leave."""
    swap = _KIBIBYTE * _figure("/proc/meminfo", "SwapFree:")
    machine = _KIBIBYTE * _figure("/proc/meminfo", "MemAvailable:") + swap
    container = _left(_figure("/sys/fs/cgroup/memory.max"), "RssAnon:") + swap
    addresses = _left(_figure("/proc/self/limits", "Max address space"), "VmSize:")
    return min(machine, container, addresses)


def _left(limit: float, label: str) -> float:
    taken = _KIBIBYTE * _figure("/proc/self/status", label)
    return limit if math.isinf(taken) else max(limit - taken, 0)


def check_memory(needed: int) -> None:
    if needed > _SMALL and needed > (free := bytes_free()):
        raise LimitError(
            f"the computation would take {needed / _GIBIBYTE:,.1f} GiB and only "
            f"{free / _GIBIBYTE:,.1f} GiB is free; lower `resolution`, or ask for less at once"
        )
