"""Reads option chains and vol surfaces."""

import datetime
import numbers
import os
import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from opjax._files import PathLike
from opjax.calibration._chain import Chain
from opjax.calibration._cleaning import clean
from opjax.calibration.quotes import Quotes
from opjax.dates.clock import close_unless_timed
from opjax.errors import OpjaxError
from opjax.io import _terms, _units
from opjax.io._dates import YEARS_IN, as_moment
from opjax.io._dividends import Dividends, read_dividends
from opjax.io._layouts import find_table
from opjax.io._listed import parse_symbol
from opjax.io._sheets import Sheet, read_sheets
from opjax.io._table import Table
from opjax.io._terms import Column, Symbols
from opjax.market import Curve

if TYPE_CHECKING:
    import pandas as pd


def read_quotes(
    source: "PathLike | pd.DataFrame",
    *,
    spot: float | None = None,
    date: str | datetime.date | None = None,
    rate: float | Curve | None = None,
    dividend_yield: float | Curve | None = None,
    dividends: Dividends | None = None,
    exercise: str | None = None,
    kind: str | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    strike_unit: str | None = None,
    vol_unit: str | None = None,
    expiry_unit: str | None = None,
) -> Quotes:
    """Read and clean one day's option chain or vol surface, from CSV, xlsx or a data frame.

    Each option overrides the source. Where the source can be read in two ways, the error names
    the option that settles it. `docs/files.md` lists the layouts, and why quotes are dropped.

    Args:
        source: A path or a pandas frame.
        spot: Price of the underlying. Without one it is the source's, unless that is missing or
            out of step with the front forwards, which then imply it.
        date: The day of the quotes, taken at the close unless it has a time.
        rate: Continuously compounded decimal, or a `Curve`. Without one, parity implies it.
        dividend_yield: Likewise. Without one, parity implies the forwards, or else it is 0.
        dividends: Known cash dividends, as pairs or a mapping of ex-date (a date, or years) to
            cash. Past ones are left out. The yield is then what the forwards imply beyond them.
        exercise: "european" or "american". By default American if the rows carry US option
            symbols that are not those of an index.
        kind: "call" or "put", for a table of prices that does not say.
        columns: The header of each role that is not recognized, as in `{"strike": "Basis"}`.
        sheet: The name of a workbook's sheet.
        decimal: The decimal mark, "." or ",".
        day_first: Whether 01/02/2024 is the first of February.
        strike_unit: "price", "percent" or "ratio" (of spot), or "thousandths".
        vol_unit: "decimal" or "percent".
        expiry_unit: "years", "months", "weeks" or "days", for expiries given as numbers.

    >>> import pandas as pd
    >>> frame = pd.DataFrame({"expiry": "6M", "strike": [90, 110], "vol": ["22%", "19%"]})
    >>> read_quotes(frame, spot=100.0, rate=0.03).to_frame()["kind"].tolist()
    ['put', 'call']
    """
    _check_choice("exercise", exercise, ("european", "american"))
    _check_choice("kind", kind, ("call", "put"))
    _check_choice("decimal", decimal, (".", ","))
    _check_choice("day_first", day_first, (True, False))
    _check_choice("strike_unit", strike_unit, _units.STRIKE_UNITS)
    _check_choice("vol_unit", vol_unit, _units.VOL_UNITS)
    _check_choice("expiry_unit", expiry_unit, tuple(YEARS_IN))
    now = None if date is None else close_unless_timed(as_moment(date, "`date`", day_first))
    try:
        table = _choose_table(read_sheets(source), sheet, columns)
        table.decimal, table.day_first = decimal, day_first
        _keep_one_day(table, now)
        symbols = _symbols(table)
        now = now or _terms.valuation_moment(table, any(symbols))
        is_users_spot, spot = spot is not None, _spot(table, spot)
        found = _levels(table, symbols, kind, vol_unit)
        found["expiry"], is_dated = _terms.expiries(table, symbols, now, expiry_unit)
        found["strike"] = _units.strikes(table, symbols, spot, strike_unit, "vol" in found)
        found |= _carry_columns(table, found["expiry"], rate, dividend_yield)
        cash = read_dividends(dividends, now, day_first, found["expiry"])
        if cash is None:
            _warn_of_unread_dividends(table, found)
        if now and "last_trade" in table:
            found["age"] = _terms.days_since_trade(table, now)
        on_stock = any(symbol and not symbol.is_european for symbol in symbols)
        exercise = exercise or ("american" if on_stock else "european")
        chain = Chain(found, spot, now.date() if now else None, exercise, is_users_spot, cash)
        chain.time = now.time() if now and is_dated else None
        chain.drop("adjusted", np.array([bool(s and s.is_adjusted) for s in symbols], bool))
        return clean(chain)
    except OpjaxError as error:
        if isinstance(source, str | os.PathLike) and str(source) not in str(error):
            raise type(error)(f"{source}: {error}") from None
        raise


def _check_choice(name: str, value: Any, options: tuple[Any, ...]) -> None:
    if value is not None and value not in options:
        raise OpjaxError(f"`{name}` must be one of {options}, but is {value!r}")


def _choose_table(
    sheets: list[Sheet], wanted: str | None, columns: Mapping[str, str] | None
) -> Table:
    """Of several sheets with quotes, the first that has the most kinds of column."""
    names = [sheet.name for sheet in sheets]
    if not sheets or (wanted is not None and wanted not in names):
        raise OpjaxError(f"there is no sheet {wanted!r}; set `sheet` to one of {names}")
    tables, errors = {}, []
    for sheet in sorted(sheets, key=lambda sheet: not sheet.rows):
        if wanted in (None, sheet.name):
            try:
                tables[sheet.name] = find_table(sheet, columns)
            except OpjaxError as error:
                errors.append(error)
    if not tables:
        raise errors[0]
    best = max(tables, key=lambda name: len(tables[name].columns))
    if len(tables) > 1:
        message = f"sheets {list(tables)} all hold quotes; reading {best!r}. Set `sheet` to choose"
        warnings.warn(message, stacklevel=3)
    return tables[best]


def _keep_one_day(table: Table, now: datetime.datetime | None) -> None:
    days = [moment and moment.date() for moment in table.moments("date")] if "date" in table else []
    distinct = sorted({day for day in days if day})
    if len(distinct) < 2:
        return
    if now is None or now.date() not in distinct:
        raise OpjaxError(
            f"the quotes are of {len(distinct)} days, from {distinct[0]} to {distinct[-1]}; set "
            "`date` to one of them"
        )
    rows = [row for row, day in enumerate(days) if day == now.date()]
    table.columns = {role: [cells[row] for row in rows] for role, cells in table.columns.items()}
    table.row_numbers = [table.row_numbers[row] for row in rows]


def _symbols(table: Table) -> Symbols:
    symbols = [parse_symbol(c) for c in table.columns.get("symbol", [""] * len(table.row_numbers))]
    tickers: Iterable[Any] = table.columns.get("underlying", ())
    names = {symbol.underlying for symbol in symbols if symbol} or {
        ticker.upper() for ticker in set(tickers) if isinstance(ticker, str) and ticker.isalpha()
    }
    if len(names) > 1:
        listed = ", ".join(sorted(names)[:5])
        raise OpjaxError(f"the quotes are on several underlyings ({listed}); keep the rows of one")
    return symbols


def _number_option(name: str, value: Any, low: float, high: float, wanted: str) -> float:
    number = value.item() if getattr(value, "shape", None) == () else value
    if not isinstance(number, numbers.Real) or not low < float(number) < high:
        raise OpjaxError(f"`{name}` must be {wanted}, but is {value!r}")
    return float(number)


def _spot(table: Table, spot: float | None) -> float | None:
    if spot is None and "spot" in table:
        low, spot, high = np.nanquantile(table.numbers("spot"), [0.0, 0.5, 1.0]).tolist()
        if high > 1.05 * low:
            raise OpjaxError(
                f"column {table.headers['spot']!r} runs from {low:g} to {high:g}; keep one day's "
                "quotes on one underlying, or give `spot`"
            )
    spot = _terms.title_spot(table) if spot is None else spot
    return None if spot is None else _number_option("spot", spot, 0, 1e15, "a price above 0")


def _levels(
    table: Table, symbols: Symbols, kind: str | None, vol_unit: str | None
) -> dict[str, Column]:
    """The best that the table has: bids and asks, else prices, else vols, else last trades."""
    side = _terms.sides(table, symbols)
    if side is None and kind is not None:
        side = np.full(len(symbols), 1.0 if kind == "call" else -1.0)
    if side is not None and "bid" in table and "ask" in table:
        return {"side": side, "bid": table.numbers("bid"), "ask": table.numbers("ask")}
    if side is not None and "price" in table:
        return {"side": side, "price": table.numbers("price")}
    if "vol" in table:
        side = np.zeros(len(symbols)) if side is None else np.nan_to_num(side)
        return {"side": side, "vol": _units.vols(table, vol_unit)}
    if side is not None and "last" in table:
        return {"side": side, "price": table.numbers("last")}
    if side is None and any(role in table for role in ("bid", "price", "last")):
        raise OpjaxError("nothing tells calls from puts; add a column `kind`, or give `kind`")
    raise OpjaxError(
        "no row has a bid and an ask, a price or a vol; fill them in, or set `columns`"
    )


def _warn_of_unread_dividends(table: Table, found: dict[str, Column]) -> None:
    has_parity = "vol" not in found and {-1.0, 1.0} <= set(found["side"])
    if has_parity or "dividend_yield" in found or "forward" in found:
        return
    for label in (*table.unread, *(str(cell) for row in table.titles for cell in row.cells)):
        if label.lower().startswith("div"):
            warnings.warn(
                f"{label[:40]!r} is not read, so the yield is 0; give `dividend_yield`, or name "
                "its column in `columns`",
                stacklevel=3,
            )
            return


def _carry_columns(
    table: Table, expiry: Column, rate: float | Curve | None, dividend_yield: float | Curve | None
) -> dict[str, Column]:
    options = {"rate": rate, "dividend_yield": dividend_yield}
    found = _units.rates(table, [name for name, value in options.items() if value is None])
    years = np.where(expiry > 0, expiry, np.nan)
    stated = {role: table.numbers(role) for role in ("forward", "discount") if role in table}
    for role, values in stated.items():
        if (bad := (values <= 0) | (values > (2 if role == "discount" else np.inf))).any():
            cell = table.columns[role][int(np.argmax(bad))]
            raise table.refuse(role, cell, f"is no possible {role}; correct it or leave it blank")
    if "discount" in stated:
        found["rate"] = -np.log(stated["discount"]) / years
    if "forward" in stated and dividend_yield is None:
        found["forward"] = stated["forward"]
    for name, value in options.items():
        if isinstance(value, Curve):
            found[name] = np.asarray(value.integral(years), dtype=float) / years
        elif value is not None:
            level = _number_option(name, value, -1, 1, "a decimal such as 0.03, or a Curve")
            found[name] = np.full(expiry.size, level)
    return found
