"""What every command shares: JAX's settings, checks on paths, and safe text for a terminal."""

import contextlib
import sys
from pathlib import Path
from typing import Annotated

import jax
import typer

from opjax._programs import cache_programs
from opjax.errors import OpjaxError
from opjax.solvers import AbstractSolver, Squaring, Stepping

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
    encoding = sys.stdout.encoding or "utf-8"
    return safe.encode(encoding, "backslashreplace").decode(encoding)


def complain(message: str) -> None:
    print(printable(message), file=sys.stderr)


def check_writable(inputs: list[Path | None], outputs: list[Path | None]) -> None:
    taken = [path.expanduser().resolve() for path in filter(None, inputs)]
    for path in filter(None, outputs):
        target = path.expanduser().resolve()
        if not target.parent.is_dir():
            raise OpjaxError(f"cannot write {path}: its folder does not exist. Create it first")
        if target in taken:
            raise OpjaxError(f"{path} is named twice and would be overwritten; choose another name")
        taken.append(target)


def configure_jax() -> None:
    """Turn on float64, and keep compiled programs between runs if there is a place for them."""
    jax.config.update("jax_enable_x64", True)
    with contextlib.suppress(RuntimeError):  # the user has no home
        cache_programs()
