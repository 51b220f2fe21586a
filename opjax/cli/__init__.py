"""The `opjax` command. Commands import what they need when they run, so that help is quick."""

import gc
import sys
import warnings
from typing import Annotated

import typer

from opjax import __version__
from opjax._programs.compiling import abandon_programs
from opjax.cli._cache import cache
from opjax.cli._calibrate import calibrate
from opjax.cli._demo import demo
from opjax.cli._inspect import inspect
from opjax.cli._price import price
from opjax.cli._setup import complain, naming_system_errors
from opjax.errors import OpjaxError

__all__ = ["main"]

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (demo, inspect, calibrate, price, cache):
    app.command()(_command)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"opjax {__version__}")
        raise typer.Exit


@app.callback()
def _describe(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Differentiable derivatives pricing by operator methods."""


def main(arguments: list[str] | None = None) -> None:
    """Run a command and exit: with 0 on success, 1 if a trade failed, 2 on unusable input."""
    if arguments is None:  # the process is ours, and searching JAX for garbage takes half a second
        gc.freeze()
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: complain(f"warning: {message}")
        try:
            with naming_system_errors():
                app(arguments, prog_name="opjax")
        except OpjaxError as error:
            complain(f"error: {error}")
            sys.exit(2)
        finally:
            if arguments is None:
                abandon_programs()
