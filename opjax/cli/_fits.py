"""What every kind of fit hands to the `calibrate` command, and what rates and credit share."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from opjax.errors import OpjaxError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from opjax.calibration import Fit
    from opjax.io._day_tables import Spelling
    from opjax.market import Curve

Flags = dict[str, Any]
"""The flags that were given, by the names of their parameters."""

CURVE_FLAGS = ("curve", "curve_type", "curve_unit", "curve_day_count")


class Fitted(NamedTuple):
    """A fit, and what `--json`, the report, `--residuals` and `--plot` show of it."""

    fit: "Fit"
    summary: dict[str, Any]
    report: str
    frame: Callable[[], "pd.DataFrame"]
    picture: Callable[[], "Figure"]


class Discounting(NamedTuple):
    """The rate or curve, how it was read, and the options for the main file with its day."""

    rate: "float | Curve"
    reading: str
    spelling: "Spelling"


def aligned(rows: list[tuple[str, str]]) -> str:
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"{name:<{width}}  {text}".rstrip() for name, text in rows)


def check_curve_flags(flags: Flags) -> None:
    for name in CURVE_FLAGS if "curve" not in flags else ():
        if name in flags:
            flag = "--" + name.replace("_", "-")
            raise OpjaxError(f"{flag} describes a --curve; give one, or leave it out")


def uncertainty(fit: "Fit", name: str) -> str:
    if name not in fit.standard_errors:
        return "fixed"
    return "unidentified" if name in fit.unidentified else f"+/- {fit.standard_errors[name]:.2g}"


def discounting(file: Path, kind: str | None, flags: Flags) -> Discounting:
    """From `--curve` or `--rate`. A dated main file, of this `kind`, picks the curve's day."""
    from opjax.io._curve_files import curve_file
    from opjax.io._day_tables import Spelling, keep_day, naming, table_of

    spelling = Spelling(*map(flags.get, Spelling._fields))
    if kind is not None:
        with naming(file):
            table = table_of(kind, file, spelling)
        with contextlib.suppress(OpjaxError):  # its reader will say what is wrong
            spelling = spelling._replace(date=spelling.date or keep_day(table, spelling, kind))
    if ("curve" in flags) == ("rate" in flags):
        raise OpjaxError("give either --curve FILE, or --rate for a flat curve")
    if "rate" in flags:
        return Discounting(flags["rate"], f"flat at {flags['rate']:.4%}", spelling)
    options = (flags.get(name) for name in CURVE_FLAGS[1:])
    found = curve_file(flags["curve"], spelling._replace(sheet=None), *options)
    return Discounting(found.curve, found.reading, spelling._replace(date=found.date))
