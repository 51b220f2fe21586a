"""Delimited text, workbooks and data frames, all as rows of cells."""

import csv
import datetime
import functools
import io
import itertools
import math
import numbers
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from opjax._files import MAX_FILE_BYTES, decode, read_bytes
from opjax.errors import LimitError, OpjaxError

MAX_ROWS = 1_000_000
MAX_CELLS = 20_000_000

Cell = str | float | datetime.datetime
"""A blank cell is the empty string."""
Reader = Callable[[Any], Cell]

_MOST_REMEMBERED = 2**14  # cells, most of which repeat

_BLANKS = frozenset(
    ["-", "--", "\u2013", "\u2014", "na", "n/a", "n.a.", "nan", "nat", "null", "none", "<empty>"]
)
# Excel's in any language, Bloomberg's "#N/A Requesting Data", LibreOffice's, and a narrow column's.
_ERROR_VALUE = re.compile(
    r"#(?:n/?[.]?[abdv]\b.*|div/0!?|[^\W\d][\w/. ]*[!?]|[\xa1\xbf].+[!?]|getting_data|error|#+)"
    r"|err:\d{3}",
    re.I,
)
# A formula without its result. One whose result is empty text has the type "str".
_BARE_FORMULA = re.compile(
    rb'<c(?![^>]*t="str")[^>]*+>\s*+<f[^>]*+>(?:[^<]*+</f>)?\s*+(?:<v ?/>|<v></v>)?\s*+</c>'
)
_UNCALCULATED = "#FORMULA NOT CALCULATED!"
_DELIMITERS = "\t;|,"  # the comma comes last because it also appears within numbers


class Row(NamedTuple):
    number: int
    cells: list[Cell]


class Sheet(NamedTuple):
    """The rows that are not blank, without their trailing blank cells."""

    name: str
    rows: list[Row]
    delimiter: str = ""


def is_error_value(cell: Any) -> bool:
    """Whether a spreadsheet wrote this where its formula failed, as `#N/A` or `#REF!`."""
    return isinstance(cell, str) and _ERROR_VALUE.fullmatch(cell.strip()) is not None


def _text(value: str) -> str:
    value = unicodedata.normalize("NFKC", value).strip().strip("\u200b")
    if value.startswith('="') and value.endswith('"'):
        value = value[2:-1]
    return "" if value.lower() in _BLANKS else value.removeprefix("'")


def as_cell(value: Any) -> Cell:
    if isinstance(value, str):
        return _text(value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        if isinstance(value, int) and value.bit_length() > 1000:
            return math.inf
        return "" if math.isnan(value) else float(value)
    if value is None or str(value) in ("NaT", "<NA>"):
        return ""
    return value if isinstance(value, datetime.datetime) else _text(str(value))


def _as_written(value: Any) -> Cell:
    return value.strip() if isinstance(value, str) else as_cell(value)


def _check_size(rows: int, cells: int) -> None:
    if rows > MAX_ROWS or cells > MAX_CELLS:
        raise LimitError(
            f"the table is over the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells; split it"
        )


def _rows(lines: Iterable[Iterable[Any]], read: Reader, first: int = 1) -> list[Row]:
    rows: list[Row] = []
    size = 0
    for number, line in enumerate(lines, first):
        cells = [read(value) for value in line]
        size += len(cells)
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            rows.append(Row(number, cells))
        _check_size(max(len(rows), number // 2), size)
    return rows


def _is_within_cells(mark: str, lines: list[str]) -> bool:
    """Whether the lines with `mark` are the rows of a header that has another delimiter."""
    first = next(at for at, line in enumerate(lines) if mark in line)
    marked = [line for line in lines if mark in line]
    for other in _DELIMITERS.replace(mark, "") if first else "":
        count = lines[first - 1].count(other)
        alike = sum(line.count(other) == count for line in marked)
        if count > 1 and marked[0].count(other) == count and 2 * alike > len(marked):
            return True
    return False


def _delimiter(text: str) -> str:
    """The first that half of the lines have; or, where titles are many, half of the text."""
    if stated := re.match(r'"?sep=([\t;|,])"?\n', text):
        return stated[1]
    lines = [re.sub(r'"[^"]*"', "", line) for line in text[:20_000].split("\n")[:200]]
    lines = [line for line in lines if re.search(r"\w", line)]
    for weight, marks in ((bool, _DELIMITERS), (len, _DELIMITERS), (bool, " ")):
        for mark in marks:
            share = sum(weight(line) for line in lines if mark in line)
            if share and 2 * share >= sum(map(weight, lines)) and not _is_within_cells(mark, lines):
                return mark
    return ","


def is_markup(text: str) -> bool:
    """Whether `text` is HTML, XML or JSON. A table's headers may be in brackets too."""
    return bool(re.match(r'\s*+(?:[<{]|\[\s*+[\[\]{"\d-])', text))


def _swallows_rows(cell: Cell, delimiter: str, width: int) -> bool:
    """Whether a quoted cell of several lines holds rows of the table, and not a note."""
    lines = str(cell).split("\n")[1:]
    return len(lines) > 1 and any(line.count(delimiter) >= max(width // 2, 1) for line in lines)


def text_sheet(text: str, *, verbatim: bool = False, delimiter: str | None = None) -> Sheet:
    if is_markup(text):
        raise OpjaxError("this is markup or JSON, not a table; save it as CSV or xlsx")
    read, delimiter = _as_written if verbatim else as_cell, delimiter or _delimiter(text)
    # Counted first, since cells take many times the memory of their text.
    lines = text.count("\n")
    filled = lines // 2 if lines <= MAX_ROWS else sum(1 for _ in re.finditer(r"\w[^\n]*", text))
    _check_size(filled, text.count(delimiter) if delimiter != " " else 0)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        rows = _rows(reader, functools.lru_cache(_MOST_REMEMBERED)(read))
    except csv.Error as error:
        raise OpjaxError(f"row {reader.line_num}: {error}; look for an unclosed quote") from None
    width = max((len(row.cells) for row in rows[:100]), default=0)
    for row in rows if reader.line_num > (rows[-1].number if rows else 0) else ():
        if any(_swallows_rows(cell, delimiter, width) for cell in row.cells):
            raise OpjaxError(f"row {row.number} opens a quotation mark and never closes it")
    return Sheet("", rows, delimiter)


def _with_formulas(sheets: list[Sheet], data: bytes, verbatim: bool) -> list[Sheet]:
    """A formula that was saved without its result is no blank, but its text or an error."""
    import openpyxl

    filled = []
    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
        for sheet in sheets:
            page, rows = book[sheet.name], dict(sheet.rows)
            page.reset_dimensions()
            formulas = (cell for line in page.iter_rows() for cell in line if cell.data_type == "f")
            for formula in formulas:
                cells, at = rows.setdefault(formula.row, []), formula.column - 1
                cells += [""] * (at + 1 - len(cells))
                if cells[at] == "":
                    text = getattr(formula.value, "text", str(formula.value))
                    cells[at] = text if verbatim else _UNCALCULATED
            filled.append(sheet._replace(rows=[Row(*pair) for pair in sorted(rows.items())]))
    return filled


def _from_workbook(data: bytes, read: Reader) -> list[Sheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
            if sum(member.file_size for member in members) > MAX_FILE_BYTES:
                raise LimitError(
                    f"the workbook unpacks to over the limit of {MAX_FILE_BYTES // 2**20} MiB; "
                    "save the one sheet alone"
                )
            pages = (own for own in members if own.filename.startswith("xl/worksheets/"))
            has_formulas = any(_BARE_FORMULA.search(archive.read(page)) for page in pages)
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = []
            for page in book.worksheets:
                page.reset_dimensions()  # Some writers state a wrong extent, which would cut rows.
                sheets.append(Sheet(page.title, _rows(page.iter_rows(values_only=True), read)))
        return _with_formulas(sheets, data, read is _as_written) if has_formulas else sheets
    except OpjaxError:
        raise
    except Exception as error:  # A damaged workbook fails with almost any type of error.
        raise OpjaxError(f"not a readable xlsx workbook ({error}); save it again") from None


def _from_frame(frame: Any, read: Reader) -> Sheet:
    _check_size(len(frame), frame.size)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif not any(isinstance(label, str) and label[:1].isalpha() for label in frame.columns):
        frame = frame.reset_index(names="")  # A grid, whose index is one of its axes.
    header = [" ".join(map(str, c)) if isinstance(c, tuple) else c for c in frame.columns]
    lines = itertools.chain([header], frame.itertuples(index=False, name=None))
    return Sheet("", _rows(lines, read, 0))


def read_sheets(source: Any, *, verbatim: bool = False) -> list[Sheet]:
    """The sheets of a path or data frame. The format is told by content, not by the name.

    Unless `verbatim`, text has been through `as_cell`, which makes a blank of "N/A" and the like.
    """
    read = _as_written if verbatim else as_cell
    if hasattr(source, "itertuples"):
        return [_from_frame(source, read)]
    data = read_bytes(source)
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(data, read)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise OpjaxError("this is an old or encrypted Excel file; save it as xlsx or CSV")
    return [text_sheet(decode(data, "the file"), verbatim=verbatim)]
