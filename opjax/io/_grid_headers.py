"""Recognizes the header of a grid of vols, and brings it to one row with the axis first."""

import itertools
import re

from opjax.io._dates import is_date, is_tenor
from opjax.io._headers import TIMES, meaning
from opjax.io._numbers import is_number
from opjax.io._sheets import Cell, Row, Sheet
from opjax.io._table import is_note
from opjax.io._words import pillar_of

BESIDE = (
    *TIMES,
    "forward",
    "future",
    "rate",
    "discount",
    "dividend_yield",
    "spot",
    "date",
    "underlying",
)
"""The roles that may stand beside a grid."""
AXES = (*TIMES, "strike", "delta")
_MOST_SIDE_ROWS = 6


def is_time(cell: Cell) -> bool:
    return is_tenor(cell) or (is_date(cell) and not is_number(cell))


def is_label(cell: Cell) -> bool:
    return is_number(cell) or is_time(cell) or pillar_of(cell) is not None


def heads_grid(row: Row, sample: list[Row]) -> bool:
    """Whether `row` is a corner and then labels, above rows that start with a label."""
    labels = [at for at, cell in enumerate(row.cells) if is_label(cell)]
    if len(labels) < 2 or not labels[0]:
        return False
    between = [cell for cell in row.cells[labels[0] : labels[-1]] if cell != ""]
    if 2 * sum(not is_label(cell) for cell in between) > len(between):
        return False
    below = [other.cells for other in sample if len(other.cells) > 1]
    leads = [[cell for cell in cells[: labels[0]] if cell != ""] for cells in below]
    if not any(leads) and not any(row.cells[: labels[0]]):  # for the error that says so
        return bool(below) and all(map(is_label, filter(None, below[0])))
    # Rows of strikes, dates or forwards may come before the vols.
    for cells, lead in zip(below[:_MOST_SIDE_ROWS], leads, strict=False):
        is_side_row = all(meaning(cell).role in (*BESIDE, "strike") for cell in lead)
        if not is_side_row or len(cells) <= labels[0]:
            return any(map(is_label, lead))
    return False


def with_axis_first(sheet: Sheet, at: int) -> Sheet:
    """Mirrored from row `at` on, if that starts with a label and ends with an axis's name."""
    header = sheet.rows[at].cells
    if not is_label(header[0]) or meaning(header[-1]).role not in AXES:
        return sheet
    rows = [
        row._replace(cells=(row.cells + [""] * (len(header) - len(row.cells)))[::-1])
        if 1 < len(row.cells) <= len(header) and not is_note(row)
        else row
        for row in sheet.rows[at:]
    ]
    return sheet._replace(rows=sheet.rows[:at] + rows)


def _joined(labels: list[Cell], words: list[Cell]) -> list[Cell]:
    """Each word with the label over or under it, which may span several columns."""
    joined, label = list[Cell](), ""
    for own, word in itertools.zip_longest(labels, words, fillvalue=""):
        label = f"{own:g}" if isinstance(own, float) else str(own) or label
        joined.append(f"{label} {word}" if word else own)
    return joined


def with_one_header(sheet: Sheet, at: int) -> Sheet:
    """With a row of Bid and Ask below row `at`, or of Put and Call above, merged into it."""
    rows = sheet.rows

    def says_only(place: int, *words: str) -> bool:
        cells = rows[place].cells if 0 <= place < len(rows) else []
        return {str(cell).lower() for cell in cells} - {"", "mid"} == {*words}

    cells = [
        re.sub(r"(?<=%) ?\([\d.,]+\)$", "", c) if isinstance(c, str) else c for c in rows[at].cells
    ]
    if says_only(at - 1, "put", "call") and len(rows[at - 1].cells) == len(cells):
        cells = _joined(cells, rows[at - 1].cells)
    if has_quotes := says_only(at + 1, "bid", "ask"):
        cells = _joined(cells, rows[at + 1].cells)
    if cells == rows[at].cells:
        return sheet
    return sheet._replace(
        rows=[*rows[:at], Row(rows[at].number, cells), *rows[at + 1 + has_quotes :]]
    )
