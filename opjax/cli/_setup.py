"""What every command shares: JAX's settings, checks on paths, and safe text for a terminal."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import jax
import typer

from opjax._files import real_path, writable_target
from opjax._programs import cache_programs
from opjax.errors import LimitError, OpjaxError
from opjax.solvers import AbstractSolver, Squaring, Stepping

_OUTPUT_ERRORS = errno.EPIPE, errno.ENOSPC, errno.EDQUOT, errno.EFBIG

SolverFlag = Annotated[
    str | None, typer.Option(help="squaring or stepping. Default: the cheaper, by an estimate.")
]


def solver_named(name: str | None) -> AbstractSolver | None:
    solvers = {solver.name: solver for solver in (Squaring(), Stepping())}
    if name is not None and name.lower() not in solvers:
        raise OpjaxError(f"--solver must be squaring or stepping, but is {name!r}")
    return None if name is None else solvers[name.lower()]


def printable(text: object) -> str:
    """Text from a file, with what could steer a terminal or fail to encode escaped."""
    safe = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return safe.encode(encoding, "backslashreplace").decode(encoding)


def complain(message: str) -> None:
    print(printable(message), file=sys.stderr)


@contextlib.contextmanager
def naming_system_errors() -> Iterator[None]:
    """Around a command: what the system refuses it ends in a message, or quietly for a pipe."""
    try:
        try:
            yield
        finally:
            if sys.stdout is not None:
                sys.stdout.flush()  # Python's own flush at exit could only print its failure
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not (isinstance(error, MemoryError) or "out of memory" in str(error).lower()):
            raise
        raise LimitError("out of memory; use a smaller input, or a lower resolution") from None
    except OSError as error:
        if error.errno not in _OUTPUT_ERRORS or error.filename is not None:
            raise
        with open(os.devnull, "w") as nowhere:  # for what is left in the buffer
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        if error.errno == errno.EPIPE:  # the reader has all that it wants, as `head` does
            sys.exit(1)
        raise OpjaxError(f"cannot write the output: {error.strerror}") from None


def check_writable(inputs: list[Path | None], outputs: list[Path | None]) -> None:
    taken = [real_path(path) for path in filter(None, inputs)]
    for path in filter(None, outputs):
        target = writable_target(path)
        if not target.parent.is_dir():
            raise OpjaxError(f"cannot write {path}: its folder does not exist. Create it first")
        if not os.access(target.parent, os.W_OK | os.X_OK):
            raise OpjaxError(f"cannot write {path}: its folder is read-only. Choose another")
        if target in taken:
            raise OpjaxError(f"{path} is named twice and would be overwritten; choose another name")
        taken.append(target)


def configure_jax() -> None:
    """Turn on float64, and keep compiled programs between runs if there is a place for them."""
    jax.config.update("jax_enable_x64", True)
    with contextlib.suppress(RuntimeError):  # the user has no home
        cache_programs()
