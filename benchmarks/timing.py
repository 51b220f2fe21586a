"""What every benchmark shares: the clock, and the layout of a row."""

import json
import os
import re
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    """A result, the seconds of the first call, and the best seconds of the later ones."""

    result: Any
    first: float
    best: float


def timed(function, *arguments, repeats=7):
    seconds = []
    # A quick call is repeated for half a second, so that one stall does not spoil every try.
    while len(seconds) <= repeats or (repeats and sum(seconds[1:]) < 0.5):
        began = time.perf_counter()
        result = jax.block_until_ready(function(*arguments))
        seconds.append(time.perf_counter() - began)
    return Timing(result, seconds[0], min(seconds[1:] or seconds))


def row(job, timing, error, peer, peer_seconds, target, **more):
    """`more` may hold a `note`, and `curves` of (error, seconds) by name for the picture."""
    return {
        "job": job,
        "peer": peer,
        "error": error,
        "seconds": timing.best,
        "peer_seconds": peer_seconds,
        "first_call_seconds": timing.first,
        "target": target,
        **more,
    }


def in_fresh_process(module, *arguments):
    """The row that `python -m module` prints, in float64 and with no compiled program kept."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-m", module, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=environment | {"JAX_ENABLE_X64": "1"}))


def peak_gigabytes():
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage includes the peak of the parent process
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 2**20
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**30 if sys.platform == "darwin" else 2**20)
