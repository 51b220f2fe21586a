"""A table of quotes with one quote a row, whose cells are read column by column."""

import dataclasses
import datetime
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from opjax.errors import OpjaxError
from opjax.io._dates import day_comes_first, is_date, parse_moment
from opjax.io._numbers import decimal_mark, is_number, parse_number
from opjax.io._sheets import Cell, Row


@dataclasses.dataclass
class Table:
    """Cells by role (see `_layouts.ROLES`), with the header and row that each came from."""

    columns: dict[str, list[Cell]]
    headers: dict[str, str]
    row_numbers: list[int]
    titles: list[Row]
    delimiter: str
    unread: Sequence[str] = ()
    decimal: str | None = None
    day_first: bool | None = None

    def __contains__(self, role: str) -> bool:
        return any(cell != "" for cell in self.columns.get(role, ()))

    def _cells(self) -> Iterator[Cell]:
        return itertools.chain.from_iterable(self.columns.values())

    def refuse(self, role: str, cell: Cell, fault: str) -> OpjaxError:
        row = self.row_numbers[self.columns[role].index(cell)]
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
        mark = self.decimal or decimal_mark(cells) or decimal_mark(self._cells())
        mark = mark or ("." if self.delimiter == "," else None)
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
