"""Tables of trades, a row each, as the JSON texts of a trade file."""

import dataclasses
import datetime
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from opjax.contracts.schedule import Window
from opjax.dates import Dates
from opjax.errors import OpjaxError
from opjax.io._dates import day_comes_first, parse_moment
from opjax.io._json import parse_json
from opjax.io._layouts import MAX_TITLE_ROWS
from opjax.io._names import spelling_of
from opjax.io._numbers import decimal_mark, is_number, read_number
from opjax.io._sheets import Cell, Sheet
from opjax.risk.trades import FailedTrade

if TYPE_CHECKING:
    import pandas as pd

KEYS = (
    "id",
    "model",
    "contract",
    "market",
    "quantity",
    "valuation_date",
    "day_count",
    "past_fixings",
    "format",
)

Records = Iterator[tuple[int, str | FailedTrade]]


def _plain(value: Any) -> Any:
    if isinstance(value, Dates):
        return {"type": "Dates", **dataclasses.asdict(value)}
    if isinstance(value, Window):
        return value.spec()
    return value.isoformat() if isinstance(value, datetime.date) else np.asarray(value).tolist()


def _line(cells: list[tuple[list[str], Any]]) -> str:
    """A row as a line of a trade file, from each cell's path and value."""
    record: dict[str, Any] = {}
    for (*outer, name), cell in cells:
        part = record
        for key in outer:
            part = part.setdefault(key, {}) if isinstance(part, dict) else part
        if not isinstance(part, dict) or name in part:
            raise OpjaxError(f"two columns both give {'.'.join([*outer, name])}; leave one blank")
        part[name] = cell
    try:
        return json.dumps(record, default=_plain)
    except (TypeError, ValueError, RecursionError):
        raise OpjaxError("a cell holds no number, text, date or list") from None


def _records(
    header: Iterable[Any],
    rows: Iterable[tuple[int, Sequence[Any]]],
    read: Callable[[Any, str], Any] = lambda cell, _: cell,
) -> Records:
    names = [str(name).split(".") for name in header]
    paths = [[key, *n[1:]] if (key := spelling_of(n[0], KEYS)) else ["contract", *n] for n in names]
    for number, cells in rows:
        filled = [
            (path, cell)
            for path, cell in zip(paths, cells, strict=False)
            if not (isinstance(cell, str) and not cell.strip())
        ]
        try:
            if len(cells) > len(paths):
                raise OpjaxError("there are more cells than headers; quote any with a delimiter")
            if filled:
                yield number, _line([(p, c if p == ["id"] else read(c, p[-1])) for p, c in filled])
        except OpjaxError as error:
            label = next((str(cell) for path, cell in filled if path == ["id"]), f"row {number}")
            yield number, FailedTrade(label, f"row {number}: {error}")


def frame_records(frame: "pd.DataFrame") -> Records:
    frame = frame.reset_index() if spelling_of(frame.index.name, ["id"]) else frame
    rows = zip(frame.itertuples(index=False), frame.isna().to_numpy(), strict=True)
    cells = (["" if blank else c for c, blank in zip(*row, strict=True)] for row in rows)
    return _records(frame.columns, enumerate(cells, 1))


def sheet_records(sheet: Sheet) -> Records | None:
    """The rows below the first that names a `type` column, or None if none does."""
    for at, header in enumerate(sheet.rows[:MAX_TITLE_ROWS]):
        if any(spelling_of(cell, ("type", "contract.type")) for cell in header.cells):
            body = [row for row in sheet.rows[at + 1 :] if not str(row.cells[0]).startswith("#")]
            break
    else:
        return None
    is_id = [spelling_of(cell, ["id"]) for cell in header.cells]
    cells = [c for row in body for c, skip in zip(row.cells, is_id, strict=False) if not skip]
    mark = decimal_mark(cells) or ("." if sheet.delimiter == "," else None)
    day_first = day_comes_first(cells)

    def read(cell: Cell, where: str) -> Any:
        if not isinstance(cell, str):
            return cell
        if cell.startswith(("[", "{")):
            return parse_json(cell)
        if is_number(cell):
            if (number := read_number(cell, mark, where)) is None:
                raise OpjaxError(f"{where}: write {cell[:40]!r} with {mark!r} as its decimal mark")
            return number
        return cell if day_first is None else parse_moment(cell, day_first) or cell

    return _records(header.cells, body, read)
