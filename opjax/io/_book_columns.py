"""The header of a table of trades: which column gives which field, and which are the user's."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from opjax.io._book_entries import KEYS, check_count, encodable
from opjax.io._book_fields import family_fields
from opjax.io._names import loose
from opjax.io._sheets import as_cell

Path = tuple[str, ...]

ID, QUANTITY, TYPE = ("id",), ("quantity",), ("contract", "type")

_KEYS = {loose(key): key for key in KEYS}
# Read only where no column has the field's own name.
_OTHER_NAMES: dict[str, Path] = {"tradeid": ID, "dealid": ID, "qty": QUANTITY}
_UNDOTTED = re.compile(r"(model|market)[\s_-]+(.+)", re.I)


class Column(NamedTuple):
    """A column with no `path` to a field is the user's own."""

    header: str
    path: Path
    is_named: bool = True


class Header(NamedTuple):
    columns: list[Column]
    position: dict[Path, int]

    def cell(self, cells: Sequence[Any], path: Path) -> Any:
        at = self.position.get(path, len(cells))
        return cells[at] if at < len(cells) else ""


def _field(family: str, name: str) -> str | None:
    return "type" if loose(name) == "type" else family_fields(family).get(loose(name))


def path_of(header: Any) -> Path:
    """Where the cells under `header` go in a trade. Empty if it names no field."""
    if not isinstance(header, str) or len(header) > 200:
        return ()
    first, *inner = str(as_cell(header)).rstrip(".").split(".")
    if (undotted := _UNDOTTED.fullmatch(first)) and _field(undotted[1].lower(), undotted[2]):
        first, inner = undotted[1], [undotted[2], *inner]
    if (key := _KEYS.get(loose(first))) is None:
        if _field("contract", first) is None:
            return ()
        key, inner = "contract", [first, *inner]
    return (key, *(_field(key, name) or name for name in inner[:1]), *inner[1:])


def read_header(cells: Sequence[Any]) -> Header:
    paths = [path_of(cell) for cell in cells]
    check_count(1, paths.count(()))
    columns: list[Column] = []
    taken: set[str] = set()
    for at, cell in enumerate(cells):
        written = encodable(str(cell).strip())
        if (other := _OTHER_NAMES.get(loose(written).rstrip("."))) and other not in paths:
            paths[at] = other
        name = written or f"column {at + 1}"
        name = f"{name} (column {at + 1})" if name in taken else name
        taken.add(name)
        columns.append(Column(name, paths[at], bool(written)))
    return Header(columns, {path: at for at, path in reversed(list(enumerate(paths))) if path})
