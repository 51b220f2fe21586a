"""Reads the quotes of index tranches, and the CDS spreads of the index's names."""

import collections
import datetime
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from opjax._files import PathLike
from opjax.calibration.targets import Targets
from opjax.contracts import CDSIndex, Tranche
from opjax.errors import OpjaxError
from opjax.io._day_tables import (
    Column,
    Spelling,
    is_marked,
    keep_day,
    market_at,
    naming,
    table_of,
    tenor_label,
    years_in,
    years_option,
)
from opjax.io._kinds import SPREADS, TRANCHES, layer_in
from opjax.io._quote_options import number_option
from opjax.io._table import Table
from opjax.market import Curve, Market
from opjax.models import CreditPool
from opjax.pricing import par
from opjax.pricing.bootstrap import bootstrap_hazards

if TYPE_CHECKING:
    import pandas as pd

_TENOR, _RECOVERY, _RUNNING = 5.0, 0.4, 0.01  # the market's standards
_INDEX = 0.0, 1.0
_WIDEST_BASIS = 1.25  # between the index and its names, as a ratio
_LEAST_COVER = 0.9  # of the index spread; junior annuities are short, so the sum should exceed it

Spreads = Float[np.ndarray, "names tenors"]


class _Quote(NamedTuple):
    """Decimals, or NaN. A `spread` beside an `upfront` is another way to quote the same price."""

    tenor: float
    layer: tuple[float, float]
    spread: float
    upfront: float = np.nan
    running: float = np.nan


class TrancheFiles(NamedTuple):
    """What `read_tranches` returns, and how each file was read, for people."""

    pool: CreditPool
    targets: Targets
    tranches: str
    constituents: str


def read_tranches(
    source: "PathLike | pd.DataFrame",
    constituents: "PathLike | pd.DataFrame",
    rate: float | Curve,
    *,
    tenor: str | float | Sequence[str | float] | None = None,
    recovery: float | None = None,
    running: float | None = None,
    date: str | datetime.date | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> tuple[CreditPool, Targets]:
    """Read one day's tranche quotes and their index's CDS spreads: a pool, and its targets.

    The pool's names are independent, until it is given a `correlation` or `shocks`. Its hazard
    rates are flat between the tenors that are read, and beyond them. Where the index is quoted,
    all spreads of that tenor are scaled alike to reprice it.

    Args:
        source: A path or a pandas frame of tranche quotes. A tranche is a target by its par
            spread if that is quoted, and else by its upfront, as a price.
        constituents: Likewise, a spread for each name and tenor.
        rate: A continuously compounded decimal, or a `Curve`.
        tenor: Such as "5Y", or a list. By default 5Y, or the only one that is quoted.
        recovery: For all names, as a decimal. By default the file's, or else 0.4.
        running: The coupon that goes with an upfront, as a decimal. By default the file's, or
            else 0.01.
        date, sheet, decimal, day_first: As in `read_quotes`. `sheet` is that of `source`.
    """
    spelling = Spelling(date, sheet, decimal, day_first)
    return tranche_files(source, constituents, rate, spelling, tenor, recovery, running)[:2]


def tranche_files(
    source: Any,
    constituents: Any,
    rate: float | Curve,
    spelling: Spelling,
    tenor: Any,
    recovery: float | None,
    running: float | None,
) -> TrancheFiles:
    market = market_at(rate)
    if recovery is not None:
        recovery = number_option("recovery", recovery, -1e-300, 1, "a decimal such as 0.4")
    if running is not None:
        running = number_option("running", running, -1e-300, 0.5, "a decimal such as 0.01")
    listed = [] if tenor is None else tenor if isinstance(tenor, list | tuple) else [tenor]
    asked = sorted({years_option("tenor", each) for each in listed})
    with naming(source):
        table = table_of(TRANCHES, source, spelling)
        today = keep_day(table, spelling, TRANCHES)
        quotes = _of_tenors(list(_quotes(table, today, asked)), asked)
        index = {q.tenor: q.spread for q in quotes if q.layer == _INDEX and q.spread > 0}
        tranches = [quote for quote in quotes if quote.layer != _INDEX]
        targets = _targets(tranches, running, market, today)
    _warn_unless_covered(tranches, index)
    tenors = np.unique([quote.tenor for quote in tranches])
    with naming(constituents):
        table = table_of(SPREADS, constituents, spelling._replace(sheet=None))
        most = max(collections.Counter(table.columns.get("date", ())).values(), default=0)
        keep_day(table, spelling._replace(date=today), SPREADS)
        if len(table.row_numbers) < most and "date" in table:
            message = (
                f"{today} has {len(table.row_numbers)} rows of spreads, but another day {most}"
            )
            warnings.warn(f"{message}; the pool may lack names", stacklevel=3)
        spreads, rows = _spreads(table, today, tenors)
        recoveries = _recoveries(table, rows) if recovery is None else np.asarray(recovery)
        try:
            pool, scales = _pool(spreads, tenors, recoveries, index, market)
        except OpjaxError as error:
            if recovery is None or recovery <= _RECOVERY or "no finite hazard" not in str(error):
                raise
            raise OpjaxError(
                f"no hazard rates give these spreads at a `recovery` of {recovery}; lower it, or "
                "correct the widest spread"
            ) from None
    labels, upfronts = ", ".join(map(tenor_label, tenors)), targets.units().count("price")
    read = f"{len(targets) - upfronts} by spread, {upfronts} by upfront"
    read += f", {len(tranches) - len(targets)} blank, at {labels}" + (f", of {today}" * bool(today))
    names = f"{len(spreads)} names, mean recovery {recoveries.mean():.0%}, spreads at {labels}"
    scaled = ", ".join(f"{scale:.3f}" for scale in scales)
    names += f" times {scaled} to reprice the index" if index else "; no index quote"
    return TrancheFiles(pool, targets, read, names)


def _in_decimals(table: Table, prefix: str) -> dict[str, Column]:
    """The columns of one quantity, whose unit is judged from all of them if it is not stated."""
    found = {role: table.numbers(role) for role in table.columns if role.startswith(prefix)}
    bare = [role for role in found if not is_marked(table, role) and role in table]
    if not bare:
        return found
    sizes = np.abs(np.concatenate([found[role] for role in bare]))
    largest = np.nanmax(sizes)
    if prefix not in ("spread", "index", "running"):
        unit = 1e-2 if largest > 1 else 1.0
    elif np.nanmedian(sizes) < 0.1 and largest < 1:
        unit = 1.0
    elif np.nanmedian(sizes[sizes > 0]) >= 5 and largest >= 15:
        unit = 1e-4
    else:
        raise OpjaxError(
            f"column {table.headers[bare[0]]!r} could be in percent or in basis points; add (%) "
            "or (bp) to its header"
        )
    return found | {role: found[role] * unit for role in bare}


def _quotes(table: Table, today: datetime.date | None, asked: list[float]) -> Iterator[_Quote]:
    blank = np.full(len(table.row_numbers), np.nan)
    if "tenor" not in table and len(asked) != 1:
        raise OpjaxError("the quotes do not state their maturity; give one `tenor`, such as 5Y")
    tenors = years_in(table, "tenor", today) if "tenor" in table else np.full(blank.size, asked[0])
    found: dict[str, Column] = {}
    for prefix in ("spread", "upfront", "running", "index"):
        found |= _in_decimals(table, prefix)
    running = found.get("running", blank)
    if "index" in found:  # a quote of 0-100% is taken with the tranches, so it comes first
        whole = found.get("spread 0 100", blank)
        found["spread 0 100"] = np.where(np.isnan(whole), found["index"], whole)
    for name in dict.fromkeys(role.partition(" ")[2] for role in found if " " in role):
        lower, upper = (float(bound) / 100 for bound in name.split())
        sides = (found.get(f"{side} {name}", blank) for side in ("spread", "upfront"))
        for tenor, *numbers in zip(tenors, *sides, running, strict=True):
            yield _Quote(tenor, (lower, upper), *numbers)
    if "spread" in found or "upfront" in found:
        spread, upfront = found.get("spread", blank), found.get("upfront", blank)
        # On a row of its own, a spread beside an upfront is the coupon that is paid with it.
        has_upfront = ~np.isnan(upfront) & ((upfront != 0) | np.isnan(spread))
        running = np.where(has_upfront & np.isnan(running), spread, running)
        columns = tenors, _layers(table), np.where(has_upfront, np.nan, spread), upfront, running
        yield from map(_Quote, *columns)


def _layers(table: Table) -> list[tuple[float, float]]:
    if "attachment" in table and "detachment" in table:
        bounds = np.stack([table.numbers("attachment"), table.numbers("detachment")], axis=1)
        bounds /= 100 if np.nanmax(bounds) > 1 else 1
        for cell, (lower, upper) in zip(table.columns["attachment"], bounds, strict=True):
            if not 0 <= lower < upper <= 1:
                raise table.refuse("attachment", cell, "must lie from 0 up to its detachment")
        return [(lower, upper) for lower, upper in bounds.tolist()]
    if "tranche" not in table:
        raise OpjaxError("no row names its tranche; fill in `attachment` and `detachment`")
    layers = []
    for cell in table.columns["tranche"]:
        if not (layer := (0, 100) if str(cell).lower() == "index" else layer_in(cell)):
            raise table.refuse("tranche", cell, "is no tranche; write it as 3-7%")
        layers.append((layer[0] / 100, layer[1] / 100))
    return layers


def _of_tenors(quotes: list[_Quote], asked: list[float]) -> list[_Quote]:
    """An index matures up to half a year off its tenor, so the nearest maturity stands for it."""
    quoted = np.unique([quote.tenor for quote in quotes])
    chosen = set()
    for tenor in asked or (quoted if quoted.size == 1 else [_TENOR]):
        chosen.add(nearest := quoted[np.argmin(np.abs(quoted - tenor))])
        if abs(nearest - tenor) >= 0.5:
            raise OpjaxError(
                f"no tranche is quoted at {tenor_label(tenor)}; set `tenor` to one of "
                + ", ".join(map(tenor_label, quoted))
            )
    kept = sorted((quote for quote in quotes if quote.tenor in chosen), key=lambda q: q[:2])
    for key, count in collections.Counter(quote[:2] for quote in kept).items():
        if count > 1:
            raise OpjaxError(f"{layer_label(*key)} is quoted twice; keep one")
    return kept


def layer_label(tenor: float, layer: tuple[float, float]) -> str:
    return f"{tenor_label(tenor)} {100 * layer[0]:.4g}-{100 * layer[1]:.4g}%"


def _targets(
    quotes: list[_Quote], running: float | None, market: Market, today: datetime.date | None
) -> Targets:
    rows, assumed = [], []
    for quote in quotes:
        label = layer_label(*quote[:2])
        if quote.spread <= 0 or abs(quote.upfront) >= 1:
            raise OpjaxError(
                f"{label} needs a spread above 0 and an upfront below 100%; correct it"
            )
        coupon, value, unit = 0.0, quote.spread, "par"
        if np.isnan(quote.spread):
            coupon, value, unit = (
                quote.running if running is None else running,
                quote.upfront,
                "price",
            )
        if np.isnan(value):
            continue
        if np.isnan(coupon):
            coupon = _RUNNING
            assumed.append(label)
        rows.append((Tranche(*quote.layer, expiry=quote.tenor, spread=coupon), value, unit))  # type: ignore[arg-type]
    if not rows:
        raise OpjaxError("no tranche has a spread or an upfront; fill them in, or set `tenor`")
    if assumed:
        message = f"the upfront of {', '.join(assumed)} is taken with 100 bp running"
        warnings.warn(f"{message}; set `running` to confirm or correct that", stacklevel=4)
    contracts, values, units = zip(*rows, strict=True)
    return Targets(contracts, values, market, units, today)  # type: ignore[arg-type]


def _warn_unless_covered(tranches: list[_Quote], index: dict[float, float]) -> None:
    for tenor, spread in index.items():
        stack = [(q.layer[1] - q.layer[0], q.spread) for q in tranches if q.tenor == tenor]
        total = sum(width * each for width, each in stack)
        if abs(sum(width for width, _ in stack) - 1) < 1e-9 and total < _LEAST_COVER * spread:
            warnings.warn(
                f"the {tenor_label(tenor)} tranches add up to {1e4 * total:.1f} bp, well below the "
                f"index at {1e4 * spread:.1f}; no model can fit both, so check that day's quotes",
                stacklevel=4,
            )


def _spreads(
    table: Table, today: datetime.date | None, tenors: Column
) -> tuple[Spreads, list[int]]:
    """Each name's spreads, linear between its own tenors and flat beyond; and its first row."""
    found, curves = _in_decimals(table, "spread"), dict[Any, tuple[int, dict[float, float]]]()
    is_long = "spread" in found and "tenor" in table
    for role, column in found.items():
        times = np.full(column.size, float(role.partition(" ")[2] or tenors[0]))
        times = years_in(table, "tenor", today) if is_long and role == "spread" else times
        for row in np.flatnonzero(~np.isnan(column)).tolist():
            if not 0 < column[row] < 5:
                raise table.refuse(role, table.columns[role][row], "is no spread; correct it")
            # Names that are cut short can coincide, so a row is a name unless it is a tenor.
            name = table.columns["name"][row]
            curve = curves.setdefault(name if is_long else row, (row, {}))[1]
            if curve.setdefault(times[row], column[row]) != column[row]:
                raise table.refuse("name", name, "has two spreads at one tenor; keep one")
    if not curves:
        raise OpjaxError("no name has a spread; fill them in")
    if blank := len(set(table.columns["name"]) if is_long else table.row_numbers) - len(curves):
        warnings.warn(f"{blank} names have no spread, and are left out of the pool", stacklevel=4)
    rows, each = zip(*sorted(curves.values(), key=lambda pair: pair[0]), strict=True)
    points = (np.array(sorted(curve.items())).T for curve in each)
    return np.array([np.interp(tenors, *pairs) for pairs in points]), list(rows)


def _recoveries(table: Table, rows: list[int]) -> Float[np.ndarray, "*names"]:
    fault = "the spreads come with no recovery"
    if "recovery" in table:
        given = _in_decimals(table, "recovery")["recovery"][rows]
        if np.all((given >= 0) & (given < 1)):
            return given if np.ptp(given) else np.asarray(given[0])
        if not np.all(given >= 1):
            row = rows[np.argmin((given >= 0) & (given < 1))]
            fault = "is no recovery; correct it, or give `recovery`"
            raise table.refuse("recovery", table.columns["recovery"][row], fault)
        fault = f"column {table.headers['recovery']!r} holds 100% or more, perhaps coupons"
    warnings.warn(f"{fault}, so a recovery of 40% is taken; set `recovery`", stacklevel=4)
    return np.asarray(_RECOVERY)


def _pool(
    spreads: Spreads, tenors: Column, recovery: Any, index: dict[float, float], market: Market
) -> tuple[CreditPool, Column]:
    """The pool that reprices the index, and the factor on each tenor's spreads that makes it."""

    def scaled(scales: Column) -> CreditPool:
        hazards = bootstrap_hazards(spreads * scales[None], tenors, recovery, market)
        if tenors.size == 1:
            return CreditPool(np.asarray(hazards)[:, 0], recovery)  # type: ignore[arg-type]
        return CreditPool(hazards, recovery, times=tenors)  # type: ignore[arg-type]

    def shortfall(pool: CreditPool, tenor: Any) -> float:
        return index[tenor] / float(par(pool, CDSIndex(expiry=tenor), market))

    means = zip(tenors, spreads.mean(axis=0), strict=True)
    scales = np.array([index.get(tenor, mean) / mean for tenor, mean in means])
    for _ in range(6 if index else 0):  # each round gains two digits
        pool = scaled(scales)
        scales *= [shortfall(pool, tenor) if tenor in index else 1.0 for tenor in tenors]
    if abs(np.log(scales[-1])) > np.log(_WIDEST_BASIS):
        warnings.warn(
            f"the names' {tenor_label(tenors[-1])} spreads are multiplied by {scales[-1]:.2f} to "
            "reprice the index; check that they are of the same index, day and tenor",
            stacklevel=4,
        )
    return scaled(scales), scales
