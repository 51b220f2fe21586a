"""Tables with a quote a row or a strike a row, whole or in a block for each expiry or side."""

import collections
import dataclasses
import re
from collections.abc import Iterator

from opjax.errors import OpjaxError
from opjax.io._columns import Positions, meanings, positions
from opjax.io._dates import date_in, is_date, is_tenor
from opjax.io._headers import LEVELS, TIMES, Meaning, spelling
from opjax.io._listed import parse_symbol
from opjax.io._numbers import is_number
from opjax.io._sheets import Cell, Row, Sheet
from opjax.io._table import Table, is_note, padded
from opjax.io._words import pillar_of

SAMPLE_ROWS = 40

_EXPIRY = re.compile(
    r"\b(?:exp(?:iry|iration|ires|iring)?|maturity|tenor)\b(?: date)?\W*(.*)", re.I
)
_SERIES = re.compile(r"\(-?\d+\)\s*(\S*)")  # thinkorswim: the days to go, then what is delivered
_STAMP = re.compile(r"\bas of\b|download|\bdate\b|option quote|@|updated|generated", re.I)
_QUESTIONS = {"expiry": "when it expires", "kind": "whether it holds calls or puts"}
_ANCHORS = ("strike", "delta", "symbol")
_QUOTE_DATE = re.compile(r"(?:(?:quote|valuation|trade) )?date\b|as of\b", re.I)
_MOST_TITLE_CELLS = 3  # a delimiter within a title splits it


@dataclasses.dataclass
class _Block:
    header: Row
    sides: Positions
    titles: list[Row]
    rows: list[Row] = dataclasses.field(default_factory=list)


def _text(row: Row) -> str:
    return " ".join(str(cell) for cell in row.cells if cell != "")


def _stated_by(title: Row, is_one_of_many: bool) -> dict[str, Cell]:
    """The cells that a title gives to each row below it. A lone bare date may be the quotes'."""
    text, found = _text(title)[:300], dict[str, Cell]()
    labelled, series = _EXPIRY.search(text), _SERIES.search(text)
    if is_one_of_many and _QUOTE_DATE.match(text) and (day := date_in(text)):
        found["date"] = day
    is_stamp = _STAMP.search(text) and not text.startswith(date_in(text) or "\n")
    if labelled or (not is_stamp and not is_note(title) and (is_one_of_many or series)):
        rest = labelled[1] if labelled else text
        if when := date_in(rest) or ((is_tenor(rest) or is_date(rest)) and rest) or date_in(text):
            found["expiry"] = when
    if series and "expiry" in found:
        found["deliverable"] = series[1]
    if "expiry" in found and (
        hour := re.search(r"(?<!:\d\d )\b[AP]M\b|weekly|quarterly", text, re.I)
    ):
        found["morning"] = "AM" if hour[0].upper() == "AM" else "PM"
    sides = {word.lower() for word in re.findall(r"\b(call|put)s?\b", text, re.I)}
    if len(sides) == 1 and not is_note(title) and (is_one_of_many or len(text.split()) < 3):
        found["kind"] = sides.pop()
    return found


def _is_title(row: Row, width: int, anchors: list[int]) -> bool:
    """`anchors` are the columns of strikes, deltas and symbols."""
    if len(row.cells) == 1 or is_note(row):
        return True
    if str(row.cells[0])[:3].lower() == "exp" and date_in(_text(row)):
        return True
    filled = len(row.cells) - row.cells.count("")
    if filled > _MOST_TITLE_CELLS or filled >= width:
        return False
    first, *rest = (cell for cell in row.cells if cell != "")
    if not is_number(first) and not date_in(str(first)) and date_in(_text(row)):
        return True
    own = (row.cells[at] for at in anchors if at < len(row.cells))
    is_option = any(is_number(cell) or pillar_of(cell) or parse_symbol(cell) for cell in own)
    return not is_option and (bool(_EXPIRY.search(_text(row))) or not any(map(is_number, rest)))


def _is_header(row: Row, words: set[str]) -> bool:
    if any(map(is_number, reversed(row.cells))):
        return False
    return not words.isdisjoint(map(spelling, row.cells))


def _anchors(sides: Positions) -> list[int]:
    return [own[role] for own in sides.values() for role in _ANCHORS if role in own]


def _blocks(sheet: Sheet, at: int, names: dict[str, Meaning]) -> tuple[list[_Block], list[Row]]:
    """Each run of rows under a header or title of its own, and the notes after the last."""

    def resolved(at: int) -> Positions:
        header, sample = sheet.rows[at], sheet.rows[at + 1 : at + 1 + SAMPLE_ROWS]
        above = sheet.rows[max(at - 3, 0) : at]
        return positions(header, meanings(header, sample, names), above, sample)

    header, sides, titles = sheet.rows[at], resolved(at), sheet.rows[:at]
    anchors = _anchors(sides)
    words = {spelling(header.cells[at]) for at in anchors}
    blocks, is_open = list[_Block](), False
    for index, row in enumerate(sheet.rows[at + 1 :], at + 1):
        if row.cells == header.cells:
            is_open = False
        elif _is_title(row, len(header.cells), anchors):
            titles.append(row)
            is_open = False
        elif _is_header(row, words):
            header, sides, is_open = row, resolved(index), False
            anchors = _anchors(sides)
        else:
            if not is_open:
                blocks.append(_Block(header, sides, titles))
                titles, is_open = [], True
            blocks[-1].rows.append(padded(row, header))
    if not blocks:
        raise OpjaxError(f"there are no quotes below the header in row {header.number}")
    return blocks, titles


def _lacks_year(block: _Block) -> bool:
    """Whether the column of expiries has only a month and a day, as Nasdaq's does."""
    at = block.sides[""].get("expiry")
    return at is not None and bool(re.fullmatch(r"\D{3} \d\d?", str(block.rows[0].cells[at])))


def _stated(blocks: list[_Block]) -> Iterator[dict[str, Cell]]:
    """What the titles so far say of each block, for the roles that it has no column for."""
    later = {role for b in blocks[1:] for title in b.titles for role in _stated_by(title, True)}
    stated: dict[str, Cell] = {}
    together: tuple[str, ...] = ()
    for block in blocks:
        own: dict[str, Cell] = {}
        for title in block.titles:
            own |= {role: cell for role, cell in _stated_by(title, True).items() if role in later}
            own |= _stated_by(title, True) if _lacks_year(block) else {}
            own |= _stated_by(title, False)
        given = {
            role
            for roles in block.sides.values()
            for role, position in roles.items()
            if any(row.cells[position] != "" for row in block.rows)
        }
        if "expiry" in own and _lacks_year(block):
            given.discard("expiry")
        has_expiry = not given.isdisjoint((*TIMES, "symbol"))
        unread = [t for t in block.titles if not is_note(t) and not is_number(_text(t))]
        has_side = len(block.sides) > 1 or not given.isdisjoint(("kind", "symbol"))
        # A title that says less than the last must not inherit the rest from it.
        lacks = [role for role in together if role not in own] if own else [*stated]
        for role, is_given in (("expiry", has_expiry), ("kind", has_side)):
            if unread and role in lacks and not is_given:
                raise OpjaxError(
                    f"row {unread[-1].number}: {_text(unread[-1])[:40]!r} opens a block, but does "
                    f"not say {_QUESTIONS[role]}; write that there, or start the row with #"
                )
        if own:
            rows = [_stated_by(title, True) for title in block.titles]
            is_whole = any({"expiry", "kind"} <= row.keys() for row in rows)
            together = ("expiry", "kind") if is_whole else ()
        if "expiry" in own:
            stated = {role: cell for role, cell in stated.items() if role in ("kind", "date")}
        stated = stated | own
        known = {"expiry"} if has_expiry else set()
        known |= {"kind"} if has_side else set()
        yield {role: cell for role, cell in stated.items() if role not in known | given}


def _append(columns: dict[str, list[Cell]], new: dict[str, list[Cell]], size: int) -> None:
    """Extend columns that have `size` cells, with blanks where either part lacks one."""
    length = len(next(iter(new.values()), ()))
    for name in new:
        columns.setdefault(name, [""] * size)
    for name, cells in columns.items():
        cells.extend(new.get(name) or [""] * length)


def chain_table(sheet: Sheet, at: int, names: dict[str, Meaning]) -> Table:
    """The quotes below the header at `at`, one a row."""
    blocks, notes = _blocks(sheet, at, names)
    table = Table({}, {}, [], sheet.rows[:at], sheet.delimiter, notes=notes)
    every: dict[str, list[Cell]] = {}  # by role; an ignored column's key starts with a space
    sources: dict[str, dict[str, None]] = collections.defaultdict(dict)
    from_titles = list(_stated(blocks))
    for block, stated in zip(blocks, from_titles, strict=True):
        labels, rows = [str(cell) for cell in block.header.cells], block.rows
        used = {position for roles in block.sides.values() for position in roles.values()}
        unused = {spelling(labels[at]): at for at in range(len(labels))[::-1] if at not in used}
        others = {f" {labels[at]}": at for at in sorted(unused.values())}
        halves = {side: block.sides[""] | own for side, own in block.sides.items() if side}
        for side, roles in (halves or block.sides).items():
            fixed = stated | ({"kind": side} if side and "kind" not in roles else {})
            part = {name: [row.cells[at] for row in rows] for name, at in (roles | others).items()}
            part |= {role: [cell] * len(rows) for role, cell in fixed.items()}
            _append(every, part, len(table.row_numbers))
            table.row_numbers += [row.number for row in rows]
            for role, position in roles.items():
                sources[role][labels[position]] = None
    table.columns = {role: cells for role, cells in every.items() if role[0] != " "}
    table.ignored = {name[1:]: cells for name, cells in every.items() if name[0] == " "}
    table.sources = {role: [*labels] for role, labels in sources.items()}
    table.headers = {role: [role, *sources.get(role, ())][-1] for role in table.columns}
    table.labels = [*{str(cell): None for block in blocks for cell in block.header.cells}]
    table.named = {own.role for own in names.values()}
    is_paired = any(role in LEVELS for role in blocks[0].sides.get("put", ()))
    is_paired &= "call" in blocks[0].sides
    table.layout = "calls and puts side by side" if is_paired else "a quote a row"
    for role, what in (("expiry", "expiry"), ("kind", "side")):
        if any(role in stated for stated in from_titles):
            table.layout += f", with the {what} in a title above each block"
    return table
