"""A table of quotes with one quote a row, whose cells are read column by column."""

import collections
import dataclasses
import datetime
import itertools
import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from opjax.errors import OpjaxError
from opjax.io._dates import day_comes_first, is_date, parse_moment
from opjax.io._numbers import decimal_mark, is_number, parse_number
from opjax.io._sheets import Cell, Row, is_error_value

ERROR_VALUE = "is a spreadsheet's error value; correct it"

_NOTE = re.compile(r"#|(grand |sub)?totals?\b", re.I)


def is_note(row: Row) -> bool:
    """Whether `row` is a comment or a total."""
    first = row.cells[0]
    return bool(_NOTE.match(str(first))) and not (is_error_value(first) and len(row.cells) > 1)


def padded(row: Row, header: Row) -> Row:
    if (missing := len(header.cells) - len(row.cells)) < 0:
        raise OpjaxError(
            f"row {row.number} has {len(row.cells)} cells but the header has {len(header.cells)}; "
            "name every column, and put quotation marks around numbers that contain the delimiter"
        )
    return Row(row.number, row.cells + [""] * missing) if missing else row


def body_of(header: Row, rows: list[Row]) -> list[Row]:
    """The rows of data, as wide as the header: not notes, totals or the header again."""
    body = [r for r in rows if len(r.cells) > 1 and r.cells != header.cells and not is_note(r)]
    if not body:
        raise OpjaxError(f"there are no quotes below the header in row {header.number}")
    return [padded(row, header) for row in body]


@dataclasses.dataclass
class Table:
    """Cells by role (see `_headers.ROLES`), with the header and row that each came from.

    Attributes:
        titles, notes, corner: The rows above the header and below the data, and a grid's corner.
        repeated: The headers of columns that have the role of an earlier one.
        ignored: The cells of each column that is not used, by header.
        labels, sources: All headers, and those of each role. With `layout` and `units`, they are
            for the account of what was read.
        named: The roles whose columns the user named.
        dropped: How many rows have been left out, for each reason.
        decimal_of: The decimal mark of columns that have been written anew.
    """

    columns: dict[str, list[Cell]]
    headers: dict[str, str]
    row_numbers: list[int]
    titles: list[Row]
    delimiter: str
    repeated: Sequence[str] = ()
    decimal: str | None = None
    day_first: bool | None = None
    notes: Sequence[Row] = ()
    corner: str = ""
    layout: str = ""
    ignored: dict[str, list[Cell]] = dataclasses.field(default_factory=dict)
    labels: Sequence[str] = ()
    sources: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    units: dict[str, str] = dataclasses.field(default_factory=dict)
    named: set[str] = dataclasses.field(default_factory=set)
    dropped: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    decimal_of: dict[str, str] = dataclasses.field(default_factory=dict)

    def keep(self, rows: Sequence[bool], reason: str | None = None) -> None:
        """Drop the other rows, and count them if there is a `reason`."""
        if reason and not all(rows):
            self.dropped[reason] += len(rows) - sum(rows)
        self.row_numbers = [*itertools.compress(self.row_numbers, rows)]
        for columns in (self.columns, self.ignored):
            columns |= {name: [*itertools.compress(cells, rows)] for name, cells in columns.items()}

    def ignore(self, *roles: str) -> None:
        for role in [role for role in self.columns if role in roles]:
            cells = self.columns.pop(role)
            self.ignored |= dict.fromkeys(self.sources.pop(role, ()), cells)

    def adopt(self, header: str, role: str) -> None:
        """Give an ignored column a role, in place of any that has it."""
        self.ignore(role)
        self.columns[role] = self.ignored.pop(header)
        self.headers[role], self.sources[role] = header, [header]

    def leave_out_errors(self, role: str) -> None:
        if errors := [cell for cell in self.columns[role] if is_error_value(cell)]:
            first = self.refuse(role, errors[0], ERROR_VALUE)
            warnings.warn(f"{first}. Such values left out: {len(errors):,}", stacklevel=4)
            self.columns[role] = ["" if is_error_value(c) else c for c in self.columns[role]]

    def __contains__(self, role: str) -> bool:
        return any(cell != "" for cell in self.columns.get(role, ()))

    def _cells(self) -> Iterator[Cell]:
        written = (cells for role, cells in self.columns.items() if role not in self.decimal_of)
        return itertools.chain.from_iterable(written)

    def refuse(self, role: str, cell: Cell, fault: str) -> OpjaxError:
        row = self.row_numbers[self.columns[role].index(cell)]
        fault = ERROR_VALUE if is_error_value(cell) else fault
        return OpjaxError(f"row {row}, column {self.headers[role]!r}: {str(cell)[:40]!r} {fault}")

    def marks_percent(self, role: str) -> bool:
        header = self.headers[role].lower()
        return "%" in header or "percent" in header or "pct" in header

    def marks_basis_points(self, role: str) -> bool:
        return bool(re.search(r"(?<![a-z])bps?(?![a-z])|basis.?point", self.headers[role].lower()))

    def has_percent_signs(self, role: str) -> bool:
        return any("%" in cell for cell in self.columns[role] if isinstance(cell, str))

    def numbers(self, role: str) -> Float[np.ndarray, " rows"]:
        """NaN for a blank; marked percentages and basis points as decimals."""
        cells = self.columns[role]
        mark = self.decimal_of.get(role) or self.decimal or decimal_mark(cells)
        mark = mark or decimal_mark(self._cells()) or ("." if self.delimiter == "," else None)
        mark = mark or decimal_mark(itertools.chain.from_iterable(self.ignored.values()))
        all_percent = self.marks_percent(role)
        values: dict[Cell, float] = {"": np.nan}
        for cell in dict.fromkeys(cells):
            if cell == "":
                continue
            value = parse_number(cell, mark or ".")
            if value is None and is_number(cell):
                fault = f"does not have {mark!r} as its decimal mark, as the other numbers do"
                raise self.refuse(role, cell, f"{fault}; correct it, or set `decimal`")
            if value is None or abs(value) > 1e15:
                raise self.refuse(
                    role, cell, "is not a usable number; correct it or leave it blank"
                )
            if mark is None and value != parse_number(cell, ","):
                fault = "could hold a decimal mark or a thousands separator"
                raise self.refuse(role, cell, f"{fault}; set `decimal` to '.' or ','")
            is_percent = all_percent or (isinstance(cell, str) and "%" in cell)
            values[cell] = value / 100 if is_percent else value
        return np.array([values[cell] for cell in cells]) / 1e4 ** self.marks_basis_points(role)

    def moments(self, role: str) -> list[datetime.datetime | None]:
        """None for a blank."""
        cells = dict.fromkeys(self.columns[role])
        day_first = self.day_first
        others = (self.columns.get(name, ()) for name in ("expiry", "date", "last_trade"))
        for evidence in (cells, *others):
            day_first = day_comes_first(evidence) if day_first is None else day_first
        moments: dict[Cell, datetime.datetime | None] = {"": None}
        for cell in cells:
            if cell == "":
                continue
            moments[cell] = parse_moment(cell, bool(day_first))
            if moments[cell] is None:
                fault = "is not a date"
                if is_date(cell):
                    fault = "has day and month in another order than expected (see `day_first`)"
                raise self.refuse(role, cell, f"{fault}; write it as YYYY-MM-DD")
            if day_first is None and moments[cell] != parse_moment(cell, True):
                fault = "could have the day or the month first; set `day_first` to True or False"
                raise self.refuse(role, cell, fault)
        return [moments[cell] for cell in self.columns[role]]
