"""Reads a curve of zero rates, discount factors or par OIS rates."""

import datetime
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from opjax._files import PathLike
from opjax.dates.day_counts import DAYS_IN_YEAR
from opjax.errors import OpjaxError
from opjax.io._day_tables import (
    Column,
    Spelling,
    is_marked,
    keep_day,
    naming,
    table_of,
    tenor_label,
    years_in,
)
from opjax.io._kinds import CURVE
from opjax.io._quote_options import check_choice
from opjax.io._table import Table
from opjax.market import Curve
from opjax.pricing.curves import Legs, zero_rates

if TYPE_CHECKING:
    import pandas as pd

_TYPES = ("discount", "zero", "par")  # the first that a table has is read
_UNITS = {"decimal": 1.0, "percent": 1e-2, "bp": 1e-4}
# The largest unmarked rate of a curve that is clearly in each unit.
_CLEARLY = {"decimal": (0.0, 0.15), "percent": (0.5, 25.0)}
_HIGHEST_FORWARD = 1.0


class CurveFile(NamedTuple):
    """A curve, its day if that is known, and how it was read, for people."""

    curve: Curve
    date: datetime.date | None
    reading: str


def read_curve(
    source: "PathLike | pd.DataFrame",
    *,
    date: str | datetime.date | None = None,
    curve_type: str | None = None,
    curve_unit: str | None = None,
    day_count: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> Curve:
    """Read one day's zero rates, discount factors or par OIS rates, from CSV, xlsx or a frame.

    Args:
        source: A path or a pandas frame, with a column of tenors, years or dates.
        date: Picks a day from several, and lets maturities be dates.
        curve_type: "zero" (continuously compounded), "discount" or "par". By default the header
            says which.
        curve_unit: "decimal", "percent" or "bp", for rates that do not show it.
        day_count: Of par rates, which pay once a year: "ACT/360" (the default) or "ACT/365F".
        sheet, decimal, day_first: As in `read_quotes`.

    >>> import pandas as pd
    >>> frame = pd.DataFrame({"tenor": ["1Y", "5Y"], "zero rate": ["3%", "3.5%"]})
    >>> read_curve(frame)
    Curve(times=[1.0, 5.0], rates=[0.03, 0.035])
    """
    spelling = Spelling(date, sheet, decimal, day_first)
    return curve_file(source, spelling, curve_type, curve_unit, day_count).curve


def curve_file(
    source: Any, spelling: Spelling, kind: str | None, unit: str | None, day_count: str | None
) -> CurveFile:
    check_choice("curve_type", kind, _TYPES)
    check_choice("curve_unit", unit, tuple(_UNITS))
    check_choice("day_count", day_count, ("ACT/360", "ACT/365F"))
    with naming(source):
        table = table_of(CURVE, source, spelling)
        if "tenor" not in table.columns:  # then its dates are maturities
            for field in (table.columns, table.headers):
                field["tenor"] = field.pop("date")  # type: ignore[assignment]
        today = keep_day(table, spelling, "rates")
        role, kind = _column(table, kind)
        if day_count and kind != "par":
            raise OpjaxError("`day_count` is for par rates; leave it out, or set `curve_type`")
        if unit and kind == "discount":
            raise OpjaxError("`curve_unit` is for rates, not discount factors; leave it out")
        values = table.numbers(role)
        if kind == "discount" and today is None and values[0] == 1:
            today = _first_day(table)
        if kind != "discount":
            values, unit = _decimals(table, role, values, unit)
        times, values = _knots(table, years_in(table, "tenor", today), values, kind)
        if kind == "discount":
            logs, what = -np.log(values), "discount factors"
        elif kind == "zero":
            logs, what = _compounded(table.headers[role], times, values)
        else:
            day_count = day_count or "ACT/360"
            swaps, coupons = Legs.of(times, "tenor"), values * 365 / DAYS_IN_YEAR[day_count]
            with jax.enable_x64(True):
                logs = times * zero_rates(swaps, coupons)
            what = f"par rates, yearly {day_count}"
        forwards = np.diff(logs, prepend=0) / np.diff(times, prepend=0)
        for at in np.flatnonzero(~(np.abs(forwards) < _HIGHEST_FORWARD)):
            raise OpjaxError(
                f"read as {what}, the curve has no plausible forward rate up to "
                f"{tenor_label(times[at])}; correct it, or check `curve_type` and `curve_unit`"
            )
    span = f"{tenor_label(times[0])} to {tenor_label(times[-1])}"
    parts = f"{times.size} {what}", unit and f"in {unit}", span, today and f"of {today}"
    curve = Curve(times, logs / times)  # type: ignore[arg-type]
    return CurveFile(curve, today, ", ".join(filter(None, parts)))  # type: ignore[arg-type]


def _first_day(table: Table) -> datetime.date | None:
    """Maturities that are dates may start with today, whose discount factor is 1."""
    try:
        first = table.moments("tenor")[0]
    except OpjaxError:
        return None
    return first.date() if first else None


def _column(table: Table, kind: str | None) -> tuple[str, str]:
    """The role of the column to read, and what it holds."""
    present = [role for role in (*_TYPES, "rate") if role in table]
    if not present:
        raise OpjaxError("no row has a rate or a discount factor; fill them in")
    if kind is not None:
        if kind not in present and len(present) > 1 and "rate" not in present:
            raise OpjaxError(f"no column is headed {kind!r}; set `curve_type` to one of {present}")
        role = kind if kind in present else present[-1]
        if role == "discount" != kind:
            warnings.warn(
                f"column {table.headers[role]!r} is read as {kind} rates, as `curve_type` says; "
                "leave that out if it holds discount factors",
                stacklevel=4,
            )
        return role, kind
    if present == ["rate"]:
        warnings.warn(
            f"column {table.headers['rate']!r} is read as continuously compounded zero rates; set "
            "`curve_type` to 'par' if they are swap rates, or to 'zero'",
            stacklevel=4,
        )
        return "rate", "zero"
    return present[0], present[0]


def _decimals(table: Table, role: str, rates: Column, unit: str | None) -> tuple[Column, str]:
    largest = np.nanmax(np.abs(rates))
    if is_marked(table, role):
        stated = "bp" if table.marks_basis_points(role) else "percent"
        # A spreadsheet shows 0.03 as 3%, so a header's percent sign may only describe the look.
        is_sure = stated == "bp" or table.has_percent_signs(role) or 100 * largest > 0.15
        if unit is None and is_sure:
            return rates, stated
        rates, largest = rates / _UNITS[stated], largest / _UNITS[stated]
    elif unit is None:
        unit = next((name for name, (a, b) in _CLEARLY.items() if a <= largest <= b), None)
    if unit is None:
        raise OpjaxError(
            f"rates up to {largest:g} in column {table.headers[role]!r} could be in more than one "
            "unit; set `curve_unit` to 'decimal', 'percent' or 'bp'"
        )
    return rates * _UNITS[unit], unit


def _knots(table: Table, times: Column, values: Column, kind: str) -> tuple[Column, Column]:
    """The rows that have a value, in order, without today and without repeats."""
    seen: dict[float, float] = {}
    for cell, time, value in zip(table.columns["tenor"], times, values, strict=True):
        if kind == "discount" and (value <= 0 or value >= 2 or (time == 0 and abs(value - 1) > 0)):
            raise table.refuse("tenor", cell, f"cannot have the discount factor {value:g}")
        if time > 1e-6 and not np.isnan(value) and seen.setdefault(round(time, 12), value) != value:
            raise table.refuse("tenor", cell, "comes twice, with different values; keep one")
    if not seen:
        raise OpjaxError("no row after today has a value; add one")
    return np.array(sorted(seen)), np.array([seen[time] for time in sorted(seen)])


def _compounded(header: str, times: Column, rates: Column) -> tuple[Column, str]:
    """Minus the log of each discount factor, and the convention."""
    for word, count in (("semi", 2), ("quarter", 4), ("annual", 1)):
        if word in header.lower() and "cont" not in header.lower():
            with np.errstate(invalid="ignore", divide="ignore"):
                logs = count * times * np.log1p(rates / count)
            return logs, f"zero rates, compounded {count} times a year"
    return times * rates, "zero rates, continuously compounded"
