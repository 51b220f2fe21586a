"""What the titles above a table and the notes below it state: spot, the time and the underlying."""

import datetime
import re
from collections.abc import Iterator

from opjax.io._dates import as_moment, date_in, is_date
from opjax.io._numbers import decimal_mark, is_number, parse_number
from opjax.io._sheets import Cell
from opjax.io._table import Table

_THINKORSWIM = re.compile(r"option quote for ([\w./$:]+) on (.*)", re.I)


def title_text(table: Table) -> str:
    rows = (*table.titles, *table.notes)
    return "\n".join(" ".join(str(cell) for cell in row.cells if cell != "")[:500] for row in rows)


def _labelled(table: Table, labels: str) -> Iterator[list[Cell]]:
    """What follows a label in the title rows, as in `Last: 4500`, nearest the header first."""
    for at, row in reversed([*enumerate(table.titles)]):
        for position, cell in enumerate(row.cells):
            if found := re.fullmatch(rf"(?:{labels})\s*(?:[:=]\s*(.*))?", str(cell), re.I):
                yield [c for c in (found[1], *row.cells[position + 1 :]) if c]
                # Or it heads a small table of one row.
                below = table.titles[at + 1].cells if table.titles[at + 1 :] else []
                if not any(map(is_number, row.cells)) and len(row.cells) > 1 and not found[1]:
                    yield below[position : position + 1]


def title_spot(table: Table) -> float | None:
    labels = "last|spot|spot price|underlying price|underlying value"
    candidates = [cells[0] for cells in _labelled(table, labels) if cells]
    for row in table.titles:
        # Older CBOE files open with the name in brackets, the last price and the change.
        if "symbol" in table and len(row.cells) == 3 and str(row.cells[0]).endswith(")"):
            candidates.append(row.cells[1])
    for cell in filter(is_number, candidates):
        mark = decimal_mark([cell]) or table.decimal or decimal_mark(table.columns.get("bid", ()))
        return parse_number(cell, mark or ".")
    return None


def title_stamp(table: Table) -> datetime.datetime | None:
    candidates = [str(row.cells[0]) for row in table.titles if " @ " in str(row.cells[0])]
    for cells in _labelled(table, "date|as of|valuation date|quote date"):
        # An unquoted stamp is split at its commas.
        candidates += [" ".join(map(str, cells[:count])) for count in (3, 2, 1)]
    text, day_first = title_text(table), table.day_first
    for found in re.finditer(r"(?:\bas o[fn]\b|option quote for \S+ on)\W*(.*)", text, re.I):
        candidates += [found[1], date_in(found[1]) or ""]
    if day_first is None and (_THINKORSWIM.search(text) or "barchart" in text.lower()):
        day_first = False
    stamp = next(filter(is_date, candidates), None)
    return as_moment(stamp, "the date in the title", day_first) if stamp else None


def listed_root(table: Table) -> str | None:
    """The symbol in the title of a US broker's download."""
    found = _THINKORSWIM.search(title_text(table))
    return found[1].upper().lstrip("$").removesuffix(".X") if found else None
