"""What each row of a table is an option on, and when: side, strike, expiry, valuation time."""

import datetime
import re
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from opjax.dates.clock import close_unless_timed, years_between
from opjax.errors import OpjaxError
from opjax.io._dates import YEARS_IN, as_moment, is_date, is_tenor, tenor_years
from opjax.io._listed import Symbol, last_trading_moment
from opjax.io._numbers import decimal_mark, is_number, parse_number
from opjax.io._sheets import Cell
from opjax.io._table import Table

Column = Float[np.ndarray, " rows"]
Symbols = list[Symbol | None]

MAX_YEARS = 100

_SIDES = {"": np.nan} | dict.fromkeys(["call", "calls", "c", "ce"], 1.0)
_SIDES |= dict.fromkeys(["put", "puts", "p", "pe"], -1.0)


def _labelled(table: Table, labels: str) -> Iterator[list[Cell]]:
    """What follows a label in the title rows, as in `Last: 4500`, nearest the header first."""
    for row in reversed(table.titles):
        for position, cell in enumerate(row.cells):
            if found := re.fullmatch(rf"(?:{labels})\s*(?:[:=]\s*(.*))?", str(cell), re.I):
                yield [c for c in (found[1], *row.cells[position + 1 :]) if c]


def title_spot(table: Table) -> float | None:
    candidates = [cells[0] for cells in _labelled(table, "last|spot|spot price") if cells]
    for row in table.titles:
        # Older CBOE files open with the name in brackets, the last price and the change.
        if "symbol" in table and len(row.cells) == 3 and str(row.cells[0]).endswith(")"):
            candidates.append(row.cells[1])
    for cell in filter(is_number, candidates):
        mark = decimal_mark([cell]) or table.decimal or decimal_mark(table.columns.get("bid", ()))
        return parse_number(cell, mark or ".")
    return None


def _title_stamp(table: Table) -> datetime.datetime | None:
    candidates = [str(row.cells[0]) for row in table.titles if " @ " in str(row.cells[0])]
    for cells in _labelled(table, "date|as of|valuation date|quote date"):
        # An unquoted stamp is split at its commas.
        candidates += [" ".join(map(str, cells[:count])) for count in (3, 2, 1)]
    stamp = next(filter(is_date, candidates), None)
    return as_moment(stamp, "the date in the title", table.day_first) if stamp else None


def valuation_moment(table: Table, has_us_symbols: bool = False) -> datetime.datetime | None:
    """From a column, else the title, else the latest trade."""
    calendar = "NYSE" if has_us_symbols else "weekends"  # nothing else tells the exchange
    if "date" in table:
        moments = {close_unless_timed(moment) for moment in table.moments("date") if moment}
        return max(moments)
    if stamp := _title_stamp(table):
        is_download = "symbol" in table
        return last_trading_moment(stamp, calendar) if is_download else close_unless_timed(stamp)
    if "last_trade" in table:
        trades = {moment for moment in table.moments("last_trade") if moment}
        return last_trading_moment(max(map(close_unless_timed, trades)), calendar)
    return None


def _years_to(moments: list[datetime.datetime | None], now: datetime.datetime | None) -> Column:
    if now is None:
        raise OpjaxError("expiries are dates, but the day of the quotes is not stated; give `date`")
    years = {m: years_between(now, close_unless_timed(m), "ACT/365F") for m in set(moments) if m}
    return np.array([years[moment] if moment else np.nan for moment in moments])


def days_since_trade(table: Table, now: datetime.datetime) -> Column:
    return -365 * _years_to(table.moments("last_trade"), now)


def _tenor_years(table: Table, role: str, cell: Cell) -> float:
    years = tenor_years(cell)
    if years is None:
        raise table.refuse(role, cell, "is not a tenor, as the other rows are; write it like 3M")
    return years


def _unit_in(header: str) -> str | None:
    found = re.search(
        r"(year|month|week|day)|[(\[] *(y|m|w|d)(?:rs?|os?|ths?|ks?)? *[)\]]", header.lower()
    )
    return found and next(unit for unit in YEARS_IN if unit.startswith(found[1] or found[2]))


def _column_years(
    table: Table, now: datetime.datetime | None, unit: str | None
) -> tuple[Column, bool]:
    role = next((role for role in ("years", "expiry", "days") if role in table), None)
    if role is None:
        raise OpjaxError("no row states an expiry; fill in that column, or set `columns`")
    if role == "expiry" and now is None and "days" in table:
        role = "days"
    cells = [cell for cell in dict.fromkeys(table.columns[role]) if cell != ""]
    if is_tenor(cells[0]):
        tenors = {cell: _tenor_years(table, role, cell) for cell in cells}
        return np.array([tenors.get(cell, np.nan) for cell in table.columns[role]]), False
    if is_date(cells[0]) or not is_number(cells[0]):
        return _years_to(table.moments(role), now), True
    numbers = table.numbers(role)
    longest = np.nanmax(numbers)
    all_whole = not np.nansum(numbers % 1)
    unit = unit or ("days" if role == "days" else _unit_in(table.headers[role]))
    if unit is None and longest > (10 if all_whole else 50):
        raise OpjaxError(
            f"expiries run to {longest:g}, which could be days, weeks, months or years; set "
            "`expiry_unit` to one of those"
        )
    return numbers * YEARS_IN[unit or "years"], False


def expiries(
    table: Table, symbols: Symbols, now: datetime.datetime | None, unit: str | None
) -> tuple[Column, bool]:
    """Years to expiry, and whether they were counted from `now` to dates.

    A symbol comes first, since only it tells the hour of settlement.
    """
    has_column = any(role in table for role in ("years", "expiry", "days"))
    years = np.full(len(symbols), np.nan)
    if any(symbols) and (now is not None or not has_column):
        years = _years_to([symbol and symbol.settlement for symbol in symbols], now)
    is_dated = not np.isnan(years).all()
    if not is_dated or (has_column and np.isnan(years).any()):
        stated, has_dates = _column_years(table, now, unit)
        years, is_dated = np.where(np.isnan(years), stated, years), is_dated or has_dates
    if (years > MAX_YEARS).any():
        row = table.row_numbers[int(np.nanargmax(years))]
        raise OpjaxError(
            f"row {row} expires in over {MAX_YEARS} years; correct it, or set `expiry_unit`"
        )
    return years, is_dated


def _word(cell: Cell) -> str:
    return str(cell).lower().removesuffix(".")


def sides(table: Table, symbols: Symbols) -> Column | None:
    """1 for a call and -1 for a put, or None if the table does not say."""
    from_symbols = np.array([symbol.side if symbol else np.nan for symbol in symbols])
    if "kind" not in table:
        return from_symbols if any(symbols) else None
    for cell in dict.fromkeys(table.columns["kind"]):
        if _word(cell) not in _SIDES:
            raise table.refuse("kind", cell, "is not call or put; correct it, or set `columns`")
    stated = np.array([_SIDES[_word(cell)] for cell in table.columns["kind"]])
    if (clash := stated * from_symbols < 0).any():
        cell = table.columns["symbol"][int(np.argmax(clash))]
        raise table.refuse("symbol", cell, "contradicts the row's kind; correct one of them")
    return np.where(np.isnan(stated), from_symbols, stated)
