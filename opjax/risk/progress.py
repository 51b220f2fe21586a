"""A bar on the terminal, with how many trades are done and what is compiling."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

from opjax._fields import checked_modules
from opjax._programs import being_compiled
from opjax.contracts.terms import AbstractContract


def _is_terminal(stream: Any) -> bool:
    return stream is not None and stream.isatty()


class _Compiling:
    """Text that is worked out whenever the bar is drawn."""

    def __str__(self) -> str:
        jobs = (checked_modules(arguments) for arguments in being_compiled())
        contracts = (
            next((m for m in job if isinstance(m, AbstractContract)), None) for job in jobs
        )
        names = sorted({type(contract).__name__ for contract in contracts if contract is not None})
        return f"compiling {', '.join(names)}" if names else ""


@contextlib.contextmanager
def trades_bar(total: int) -> Iterator[Callable[[int], None]]:
    """A callback that takes a number of trades just done. Off a terminal nothing is shown."""
    if not _is_terminal(sys.stderr):
        yield lambda done: None
        return
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.BarColumn(bar_width=20),
        progress.TextColumn("{task.completed:,} of {task.total:,} trades"),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[state]}"),
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        redirect_stdout=_is_terminal(sys.stdout),  # so that rows go above the bar, or to their pipe
        refresh_per_second=4,
    )
    with bar:
        task = bar.add_task("", total=total, state=_Compiling())
        yield lambda done: bar.advance(task, done)
