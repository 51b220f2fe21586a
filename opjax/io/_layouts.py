"""Finds the header of a sheet and reshapes any layout to one quote a row."""

import difflib
import re
from collections.abc import Mapping

from opjax.errors import OpjaxError
from opjax.io._dates import is_date, is_tenor
from opjax.io._listed import parse_symbol
from opjax.io._numbers import is_number, parse_number
from opjax.io._sheets import Cell, Row, Sheet, as_cell
from opjax.io._table import Table

MAX_TITLE_ROWS = 100

ROLES = {
    "expiry": "expiry expiration expirationdate expirydate expdate exdate exp maturity "
    "maturitydate expiredate tenor term months weeks expirymonths maturitymonths",
    "years": "years yearfrac yearfraction t ttm tte tau timetomaturity timetoexpiry "
    "timetoexpiration expiryyears maturityyears",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity expirydays maturitydays",
    "strike": "strike strikes strikeprice k exerciseprice moneyness strikepct strikepercent",
    "kind": "kind optiontype opttype callput putcall cp cpflag right type side",
    "symbol": "contractsymbol optionsymbol occsymbol symbol contractname contract option",
    "bid": "bid bidprice bestbid",
    "ask": "ask askprice bestask offer bestoffer",
    "price": "price mid midprice mark optionprice premium settle settlement",
    "vol": "impliedvol impliedvolatility iv implvol implvolatility impvol ivol midiv midvol "
    "marketvol volatility sigma vol volpct ivpct volpercent impliedvolpct",
    "last": "last lastprice lastsale close",
    "spot": "spot spotprice s0 s underlyingprice underlyinglast stockprice",
    "forward": "forward forwardprice fwd f",
    "rate": "rate riskfreerate interestrate zerorate r",
    "discount": "discount discountfactor discfactor df",
    "dividend_yield": "dividendyield divyield q yield",
    "date": "date valuationdate valdate quotedate asof asofdate tradedate datadate",
    "last_trade": "lasttradedate lasttradetime",
    "underlying": "underlying underlyingsymbol ticker",
}
"""The headers of each role, best first, as `_key` spells them."""

_RANKS = {
    name: (role, rank) for role, names in ROLES.items() for rank, name in enumerate(names.split())
}
_NOTE = re.compile(r"#|(grand |sub)?totals?\b", re.I)
_BLOCKS = ("call", "calls", "put", "puts")
_SIDED = ("symbol", "bid", "ask", "price", "vol", "last")
_LEVELS = {"bid", "price", "vol", "last"}
_TIMES = {"expiry", "years", "days"}


def _key(header: Cell) -> str:
    """Lower case, without spaces, punctuation or a unit in brackets."""
    text = str(header).lower()
    if found := re.search(r"[(\[] *(?:in )?(year|day)s? *[)\]]", text):
        return found[1] + "s"
    return re.sub(r"[(\[].*[)\]]|[\W_]", "", text)


def _sided(key: str) -> tuple[str, str]:
    """Splits a header such as `call_bid` into its side and the rest."""
    found = re.fullmatch(r"(call|put|c|p)s?(.+)", key) or re.fullmatch(r"(.+?)(call|put)s?", key)
    if found and key not in _RANKS:
        side, rest = found.groups() if found[2] not in ("call", "put") else found.groups()[::-1]
        if rest in _RANKS and _RANKS[rest][0] in _SIDED:
            return ("call" if side[0] == "c" else "put"), rest
    return "", key


def _positions(header: Row, sample: list[Row], names: dict[str, str]) -> dict[str, dict[str, int]]:
    """The column of each role: for calls, for puts, and ("") for both."""
    best: dict[tuple[str, str], tuple[int, int]] = {}
    block = ""
    order = list(enumerate(header.cells))
    marks = [key for key in map(_key, header.cells) if key in (*_BLOCKS, "bid")]
    if marks and marks[0] == "bid" and marks[-1] in _BLOCKS:
        order.reverse()  # Each side's name closes its block instead of opening it.
    for position, cell in order:
        side, key = _sided(_key(cell))
        role, rank = _RANKS.get(key, ("", 0))
        below = [row.cells[position] for row in sample if position < len(row.cells)]
        if key in _BLOCKS:
            side = key.removesuffix("s")
            # CBOE heads each side's block with a column of symbols; others put prices there.
            block, role = ("", "price") if any(map(is_number, below)) else (side, "symbol")
        elif role == "symbol" and not any(map(parse_symbol, below)):
            role = "underlying" if key == "symbol" else ""
        if (named := names.get(str(cell).lower())) is not None:
            side, _, role = named.partition("_") if named not in ROLES else ("", "", named)
            rank = -1
        side = side or (block if role in _SIDED else "")
        if role and best.get((side, role), (None,))[0] == rank and role in (*_LEVELS, "ask"):
            role, rank = "repeated", 0
        if role and (rank, position) < best.get((side, role), (99, 0)):
            best[side, role] = rank, position
    sides: dict[str, dict[str, int]] = {"": {}}
    for (side, role), (_, position) in best.items():
        sides.setdefault(side, {})[role] = position
    return sides


def _body(header: Row, rows: list[Row]) -> list[Row]:
    """The rows of data: not notes, totals or the header again."""
    width = len(header.cells)
    body = [
        row
        for row in rows
        if len(row.cells) > 1 and row.cells != header.cells and not _NOTE.match(str(row.cells[0]))
    ]
    for row in body:
        if len(row.cells) > width:
            raise OpjaxError(
                f"row {row.number} has {len(row.cells)} cells but the header has {width}; name "
                "every column, and put quotation marks around numbers that contain the delimiter"
            )
    if not body:
        raise OpjaxError(f"there are no quotes below the header in row {header.number}")
    return [Row(row.number, row.cells + [""] * (width - len(row.cells))) for row in body]


def _stack(sheet: Sheet, at: int, sides: dict[str, dict[str, int]]) -> Table:
    header = sheet.rows[at]
    unclear = [roles["repeated"] for roles in sides.values() if "repeated" in roles]
    if len(sides) > 1 and "bid" in sides[""]:
        unclear.append(sides[""]["bid"])
    if unclear:
        raise OpjaxError(
            f"row {header.number}: cannot tell whether column {header.cells[unclear[0]]!r} is of "
            "calls or puts; name such columns by side, as in call_bid and put_bid"
        )
    body = _body(header, sheet.rows[at + 1 :])
    blocks = {side: sides[""] | roles for side, roles in sides.items() if side} or sides
    headers = {
        role: str(header.cells[position])
        for roles in blocks.values()
        for role, position in roles.items()
    }
    columns: dict[str, list[Cell]] = {
        role: [
            row.cells[roles[role]] if role in roles else ""
            for roles in blocks.values()
            for row in body
        ]
        for role in headers
    }
    if "" not in blocks:
        columns["kind"], headers["kind"] = [side for side in blocks for _ in body], "kind"
    numbers = [row.number for row in body] * len(blocks)
    unread = [str(cell) for cell in header.cells if str(cell) not in headers.values()]
    return Table(columns, headers, numbers, sheet.rows[:at], sheet.delimiter, unread)


def _is_time_label(cell: Cell) -> bool:
    return is_tenor(cell) or (is_date(cell) and not is_number(cell))


def _expiries_run_down(corner: Cell, down: list[Cell], across: list[Cell]) -> bool:
    times_down, times_across = _is_time_label(down[0]), _is_time_label(across[0])
    if times_down and times_across:
        raise OpjaxError(
            "both axes of this grid are times, as in a swaption matrix; a vol surface needs "
            "strikes along one axis"
        )
    if times_down or times_across:
        return times_down
    role = _RANKS.get(_key(re.split(r"[\\/]", str(corner))[0]), ("",))[0]
    if role == "strike" or role in _TIMES:
        return role != "strike"
    rows, columns = ([parse_number(c, ".") or 0.0 for c in axis] for axis in (down, across))
    if max(rows) < min(30, *columns) or max(columns) < min(30, *rows):
        return max(rows) < min(columns)
    raise OpjaxError(
        "cannot tell which axis of the grid holds strikes; write 'strike' or 'expiry' in its top "
        "left cell, to name the first column"
    )


def _melt(sheet: Sheet, at: int) -> Table:
    header = sheet.rows[at]
    body = _body(header, sheet.rows[at + 1 :])
    start = min(next(i for i, cell in enumerate(row.cells) if cell != "") for row in body)
    corner, across = header.cells[start], header.cells[start + 1 :]
    if not across or _is_label(corner):  # a label in the corner heads a column of vols
        raise OpjaxError(
            f"the grid below row {header.number} has no labels in its first column; give each "
            "row its expiry or strike there"
        )
    if "delta" in str(corner).lower():
        raise OpjaxError(f"the grid in row {header.number} is by delta; give the vols by strike")
    down = _expiries_run_down(corner, [row.cells[start] for row in body], across)
    named = {_RANKS.get(_key(word), ("",))[0]: word for word in re.split(r"[\\/]", str(corner))}
    time = next((role for role in named if role in _TIMES), "expiry")
    row_role, column_role = (time, "strike") if down else ("strike", time)
    columns: dict[str, list[Cell]] = {row_role: [], column_role: [], "vol": []}
    numbers = []
    for row in body:
        for label, cell in zip(across, row.cells[start + 1 :], strict=True):
            if cell != "":
                columns[row_role].append(row.cells[start])
                columns[column_role].append(label)
                columns["vol"].append(cell)
                numbers.append(row.number)
    headers = {role: named.get(role, role) for role in columns}
    return Table(columns, headers, numbers, sheet.rows[:at], sheet.delimiter)


def _is_label(cell: Cell) -> bool:
    return is_number(cell) or _is_time_label(cell)


def _heads_grid(row: Row, sample: list[Row]) -> bool:
    """Whether `row` is a corner and then labels, above a row that starts with a label."""
    corner, *labels = row.cells
    labels = [cell for cell in labels if cell != ""]
    if not row.cells[0] and labels and not _is_label(labels[0]):
        corner, *labels = labels
    below = next(([c for c in r.cells if c != ""] for r in sample if len(r.cells) > 1), [])
    is_header = len(labels) > 1 and not _is_label(corner) and all(map(_is_label, labels))
    return is_header and bool(below) and _is_label(below[0])


def _header_names(mapping: Mapping[str, str] | None) -> dict[str, str]:
    known = [*ROLES, *(f"{side}_{role}" for side in ("call", "put") for role in _SIDED)]
    for role in mapping or {}:
        if role not in known:
            close = difflib.get_close_matches(str(role), known, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"the roles are {', '.join(ROLES)}"
            raise OpjaxError(f"`columns` maps a role to a header, and {role!r} is no role; {hint}")
    return {str(as_cell(header)).lower(): role for role, header in (mapping or {}).items()}


def find_table(sheet: Sheet, mapping: Mapping[str, str] | None) -> Table:
    """The quotes below the first row that reads as a header. `mapping` is from role to header."""
    names = _header_names(mapping)
    closest: tuple[set[str], Row] = (set(), sheet.rows[0] if sheet.rows else Row(1, []))
    for at, row in enumerate(sheet.rows[:MAX_TITLE_ROWS]):
        sample = sheet.rows[at + 1 : at + 21]
        sides = _positions(row, sample, names)
        roles = {role for found in sides.values() for role in found}
        if roles & _LEVELS and ("symbol" in roles or ("strike" in roles and roles & _TIMES)):
            if absent := set(names) - {str(cell).lower() for cell in row.cells}:
                raise OpjaxError(f"`columns` names {min(absent)!r}, which row {row.number} lacks")
            return _stack(sheet, at, sides)
        if len(roles) > len(closest[0]):
            closest = roles, row
    roles, row = closest
    for at, candidate in enumerate(sheet.rows[:MAX_TITLE_ROWS] if len(roles) < 2 else ()):
        if not names and _heads_grid(candidate, sheet.rows[at + 1 : at + 21]):
            return _melt(sheet, at)
    needs = {"an expiry": _TIMES, "a strike": {"strike"}, "bid and ask, a price or a vol": _LEVELS}
    lacking = " or for ".join(need for need, options in needs.items() if not roles & options)
    raise OpjaxError(
        f"found no column for {lacking} among {str(row.cells)[:200]} (row {row.number}); rename "
        "the headers, or set `columns`, as in {'strike': 'your header'}"
    )
