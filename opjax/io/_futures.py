"""The price of the underlying in a table of quotes: one spot, or a future for each expiry."""

import re
import warnings
from typing import NamedTuple

import numpy as np

from opjax.calibration._parity_lines import Lines
from opjax.errors import OpjaxError
from opjax.io._numbers import is_number
from opjax.io._quote_options import QuoteOptions
from opjax.io._table import Table
from opjax.io._terms import Column
from opjax.io._titles import listed_root, title_spot

# A root, a month's code and a year, as in CLF4. Indices such as DAX40 end in a round number.
_CONTRACT = re.compile(
    r"/?\w{1,3} ?[FGHJKMNQUVXZ](?!(?<=X)\d[05])[123]?\d(?: COMDTY| INDEX)?", re.I
)
_MOST_DRIFT = 1.05  # of one day's spot, from its lowest to its highest
_LEAST_CURVE = 0.0025  # spot can move this much while a chain is being saved


class Underlying(NamedTuple):
    """`forward` has each row's future, if the options are on futures whose prices are stated."""

    spot: float | None
    spot_from: str
    forward: Column | None = None
    on_futures: bool = False


def _by_expiry(levels: Column, expiry: Column) -> tuple[Column, Column, float]:
    """Each expiry and its level, and the usual range of logs within one."""
    known = np.flatnonzero((levels > 0) & np.isfinite(expiry))
    known = known[np.argsort(expiry[known], kind="stable")]
    times, starts = np.unique(expiry[known], return_index=True)
    groups = np.split(levels[known], starts[1:]) if known.size else []
    within = np.median([np.ptp(np.log(own)) for own in groups] or [0.0])
    return times, np.array([np.median(own) for own in groups]), float(within)


def _names_futures(table: Table) -> bool:
    tickers = set(table.columns.get("underlying", ())) - {""}
    are_contracts = tickers and all(_CONTRACT.fullmatch(str(ticker)) for ticker in tickers)
    return bool("future" in table or are_contracts or (listed_root(table) or "").startswith("/"))


def _are_futures(
    table: Table, levels: Column, expiry: Column, lines: Lines, is_marked: bool | None
) -> bool:
    """Whether a column of the underlying's price has a future for each expiry.

    Parity decides; else `is_marked`, unless that is None; else how much the column varies.
    """
    times, medians, within = _by_expiry(levels, expiry)
    across = np.ptp(np.log(medians)) if times.size else 0.0
    if "spot" in table.named or "forward" in table or within > max(across / 2, _LEAST_CURVE):
        return False
    if re.search("spot|stock|index", table.headers.get("spot", "spot"), re.I):
        return False
    shared, here, there = np.intersect1d(times, lines.times, return_indices=True)
    if shared.size > 1 and across > 0:  # where calls and puts cross is the forward
        misses = np.abs(np.log(lines.crossings[there] / medians[here]))
        return bool(np.median(misses) < across / 8)
    if is_marked is None and across > _LEAST_CURVE:
        warnings.warn(
            f"column {table.headers['spot']!r} differs by expiry, so it is read as each expiry's "
            "future. If it is spot, name it as `spot` in `columns`",
            stacklevel=5,
        )
        return True
    return bool(is_marked)


def _stated_levels(table: Table) -> Column | None:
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
    table: Table, options: QuoteOptions, expiry: Column, lines: Lines, scale: float, is_coin: bool
) -> Underlying:
    """Spot, or the futures. `scale` turns the strikes of `lines` into prices."""
    levels, forward, spot = _stated_levels(table), None, options.spot
    lines, is_named = lines._replace(crossings=scale * lines.crossings), _names_futures(table)
    # Coins' exchanges quote each expiry's forward. Whoever gives a yield has a spot in mind.
    is_marked = (is_named or is_coin) or (None if options.dividend_yield is None else False)
    role = "spot" if "spot" in table else "spot_bid"
    if "future" in table and is_number(next(filter(None, table.columns["future"]), "")):
        forward = table.numbers("future")
        times, medians, _ = _by_expiry(forward, expiry)
        is_front_only = times.size > 1 and not np.ptp(medians) and (levels is not None or spot)
        if is_front_only or "forward" in table or not times.size:
            forward = None
            table.ignore("future")
    elif levels is not None and _are_futures(table, levels, expiry, lines, is_marked):
        forward, levels = levels, None
        table.sources["forward"] = table.sources.pop(role, [])
    on_futures = levels is None and (forward is not None or is_named)
    if spot is not None:
        table.ignore(*("spot", "spot_bid", "spot_ask") * (levels is not None))
        return Underlying(spot, "given", forward, on_futures)
    if levels is not None:
        low, spot, high = np.nanquantile(levels, [0.0, 0.5, 1.0]).tolist()
        if high > _MOST_DRIFT * low or low <= 0:
            raise OpjaxError(
                f"column {table.headers[role]!r} runs from {low:g} to {high:g}; keep one date's "
                "quotes on one underlying, or give `spot`. If it holds futures, name it as "
                "`forward` in `columns`"
            )
        told_by = f"column {table.headers[role]!r}" if role == "spot" else "its bid and ask"
        return Underlying(spot, told_by, forward)
    if (spot := title_spot(table)) is not None:
        if not 0 < spot < 1e15:
            raise OpjaxError(f"the title states a spot of {spot:g}; correct it, or give `spot`")
        return Underlying(spot, "the title", forward, on_futures)
    if forward is not None and (medians := _by_expiry(forward, expiry)[1]).size:
        return Underlying(float(medians[0]), "the nearest future", forward, True)
    return Underlying(None, "", forward, on_futures)
