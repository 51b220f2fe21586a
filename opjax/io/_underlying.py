"""What the options of a table are written on, and how they are exercised."""

import re
import warnings
from typing import NamedTuple

import numpy as np

from opjax.calibration._parity_lines import Lines
from opjax.errors import OpjaxError
from opjax.io._listed import COINS, VOL_INDICES, is_index, underlying_of
from opjax.io._numbers import is_number
from opjax.io._snapshots import is_one_to_an_expiry
from opjax.io._table import Table
from opjax.io._terms import Column, Symbols
from opjax.io._titles import listed_root, title_spot, title_text
from opjax.io._words import style_of

_FUTURE = re.compile(r"[FGHJKMNQUVXZ] ?\d{1,2}$|[- ]\d{0,2}[A-Z]{3} ?\d\d$|[- ]?20\d{4}$")
_DECORATION = re.compile(r"^SYN\.|^[\^$./]|(?: US)? (?:INDEX|EQUITY|COMDTY|CURNCY)$|\.0$")
_MOST_DRIFT = 1.05  # of one day's spot, from its lowest to its highest
_LEAST_CURVE = 0.0025  # spot can move this much while a chain is being saved


class Underlying(NamedTuple):
    """`forward` has each row's future, if the options are on futures whose prices are stated."""

    spot: float | None
    spot_from: str
    forward: Column | None = None
    on_futures: bool = False


def _tickers(table: Table) -> set[str]:
    cells = table.columns.get("underlying", [])
    names = {_DECORATION.sub("", str(cell).upper()) for cell in set(cells) if cell != ""}
    if len(names) > 1 and is_one_to_an_expiry(table, cells):
        names = {_FUTURE.sub("", name) for name in names}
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
    if len(names) > 1:
        raise OpjaxError(
            f"by column {table.headers[role]!r}, the quotes are on several underlyings "
            f"({', '.join(sorted(names)[:5])}); keep the rows of one"
        )
    name = next(iter(names or roots), listed_root(table))
    heading = re.search(r"\bVIX\b|cboe volatility index", title_text(table)[:60], re.I)
    name = name or (heading and "VIX")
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


def exercise_of(table: Table, symbols: Symbols, name: str | None) -> tuple[str, str]:
    """The style, and what tells it."""
    if "exercise" in table:
        cells = [cell for cell in dict.fromkeys(table.columns["exercise"]) if cell != ""]
        for cell in cells:
            if style_of(cell) != style_of(cells[0]) or style_of(cell) is None:
                fault = "differs from the rows above" if style_of(cell) else "is no exercise style"
                raise table.refuse("exercise", cell, f"{fault}; set `exercise`")
        return str(style_of(cells[0])), f"column {table.headers['exercise']!r}"
    if any(symbols):
        on_stock = any(symbol and not symbol.is_european for symbol in symbols)
        return "american" if on_stock else "european", "the symbols"
    if name and is_index(name):
        return "european", f"options on {name}"
    roots = {underlying_of(str(cell).upper()) for cell in set(table.columns.get("root", ()))}
    if name and (listed_root(table) or (roots == {name} and "underlying" in table)):
        is_other_index = str(table.columns.get("underlying", [""])[0]).startswith("^")
        if name == "OEX" or not is_other_index:
            return "american", f"US options on {name}"
    return "european", "assumed"


def _by_expiry(levels: Column, expiry: Column) -> tuple[Column, Column, float]:
    """Each expiry and its level, and the usual range of logs within one."""
    known = np.flatnonzero((levels > 0) & np.isfinite(expiry))
    known = known[np.argsort(expiry[known], kind="stable")]
    times, starts = np.unique(expiry[known], return_index=True)
    groups = np.split(levels[known], starts[1:]) if known.size else []
    within = np.median([np.ptp(np.log(own)) for own in groups] or [0.0])
    return times, np.array([np.median(own) for own in groups]), float(within)


def _are_futures(table: Table, levels: Column, expiry: Column, lines: Lines, scale: float) -> bool:
    """Whether a column of the underlying's price has a future for each expiry."""
    times, medians, within = _by_expiry(levels, expiry)
    across = np.ptp(np.log(medians)) if times.size else 0.0
    if "spot" in table.named or "forward" in table or within > max(across / 2, _LEAST_CURVE):
        return False
    if re.search("spot|stock|index", table.headers.get("spot", "spot"), re.I):
        return False
    shared, here, there = np.intersect1d(times, lines.times, return_indices=True)
    if shared.size > 1 and across > 0:  # where calls and puts cross is the forward
        misses = np.abs(np.log(lines.crossings[there] * scale / medians[here]))
        return bool(np.median(misses) < across / 8)
    tickers = set(table.columns.get("underlying", ()))
    is_marked = "future" in table or (len(tickers) > 1 and across > 0)
    if not is_marked and across > _LEAST_CURVE:
        warnings.warn(
            f"column {table.headers['spot']!r} differs by expiry, so it is read as each expiry's "
            "future. If it is spot, name it as `spot` in `columns`",
            stacklevel=5,
        )
    return is_marked or across > _LEAST_CURVE


def stated_levels(table: Table) -> Column | None:
    """The underlying's price in each row."""
    if "spot" in table:
        table.ignore("spot_bid", "spot_ask")
        return table.numbers("spot")
    if "spot_bid" in table and "spot_ask" in table:
        bid, ask = table.numbers("spot_bid"), table.numbers("spot_ask")
        if (is_quoted := (bid > 0) & (ask > 0)).any():  # an index has none
            return np.where(is_quoted, (bid + ask) / 2, np.nan)
    table.ignore("spot_bid", "spot_ask")
    return None


def underlying_in(
    table: Table, spot: float | None, expiry: Column, lines: Lines, scale: float
) -> Underlying:
    """Spot, or the futures. `scale` turns the strikes of `lines` into prices."""
    levels, forward = stated_levels(table), None
    role = "spot" if "spot" in table else "spot_bid"
    if "future" in table and is_number(next(filter(None, table.columns["future"]), "")):
        forward = table.numbers("future")
        times, medians, _ = _by_expiry(forward, expiry)
        is_front_only = times.size > 1 and not np.ptp(medians) and (levels is not None or spot)
        if is_front_only or "forward" in table or not times.size:
            forward = None
            table.ignore("future")
    elif levels is not None and _are_futures(table, levels, expiry, lines, scale):
        forward, levels = levels, None
        table.sources["forward"] = table.sources.pop(role, [])
    on_futures = levels is None and (forward is not None or "future" in table)
    if spot is not None:
        table.ignore(*("spot", "spot_bid", "spot_ask") * (levels is not None))
        return Underlying(spot, "given", forward, on_futures)
    if levels is not None:
        low, spot, high = np.nanquantile(levels, [0.0, 0.5, 1.0]).tolist()
        if high > _MOST_DRIFT * low:
            raise OpjaxError(
                f"column {table.headers[role]!r} runs from {low:g} to {high:g}; keep one date's "
                "quotes on one underlying, or give `spot`. If it holds futures, name it as "
                "`forward` in `columns`"
            )
        told_by = f"column {table.headers[role]!r}" if role == "spot" else "its bid and ask"
        return Underlying(spot, told_by, forward)
    if (spot := title_spot(table)) is not None:
        return Underlying(spot, "the title", forward, on_futures)
    if forward is not None and (medians := _by_expiry(forward, expiry)[1]).size:
        return Underlying(float(medians[0]), "the nearest future", forward, True)
    return Underlying(None, "", forward, on_futures)
