"""The entries of a table of trades: delimited text, a workbook's sheets, or a frame."""

import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from opjax.io._book_cells import TextReader, row_entry, text_reader
from opjax.io._book_columns import ID, TYPE, Header, path_of, read_header
from opjax.io._book_entries import Entry, Reading, check_count
from opjax.io._book_fields import names_contract
from opjax.io._book_rows import (
    first_header,
    hides_row,
    id_form,
    is_blank,
    is_commented_out,
    is_dated_title,
    is_like_trade,
    is_marked,
    names_contracts,
    sorted_rows,
)
from opjax.io._sheets import Row, Sheet

if TYPE_CHECKING:
    import pandas as pd

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}


def _field_cells(rows: Sequence[tuple[str, Row, Header]]) -> Iterator[Any]:
    """Only these show how numbers and dates are spelled: a user's own may follow other rules."""
    for kind, row, header in rows:
        if kind == "trade":
            pairs = zip(header.columns, row.cells, strict=False)
            yield from (cell for column, cell in pairs if column.path not in ((), ID))


def _body_entries(
    rows: Sequence[Row], header: Header, prefix: str, delimiter: str | None, reading: Reading
) -> Iterator[Entry]:
    """With no `delimiter` the rows are a frame's, whose text is read as it is in JSON."""
    check_count(len(rows), sum(not column.path for column in header.columns))
    found = list(sorted_rows(rows, header))
    read: TextReader = lambda text, _: text  # noqa: E731
    if delimiter is not None:
        read = text_reader(_field_cells(found), delimiter)
    for own in (header, *(own for kind, _, own in found if kind == "header")):
        reading.roles |= {
            column.header: ".".join(column.path).removeprefix("contract.")
            for column in own.columns
            if column.path
        }
    id_forms = {id_form(row.cells[0]) for kind, row, _ in found if kind == "trade"}
    for kind, row, header in found:
        place, first = f"{prefix}row {row.number}", header.columns[0].path
        if kind == "trade" and is_commented_out(row.cells, header, id_forms):
            kind = "comment"
            reading.doubt("a trade that is commented out is not priced", place)
        if kind == "trade" or hides_row(row.cells):
            entry = row_entry(place, row.cells, header, read, reading)
            if is_marked(row.cells) and not entry.fault and first in ((), ID):
                mark = "#" if str(row.cells[0]).startswith("#") else "//"
                what = "ids" if first == ID else "rows"
                message = f"{what} that start with {mark} are read as trades, not as comments"
                reading.doubt(f"{message}; delete a row to leave it out", entry.id)
            yield entry
            continue
        reading.passed_over[kind] += 1
        if kind in ("title", "total"):
            text = next(str(cell) for cell in row.cells if not is_blank(cell))
            reading.among_trades.append(f"{place} ({text[:40]!r})")


def _stray_entries(
    rows: Sequence[Row], header: Header, prefix: str, fault: str, reading: Reading
) -> Iterator[Entry]:
    """Rows under no header are titles or comments, unless they look like trades."""
    for row in rows:
        is_comment, place = is_marked(row.cells), f"{prefix}row {row.number}"
        is_aligned = names_contract(header.cell(row.cells, TYPE))
        if is_like_trade(row.cells) and (
            is_aligned or not (is_comment or is_dated_title(row.cells))
        ):
            label = str(header.cell(row.cells, ID)).removesuffix(".0") if is_aligned else ""
            yield Entry(place, label or place, {}, {}, fault)
        else:
            reading.passed_over["comment" if is_comment else "title"] += 1


def _unread_entries(sheet: Sheet, header: Header, prefix: str, reading: Reading) -> Iterator[Entry]:
    """A sheet that is no book may still continue one, whose `header` its rows then fit."""
    width = len(header.position)
    rows = [row for row in sheet.rows if 2 * len(row.cells) > width]
    rows = [row for row in rows if names_contract(header.cell(row.cells, TYPE))]
    if len(rows) < len(sheet.rows):
        reading.notes.append(f"sheet {sheet.name!r} is not read: no `type` column names a contract")
    fault = "the sheet has no header with a `type` column; add one"
    return _stray_entries(rows, header, prefix, fault, reading)


def _layout(sheets: Sequence[Sheet]) -> str:
    if sheets[0].delimiter:
        return f"a table, delimited by {_DELIMITERS.get(sheets[0].delimiter, 'a mark')}"
    names = ", ".join(repr(sheet.name) for sheet in sheets)
    return f"a workbook, sheet{'s' if sheets[1:] else ''} {names}"


def sheet_entries(sheets: Sequence[Sheet], reading: Reading) -> Iterator[Entry] | None:
    """The trades of every sheet, or None if no row names a `type` column."""
    headers = [first_header(sheet.rows) for sheet in sheets]
    headed = {at: found for at, found in enumerate(headers) if found}
    if not headed:
        return None
    books = [at for at in headed if names_contracts(sheets[at].rows[headed[at][0] :])]
    books = books or [min(headed)]
    check_count(sum(len(sheets[at].rows) - headed[at][0] - 1 for at in books))
    reading.layout = _layout([sheets[at] for at in books])
    if books[1:]:
        reading.notes.append(f"more than one sheet has trades, and all are read: {reading.layout}")
    parts = []
    for at, sheet in enumerate(sheets):
        prefix = "" if at == books[0] else f"sheet {sheet.name!r}, "
        start, header = headed[at if at in books else books[0]]
        if at in books:
            fault = "the trade is above the header; move it below"
            parts.append(_stray_entries(sheet.rows[:start], header, prefix, fault, reading))
            body = sheet.rows[start + 1 :]
            parts.append(_body_entries(body, header, prefix, sheet.delimiter, reading))
        else:
            parts.append(_unread_entries(sheet, header, prefix, reading))
    return itertools.chain.from_iterable(parts)


def _frame_cell(cell: Any, is_missing: bool) -> Any:
    return "" if is_missing else cell.strip() if isinstance(cell, str) else cell


def frame_entries(frame: "pd.DataFrame", reading: Reading) -> Iterator[Entry]:
    check_count(len(frame))
    names = [".".join(filter(None, map(str, c))) if isinstance(c, tuple) else c for c in frame]
    taken = {path_of(name) or name for name in names}
    levels = [n for n in frame.index.names if n is not None and (path_of(n) or n) not in taken]
    frame = frame.reset_index(levels) if levels else frame
    header = read_header([*levels, *names])
    pairs = zip(frame.itertuples(index=False, name=None), frame.isna().to_numpy(), strict=False)
    rows = [Row(n, list(map(_frame_cell, *pair))) for n, pair in enumerate(pairs, 1)]
    for row in rows:
        while row.cells and is_blank(row.cells[-1]):
            row.cells.pop()
    reading.layout = "a data frame"
    reading.expected += ("market.dividend_yield",)  # pandas reads #N/A as a missing value
    return _body_entries([row for row in rows if row.cells], header, "", None, reading)
