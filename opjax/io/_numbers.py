"""Numbers as people write them: decimal commas, thousands separators, currency and percent."""

import math
import re
from collections.abc import Iterable

from opjax.errors import OpjaxError
from opjax.io._sheets import Cell

_DECORATION = re.compile(r"[\s'\u2019$€£¥%]|^(?:USD|EUR|GBP|CHF|JPY)|(?:USD|EUR|GBP|CHF|JPY)$")
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}})(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def _bare(text: str) -> str:
    text = _DECORATION.sub("", text).replace("\u2212", "-")
    return f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text


def parse_number(cell: Cell, mark: str) -> float | None:
    """The finite number in a cell whose decimal mark is `mark`, less any percent sign."""
    if isinstance(cell, str):
        text = _bare(cell)
        if not _SPELLINGS[mark].fullmatch(text):
            return None
        cell = float(text.replace("," if mark == "." else ".", "").replace(mark, "."))
    return cell if isinstance(cell, float) and math.isfinite(cell) else None


def is_number(cell: Cell) -> bool:
    return any(parse_number(cell, mark) is not None for mark in ".,")


def read_number(text: str, mark: str | None, where: str) -> float | None:
    """A lone number, a percentage as a decimal. With no `mark` it must have only one reading."""
    readings = {parse_number(text, one) for one in mark or ".,"}
    numbers = [number for number in readings if number is not None]
    if len(numbers) > 1:
        raise OpjaxError(
            f"{where}: {text[:40]!r} could hold a decimal mark or a thousands separator; write it "
            "without one"
        )
    return numbers[0] / (100 if "%" in text else 1) if numbers else None


def decimal_mark(cells: Iterable[Cell]) -> str | None:
    """The mark shown by the first cell that can be read in only one way, as 1,5 can."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            possible = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(possible) == 1:
                return possible[0]
    return None
