"""Gives each column of a chain its role and its side, by its header and by what it holds."""

import itertools
import re

from opjax.errors import OpjaxError
from opjax.io._headers import LEVELS, SIDED, Meaning, key, meaning, spelling
from opjax.io._listed import parse_symbol
from opjax.io._numbers import is_number, parse_number
from opjax.io._sheets import Cell, Row, is_error_value
from opjax.io._words import is_flag, pillar_of, side_of, style_of

Positions = dict[str, dict[str, int]]
"""The column of each role: for "call", for "put", and for both ("")."""

_MARKS = ("call", "calls", "put", "puts")


def _below(position: int, sample: list[Row]) -> list[Cell]:
    cells = (row.cells[position] for row in sample if len(row.cells) > max(position, 1))
    return [cell for cell in cells if cell != "" and not is_error_value(cell)]


def _most(found: list[object]) -> bool:
    return 2 * sum(map(bool, found)) > len(found)


def _by_content(header: Cell, cells: list[Cell]) -> Meaning:
    """Symbols, sides and exercise styles are known by their form, under any header."""
    found, name = meaning(header), key(header)
    has_numbers, symbols = _most([is_number(c) for c in cells]), [parse_symbol(c) for c in cells]
    if name in _MARKS:  # CBOE heads each side with a column of symbols; others put prices there.
        role = "price" if any(map(is_number, cells)) else "symbol" if any(symbols) else ""
        return Meaning(role, 0, name.rstrip("s"))
    if found.role == "symbol":
        return (
            found if any(symbols) else Meaning("underlying", 2) if name == "symbol" else Meaning()
        )
    if _most([*symbols]):
        return Meaning("symbol", 99, "call" * ("call" in name) or "put" * ("put" in name))
    if name.removeprefix("is") in ("american", "european") and _most([*map(is_flag, cells)]):
        return found
    is_named = found.role == "exercise" or re.search("exer|style|amer|euro", name)
    is_place = re.search("region|zone|market|area|countr|session", name)
    if not is_place and _most([style_of(c) and (is_named or len(str(c)) > 4) for c in cells]):
        return Meaning("exercise", found.rank if found.role == "exercise" else 99)
    if not found.role and _most([*map(pillar_of, cells)]) and len(set(cells)) > 2:
        return Meaning("delta", 99)
    is_kind = _most([side_of(cell) for cell in cells])
    if is_kind and not found.role and _most([len(str(cell)) > 1 for cell in cells]):
        return Meaning("kind", 99)
    if found.role == "kind" and not is_kind:  # such as a type of "option": any other comes first
        return found._replace(rank=100 + found.rank)
    if found.role == "underlying" and has_numbers and name in ("underlying", "stock"):
        return Meaning("spot", 200) if any("." in str(c) or "," in str(c) for c in cells) else found
    if found.role == "price" and _most([str(c).upper() in ("AM", "PM") for c in cells]):
        return Meaning("morning", 99)
    is_other = found.role == "exercise" or (found.rank >= 100 and cells and not has_numbers)
    return Meaning() if is_other else found


def _without_count(header: list[Cell]) -> list[Cell]:
    """Spreadsheets rename a repeated header, as in `Bid3` or `Bid_1`."""
    first: dict[str, Cell] = {}
    for cell in header:
        first.setdefault(key(cell), cell)
    stems = [re.sub(r"(?<=[a-z]{2})\d{1,2}$", "", key(cell)) for cell in header]
    return [
        first[stem] if stem != key(cell) and first.get(stem) in header[:at] else cell
        for at, (cell, stem) in enumerate(zip(header, stems, strict=True))
    ]


def meanings(header: Row, sample: list[Row], names: dict[str, Meaning]) -> list[Meaning]:
    pairs = enumerate(zip(header.cells, _without_count(header.cells), strict=True))
    return [
        names.get(str(cell).lower())
        or names.get(spelling(cell))
        or _by_content(plain, _below(position, sample))
        for position, (cell, plain) in pairs
    ]


def _in_marked_blocks(header: Row, found: list[Meaning]) -> list[Meaning]:
    """A column `Calls` or `Puts` that holds no prices lends its side to its block of columns."""
    keys, order, block = [*map(key, header.cells)], [*range(len(found))], ""
    marks = [name for name in keys if name in (*_MARKS, "bid")]
    if marks and marks[0] == "bid" and marks[-1] in _MARKS:
        order.reverse()  # Each side's name closes its block instead of opening it.
    sided = list(found)
    for at in order:
        if keys[at] in _MARKS:
            block = "" if found[at].role == "price" else found[at].side
        if found[at].role in SIDED and not found[at].side:
            sided[at] = found[at]._replace(side=block)
    return sided


def _best(found: list[Meaning]) -> dict[tuple[str, str], list[int]]:
    """The columns that tie for each side and role. All are of the snapshot of the best bid."""

    def lateness(snapshot: str) -> int:
        return int(snapshot) if snapshot.isdigit() else 2400

    bids = [(own.rank, -lateness(own.snapshot), own.snapshot) for own in found if own.role == "bid"]
    snapshot = min(bids)[2] if bids else ""
    ranked: dict[tuple[str, str], dict[tuple, list[int]]] = {}
    for position, own in enumerate(found):
        is_other = own.rank >= 0 and own.snapshot not in ("", snapshot)
        rank = is_other, own.rank, -lateness(own.snapshot)
        if own.role:
            ranked.setdefault((own.side, own.role), {}).setdefault(rank, []).append(position)
    return {name: ties[min(ties)] for name, ties in ranked.items()}


def _repeats(best: dict[tuple[str, str], list[int]]) -> list[list[int]]:
    return [ties for (_, role), ties in best.items() if role in LEVELS and len(ties) > 1]


def _falls_with_strike(left: int, right: int, strike: int, sample: list[Row]) -> bool | None:
    """Whether one column less another falls as strikes rise, as calls less puts do."""
    points = []
    for row in sample:
        cells = [row.cells[at] if at < len(row.cells) else "" for at in (strike, left, right)]
        for mark in ".,":
            numbers = [n for cell in cells if (n := parse_number(cell, mark)) is not None]
            if len(numbers) == 3:
                points.append((numbers[0], numbers[1] - numbers[2]))
                break
    steps = [(k1 - k0) * (gap1 - gap0) for (k0, gap0), (k1, gap1) in itertools.pairwise(points)]
    falls, rises = sum(step < 0 for step in steps), sum(step > 0 for step in steps)
    return falls > rises if max(falls, rises) > 3 * min(falls, rises) else None


def _calls_come_first(
    best: dict[tuple[str, str], list[int]], header: Row, above: list[Row], sample: list[Row]
) -> bool | None:
    """By a column of each half, else by the headings, else by how prices move with strike."""
    for role in ("kind", "symbol"):
        cells = _below(ties[0], sample) if len(ties := best.get(("", role), [])) == 2 else []
        sides = {side_of(c) or getattr(parse_symbol(c), "side", 0.0) for c in cells} - {0.0}
        if len(sides) == 1:
            return sides.pop() > 0
    for row in (header, *above[:-4:-1]):
        words = (re.sub(r"\s*options?$", "", spelling(cell)) for cell in row.cells)
        order = [side for word in words if len(word) > 1 and (side := side_of(word))]
        if len(set(order)) == 2:
            return order[0] > 0
    for role in ("ask", "price", "last") if ("", "strike") in best else ():
        if len(ties := best.get(("", role), [])) == 2:
            return _falls_with_strike(ties[0], ties[1], best["", "strike"][0], sample)
    return None


def _unclear(header: Row, position: int) -> OpjaxError:
    return OpjaxError(
        f"row {header.number}: cannot tell whether column {header.cells[position]!r} is of calls "
        "or puts; name such columns by side, as in call_bid and put_bid, or choose in `columns`"
    )


def _is_stacked(best: dict[tuple[str, str], list[int]], sample: list[Row]) -> bool:
    """Whether one column gives the side of each row."""
    kinds, symbols = (best.get(("", role), []) for role in ("kind", "symbol"))
    if len(kinds) == 1:
        return any(map(side_of, _below(kinds[0], sample)))
    found = map(parse_symbol, _below(symbols[0], sample)) if len(symbols) == 1 else ()
    return len({symbol.side for symbol in found if symbol}) > 1


def positions(header: Row, found: list[Meaning], above: list[Row], sample: list[Row]) -> Positions:
    """Where headers repeat, the first of each is one side's and the second is the other's."""
    best, halves = _best(_in_marked_blocks(header, found)), ("", "")
    if _repeats(best):
        best = _best(found)
    if ("", "bid") in best and _is_stacked(best, sample):
        for ties in _repeats(best):
            if header.cells[ties[0]] == header.cells[ties[1]] and found[ties[0]].role == "bid":
                raise _unclear(header, ties[0])
        best = {name: ties[:1] for name, ties in best.items() if not name[0]}
    if repeats := _repeats(best):
        is_stacked = _is_stacked(best, sample)
        is_sided = any(side and role in LEVELS for side, role in best)
        is_first = _calls_come_first(best, header, above, sample)
        if is_first is None or is_stacked or is_sided or max(map(len, repeats)) > 2:
            raise _unclear(header, repeats[0][0])
        halves = ("call", "put") if is_first else ("put", "call")
    sides: Positions = {"": {}}
    for (side, role), ties in best.items():
        if repeats and len(ties) == 2 and not side:
            for half, position in zip(halves, ties, strict=True):
                sides.setdefault(half, {})[role] = position
        elif side or not repeats or role not in SIDED:
            sides.setdefault(side, {})[role] = ties[0]
    if len(sides) > 1 and "bid" in sides[""]:
        raise _unclear(header, sides[""]["bid"])
    return sides
