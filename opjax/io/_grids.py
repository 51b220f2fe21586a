"""Grids of vols: expiries along one axis, and strikes, moneyness or deltas along the other."""

import itertools
import re
import statistics
import warnings

from opjax.errors import OpjaxError
from opjax.io._dates import is_date, is_tenor
from opjax.io._headers import TIMES, Meaning, key, meaning, spelling
from opjax.io._numbers import is_number, parse_number
from opjax.io._sheets import Cell, Row, Sheet, is_error_value
from opjax.io._table import Table, body_of, is_note
from opjax.io._words import pillar_of

_BESIDE = (*TIMES, "forward", "future", "rate", "discount", "dividend_yield", "spot", "date")
_BESIDE += ("underlying",)  # type: ignore[assignment]
_AXES = (*TIMES, "strike", "delta")
_MOST_SIDE_ROWS = 6

Line = list[tuple[Cell, int]]
"""Cells along a row, or down a column, each with the number of its row."""


def _is_time(cell: Cell) -> bool:
    return is_tenor(cell) or (is_date(cell) and not is_number(cell))


def _is_label(cell: Cell) -> bool:
    return is_number(cell) or _is_time(cell) or pillar_of(cell) is not None


def _roles(header: Cell, names: dict[str, Meaning]) -> dict[str, str]:
    """The word for each role in a header. A corner such as `Strike/Months` has two."""
    words = [word.strip() for word in re.split(r"[\\/]", str(header))]
    roles = {(names.get(word.lower()) or meaning(word)).role: word for word in words}
    return roles | ({"delta": str(header)} if "delta" in str(header).lower() else {})


def heads_grid(row: Row, sample: list[Row]) -> bool:
    """Whether `row` is a corner and then labels, above rows that start with a label."""
    labels = [at for at, cell in enumerate(row.cells) if _is_label(cell)]
    if len(labels) < 2 or not labels[0]:
        return False
    between = [cell for cell in row.cells[labels[0] : labels[-1]] if cell != ""]
    if 2 * sum(not _is_label(cell) for cell in between) > len(between):
        return False
    below = [other.cells for other in sample if len(other.cells) > 1]
    leads = [[cell for cell in cells[: labels[0]] if cell != ""] for cells in below]
    if not any(leads) and not any(row.cells[: labels[0]]):  # for the error that says so
        return bool(below) and all(map(_is_label, filter(None, below[0])))
    # Rows of strikes, dates or forwards may come before the vols.
    for cells, lead in zip(below[:_MOST_SIDE_ROWS], leads, strict=False):
        is_side_row = all(meaning(cell).role in (*_BESIDE, "strike") for cell in lead)
        if not is_side_row or len(cells) <= labels[0]:
            return any(map(_is_label, lead))
    return False


def with_axis_first(sheet: Sheet, at: int) -> Sheet:
    """Mirrored from row `at` on, if that starts with a label and ends with an axis's name."""
    header = sheet.rows[at].cells
    if not _is_label(header[0]) or meaning(header[-1]).role not in _AXES:
        return sheet
    rows = [
        row._replace(cells=(row.cells + [""] * (len(header) - len(row.cells)))[::-1])
        if 1 < len(row.cells) <= len(header) and not is_note(row)
        else row
        for row in sheet.rows[at:]
    ]
    return sheet._replace(rows=sheet.rows[:at] + rows)


def _are_in_proportion(labels: list[Cell], cells: list[Cell]) -> bool:
    """Whether one line holds strikes, and the other their moneyness."""
    for marks in itertools.product(".,", repeat=2):
        pairs = [map(parse_number, own, marks) for own in zip(labels, cells, strict=True)]
        ratios = [one / other for one, other in pairs if one and other]
        if len(ratios) > max(1, len(pairs) / 2) and 0 < max(ratios) < 1.02 * min(ratios):
            return True
    return False


def _expiries_run_down(corner: dict[str, str], down: list[Cell], across: list[Cell]) -> bool:
    if any(map(pillar_of, across)) != any(map(pillar_of, down)):
        return any(map(pillar_of, across))
    times_down, times_across = _is_time(down[0]), _is_time(across[0])
    if times_down and times_across and "delta" in corner:  # 25D is a delta, or 25 days
        return all(re.fullmatch(r"\d\d? ?d", str(cell), re.I) for cell in across)
    if times_down and times_across:
        raise OpjaxError(
            "both axes of this grid are times, as in a swaption matrix; a vol surface needs "
            "strikes along one axis, or deltas and the word 'delta' in its top left cell"
        )
    if times_down or times_across:
        return times_down
    if (first := next(iter(corner))) in _AXES:
        return first in TIMES
    rows, columns = ([parse_number(c, ".") or 0.0 for c in axis] for axis in (down, across))
    if max(rows) < min(30, *columns) or max(columns) < min(30, *rows):
        return max(rows) < min(columns)
    raise OpjaxError(
        "cannot tell which axis of the grid holds strikes; write 'strike' or 'expiry' in its top "
        "left cell, to name the first column"
    )


def _with_expiries_down(
    header: Row, body: list[Row], names: dict[str, Meaning]
) -> tuple[list[Line], dict[str, str]]:
    """The header and rows with the expiries first, transposed if need be, and the corner."""
    first = next(
        at for at, c in enumerate(header.cells) if _is_label(c) or (at and is_error_value(c))
    )
    leads = [at for at in range(first) if any(_is_label(row.cells[at]) for row in body)]
    if not leads:
        raise OpjaxError(
            f"the grid below row {header.number} has no labels in its first column; give each "
            "row its expiry or strike there"
        )
    named = (at for at in leads if not _roles(header.cells[at], names).keys().isdisjoint(_AXES))
    timed = (at for at in leads if _is_time(body[-1].cells[at]) and header.cells[at] == "")
    axis = next(named, next(timed, leads[0]))
    order = [axis, *(at for at in range(len(header.cells)) if at != axis)]
    lines = [[(row.cells[at], row.number) for at in order] for row in (header, *body)]
    corner = _roles(header.cells[axis], names)
    down = [row.cells[axis] for row in body if _is_label(row.cells[axis])]
    if _expiries_run_down(corner, down, [cell for cell in header.cells if _is_label(cell)]):
        return lines, corner
    turned = [list(line) for line in zip(*lines, strict=True)]
    labels = [cell if _is_label(cell) else "" for cell, _ in turned[0]]
    return turned[:1] + [
        line
        for at, line in zip(order[1:], turned[1:], strict=True)
        if at >= first
        or _is_unknown(line, names)
        or _are_in_proportion(labels, [cell for cell, _ in line])
    ], corner


def _is_unknown(line: Line, names: dict[str, Meaning]) -> bool:
    """Whether a column of numbers has a header without a role, which may be a misspelt label."""
    (header, _), (cell, _) = line[0], line[-1]
    return header != "" and is_number(cell) and not any(_roles(header, names))


def _size(cells: list[Cell]) -> float:
    numbers = (parse_number(cell, ".") or parse_number(cell, ",") for cell in cells[:1000])
    return statistics.median([abs(number) for number in numbers if number] or [0.0])


def _warn_of_unread(header: Cell, cells: list[Cell], vols: list[Cell], is_index: bool) -> None:
    is_like_vols = _size(vols) / 2 < _size(cells) < 2 * _size(vols) and not meaning(header).role
    if not is_index and (is_like_vols or (header == "" and any(map(_is_label, cells[:1000])))):
        warnings.warn(
            f"the grid's values under {str(header)[:40]!r}, such as {max(cells, key=bool)}, are "
            "ignored; label them with a strike, a delta, an expiry or a role such as 'forward'",
            stacklevel=6,
        )


def _side_columns(lines: list[Line], time: str, names: dict[str, Meaning]) -> dict[str, int]:
    """The place of each role. An expiry that is stated twice is a `tenor` and a date."""
    places = {time: 0}
    for at, (header, _) in enumerate(lines[0][1:], 1):
        role = next(iter(_roles(header, names)))
        if role == "expiry" and role in places:
            is_tenor_first = any(is_tenor(line[places[role]][0]) for line in lines[1:])
            places["tenor"], places[role] = (places[role], at)[:: 1 if is_tenor_first else -1]
        elif role in _BESIDE and not _is_label(header):
            places.setdefault(role, at)
    return places


def grid_table(sheet: Sheet, at: int, names: dict[str, Meaning]) -> Table:
    """The vols of the grid whose labels are in the row at `at`, one a row."""
    header = sheet.rows[at]
    cells = [cell if spelling(cell) else "" for cell in header.cells]
    body, header = body_of(header, sheet.rows[at + 1 :]), header._replace(cells=cells)
    lines, corner = _with_expiries_down(header, body, names)
    labels = [cell for cell, _ in lines[0]]
    places = _side_columns(lines, next((role for role in corner if role in TIMES), "expiry"), names)
    others = [at for at in range(1, len(labels)) if at not in places.values()]
    points = [at for at in others if _is_label(labels[at]) or is_error_value(labels[at])]
    for place in (at for at in others if labels[at] == ""):
        if points and place > points[0] and any(line[place][0] != "" for line in lines):
            raise OpjaxError(f"the grid at row {header.number} has vols without a label; add it")
    pillars = [pillar_of(labels[at]) for at in points]
    is_by_delta = "delta" in corner or any(own and own.delta for own in pillars)
    is_by_delta |= all(pillars) or (
        any(
            re.search(r"\bdeltas?\b", str(cell), re.I)
            for row in sheet.rows[:at]
            for cell in row.cells
        )
        and all(0 < abs(parse_number(labels[at], ".") or 50) < 100 for at in points)
    )
    if not is_by_delta and any("%" in str(labels[at]) for at in points):
        labels = ["100%" if pillar_of(cell) else cell for cell in labels]
    across = {"delta" if is_by_delta else "strike": labels}
    second = [cell for cell, _ in lines[1]]
    is_second = len(lines) > 2 and not _is_label(second[0])
    if is_second and _are_in_proportion(
        *([line[at] for at in points] for line in (labels, second))
    ):
        across, lines = {"strike": second, "moneyness": labels}, [lines[0], *lines[2:]]
        is_named = "strike" in _roles(second[0], names) and key(second[0]) != "moneyness"
        if any("%" in str(cell) for cell in second) or (second[0] and not is_named):
            across = {"strike": labels, "moneyness": second}
    quoted = [(line, at) for line in lines[1:] for at in points]
    columns = {role: [cells[at] for _, at in quoted] for role, cells in across.items()}
    columns |= {role: [line[place][0] for line, _ in quoted] for role, place in places.items()}
    columns["vol"] = [line[at][0] for line, at in quoted]
    if not any(columns["vol"]):
        raise OpjaxError(f"the grid at row {header.number} holds no vols; fill it in")
    sources = {role: [str(labels[place])] for role, place in places.items() if labels[place]}
    headers = {role: sources[role][0] if places.get(role) else role for role in columns}
    headers |= {role: corner[role] for role in corner if role in columns and not places.get(role)}
    numbers = [line[at][1] for line, at in quoted]
    table = Table(columns, headers, numbers, sheet.rows[:at], sheet.delimiter, sources=sources)
    table.sources[next(iter(across))] = [str(next(iter(across.values()))[at]) for at in points]
    for place in (at for at in others if at not in points):
        cells = table.ignored[str(labels[place])] = [line[place][0] for line, _ in quoted]
        is_index = labels[place] == "" and str(cells[0]) in ("0", "1", "0.0", "1.0")
        _warn_of_unread(labels[place], cells, columns["vol"], is_index)
    table.labels = [str(labels[at]) for at in range(len(labels)) if at not in points]
    table.corner, table.named = str(labels[0]), {own.role for own in names.values()}
    table.layout = f"a grid of vols by {'delta' if is_by_delta else 'strike'}"
    return table
