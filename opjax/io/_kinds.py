"""Tells curves, swaption vols, tranche quotes and CDS spreads apart, and finds their columns."""

import re
from collections.abc import Callable, Iterator
from typing import Any

from opjax.errors import OpjaxError
from opjax.io._dates import tenor_years
from opjax.io._layouts import MAX_TITLE_ROWS, find_table
from opjax.io._numbers import is_number, parse_number
from opjax.io._sheets import Cell, Sheet, is_error_value, read_sheets
from opjax.io._table import Table, body_of

OPTIONS, SWAPTIONS, CURVE = "option quotes", "swaption vols", "a curve"
TRANCHES, SPREADS = "tranche quotes", "constituent spreads"

_DATE = "date|asof|asofdate|valuationdate|valdate|quotedate|tradedate|curvedate"
_TENOR = (
    "tenors?|terms?|maturity|maturities|maturitydate|enddate|pillar(date)?|t|times?|years?|"
    "yearfrac(tion)?|months|days|(tenor|term|maturity|time)(years|months|days)"
)
_UNIT = "(bps?|pct|percent)?"
# The headers of each role, in lower case and without punctuation or a unit in brackets.
_ROLES = {
    CURVE: {
        "date": _DATE,
        "tenor": f"{_TENOR}|expiry",
        "discount": "discount(factor)?s?|discfactor|dfs?",
        "zero": f"(ois)?(zero(coupon)?|zc|spot(?=rate))(rate|yield)?s?{_UNIT}",
        "par": f"(par|ois|swap|sofr|estr|eonia|sonia)+(rate|quote)?s?{_UNIT}",
        "rate": f"(rate|yield|r)s?{_UNIT}",
    },
    SWAPTIONS: {
        "date": _DATE,
        "expiry": "(option)?(expiry|expiration|exercise)(date|years|months)?|option(tenor|term)?",
        "tenor": "(swap|underlying)?(tenor|term|length|tail)(years|months)?|swap|swapmaturity",
        "vol": "(atm|implied|market|mid|normal|lognormal|black|bachelier|shifted|bp|n|ln)*"
        f"(vol|volatility|iv)s?{_UNIT}",
        "strike": f"(strike|moneyness|offset|strikeoffset|strikespread){_UNIT}",
        "shift": f"(shift|displacement){_UNIT}",
        "type": "(vol|volatility|quote)type",
    },
    TRANCHES: {
        "date": _DATE,
        "tenor": f"{_TENOR}|expiry",
        "attachment": f"(attach(ment)?(point)?|lower){_UNIT}",
        "detachment": f"(detach(ment)?(point)?|upper){_UNIT}",
        "tranche": "tranche",
        "spread": f"(par|mid)?spread{_UNIT}",
        "upfront": f"(upfront|uf){_UNIT}",
        "running": f"(running(spread|coupon)?|coupon){_UNIT}",
    },
    SPREADS: {
        "date": _DATE,
        "name": "name|ticker|company|entity|referenceentity|issuer|obligor|constituent",
        "tenor": _TENOR,
        "spread": f"(cds|par|mid)*spread{_UNIT}",
        "recovery": f"recovery(rate)?{_UNIT}",
    },
}
_NUMBER = r"(\d+(?:\.\d+)?)"
_LAYER = re.compile(rf"(?<![\d.]){_NUMBER}\s*%?\s*(?:[-_\u2013]|to)\s*{_NUMBER}\s*%?")
_LONGEST_SWAP = 60  # years; larger labels are strikes


def _key(header: Cell) -> str:
    return re.sub(r"[(\[].*[)\]]|[\W_]", "", str(header).lower())


def layer_in(text: Cell) -> tuple[float, float] | None:
    """The percentages in a tranche's name, such as `Mezz_3_7`."""
    found = _LAYER.search(str(text).lower()) if len(str(text)) < 50 else None
    is_layer = found and float(found[1]) < float(found[2]) <= 100
    return (float(found[1]), float(found[2])) if found and is_layer else None


def _role(kind: str, header: Cell) -> str | None:
    """A column that stands for one tranche or tenor names it after its role."""
    key = _key(header)
    if role := next((r for r, names in _ROLES[kind].items() if re.fullmatch(names, key)), None):
        return role
    if (
        kind == TRANCHES
        and (layer := layer_in(header))
        and not re.search("bid|ask|corr|delta", key)
    ):
        return "{} {:g} {:g}".format(
            "upfront" if re.search("upfront|uf", key) else "spread", *layer
        )
    if kind == TRANCHES and re.fullmatch(f"index(mid|spread|ref)*{_UNIT}", key):
        return "index"
    label = re.sub(r"[(\[].*[)\]]|cds|par|mid|spread|bps?|[_%]", "", str(header).lower()).strip()
    years = tenor_years(label) if kind == SPREADS else None
    return f"spread {years!r}" if years else None


_IS_COMPLETE: dict[str, Callable[[set[str]], Any]] = {
    TRANCHES: lambda roles: (
        any(" " in role for role in roles)
        or (
            roles & {"spread", "upfront"}
            and ("tranche" in roles or {"attachment", "detachment"} <= roles)
        )
    ),
    SPREADS: lambda roles: "name" in roles and any(role.startswith("spread") for role in roles),
    SWAPTIONS: lambda roles: {"expiry", "tenor", "vol"} <= roles,
    CURVE: lambda roles: roles & {"tenor", "date"} and roles & {"discount", "zero", "par", "rate"},
}


def _by_headers(sheet: Sheet, kind: str) -> Table | None:
    for at, header in enumerate(sheet.rows[:MAX_TITLE_ROWS]):
        roles = [_role(kind, cell) for cell in header.cells]
        if len(roles) < 2 or not _IS_COMPLETE[kind](set(filter(None, roles))):
            continue
        below = [cell for row in sheet.rows[at + 1 : at + 2] for cell in row.cells[1:]]
        if below and not any(is_number(c) or tenor_years(c) or is_error_value(c) for c in below):
            continue  # a title, with the header still to come
        body, columns, headers, repeats = body_of(header, sheet.rows[at + 1 :]), {}, {}, []
        for position, role in enumerate(roles):
            if role in columns:
                repeats.append(str(header.cells[position]))
            elif role:
                columns[role] = [row.cells[position] for row in body]
                # The percent sign of `0-3%` is not the unit of its column.
                headers[role] = _LAYER.sub(r"\1-\2 ", str(header.cells[position])).strip()
        numbers = [row.number for row in body]
        return Table(columns, headers, numbers, sheet.rows[:at], sheet.delimiter, repeats)
    return None


def _label_years(cell: Cell) -> float | None:
    return tenor_years(cell) or parse_number(cell, ".") or parse_number(cell, ",")


def _expiries_run_down(corner: str, down: list[float], across: list[float]) -> bool:
    """Only options run for under a year. Failing that, the corner names the first column."""
    names_tenor = re.fullmatch(_ROLES[SWAPTIONS]["tenor"], _key(re.split(r"[\\/]", corner)[0]))
    names_expiry = re.match("exp|option", _key(corner))
    if (min(down) < 1) == (min(across) < 1) or names_expiry:
        return not names_tenor
    return min(down) < 1


def _are_times(corner: str, titles: str, expiries: list[Cell], tenors: list[Cell]) -> bool:
    """Whether neither axis holds strikes. Bare numbers must be named, or run 1, 2, 3 and so on."""
    names = [_key(word) for word in re.split(r"[\\/]", corner)]
    waits, lives = ([y for c in axis if (y := _label_years(c))] for axis in (expiries, tenors))
    if re.search(r"strike|moneyness|delta|spot\b", titles) or max(*waits, *lives) > _LONGEST_SWAP:
        return False
    is_named = any(re.match("exp|option", name) for name in names)
    if tenor_years(tenors[0]):
        return bool(tenor_years(expiries[0])) or is_named
    is_counted = min(lives) <= 2 and not any(years % 1 for years in lives)
    return is_counted or (is_named and any(re.match("tenor|swap", name) for name in names))


def _has_one_tenor_to_an_expiry(table: Table) -> bool:
    """Options by strike may state each expiry twice: as a date, and as a tenor."""
    expiries, tenors = table.columns["expiry"], table.columns["tenor"]
    has_strikes = any(
        is_number(cell) and _label_years(cell) for cell in table.columns.get("strike", ())
    )
    return has_strikes and len(set(zip(expiries, tenors, strict=True))) == len(set(expiries))


def _grid(sheet: Sheet) -> Table | None:
    """Times along both axes, perhaps after a column of dates."""
    for at, header in enumerate(sheet.rows[:MAX_TITLE_ROWS]):
        is_dated = bool(re.fullmatch(_DATE, _key(header.cells[0])))
        start = next((i for i, cell in enumerate(header.cells) if _label_years(cell)), 0) - 1
        labels = header.cells[start + 1 :]
        if start < is_dated or is_number(header.cells[start]) or not all(map(_label_years, labels)):
            continue
        corner, across = str(header.cells[start]), [_label_years(cell) or 0 for cell in labels]
        first = next((row.cells for row in sheet.rows[at + 1 :] if len(row.cells) > 1), [])
        if len(first) <= start + 1 or not _label_years(first[start]):
            continue
        if not all(c == "" or is_number(c) or is_error_value(c) for c in first[start + 1 :]):
            continue
        body = body_of(header, sheet.rows[at + 1 :])
        sides = [row.cells[start] for row in body]
        down = [years for cell in sides if (years := _label_years(cell))]
        runs_down = _expiries_run_down(corner, down, across)
        titles = [*sheet.rows[:at], header._replace(cells=header.cells[: start + 1])]
        words = " ".join(str(cell) for row in titles for cell in row.cells).lower()
        if not _are_times(corner, words, *((sides, labels) if runs_down else (labels, sides))):
            return None
        cells = [
            (row, row.cells[start], label, cell)
            for row in body
            for label, cell in zip(labels, row.cells[start + 1 :], strict=True)
        ]
        roles = ("expiry", "tenor", "vol") if runs_down else ("tenor", "expiry", "vol")
        columns: dict[str, list[Any]] = {r: [c[i] for c in cells] for i, r in enumerate(roles, 1)}
        if is_dated:
            columns["date"] = [row.cells[0] for row, *_ in cells]
        numbers, headers = [row.number for row, *_ in cells], {role: role for role in columns}
        return Table(columns, headers, numbers, titles, sheet.delimiter)
    return None


def _holds_options(sheet: Sheet) -> bool:
    try:
        find_table(sheet, None)
    except OpjaxError:
        return False
    return True


def recognized(sheet: Sheet) -> tuple[str, Table | None] | None:
    """The kind of data in `sheet`, and its columns unless they are those of options."""
    if (table := _by_headers(sheet, SWAPTIONS)) and not _has_one_tenor_to_an_expiry(table):
        return SWAPTIONS, table
    found = ((kind, _by_headers(sheet, kind)) for kind in (TRANCHES, SPREADS, CURVE))
    named = next((pair for pair in found if pair[1]), None)
    if named is None and (table := _grid(sheet)):
        return SWAPTIONS, table
    return (OPTIONS, None) if _holds_options(sheet) else named


def kinds_in(source: Any, sheet: str | None = None) -> Iterator[str]:
    """The kind of each sheet that has one. A source that cannot be read has none."""
    try:
        chosen = (page for page in read_sheets(source) if sheet in (None, page.name))
        yield from (found[0] for found in map(recognized, chosen) if found)
    except OpjaxError:
        return
