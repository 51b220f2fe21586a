"""What the options of a table are written on, and how they are exercised."""

import re
import warnings

from opjax.errors import OpjaxError
from opjax.io._headers import key
from opjax.io._listed import COINS, VOL_INDICES, is_index, underlying_of
from opjax.io._snapshots import is_one_to_an_expiry
from opjax.io._table import Table
from opjax.io._terms import Symbols
from opjax.io._titles import listed_root, title_text
from opjax.io._words import is_flag, is_true, style_of

_FUTURE = re.compile(r"[FGHJKMNQUVXZ] ?\d{1,2}$|[- ]\d{0,2}[A-Z]{3} ?\d\d$|[- ]?20\d{4}$")
_DECORATION = re.compile(r"^SYN\.|^I:|^[\^$./]|\.X$|(?: US)? (?:INDEX|EQUITY|COMDTY|CURNCY)$|\.0$")
_VOL_INDEX = re.compile(r"(?<![A-Z])VIXW?(?![A-Z])|CBOE VOLATILITY INDEX", re.I)


def _tickers(table: Table) -> set[str]:
    cells = table.columns.get("underlying", [])
    names = {_DECORATION.sub("", str(cell).upper()) for cell in set(cells) if cell != ""}
    if len(names) > 1 and is_one_to_an_expiry(table, cells):
        stems = {_FUTURE.sub("", name) for name in names}
        names = stems if len(stems) == 1 else names
    if 3 * len(names) > len(cells) and not all(map(str.isalpha, names)):
        return set()  # the options' own names
    return {underlying_of(name) if is_index(name) else name for name in names}


def name_of(table: Table, symbols: Symbols) -> str | None:
    """The one underlying that the table names, if any."""
    roots = {
        underlying_of(str(cell).upper()) for cell in set(table.columns.get("root", ())) if cell
    }
    from_symbols = {symbol.underlying for symbol in set(symbols) if symbol}
    role, names = "symbol", from_symbols
    if not names:
        role, names = "underlying", _tickers(table)
    if not names and "root" in table and not is_one_to_an_expiry(table, table.columns["root"]):
        role, names = "root", roots
    # An exchange's codes for weekly options differ by expiry, and have digits.
    are_codes = role == "underlying" and not all(map(str.isalpha, names))
    if len(names) > 1 and are_codes and is_one_to_an_expiry(table, table.columns[role]):
        warnings.warn(
            f"column {table.headers[role]!r} differs by expiry ({', '.join(sorted(names)[:5])}). "
            "If it names several underlyings, keep the rows of one",
            stacklevel=4,
        )
        names = set()
    if len(names) > 1:
        raise OpjaxError(
            f"by column {table.headers[role]!r}, the quotes are on several underlyings "
            f"({', '.join(sorted(names)[:5])}); keep the rows of one"
        )
    name = next(iter(names or roots), listed_root(table))
    labels = [title_text(table)[:60], *(str(cells[0]) for cells in table.ignored.values())]
    if name is None and any(_VOL_INDEX.search(label[:100]) for label in labels):
        name = "VIX"
    if name in VOL_INDICES:
        warnings.warn(
            f"these are {name} options. As with all options on VIX and its kind, each expiry is on "
            "its own future, which no model of spot links to the others: fit one `expiry` at a "
            "time, and price only what expires then",
            stacklevel=4,
        )
    return name


def is_coin(name: str | None, symbols: Symbols, table: Table) -> bool:
    headers = " ".join(table.headers.get(role, "") for role in ("bid", "price", "last")).upper()
    words = {*re.findall("[A-Z]+", f"{name} {headers}"), (name or "").partition("USD")[0]}
    return bool(words & COINS) or any(symbol.is_on_coin for symbol in symbols[:100] if symbol)


def styles_in(table: Table) -> list[str | None]:
    """Each row's, as a word, or as a flag under a header such as `is_american`."""
    cells, named = table.columns["exercise"], key(table.headers["exercise"]).removeprefix("is")
    flagged = {"american": ("european", "american"), "european": ("american", "european")}
    styles = {
        cell: flagged[named][is_true(cell)]
        if named in flagged and is_flag(cell)
        else style_of(cell)
        for cell in set(cells)
    }
    return [styles[cell] for cell in cells]


def exercise_of(table: Table, symbols: Symbols, name: str | None) -> tuple[str, str]:
    """The style, and what tells it."""
    if "exercise" in table:
        styles = dict(zip(table.columns["exercise"], styles_in(table), strict=True))
        styles.pop("", None)
        first = next(iter(styles.values()))
        for cell, style in styles.items():
            if style != first or style is None:
                fault = "differs from the rows above" if style else "is no exercise style"
                raise table.refuse("exercise", cell, f"{fault}; set `exercise`")
        return str(first), f"column {table.headers['exercise']!r}"
    if any(symbols):
        on_stock = any(symbol and not symbol.is_european for symbol in symbols)
        return "american" if on_stock else "european", "the symbols"
    if name and is_index(name):
        return "european", f"options on {name}"
    roots = {underlying_of(str(cell).upper()) for cell in set(table.columns.get("root", ()))}
    is_cboe = key(table.headers.get("underlying", "")) == "underlyingsymbol"
    if name and (listed_root(table) or (roots == {name} and is_cboe)):
        is_other_index = str(table.columns.get("underlying", [""])[0]).startswith("^")
        if name == "OEX" or not is_other_index:
            return "american", f"US options on {name}"
    return "european", "assumed"
