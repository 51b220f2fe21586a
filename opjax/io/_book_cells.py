"""One row of a table as the entry of a trade."""

import collections
import dataclasses
import datetime
import functools
import json
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from opjax.contracts.schedule import Window
from opjax.dates import Dates
from opjax.errors import OpjaxError
from opjax.io._book_columns import ID, TYPE, Column, Header
from opjax.io._book_entries import Entry, Reading, encodable
from opjax.io._book_fields import field_at, is_given, is_required, names_contract, part_at
from opjax.io._book_json import as_id
from opjax.io._book_rows import hides_row, is_blank, is_like_trade
from opjax.io._dates import day_comes_first, parse_moment
from opjax.io._json import parse_json
from opjax.io._numbers import decimal_mark, is_number, read_number
from opjax.io._sheets import as_cell, is_error_value

TextReader = Callable[[str, str], Any]
"""From a cell's text and its column's header to its value."""

_MOST_REMEMBERED = 2**14  # cells, most of which repeat
# Fields of a few contracts, which on any other are more likely to be the user's own.
_EVERYDAY_WORDS = ("name", "reference", "notional", "direction", "maturity")
_STRUCK_AT_A_LEVEL = ("european", "american", "bermudan", "digital", "barrier", "asian")
_NOTHING = ("-", "--", "\u2013", "\u2014", "none")  # as against "N/A", which is not known

_normalized = functools.lru_cache(_MOST_REMEMBERED)(as_cell)


def text_reader(cells: Iterable[Any], delimiter: str) -> TextReader:
    """Reads numbers and dates with the decimal mark and the order of day and month of `cells`."""
    counts = collections.Counter(_normalized(cell) for cell in cells if isinstance(cell, str))
    marks = collections.Counter[str | None]()
    for cell, count in counts.items():
        marks[decimal_mark([cell])] += count
    mark = next((mark for mark, _ in marks.most_common() if mark), None)
    mark = mark or ("." if delimiter == "," else None)
    orders = {day_comes_first([cell]) for cell in counts} - {None}
    day_first = orders.pop() if len(orders) == 1 else None

    @functools.lru_cache(_MOST_REMEMBERED)
    def scalar(cell: str, where: str) -> Any:
        if cell.endswith("-") and is_number(cell[:-1]):  # as accounting systems write it
            cell = f"-{cell[:-1]}"
        if is_number(cell):
            if (number := read_number(cell, mark, where)) is None:
                raise OpjaxError(f"{where}: write {cell[:40]!r} with {mark!r} as its decimal mark")
            return number
        moment = None if day_first is None else parse_moment(cell, day_first)
        return moment.isoformat() if moment else cell

    def read(written: str, where: str) -> Any:
        cell = str(_normalized(written))
        return parse_json(cell) if cell.startswith(("[", "{")) else scalar(cell, where)

    return read


def _plain(value: Any) -> Any:
    if isinstance(value, Dates):
        return {"type": "Dates", **dataclasses.asdict(value)}
    if isinstance(value, Window):
        return value.spec()
    if isinstance(value, datetime.date):
        return value.isoformat()
    return np.asarray(value).tolist()


def _json_value(cell: Any, where: str) -> Any:
    if type(cell) is float:
        return cell
    try:
        text = json.dumps(cell, default=_plain)
    except (TypeError, ValueError, RecursionError):
        raise OpjaxError(f"{where} holds no number, text, date or list") from None
    return parse_json(text)


def _as_text(cell: Any) -> str:
    if isinstance(cell, str):
        is_guarded = cell.startswith('="') and cell.endswith('"')  # as Excel keeps leading zeros
        return encodable(cell[2:-1] if is_guarded else cell)
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e21:
        return str(int(cell))
    text = encodable(str(cell))
    return text.removesuffix(" 00:00:00") if isinstance(cell, datetime.datetime) else text


def _id(cell: Any, place: str) -> str | int:
    if isinstance(cell, str):
        return _as_text(cell).removeprefix("'") or place
    try:
        return as_id(_json_value(cell, "id"))
    except OpjaxError:
        return _as_text(cell)


def _put(fields: dict[str, Any], column: Column, value: Any) -> None:
    *outer, name = column.path
    part = fields
    for key in outer:
        part = part.setdefault(key, {}) if isinstance(part, dict) else part
    if not isinstance(part, dict) or name in part:
        raise OpjaxError(f"two columns both give {'.'.join(column.path)}; leave one blank")
    part[name] = value


def _is_own(column: Column, cell: Any, kind: Any) -> bool:
    """Whether a cell is the user's, as a `market` of NYSE is, though its header is a field's."""
    match column.path:
        case ():
            return True
        case ("contract", name) if name in _EVERYDAY_WORDS and kind:
            typed = {"contract": {"type": kind}}
            is_known = field_at(typed, column.path) is not None
            return not is_known and _is_filled(cell) and names_contract(kind)
        case ("market",) | ("contract",) | ("format",):
            is_word = isinstance(cell, str) and cell[:1].isalpha()
            return is_word and _is_filled(cell) and not is_error_value(cell)
    return False


def _is_filled(cell: Any) -> bool:
    return not isinstance(cell, str) or _normalized(cell) != ""


def _is_formula(cell: Any) -> bool:
    return isinstance(cell, str) and cell.startswith("=") and not cell.startswith('="')


def _read_stand_in(column: Column, text: str, entry: Entry, reading: Reading) -> None:
    """A cell such as "N/A" is a plain blank only where the trade has no such field."""
    path, fields = column.path, entry.fields
    field = field_at(fields, path)
    has_own_model = isinstance(fields.get("model"), dict)
    if is_given(fields, path) or (len(path) > 1 and field is None and path != TYPE):
        return
    if field and field.name == "roll" and text.lower() == "none":
        _put(fields, column, text)  # the one field for which it is a value
        return
    if field is None:
        is_refused = path in (("quantity",), TYPE)
    elif path[0] == "market" and "market" not in fields and not has_own_model:
        is_refused = False  # a fit gives the whole market
    elif field.default is None:
        is_refused = False
    else:
        is_zero = text.lower() in _NOTHING and not field.default and field.name != "rate"
        is_refused = not is_zero
    if is_refused:
        can_be_blank = path != TYPE and not (field and is_required(field))
        remedy = "fill it in, or clear it to take the default" if can_be_blank else "fill it in"
        raise OpjaxError(f"column {column.header!r} holds {text!r}, which is no value; {remedy}")
    if text.lower() != "none":
        reading.doubt(f"{text!r} in column {column.header!r} is taken for a blank", entry.id)


def _check_whole(cells: Sequence[Any], header: Header) -> None:
    if hides_row(cells):
        raise OpjaxError("a quotation mark is left open, and takes in the next row; close it")
    if len(cells) > len(header.columns):
        raise OpjaxError("there are more cells than headers; quote any with a delimiter")
    if sum(not is_blank(cell) for cell in cells) < 3 and is_like_trade(cells[:1]):
        raise OpjaxError("the row has another delimiter than the header; use the same")


def row_entry(
    place: str, cells: Sequence[Any], header: Header, read: TextReader, reading: Reading
) -> Entry:
    entry = Entry(place, _id(header.cell(cells, ID), place), {}, {})
    kind, terms = header.cell(cells, TYPE), []
    for at, column in enumerate(header.columns):
        cell = cells[at] if at < len(cells) else ""
        if _is_own(column, cell, kind):
            entry.own[column.header] = _as_text(cell)
            if at and not column.is_named and not is_blank(cell):
                reading.doubt(f"{column.header} has no header, and is only carried", entry.id)
        elif not is_blank(cell):
            terms.append((column, cell))
            reading.read_headers.add(column.header)
    try:
        _check_whole(cells, header)
        for column, cell in terms:
            where = f"column {column.header!r}"
            if is_error_value(cell):
                raise OpjaxError(f"{where} holds the error value {cell[:40]!r}; correct it")
            if column.path != ID and _is_formula(cell):
                raise OpjaxError(
                    f"{where} holds the formula {cell[:40]!r} and not its result; calculate and "
                    "save the file in a spreadsheet"
                )
            if column.path == ID:
                _put(entry.fields, column, entry.id)
            elif _is_filled(cell):
                value = read(cell, where) if isinstance(cell, str) else _json_value(cell, where)
                _put(entry.fields, column, value)
        for column, cell in terms:
            if not _is_filled(cell):
                _read_stand_in(column, cell, entry, reading)
        _check_type(entry.fields)
        strike = header.cell(cells, ("contract", "strike"))
        if str(strike).endswith("%") and str(kind).lower() in _STRUCK_AT_A_LEVEL:
            message = "a strike in percent is a level, so 90% is 0.9 and not a share of spot"
            reading.doubt(f"{message}; write the level", entry.id)
    except OpjaxError as error:
        return entry._replace(fault=str(error))
    return entry


def _check_type(fields: dict[str, Any]) -> None:
    kind = part_at(fields, TYPE)
    if kind is None:
        raise OpjaxError("the trade has no `type`; give its contract, such as European")
    if str(kind).lower() in ("call", "put", "c", "p"):
        raise OpjaxError(f"`type` names the contract, such as European; put {kind!r} under `kind`")
