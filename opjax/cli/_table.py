"""A book for people: how it was read, and prices with no more digits than estimates support."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from opjax.cli._setup import printable

_MOST_DIGITS = 7
_WIDEST_TAG = 40  # one long note would widen every line
_MOST_NAMES = 30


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


def _tag(text: str) -> str:
    return printable(text if len(text) <= _WIDEST_TAG else f"{text[: _WIDEST_TAG - 3]}...")


def print_table(answers: list[dict[str, Any]]) -> None:
    from opjax.risk.trades import FIGURES, tag_names

    tags = tag_names(answers)
    names = [name for name in FIGURES if any(name in answer for answer in answers)]
    rows = [["id", *map(_tag, tags), *names]]
    for answer in answers:
        texts = [_cell("id", answer), *(_tag(answer.get(tag, "")) for tag in tags)]
        rows.append(texts + [_cell(name, answer) for name in names])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    split = 1 + len(tags)
    # Padded by hand: a table fitted to the terminal would cut digits off.
    for answer, cells in zip([{}, *answers], rows, strict=True):
        labels = "  ".join(map(str.ljust, cells[:split], widths))
        rest = "  ".join(map(str.rjust, cells[split:], widths[split:]))
        if "failed" in answer:
            rest = f"failed: {printable(answer['failed'])}"
        if "warning" in answer:
            rest += f"  warning: {answer['warning']}"
        print(f"{labels}  {rest}".rstrip())


def print_totals(totals: dict[str, float]) -> None:
    from opjax.risk.trades import GREEKS

    names = (name for name in ("value", "error", *GREEKS) if name in totals)
    print("\ntotal:", ", ".join(f"{name} {_cell(name, totals)}" for name in names))


def _listed(items: Iterable[str]) -> str:
    items = list(items)
    more = f" and {len(items) - _MOST_NAMES:,} more" if items[_MOST_NAMES:] else ""
    return ", ".join(items[:_MOST_NAMES]) + more


def _renamed(names: Mapping[str, str]) -> str:
    pairs = ((_tag(old), _tag(new)) for old, new in names.items())
    return _listed(old if old == new else f"{old} as {new}" for old, new in pairs)


def _row_counts(counts: Mapping[str, int]) -> str:
    nouns = {kind: "further header" if kind == "header" else kind for kind in counts}
    return _listed(f"{n:,} {nouns[kind]} row{'s' * (n > 1)}" for kind, n in counts.items() if n)


def reading_note(passed_over: Mapping[str, int], carried: Mapping[str, str]) -> str:
    """One line on the rows that are no trades and the columns that are no fields, if any are."""
    parts = {"passed over": _row_counts(passed_over), "carried as text:": _renamed(carried)}
    return "; ".join(f"{label} {text}" for label, text in parts.items() if text)


def book_lines(reading: Mapping[str, Any]) -> list[tuple[str, str]]:
    """A label and a text for each part of what `book_reading` gives. Labels may repeat."""
    counts = [f"{count:,} {kind}" for kind, count in reading["types"].items()]
    counts += [f"{reading['failed']:,} that cannot be read"] if reading["failed"] else []
    passed_over = _row_counts(reading["passed_over"])
    if reading["among_trades"]:
        passed_over += f"; below the header: {_listed(reading['among_trades'])}"
    lines = [
        ("layout", reading["layout"]),
        ("columns", _renamed(reading["columns"])),
        ("carried", _renamed(reading["carried"])),
        ("trades", f"{reading['trades']:,}: {_listed(counts)}" if counts else "none"),
        ("passed over", passed_over),
        ("valuation date", _listed(reading["valuation_dates"]) or "none stated"),
        *(("fails", f"{fault['id']}: {fault['reason']}") for fault in reading["failures"]),
        *(("warning", warning) for warning in reading["warnings"]),
    ]
    return [(label, printable(text)) for label, text in lines if text]
