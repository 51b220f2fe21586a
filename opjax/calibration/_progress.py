"""A progress bar on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(
    title: str, parts: int, is_wanted: bool | None
) -> Iterator[tuple[Callable[[float], None], Callable[[], None]]]:
    """Two callbacks: for the error after a step, and for the end of one of the `parts`."""
    if is_wanted is None:
        is_wanted = sys.stderr is not None and sys.stderr.isatty()
    if not is_wanted:
        yield (lambda error: None), (lambda: None)
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("Fitting {task.description}"),
        progress.BarColumn(),
        progress.TextColumn("{task.fields[state]}"),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        # One part says nothing of how long it takes, so its bar pulses.
        task = bar.add_task(title, total=parts if parts > 1 else None, state="compiling")
        steps = 0

        def report(error: float) -> None:
            nonlocal steps
            steps += 1
            bar.update(task, state=f"step {steps}, rms error {error:.3g}")

        yield report, lambda: bar.advance(task)
        bar.update(task, total=parts, completed=parts)
