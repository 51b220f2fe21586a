"""Finds the header of a sheet and reshapes any layout to one quote a row."""

from collections.abc import Mapping

from opjax.errors import LimitError, OpjaxError
from opjax.io._chains import SAMPLE_ROWS, chain_table
from opjax.io._columns import meanings
from opjax.io._grid_headers import heads_grid, with_axis_first, with_one_header
from opjax.io._grids import grid_table
from opjax.io._headers import TIMES, Meaning, meaning, named_columns, spelling
from opjax.io._numbers import is_number
from opjax.io._sheets import Row, Sheet
from opjax.io._table import Table

MAX_TITLE_ROWS = 100
MAX_COLUMNS = 2_000

_LEVELS = {"bid", "price", "vol", "last"}


def _has_options(roles: set[str]) -> bool:
    is_by_delta = {"delta", "vol"} <= roles
    return bool(roles & _LEVELS and roles & {"symbol", "strike"}) or is_by_delta


def _role_words(row: Row, names: Mapping[str, Meaning]) -> int:
    words = (*names, "call", "calls", "put", "puts")
    return sum(
        bool(meaning(cell).role) or spelling(cell) in words or str(cell).lower() in names
        for cell in row.cells
    )


def _is_title(row: Row, sample: list[Row], names: Mapping[str, Meaning]) -> bool:
    """Whether `row` has no header's word, or a likelier header follows close behind."""
    count = _role_words(row, names)
    rivals = (other for other in sample[:3] if not any(map(is_number, other.cells)))
    return not count or any(_role_words(other, names) > max(count, 2) for other in rivals)


def find_table(sheet: Sheet, mapping: Mapping[str, str] | None) -> Table:
    """The quotes below the first row that reads as a header. `mapping` is from role to header."""
    names, rows = named_columns(mapping), sheet.rows[:MAX_TITLE_ROWS]
    if (widest := max((len(row.cells) for row in rows), default=0)) > MAX_COLUMNS:
        raise LimitError(f"a row has {widest:,} cells, over the limit of {MAX_COLUMNS:,}; cut it")

    def sample(at: int) -> list[Row]:
        return sheet.rows[at + 1 : at + 1 + SAMPLE_ROWS]

    def checked(at: int) -> int:
        cells = rows[at].cells
        if absent := set(names) - {*map(spelling, cells), *(str(cell).lower() for cell in cells)}:
            raise OpjaxError(f"`columns` names {min(absent)!r}, which row {rows[at].number} lacks")
        return at

    found: dict[int, set[str]] = {}
    for at, row in enumerate(rows):
        is_title = _is_title(row, sample(at), names)
        roles = set() if is_title else {own.role for own in meanings(row, sample(at), names)}
        if _has_options(roles) and roles & {"symbol", *TIMES}:
            return chain_table(sheet, checked(at), names)
        if not any(map(is_number, row.cells)):
            found[at] = roles - {""}
    closest = max(found, key=lambda at: (_has_options(found[at]), len(found[at])), default=0)
    roles = found.get(closest, set())
    # What follows a header of several roles is its data, unless a title only happens to have them.
    last = closest if len(roles) > 1 and roles & {"bid", "price", "last", "kind"} else len(rows)
    for at, row in enumerate(rows[: last + 1]):
        is_data = _has_options(roles) and at > closest and row.cells[0] == rows[closest].cells[0]
        grid = with_axis_first(with_one_header(sheet, at), at)
        if not is_data and heads_grid(grid.rows[at], grid.rows[at + 1 : at + 1 + SAMPLE_ROWS]):
            return grid_table(grid, checked(at), names)
    if _has_options(roles):  # a title or the user may yet give the expiry
        return chain_table(sheet, checked(closest), names)
    needs = {"an expiry": {*TIMES, "symbol"}, "a strike": {"strike", "symbol"}}
    needs["bid and ask, a price or a vol"] = _LEVELS
    lacking = " or for ".join(need for need, options in needs.items() if not roles & options)
    row = rows[closest] if rows else Row(1, [])
    raise OpjaxError(
        f"found no column for {lacking} among {str(row.cells)[:200]} (row {row.number}); rename "
        "the headers, or set `columns`, as in {'strike': 'your header'}"
    )
