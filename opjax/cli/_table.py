"""The table of prices for people, which shows no more digits than each estimate supports."""

import math
from typing import Any

from opjax.cli._setup import printable

_MOST_DIGITS = 7


def supported(value: float, error: float) -> str:
    """`value`, rounded at the place of the first digit of its `error`."""
    places = _MOST_DIGITS - 1 - math.floor(math.log10(abs(value) or 1))
    places = max(places, 2) if value else 0
    if error > 0:
        places = min(places, -math.floor(math.log10(error)))
    rounded = round(value, places) + 0.0  # no minus sign on a zero
    if places > 10:
        return f"{rounded:.{_MOST_DIGITS}g}"
    return f"{rounded:{',' if abs(value) >= 1e5 else ''}.{max(places, 0)}f}"


def _text(name: str, value: Any, error: Any) -> str:
    if isinstance(value, list):
        errors = error if isinstance(error, list) else [error] * len(value)
        between = "; " if value and isinstance(value[0], list) else " "  # the rows of a matrix
        return between.join(_text(name, *pair) for pair in zip(value, errors, strict=True))
    if name == "id" or value == "":
        return printable(value)
    if name.endswith("error"):
        return f"{value:.1e}"
    if name == "quantity":
        return f"{value:,.2f}" if abs(value) >= 1e5 else f"{value:.{_MOST_DIGITS}g}"
    return supported(value, error)


def _cell(name: str, row: dict[str, Any]) -> str:
    import numpy as np

    from opjax.risk.trades import ERROR_OF

    error = row.get(ERROR_OF.get(name, ""), 0.0)
    if name == "value" and name in row:
        error = (abs(row.get("quantity", 1)) * np.asarray(row["error"])).tolist()
    return _text(name, row.get(name, ""), error)


def print_table(answers: list[dict[str, Any]]) -> None:
    from opjax.risk.trades import FIGURES

    names = [name for name in ("id", *FIGURES) if any(name in answer for answer in answers)]
    rows = [names, *([_cell(name, answer) for name in names] for answer in answers)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    # Padded by hand: a table fitted to the terminal would cut digits off.
    for answer, (label, *cells) in zip([{}, *answers], rows, strict=True):
        rest = "  ".join(map(str.rjust, cells, widths[1:]))
        if "failed" in answer:
            rest = f"failed: {printable(answer['failed'])}"
        if "warning" in answer:
            rest += f"  warning: {answer['warning']}"
        print(f"{label.ljust(widths[0])}  {rest}".rstrip())


def print_totals(totals: dict[str, float]) -> None:
    from opjax.risk.trades import GREEKS

    names = (name for name in ("value", "error", *GREEKS) if name in totals)
    print("\ntotal:", ", ".join(f"{name} {_cell(name, totals)}" for name in names))
