"""Grids of vols: expiries along one axis, and strikes, moneyness or deltas along the other."""

import itertools
import re
import statistics
import warnings

from opjax.errors import OpjaxError
from opjax.io._dates import is_tenor
from opjax.io._grid_headers import AXES, BESIDE, is_label, is_time
from opjax.io._headers import TIMES, Meaning, key, meaning, spelling
from opjax.io._numbers import is_number, parse_number
from opjax.io._sheets import Cell, Row, Sheet, is_error_value
from opjax.io._table import Table, body_of
from opjax.io._words import pillar_of

Line = list[tuple[Cell, int]]
"""Cells along a row, or down a column, each with the number of its row."""
Across = dict[str, list[Cell]]
"""The cells along a line that give its vols their strike, moneyness or delta."""


def _roles(header: Cell, names: dict[str, Meaning]) -> dict[str, str]:
    """The word for each role in a header. A corner such as `Strike/Months` has two."""
    words = [word.strip() for word in re.split(r"[\\/]", str(header))]
    roles = {(names.get(word.lower()) or meaning(word)).role: word for word in words}
    return roles | ({"delta": str(header)} if "delta" in str(header).lower() else {})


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
    times_down, times_across = is_time(down[0]), is_time(across[0])
    if times_down and times_across and "delta" in corner:  # 25D is a delta, or 25 days
        return all(re.fullmatch(r"\d\d? ?d", str(cell), re.I) for cell in across)
    if times_down and times_across:
        raise OpjaxError(
            "both axes of this grid are times, as in a swaption matrix; a vol surface needs "
            "strikes along one axis, or deltas and the word 'delta' in its top left cell"
        )
    if times_down or times_across:
        return times_down
    if (first := next(iter(corner))) in AXES:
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
        at for at, c in enumerate(header.cells) if is_label(c) or (at and is_error_value(c))
    )
    leads = [at for at in range(first) if any(is_label(row.cells[at]) for row in body)]
    if not leads:
        raise OpjaxError(
            f"the grid below row {header.number} has no labels in its first column; give each "
            "row its expiry or strike there"
        )
    named = (at for at in leads if not _roles(header.cells[at], names).keys().isdisjoint(AXES))
    timed = (at for at in leads if is_time(body[-1].cells[at]) and header.cells[at] == "")
    axis = next(named, next(timed, leads[0]))
    order = [axis, *(at for at in range(len(header.cells)) if at != axis)]
    lines = [[(row.cells[at], row.number) for at in order] for row in (header, *body)]
    corner = _roles(header.cells[axis], names)
    down = [row.cells[axis] for row in body if is_label(row.cells[axis])]
    if _expiries_run_down(corner, down, [cell for cell in header.cells if is_label(cell)]):
        return lines, corner
    turned = [list(line) for line in zip(*lines, strict=True)]
    labels = [cell if is_label(cell) else "" for cell, _ in turned[0]]
    return turned[:1] + [
        line
        for at, line in zip(order[1:], turned[1:], strict=True)
        if at >= first
        or _is_unknown(line, names)
        or _are_in_proportion(labels, [cell for cell, _ in line])
    ], corner


def _is_frame_index(header: Cell, first: Cell) -> bool:
    return header == "" and str(first) in ("0", "1", "0.0", "1.0")


def _is_unknown(line: Line, names: dict[str, Meaning]) -> bool:
    """Whether a column of numbers has a header without a role, which may be a misspelt label."""
    (header, _), (cell, _) = line[0], line[-1]
    is_index = _is_frame_index(header, line[1][0])
    return is_number(cell) and not is_index and not any(_roles(header, names))


def _size(cells: list[Cell]) -> float:
    numbers = (parse_number(cell, ".") or parse_number(cell, ",") for cell in cells[:1000])
    return statistics.median([abs(number) for number in numbers if number] or [0.0])


def _warn_of_unread(header: Cell, cells: list[Cell], vols: list[Cell]) -> None:
    if _is_frame_index(header, cells[0]):
        return
    is_like_vols = _size(vols) / 2 < _size(cells) < 2 * _size(vols) and not meaning(header).role
    if is_like_vols or (header == "" and any(map(is_label, cells[:1000]))):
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
        cells = [line[at][0] for line in lines[1:]]
        if (
            role == "date"
            and len(set(cells) - {""}) == len({line[0][0] for line in lines[1:]} - {""}) > 1
        ):
            role = "expiry"  # one for each tenor
        elif key(header) == "rf" and "rd" in (key(cell) for cell, _ in lines[0]):
            role = "dividend_yield"
        elif key(header) == "atmf" and any("%" in str(cell) for cell, _ in lines[0]):
            # Beside percentages it is the forward, unless it has the size of their vols.
            vols = [line[-1][0] for line in lines[1:] if line[0][0] != ""]
            if not _size(vols) / 2 < _size(cells) < 2 * _size(vols):
                places.setdefault("forward", at)
        if role == "expiry" and role in places:
            is_tenor_first = any(is_tenor(line[places[role]][0]) for line in lines[1:])
            places["tenor"], places[role] = (places[role], at)[:: 1 if is_tenor_first else -1]
        elif role in BESIDE and not is_label(header):
            places.setdefault(role, at)
    return places


def _is_by_delta(labels: list[Cell], corner: dict[str, str], titles: list[Row]) -> bool:
    pillars = [*map(pillar_of, labels)]
    if "delta" in corner or all(pillars) or any(own and own.delta for own in pillars):
        return True
    is_titled = any(re.search(r"\bdeltas?\b", str(c), re.I) for row in titles for c in row.cells)
    return is_titled and all(0 < abs(parse_number(cell, ".") or 50) < 100 for cell in labels)


def _smiles(lines: list[Line], points: list[int], role: str) -> list[tuple[Line, Across]]:
    """Each line of vols, with its labels. Lines of strikes stand under the header, or each line."""
    labels = [cell for cell, _ in lines[0]]
    if role == "strike" and any("%" in str(labels[at]) for at in points):
        labels = ["100%" if pillar_of(cell) else cell for cell in labels]
    across, smiles = {role: labels}, list[tuple[Line, Across]]()
    for line in lines[1:]:
        cells = [cell for cell, _ in line]
        pair = ([own[at] for at in points] for own in (labels, cells))
        if is_label(cells[0]) or len(lines) < 3 or not _are_in_proportion(*pair):
            smiles.append((line, across))
            continue
        is_named = meaning(cells[0]).role == "strike" and key(cells[0]) != "moneyness"
        own = {"strike": cells, "moneyness": labels}
        if any("%" in str(cell) for cell in cells) or (cells[0] and not is_named):
            own = {"strike": labels, "moneyness": cells}
        if smiles:
            smiles[-1] = smiles[-1][0], own
        else:
            across = own
    return smiles


def grid_table(sheet: Sheet, at: int, names: dict[str, Meaning]) -> Table:
    """The vols of the grid whose labels are in the row at `at`, one a row."""
    header, titles = sheet.rows[at], sheet.rows[:at]
    cells = [cell if spelling(cell) else "" for cell in header.cells]
    body, header = body_of(header, sheet.rows[at + 1 :]), header._replace(cells=cells)
    lines, corner = _with_expiries_down(header, body, names)
    labels = [cell for cell, _ in lines[0]]
    places = _side_columns(lines, next((role for role in corner if role in TIMES), "expiry"), names)
    others = [at for at in range(1, len(labels)) if at not in places.values()]
    points = [at for at in others if is_label(labels[at]) or is_error_value(labels[at])]
    for place in (at for at in others if labels[at] == ""):
        if points and place > points[0] and any(line[place][0] != "" for line in lines):
            raise OpjaxError(f"the grid at row {header.number} has vols without a label; add it")
    axis = "delta" if _is_by_delta([labels[at] for at in points], corner, titles) else "strike"
    smiles = _smiles(lines, points, axis)
    if len({len(across) for _, across in smiles}) > 1:
        raise OpjaxError(
            f"the grid at row {header.number} has strikes for some expiries only; add them"
        )
    quoted = [(line, across, at) for line, across in smiles for at in points]
    if not any(line[at][0] for line, _, at in quoted):
        raise OpjaxError(f"the grid at row {header.number} holds no vols; fill it in")
    columns = {role: [own[role][at] for _, own, at in quoted] for role in smiles[0][1]}
    columns |= {role: [line[place][0] for line, *_ in quoted] for role, place in places.items()}
    columns["vol"] = [line[at][0] for line, _, at in quoted]
    sources = {role: [str(labels[place])] for role, place in places.items() if labels[place]}
    sources[next(iter(columns))] = [str(labels[at]) for at in points]
    headers = {role: sources[role][0] if places.get(role) else role for role in columns}
    headers |= {role: corner[role] for role in corner if role in columns and not places.get(role)}
    numbers = [line[at][1] for line, _, at in quoted]
    table = Table(columns, headers, numbers, titles, sheet.delimiter, sources=sources)
    for place in (at for at in others if at not in points):
        cells = table.ignored[str(labels[place])] = [line[place][0] for line, *_ in quoted]
        _warn_of_unread(labels[place], cells, columns["vol"])
    table.labels = [str(labels[at]) for at in range(len(labels)) if at not in points]
    table.corner, table.named = str(labels[0]), {own.role for own in names.values()}
    table.layout = f"a grid of vols by {axis}"
    return table
