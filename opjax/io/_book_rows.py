"""Tells the trades of a table from its headers, titles, comments and totals.

A row that could be a trade is one, so that a damaged trade fails by name and is not passed over.
"""

import datetime
import math
import numbers
import re
from collections.abc import Iterator, Sequence
from typing import Any

from opjax.io._book_columns import ID, QUANTITY, TYPE, Header, path_of, read_header
from opjax.io._book_fields import class_named, names_contract
from opjax.io._dates import is_date, is_tenor
from opjax.io._layouts import MAX_TITLE_ROWS
from opjax.io._numbers import is_number, parse_number
from opjax.io._sheets import Row, as_cell, is_error_value

Cells = Sequence[Any]

_COMMENT_MARKS = ("#", "//")
_TOTAL_WORD = (
    r"(?:(?:grand|sub)[ _-]?)?(?:totals?|totale|totaal|totaux|sums?|somme|suma|count"
    r"|(?:gesamt|zwischen)?summe|gesamt(?:ergebnis)?|sous-total|\u03a3)"
)
_TOTAL = re.compile(
    rf"(?:^|[\s(\[<*=]|--){_TOTAL_WORD}(?:$|[\s:.()\]>*=]|--)|^(?:net|all|gross|average|avg|mean)$",
    re.I,
)
_JOINED_TOTAL = re.compile(rf"(?<![a-z]){_TOTAL_WORD}(?![a-z])", re.I)  # as in `Total_EQ`
_SUMMED = (QUANTITY, ("contract", "notional"), ("contract", "face"))
_SIDES = ("call", "put", "c", "p", "payer", "receiver")


def is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and not cell


def is_marked(cells: Cells) -> bool:
    """Whether a row starts as a comment does. A row of hashes is a rule, not an error value."""
    first = cells[0]
    if not (isinstance(first, str) and first.startswith(_COMMENT_MARKS)):
        return False
    return not is_error_value(first) or (len(cells) == 1 and not first.isupper())


def _is_figure(cell: Any) -> bool:
    if isinstance(cell, str):
        return is_number(cell) or is_error_value(cell)
    return not isinstance(cell, datetime.date)


def _is_value(cell: Any) -> bool:
    """Whether a cell holds what a field could, and prose would not."""
    if not isinstance(cell, str):
        return True
    return _is_figure(cell) or is_tenor(cell) or is_date(cell) or cell.startswith(("[", "{"))


def _is_term(cell: Any) -> bool:
    return isinstance(cell, str) and (cell.lower() in _SIDES or class_named(cell) is not None)


def is_like_trade(cells: Cells) -> bool:
    """Whether a contract and figures are there, under whatever header and delimiter."""
    pieces = [piece.strip(' "') for cell in cells for piece in re.split(r"[,;|\t]", str(cell))]
    if len(pieces) > 2 and any(map(names_contract, pieces)):
        return any(piece and _is_value(piece) for piece in pieces)
    words = " ".join(pieces).split()
    return (
        any(map(names_contract, words)) and 2 * sum(map(_is_value, words)) >= max(len(words), 6) - 2
    )


def is_dated_title(cells: Cells) -> bool:
    """Whether a row's only value is one date, as in `Desk,Asian,2025-01-03`."""
    values = [cell for cell in cells if not is_blank(cell) and _is_value(cell)]
    return len(values) == 1 and not _is_figure(values[0]) and is_date(values[0])


def hides_row(cells: Cells) -> bool:
    """Whether an open quotation mark has taken a trade into a cell."""
    texts = (cell for cell in cells if isinstance(cell, str) and "\n" in cell)
    return any(is_like_trade([line]) for text in texts for line in text.split("\n")[1:])


def _field_count(cells: Cells) -> tuple[int, bool]:
    """How many fields a row names, and whether `type` is one."""
    paths = {path_of(cell) for cell in cells} - {()}
    return len(paths), TYPE in paths


def _unmarked(cells: Cells) -> list[Any]:
    """A header written as a comment, without the mark. A bare `#` is a column's name."""
    return [cells[0].lstrip("#/ ") or cells[0], *cells[1:]] if is_marked(cells) else list(cells)


def first_header(rows: Sequence[Row]) -> tuple[int, Header] | None:
    """The first row to name `type` and another field. A comment is it only if no other row is."""
    marked, lone, titles = [], [], 0
    for at, row in enumerate(rows):
        cells = _unmarked(row.cells)
        count, has_type = _field_count(cells)
        is_comment = is_marked(row.cells)
        if has_type and count > 1 and not is_comment:
            return at, read_header(cells)
        if has_type and count > 1:
            marked.append((count, -at))
        elif has_type and not is_comment:
            lone.append(at)
        titles += not is_comment
        if (
            titles > MAX_TITLE_ROWS
            or at > 100 * MAX_TITLE_ROWS
            or (marked and is_like_trade(cells))
        ):
            break
    if not (marked or lone):
        return None
    at = -max(marked)[1] if marked else lone[0]
    return at, read_header(_unmarked(rows[at].cells))


def _is_header(cells: Cells) -> bool:
    if is_marked(cells) and cells[0] != "#":
        return False
    count, has_type = _field_count(cells)
    return count > 1 if has_type else count > 2 and not any(map(_is_value, cells))


def names_contracts(rows: Sequence[Row]) -> bool:
    """Whether rows, from their header on, are trades. An option chain has a `type` column too."""
    header = read_header(_unmarked(rows[0].cells))
    for row in rows[1 : 10 * MAX_TITLE_ROWS]:
        names = {column.header.lower() for column in header.columns}
        is_chain = {"bid", "ask"} <= names and not {ID, QUANTITY} & header.position.keys()
        if _is_header(row.cells):
            header = read_header(row.cells)
        elif names_contract(header.cell(row.cells, TYPE)) and not is_chain:
            return True
    return False


def _fields(cells: Cells, header: Header) -> dict[tuple[str, ...], Any]:
    """The filled cells that would be terms of a trade. Any beyond the header count too."""
    paths = [column.path for column in header.columns]
    paths += [(str(at),) for at in range(len(paths), len(cells))]
    return {
        path: cell
        for path, cell in zip(paths, cells, strict=False)
        if path not in ((), ID) and not (isinstance(cell, str) and as_cell(cell) == "")
    }


def _is_plainly_trade(cells: Cells, header: Header) -> bool:
    """The quick test that most rows pass: a contract, and a figure that no total has."""
    terms = (
        cell
        for column, cell in zip(header.columns, cells, strict=False)
        if column.path not in ((), ID, *_SUMMED)
    )
    return (
        names_contract(header.cell(cells, TYPE))
        and not is_marked(cells)
        and any(not isinstance(cell, str) or cell[:1].isdigit() for cell in terms)
    )


def id_form(label: Any) -> str:
    return re.sub(r"\d", "0", str(label))


def is_commented_out(cells: Cells, header: Header, id_forms: set[str]) -> bool:
    """Whether a trade starts with a comment's mark, before a field that could not have one, or
    before a space and an id like the others."""
    if not is_marked(cells) or not header.columns[0].path:
        return False
    if header.columns[0].path == ID:
        mark, _, label = cells[0].partition(" ")
        return mark in _COMMENT_MARKS and id_form(label.strip()) in id_forms - {""}
    rest = cells[0].lstrip("#/ ")
    return not rest or _is_value(rest) or _is_term(rest)


def _shape(label: Any) -> str:
    return re.sub(r"\d+", "0", str(label).removesuffix(".0"))


def _is_comment(cells: Cells, header: Header) -> bool:
    """Of a row that starts with a comment's mark."""
    values = sum(map(_is_value, _fields(["", *cells[1:]], header).values()))
    kind = header.cell(cells, TYPE)
    has_terms = any(map(_is_term, cells[1:]))
    is_id = re.fullmatch(r"(?:#|//) ?[^\s\d]*+\d\S*", cells[0]) is not None
    return not (
        (values and (is_id or names_contract(kind)))
        or (is_id and names_contract(kind))
        or (values > 1 and (has_terms or is_blank(kind) or is_error_value(kind)))
        or (values > 2 and not _is_value(kind))
        or (re.search(r"\S[,;|\t]\S", cells[0]) and is_like_trade(cells[:1]))
    )


class _Sums:
    """The quantities of the trades so far, and of those since the last row that is no trade."""

    def __init__(self) -> None:
        self._cells: list[Any] = []
        self._sums = {mark: [0.0] for mark in ".,"}
        self._section = 0

    def add(self, cell: Any) -> None:
        self._cells.append(cell)

    def end_section(self) -> None:
        self._section = len(self._cells)

    def has(self, cell: Any) -> bool:
        for mark, sums in self._sums.items():
            for added in self._cells[len(sums) - 1 :]:
                sums.append(sums[-1] + (_amount(added, mark) or 0))
            if len(sums) > 1 and (stated := _amount(cell, mark)) is not None:
                totals = sums[-1], sums[-1] - sums[self._section]
                if any(math.isclose(stated, total, abs_tol=0.005) for total in totals):
                    return True
        return False


def _amount(cell: Any, mark: str) -> float | None:
    return parse_number(as_cell(cell), mark) if isinstance(cell, str | numbers.Real) else None


def _kind(cells: Cells, header: Header, shapes: set[str], sums: _Sums) -> str:
    """Of a row below the header that is not plainly a trade."""
    if is_marked(cells):
        return "comment" if _is_comment(cells, header) else "trade"
    fields, label = _fields(cells, header), str(header.cell(cells, ID))
    texts = [cell for cell in cells if isinstance(cell, str) and cell]
    has_contract = TYPE in fields or ("contract", "kind") in fields
    is_named_sum = any(map(_JOINED_TOTAL.search, texts)) and sums.has(fields.get(QUANTITY))
    if is_named_sum and not has_contract and (not label or _shape(label) not in shapes):
        return "total"  # whatever else it has, such as a count, or a model that was filled down
    has_terms = any(map(_is_term, fields.values()))
    values = {path: cell for path, cell in fields.items() if _is_value(cell)}
    if has_terms and any(path not in _SUMMED for path in values):
        return "trade"
    has_id = not _TOTAL.search(label) and label != "" and _shape(label) in shapes
    has_id = has_id or bool(values and re.fullmatch(r"[^\s\d]++\d\S*", label))
    if has_id or (len(fields) < 2 and is_like_trade(cells)):
        return "trade"
    # A subtotal may name its contract, but a trade called Total has an error or text for terms.
    has_terms_only = all(path in _SUMMED or _is_term(cell) for path, cell in fields.items())
    # Beside an id such as T5, a `Total` is more likely to be a counterparty.
    labels = [label] if re.search(r"\d", label.rpartition(" ")[2]) else texts
    is_labelled = any(map(_TOTAL.search, labels))
    if is_labelled and (has_terms_only or not names_contract(fields.get(TYPE))):
        return "total"
    if has_terms and len(fields) + bool(label) > 1:
        return "trade"
    may_be_sum = not label or (has_terms_only and not re.search(r"\d", label))
    if may_be_sum and sums.has(fields.get(QUANTITY)):
        return "total"
    if len(values) > 2 or is_error_value(label):
        return "trade"
    is_prose = bool(texts) and texts[0] is cells[0] and (":" in texts[0] or texts[0].count(" ") > 1)
    if any(map(_is_figure, values.values())) and not is_prose:
        return "trade"
    is_sum = not (fields or label) and any(not is_blank(c) and _is_figure(c) for c in cells[1:])
    return "total" if is_sum else "title"


def sorted_rows(rows: Sequence[Row], header: Header) -> Iterator[tuple[str, Row, Header]]:
    """What each row below the first header is, and the header that it is under."""
    found: list[tuple[str, Row, Header]] = []
    for row in rows:
        kind = "trade" if _is_plainly_trade(row.cells, header) else ""
        if not kind and _is_header(row.cells):
            kind, header = "header", read_header(row.cells)
        found.append((kind, row, header))
    labels = (own.cell(row.cells, ID) for kind, row, own in found if kind == "trade")
    shapes = set() if all(kind for kind, *_ in found) else set(map(_shape, labels))
    sums = _Sums()
    for kind, row, header in found:
        kind = kind or _kind(row.cells, header, shapes, sums)
        if kind == "trade":
            sums.add(header.cell(row.cells, QUANTITY))
        elif kind != "comment":
            sums.end_section()
        yield kind, row, header
