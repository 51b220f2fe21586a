"""Delimited text, workbooks and data frames, all as rows of cells."""

import csv
import datetime
import io
import itertools
import math
import numbers
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable
from typing import Any, NamedTuple

from opjax._files import MAX_FILE_BYTES, decode, read_bytes
from opjax.errors import LimitError, OpjaxError

MAX_ROWS = 1_000_000
MAX_CELLS = 20_000_000

Cell = str | float | datetime.datetime
"""A blank cell is the empty string."""

_BLANKS = frozenset(
    ["-", "--", "\u2013", "\u2014", "na", "n/a", "#n/a", "n.a.", "nan", "nat", "null", "none"]
) | frozenset(["#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"])


class Row(NamedTuple):
    number: int
    cells: list[Cell]


class Sheet(NamedTuple):
    """The rows that are not blank, without their trailing blank cells."""

    name: str
    rows: list[Row]
    delimiter: str = ""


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


def _rows(lines: Iterable[Iterable[Any]], first: int = 1) -> list[Row]:
    rows: list[Row] = []
    size = 0
    for number, line in enumerate(lines, first):
        cells = [as_cell(value) for value in line]
        size += len(cells)
        if len(rows) >= MAX_ROWS or size > MAX_CELLS or number > 2 * MAX_ROWS:
            raise LimitError(
                f"the table is over the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells; keep "
                "one day's quotes on one underlying"
            )
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            rows.append(Row(number, cells))
    return rows


def _from_text(text: str) -> Sheet:
    if text.lstrip().startswith(("<", "{", "[")):
        raise OpjaxError("this is markup or JSON, not a table; save the quotes as CSV or xlsx")
    sample = [line for line in text[:20_000].split("\n")[:200] if line.strip()]
    sample = [re.sub(r'"[^"]*"', "", line) for line in sample]
    # A comma is the last resort because it also appears within numbers.
    for delimiter in "\t;|, ":
        if 2 * sum(delimiter in line for line in sample) >= len(sample):
            break
    else:
        delimiter = ","
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        rows = _rows(reader)
    except csv.Error as error:
        raise OpjaxError(f"row {reader.line_num}: {error}; look for an unclosed quote") from None
    for row in rows if '"' in text else ():
        if any(str(cell).count("\n") > 1 and delimiter in str(cell) for cell in row.cells):
            raise OpjaxError(f"row {row.number} opens a quotation mark and never closes it")
    return Sheet("", rows, delimiter)


def _from_workbook(data: bytes) -> list[Sheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
                raise LimitError(
                    f"the workbook unpacks to over the limit of {MAX_FILE_BYTES // 2**20} MiB; "
                    "save the sheet of quotes alone"
                )
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = []
            for page in book.worksheets:
                page.reset_dimensions()  # Some writers state a wrong extent, which would cut rows.
                sheets.append(Sheet(page.title, _rows(page.iter_rows(values_only=True))))
            return sheets
    except OpjaxError:
        raise
    except Exception as error:  # A damaged workbook fails with almost any type of error.
        raise OpjaxError(f"not a readable xlsx workbook ({error}); save it again") from None


def _from_frame(frame: Any) -> Sheet:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif not any(isinstance(label, str) and label[:1].isalpha() for label in frame.columns):
        frame = frame.reset_index(names="")  # A grid, whose index is one of its axes.
    header = [" ".join(map(str, c)) if isinstance(c, tuple) else c for c in frame.columns]
    return Sheet("", _rows(itertools.chain([header], frame.itertuples(index=False, name=None)), 0))


def read_sheets(source: Any) -> list[Sheet]:
    """The sheets of a path or data frame. The format is told by content, not by the name."""
    if hasattr(source, "itertuples"):
        return [_from_frame(source)]
    data = read_bytes(source)
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise OpjaxError("this is an old or encrypted Excel file; save it as xlsx or CSV")
    return [_from_text(decode(data, "the file"))]
