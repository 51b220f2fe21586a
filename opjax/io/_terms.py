"""What each row of a table is an option on, and when: side, strike, expiry, valuation time."""

import collections
import datetime
import re

import numpy as np
from jaxtyping import Bool, Float

from opjax.dates.clock import close_unless_timed, is_bare, years_between
from opjax.errors import OpjaxError
from opjax.io._dates import YEARS_IN, is_date, is_tenor, tenor_years
from opjax.io._headers import TIMES, meaning
from opjax.io._listed import OPEN, Symbol, last_trading_moment, settles_in_morning
from opjax.io._numbers import is_number
from opjax.io._sheets import Cell
from opjax.io._table import Table
from opjax.io._titles import listed_root, title_stamp
from opjax.io._words import is_true, side_of

Column = Float[np.ndarray, " rows"]
Symbols = list[Symbol | None]

MAX_YEARS = 100

_SAME_EXPIRY = 0.6 / 365  # the hour of settlement moves an expiry by less


def valuation_moment(table: Table, has_us_symbols: bool = False) -> datetime.datetime | None:
    """From a column, else the title, else the latest trade."""
    calendar = "NYSE" if has_us_symbols else "weekends"  # nothing else tells the exchange
    if "date" in table:
        moments = {moment for moment in table.moments("date") if moment}
        hour = meaning(table.headers.get("bid", "")).snapshot  # as in `bid_1545`
        if hour.isdigit() and all(map(is_bare, moments)):
            moments = {day.replace(hour=int(hour[:2]), minute=int(hour[2:])) for day in moments}
        return max(map(close_unless_timed, moments))
    if stamp := title_stamp(table):
        is_download = "symbol" in table or listed_root(table)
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


def fill_expiry(table: Table, expiry: Cell | None) -> bool:
    """Give `expiry` to every row, unless the table has its own. Returns whether it has."""
    if any(role in table for role in (*TIMES, "tenor", "symbol")):
        return True
    if expiry is None:
        raise OpjaxError(
            "no column or title states an expiry; give `expiry`, or name its column in `columns`"
        )
    table.columns["expiry"], table.headers["expiry"] = [expiry] * len(table.row_numbers), "expiry"
    return False


def _with_hours(
    table: Table, days: list[datetime.datetime | None]
) -> list[datetime.datetime | None]:
    """Dates of expiry, at the open where a column or the root says that they settle then."""
    stated = table.columns.get("morning") or [""] * len(days)
    roots = table.columns.get("root") or [listed_root(table) or ""] * len(days)
    terms = [*zip(days, stated, roots, strict=True)]
    timed: dict[tuple, datetime.datetime] = {}
    for day, hour, root in set(terms):
        if day and is_bare(day):
            is_usual = hour == "" and settles_in_morning(str(root).upper(), day.date())
            if is_usual or is_true(hour) or str(hour).upper() == "AM":
                timed[day, hour, root] = datetime.datetime.combine(day.date(), OPEN)
    return [timed.get(own, own[0]) for own in terms]


def _column_years(
    table: Table, now: datetime.datetime | None, unit: str | None
) -> tuple[Column, bool]:
    roles = [role for role in (*TIMES, "tenor") if role in table]
    if not roles:
        raise OpjaxError("no row states an expiry; fill in that column, or set `columns`")
    role = roles[roles[0] == "expiry" and now is None and len(roles) > 1]
    table.ignore(*{*roles} - {role})
    cells = [cell for cell in dict.fromkeys(table.columns[role]) if cell != ""]
    if is_tenor(cells[0]):
        tenors = {cell: _tenor_years(table, role, cell) for cell in cells}
        table.units["expiry"] = "tenors"
        return np.array([tenors.get(cell, np.nan) for cell in table.columns[role]]), False
    if is_date(cells[0]) or not is_number(cells[0]):
        return _years_to(_with_hours(table, table.moments(role)), now), True
    numbers = table.numbers(role)
    longest = np.nanmax(numbers)
    all_whole = not np.nansum(numbers % 1)
    unit = unit or ("days" if role == "days" else _unit_in(table.headers[role]))
    if unit is None and longest > (10 if all_whole else 50):
        raise OpjaxError(
            f"expiries run to {longest:g}, which could be days, weeks, months or years; set "
            "`expiry_unit` to one of those"
        )
    table.units["expiry"] = unit or "years"
    return numbers * YEARS_IN[unit or "years"], False


def expiries(
    table: Table, symbols: Symbols, now: datetime.datetime | None, unit: str | None
) -> tuple[Column, bool]:
    """Years to expiry, and whether they were counted from `now` to dates.

    A symbol comes first, since only it tells the hour of settlement.
    """
    has_column = any(role in table for role in (*TIMES, "tenor"))
    table.units["expiry"] = "dates"
    years = np.full(len(symbols), np.nan)
    if any(symbols) and (now is not None or not has_column):
        years = _years_to([symbol and symbol.settlement(now) for symbol in symbols], now)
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


def are_other_than(
    wanted: Cell, years: Column, now: datetime.datetime | None, unit: str | None
) -> Bool[np.ndarray, " rows"]:
    """Which of the expiries in `years` are not the one that the user wants."""
    table = Table({"expiry": [wanted]}, {"expiry": "expiry"}, [0], [], ",")
    is_other = ~(np.abs(years - _column_years(table, now, unit)[0]) < _SAME_EXPIRY)
    if is_other.all():
        live = np.unique(years[years > 0])[:8].tolist()
        listed = (f"{(now + datetime.timedelta(365 * y)).date() if now else y}" for y in live)
        raise OpjaxError(
            f"no quote has that `expiry`; leave it out, or give one such as {', '.join(listed)}"
        )
    return is_other


def are_adjusted(table: Table, symbols: Symbols) -> Bool[np.ndarray, " rows"]:
    """Which options deliver something else than the others do."""
    adjusted = np.array([bool(symbol and symbol.is_adjusted) for symbol in symbols], bool)
    if "root" in table and not any(symbols):
        roots = [str(root) for root in table.columns["root"]]
        known = set(roots)
        adjusted |= [root[-1:].isdigit() and root[:-1] in known for root in roots]
    if "deliverable" in table:
        cells = table.columns["deliverable"]
        usual = "100" if "100" in cells else collections.Counter(cells).most_common(1)[0][0]
        adjusted |= [cell not in (usual, "") for cell in cells]
    return adjusted


def sides(table: Table, symbols: Symbols) -> Column | None:
    """1 for a call and -1 for a put, or None if the table does not say."""
    from_symbols = np.array([symbol.side if symbol else np.nan for symbol in symbols])
    if "kind" not in table:
        return from_symbols if any(symbols) else None
    for cell in dict.fromkeys(table.columns["kind"]):
        if cell != "" and not side_of(cell):
            raise table.refuse("kind", cell, "is not call or put; correct it, or set `columns`")
    stated = np.array([side_of(cell) or np.nan for cell in table.columns["kind"]])
    if (clash := stated * from_symbols < 0).any():
        cell = table.columns["symbol"][int(np.argmax(clash))]
        raise table.refuse("symbol", cell, "contradicts the row's kind; correct one of them")
    return np.where(np.isnan(stated), from_symbols, stated)
