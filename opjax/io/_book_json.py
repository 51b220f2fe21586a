"""The entries of a book written as JSON lines or as a JSON array."""

import itertools
import json
import math
import re
from collections.abc import Iterator
from typing import Any

from opjax.errors import OpjaxError
from opjax.io._book_entries import KEYS, MAX_TRADES, Entry, Reading, check_count, encodable
from opjax.io._json import TOKEN, parse_json
from opjax.io._names import spelling_of

# Past this depth, far beyond what parses, the next record is sought without matching brackets.
_HOPELESS_DEPTH = 1_000

# In a table, JSON within a cell has its quotation marks doubled.
_START = re.compile(r"""^[ \t]*+(?:\[[\[\s]{0,200}+)?\{\s*+(?:"(?!")|['}]|\w+ ?:|\Z)""", re.M)
_ARRAY = re.compile(r"\s*\[\s*[{\]]")
_ID = re.compile(r'"id"\s*:\s*"([^"\\]*)"')
_CONTRACT = '"contract"'
_COMMENT = re.compile(r"^[ \t]*+(?:#|//).*", re.M)
_PIECE = re.compile(rf"{TOKEN.pattern}|\n(?:\s*\n)?")
_OPENING = re.compile(r'\s*\{(?!\s*"(?:type|spot|rate|times)")')
_NEXT_RECORD = re.compile(r"\n(?=[ \t]*+\{)|\n\Z")


def is_json(text: str) -> bool:
    return "{" in text and _START.search(text) is not None


def _records(text: str) -> Iterator[tuple[int, str]]:
    """Each outermost object, or stray line, with its line number.

    Brackets are matched without parsing, so that one broken record does not hide the next.
    """
    text += "\n"
    start = end = depth = indent = 0
    line = 1
    while piece := (_NEXT_RECORD if depth > _HOPELESS_DEPTH else _PIECE).search(text, end):
        token, end, ends = piece[0][0], piece.end(), False
        if token == "\n":
            opening = _OPENING.match(text, end, end + 200)
            ends = not 0 < depth <= _HOPELESS_DEPTH or end == len(text)
            ends = ends or (opening is not None and len(opening[0]) - 1 <= indent)
        elif token in "{[":
            if depth == 0:
                before = text[max(piece.start() - 200, 0) : piece.start()]
                indent = len(before) - len(before.rstrip(" \t"))
            depth += 1
        elif token in "}]":
            depth -= 1
            # What follows on the line belongs to this record, unless it opens another.
            ends = depth == 0 and bool(re.match(r"[ \t,]*\{", text[end : end + 20]))
            depth = depth if depth > -_HOPELESS_DEPTH else _HOPELESS_DEPTH + 1
        if ends:
            if record := text[start:end].strip().strip(", \t"):
                yield line, record
            line += text.count("\n", start, end)
            start, depth = end, 0


def as_id(value: Any) -> str | int:
    if isinstance(value, float) and math.isfinite(value):
        return int(value) if value.is_integer() else str(value)
    if type(value) not in (str, int):
        raise OpjaxError("id must be text or a number")
    return encodable(value) if isinstance(value, str) else value


def _text(value: Any) -> str:
    if value is None:
        return ""
    return encodable(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))


def _entry(place: str, text: str, reading: Reading) -> Entry:
    named = _ID.search(text)
    label: str | int = named[1] if named else place
    fields: dict[str, Any] = {}
    own: dict[str, str] = {}
    try:
        record = parse_json(text)
        if not isinstance(record, dict):
            raise OpjaxError('a trade is an object: {"id": ..., "model": ..., "contract": ...}')
        check_count(1, len(record) - len(KEYS))
        for key, value in record.items():
            if (name := spelling_of(key, KEYS)) is None:
                own[encodable(key)] = _text(value)
            elif name in fields:
                raise OpjaxError(f"{name!r} is given twice; keep one")
            else:
                fields[name], reading.roles[key] = value, name
        fields = {name: value for name, value in fields.items() if value is not None}
        label = as_id(fields.get("id", place))
        if "contract" not in fields and _CONTRACT in "".join(own.values()):
            raise OpjaxError(
                "trades are wrapped in an object; write them one a line, or as an array"
            )
    except OpjaxError as error:
        count = text.count(_CONTRACT)
        others = f". This costs all {count:,} trades that it spans" if count > 1 else ""
        return Entry(place, label, {}, own, f"{error}{others}")
    return Entry(place, label, fields, own)


def json_entries(text: str, reading: Reading) -> Iterator[Entry]:
    text, reading.passed_over["comment"] = _COMMENT.subn("", text)
    # Counting is far quicker than matching brackets, and shows most books that are too long.
    check_count(max(text.count(_CONTRACT), text.count("}\n{")))
    reading.layout, reading.is_table = "JSON lines", False
    if _ARRAY.match(text):
        reading.layout = "a JSON array"
        text = text.replace("[", " ", 1).rstrip().removesuffix("]")
    records = list(itertools.islice(_records(text), MAX_TRADES + 1))
    check_count(len(records))
    return (_entry(f"line {line}", record, reading) for line, record in records)
