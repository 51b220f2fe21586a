"""Reads at-the-money swaption vols by expiry and tenor."""

import datetime
import math
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from opjax._files import PathLike
from opjax.calibration._swaption_vols import discounts
from opjax.calibration.targets import Targets
from opjax.contracts import Swaption
from opjax.errors import LimitError, OpjaxError
from opjax.io._day_tables import (
    Column,
    Spelling,
    keep_day,
    market_at,
    naming,
    table_of,
    tenor_label,
    years_in,
    years_option,
)
from opjax.io._kinds import SWAPTIONS
from opjax.io._quote_options import check_choice
from opjax.io._swaption_units import VOL_TYPES, VOL_UNITS, bare_vols, settled
from opjax.io._table import Table
from opjax.market import Curve, Market

if TYPE_CHECKING:
    import pandas as pd

MAX_SWAPTIONS = 2_000
_STRAY = 30  # times the median, or under that share of it: a vol in another unit


class SwaptionFile(NamedTuple):
    """The targets with the expiry and tenor of each, and how they were read, for people."""

    targets: Targets
    expiries: Column
    tenors: Column
    reading: str


def read_swaptions(
    source: "PathLike | pd.DataFrame",
    rate: float | Curve,
    *,
    coterminal: str | float | None = None,
    vol_type: str | None = None,
    vol_unit: str | None = None,
    payments_per_year: int = 1,
    date: str | datetime.date | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> Targets:
    """Read at-the-money swaption vols, as payer swaptions sorted by expiry and then tenor.

    The targets' values are decimals, normal or lognormal as in the source.

    Args:
        source: A path or a pandas frame: a grid of expiries by tenors, or a row for each vol.
        rate: A continuously compounded decimal, or a `Curve`. It discounts and projects.
        coterminal: A tenor such as "10Y", or years. Keeps one swaption for each expiry that lies
            whole periods before that end, with its vol linear between the tenors beside it.
        vol_type: "normal" or "lognormal", where neither labels nor sizes show it.
        vol_unit: Likewise "decimal", "percent" or "bp".
        payments_per_year: Of the fixed leg: 1, 2, 4 or 12.
        date, sheet, decimal, day_first: As in `read_quotes`.

    >>> import pandas as pd
    >>> vols = pd.DataFrame({"expiry": ["1Y", "2Y"], "1Y": [0.009, 0.008], "3Y": [0.007, 0.006]})
    >>> strip = read_swaptions(vols, 0.03, coterminal="3Y")
    >>> strip.quoted_as, [round(vol, 4) for vol in strip.values.tolist()]
    ('normal_vol', [0.008, 0.008])
    """
    spelling = Spelling(date, sheet, decimal, day_first)
    options = coterminal, vol_type, vol_unit, payments_per_year
    return swaption_file(source, rate, spelling, *options).targets


def swaption_file(
    source: Any,
    rate: float | Curve,
    spelling: Spelling,
    coterminal: str | float | None,
    vol_type: str | None,
    vol_unit: str | None,
    payments_per_year: int,
) -> SwaptionFile:
    check_choice("vol_type", vol_type, VOL_TYPES)
    check_choice("vol_unit", vol_unit, tuple(VOL_UNITS))
    if payments_per_year not in (1, 2, 4, 12):
        raise OpjaxError(f"`payments_per_year` must be 1, 2, 4 or 12, not {payments_per_year!r}")
    end = None if coterminal is None else years_option("coterminal", coterminal)
    market = market_at(rate)
    with naming(source):
        table = table_of(SWAPTIONS, source, spelling)
        today = keep_day(table, spelling, SWAPTIONS)
        expiries, tenors, vols = _quoted(table, today)
        forwards = _swaps(expiries, tenors, payments_per_year, market)[1]
        kind, unit = settled(table, vols, forwards, vol_type, vol_unit)
        spans = (f"{tenor_label(x.min())} to {tenor_label(x.max())}" for x in (expiries, tenors))
        reading = "{} {} vols, in {}, expiries {}, tenors {}".format(vols.size, kind, unit, *spans)
        if end is not None:
            expiries, tenors, vols = _strip(expiries, tenors, vols, end, payments_per_year)
    swaptions = [
        Swaption("payer", forward, dates[:1], dates[1:], np.diff(dates))  # type: ignore[arg-type]
        for dates, forward in zip(*_swaps(expiries, tenors, payments_per_year, market), strict=True)
    ]
    quoted_as = "normal_vol" if kind == "normal" else "black_vol"
    targets = Targets(swaptions, vols * VOL_UNITS[unit], market, quoted_as, today)  # type: ignore[arg-type]
    return SwaptionFile(targets, expiries, tenors, reading)


def _quoted(table: Table, today: datetime.date | None) -> tuple[Column, Column, Column]:
    """The expiry, tenor and vol of each cell that is not blank, in order."""
    for cell in table.columns.get("strike", ()):
        if str(cell).lower() not in ("", "atm", "atmf", "0", "0.0"):
            fault = "is not at the money; keep those rows, or give other strikes to `Targets`"
            raise table.refuse("strike", cell, fault)
    if "vol" not in table:
        raise OpjaxError("no cell holds a vol; fill them in")
    vols = bare_vols(table)
    rows = np.flatnonzero(~np.isnan(vols))
    if rows.size > MAX_SWAPTIONS:
        raise LimitError(f"there are {rows.size:,} vols and the limit is {MAX_SWAPTIONS:,}")
    expiries, tenors = years_in(table, "expiry", today), years_in(table, "tenor", None)
    seen, typical = set(), np.median(vols[rows])
    for row in rows:
        if not 0 < typical / _STRAY < vols[row] < typical * _STRAY:
            fault = "is no plausible vol here; write all vols in one unit, or leave it blank"
            raise table.refuse("vol", table.columns["vol"][row], fault)
        where, key = f"row {table.row_numbers[row]}", (expiries[row], tenors[row])
        if min(key) < 1 / 366:
            raise OpjaxError(f"{where}: the expiry and the tenor must be a day or more; drop it")
        if key in seen:
            raise OpjaxError(
                f"{where}: {' into '.join(map(tenor_label, key))} comes twice; keep one"
            )
        seen.add(key)
    rows = rows[np.lexsort((tenors[rows], expiries[rows]))]
    return expiries[rows], tenors[rows], vols[rows]


def _swaps(
    expiries: Column, tenors: Column, per_year: int, market: Market
) -> tuple[list[Column], Column]:
    """Each swap's start and payment dates, with any short period first; and its forward rate."""
    schedules = []
    for expiry, tenor in zip(expiries, tenors, strict=True):
        waits = tenor - np.arange(math.ceil(tenor * per_year - 1e-6))[::-1] / per_year
        schedules.append(expiry + np.append(0.0, waits))
    ends = np.cumsum([dates.size for dates in schedules])[:-1]
    bonds = np.split(discounts(market, np.concatenate(schedules)), ends)
    pairs = zip(schedules, bonds, strict=True)
    return schedules, np.array([(p[0] - p[-1]) / (np.diff(t) @ p[1:]) for t, p in pairs])


def _strip(
    expiries: Column, tenors: Column, vols: Column, end: float, per_year: int
) -> tuple[Column, Column, Column]:
    found, outside = [], []
    for expiry in np.unique(expiries):
        periods, here = (end - expiry) * per_year, expiries == expiry
        # An expiry that is a date lies a few days off the anniversary.
        if round(periods) < 1 or abs(periods - round(periods)) > per_year * 10 / 365:
            continue
        tenor = round(periods) / per_year
        if tenors[here][0] - 1e-9 <= tenor <= tenors[here][-1] + 1e-9:
            found.append((expiry, tenor, np.interp(tenor, tenors[here], vols[here])))
        else:
            outside.append(f"{tenor_label(expiry)} into {tenor_label(tenor)}")
    if not found:
        raise OpjaxError(
            f"no expiry lies whole periods before {tenor_label(end)} with a tenor inside the "
            "matrix; choose another `coterminal`"
        )
    if outside:
        warnings.warn(f"the strip lacks {', '.join(outside)}: no tenor reaches it", stacklevel=4)
    return tuple(np.array(found).T)  # type: ignore[return-value]
