"""The `cache` command."""

from typing import Annotated

import typer

from opjax._programs.store import Store, default_folder
from opjax.cli._setup import complain, printable
from opjax.errors import OpjaxError

_MEBIBYTE = 2**20


def cache(
    clear: Annotated[bool, typer.Option("--clear", help="Remove the programs.")] = False,
) -> None:
    """Show how much room the compiled programs take on disk."""
    try:
        store = Store(default_folder())
        if clear:
            store.clear()
            for path in store.folder.glob("jit_*-cache"):  # what version 0.1.0 kept here
                path.unlink(missing_ok=True)
    except (OSError, RuntimeError) as error:
        raise OpjaxError(f"cannot use the cache ({error}); check XDG_CACHE_HOME") from error
    sizes = store.sizes()
    print(
        f"{len(sizes):,} program{'s' * (len(sizes) != 1)}, {sum(sizes) / _MEBIBYTE:,.1f} MiB of "
        f"{store.max_bytes / _MEBIBYTE:,.0f}, in {printable(store.folder)}"
    )
    if store.is_exposed:
        complain(
            "warning: others can write to that folder, so it is not used; chmod 700 mends that"
        )
