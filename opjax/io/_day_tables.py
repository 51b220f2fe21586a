"""What the readers of rates and credit share: one day's table of one kind, and its times."""

import contextlib
import dataclasses
import datetime
import os
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from opjax.dates.day_counts import year_fraction
from opjax.errors import OpjaxError
from opjax.io import _kinds
from opjax.io._dates import YEARS_IN, as_moment, is_date, tenor_years
from opjax.io._numbers import is_number
from opjax.io._quote_options import check_choice, rate_option
from opjax.io._sheets import as_cell, read_sheets
from opjax.io._snapshots import keep_one_day
from opjax.io._table import Table
from opjax.io._terms import MAX_YEARS, valuation_moment
from opjax.market import Curve, Market

Column = Float[np.ndarray, " rows"]

_LAYOUTS = {
    _kinds.CURVE: "a column 'tenor', and one of 'zero rate', 'discount factor' or 'OIS rate'",
    _kinds.SWAPTIONS: "a grid with expiries down and tenors such as 5Y across, or the columns "
    "'expiry', 'tenor' and 'vol'",
    _kinds.TRANCHES: "columns such as '3-7% spread', or the columns 'attachment', 'detachment' "
    "and 'spread' or 'upfront'",
    _kinds.SPREADS: "a column 'name', and one for each tenor, such as '5Y'",
}


class Spelling(NamedTuple):
    """The options of the same names in `read_quotes`."""

    date: str | datetime.date | None = None
    sheet: str | None = None
    decimal: str | None = None
    day_first: bool | None = None


@contextlib.contextmanager
def naming(source: Any) -> Iterator[None]:
    """Puts the file's name before any complaint."""
    try:
        yield
    except OpjaxError as error:
        if isinstance(source, str | os.PathLike) and str(source) not in str(error):
            raise type(error)(f"{source}: {error}") from None
        raise


def table_of(kind: str, source: Any, spelling: Spelling) -> Table:
    """The one table of `kind` in `source`, with all of its days."""
    check_choice("decimal", spelling.decimal, (".", ","))
    check_choice("day_first", spelling.day_first, (True, False))
    sheets = read_sheets(source)
    names = [sheet.name for sheet in sheets]
    if spelling.sheet not in (None, *names):
        raise OpjaxError(f"there is no sheet {spelling.sheet!r}; set `sheet` to one of {names}")
    chosen = [sheet for sheet in sheets if spelling.sheet in (None, sheet.name)]
    found = {sheet.name: held for sheet in chosen if (held := _kinds.recognized(sheet))}
    tables = {name: table for name, (its, table) in found.items() if its == kind and table}
    if len(tables) > 1:
        raise OpjaxError(f"sheets {list(tables)} all hold {kind}; set `sheet`, or keep one")
    if not tables:
        fault = f"holds {next(iter(found.values()))[0]}, not" if found else "was not recognized as"
        raise OpjaxError(f"the table {fault} {kind}; for that, give {_LAYOUTS[kind]}")
    (table,) = tables.values()
    if table.repeated:
        raise OpjaxError(f"column {table.repeated[0]!r} has the role of an earlier one; keep one")
    table.decimal, table.day_first = spelling.decimal, spelling.day_first
    for role in table.columns:
        if role.startswith(("vol", "spread", "upfront", "index")):  # each is a quote of its own
            table.leave_out_errors(role)
    return table


def keep_day(table: Table, spelling: Spelling, kind: str) -> datetime.date | None:
    """Drops the rows of other days, and returns the day if it is known."""
    asked = None if spelling.date is None else as_moment(spelling.date, "`date`", table.day_first)
    keep_one_day(table, asked)
    stated = valuation_moment(table)
    if asked and stated and asked.date() != stated.date():
        message = f"the table of {kind} is dated {stated.date()}, but is used for {asked.date()}"
        warnings.warn(message, stacklevel=4)
    moment = asked or stated
    return moment.date() if moment else None


def years_in(table: Table, role: str, today: datetime.date | None) -> Column:
    """Tenors, dates, or numbers in the unit of the header, which is years by default."""
    header = table.headers[role].lower()
    unit = next((years for name, years in YEARS_IN.items() if name[:-1] in header), 1.0)
    cells = table.columns[role]

    def only(is_kept: Callable[[Any], bool]) -> Table:
        kept = [c if is_kept(c) else "" for c in cells]
        return dataclasses.replace(table, columns=table.columns | {role: kept})

    def is_dated(cell: Any) -> bool:
        return is_date(cell) and not (unit < 1 and is_number(cell))

    numbers = only(lambda cell: is_number(cell) and not is_dated(cell)).numbers(role) * unit
    for row, moment in enumerate(only(is_dated).moments(role)):
        if moment and today is None:
            raise table.refuse(role, cells[row], "is a date, but today is not stated; give `date`")
        if moment and today:
            numbers[row] = year_fraction(today, moment.date(), "ACT/365F")
        elif np.isnan(numbers[row]):
            numbers[row] = tenor_years(cells[row]) or np.nan
        if not 0 <= numbers[row] <= MAX_YEARS:
            fault = f"is no time within {MAX_YEARS} years; write a tenor such as 6M or 10Y"
            raise table.refuse(role, cells[row], fault)
    return numbers


def years_option(name: str, value: Any) -> float:
    """A tenor such as "10Y", or a number of years."""
    cell = as_cell(value)
    years = cell if isinstance(cell, float) else tenor_years(cell) or np.nan
    if re.fullmatch(r"\d+\.?\d*", str(cell)):
        years = float(str(cell))
    if not 0 < years <= MAX_YEARS:
        raise OpjaxError(f"`{name}` must be a tenor such as 10Y, or years, but is {value!r:.40}")
    return years


def tenor_label(years: float) -> str:
    months = 12 * years
    if abs(months - round(months)) > 1e-4:
        return f"{years:.3g}Y" if years > 1 else f"{365 * years:.0f}D"
    return f"{round(months)}M" if round(months) % 12 else f"{round(months) // 12}Y"


def is_marked(table: Table, role: str) -> bool:
    """Whether the column states its unit, so that `Table.numbers` gives decimals."""
    marks = table.marks_percent, table.has_percent_signs, table.marks_basis_points
    return any(mark(role) for mark in marks)


def market_at(rate: float | Curve) -> Market:
    return Market(rate=rate_option("rate", rate))  # type: ignore[arg-type]
