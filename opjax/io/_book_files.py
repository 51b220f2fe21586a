"""Opens a book's file, as JSON text or as sheets."""

import re

from opjax._files import PathLike, decode, read_bytes
from opjax.io._book_columns import TYPE, path_of
from opjax.io._book_json import is_json
from opjax.io._sheets import Sheet, is_markup, read_sheets, text_sheet

_HEAD = 100_000  # characters within which a header is sought
_NAMES_TYPE = re.compile(r"^(?!#\s|//).*\btype\b.*", re.I | re.M)


def _header_delimiter(text: str) -> str | None:
    """The header shows it, which a few trades among many comments would not."""
    for line in _NAMES_TYPE.findall(text, 0, _HEAD):
        for mark in "\t;|,":
            paths = {path_of(cell.strip(' "')) for cell in line.split(mark)} - {()}
            if TYPE in paths and len(paths) > 2:
                return mark
    return None


def open_book(path: PathLike, *, warn_of_guess: bool) -> str | list[Sheet]:
    """The text of a file of JSON objects, or else its sheets, of which markup has none."""
    data = read_bytes(path)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):  # Excel's formats
        return read_sheets(path, verbatim=True)
    text = decode(data, path, warn_of_guess=warn_of_guess)
    if is_json(text):
        return text
    if is_markup(text):
        return []
    return [text_sheet(text, verbatim=True, delimiter=_header_delimiter(text))]
