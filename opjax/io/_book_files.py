"""Opens a book's file, as JSON text or as sheets."""

import io
import re
import warnings
import zipfile

from opjax._files import PathLike, decode, read_bytes
from opjax.errors import OpjaxError
from opjax.io._book_columns import TYPE, path_of
from opjax.io._book_json import is_json
from opjax.io._sheets import Row, Sheet, is_markup, read_sheets, text_sheet

_HEAD = 100_000  # characters within which a header is sought
_NAMES_TYPE = re.compile(r"^(?!#\s|//).*\btype\b.*", re.I | re.M)
# One whose result is empty text has the type "str".
_BARE_FORMULA = re.compile(
    rb'<c(?![^>]*t="str")[^>]*+>\s*+<f[^>]*+>(?:[^<]*+</f>)?\s*+(?:<v ?/>|<v></v>)?\s*+</c>'
)


def _header_delimiter(text: str) -> str | None:
    """The header shows it, which a few trades among many comments would not."""
    for line in _NAMES_TYPE.findall(text, 0, _HEAD):
        for mark in "\t;|,":
            paths = {path_of(cell.strip(' "')) for cell in line.split(mark)} - {()}
            if TYPE in paths and len(paths) > 2:
                return mark
    return None


def _has_bare_formulas(data: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        pages = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
        return any(_BARE_FORMULA.search(archive.read(name)) for name in pages)


def _with_formulas(sheets: list[Sheet], data: bytes) -> list[Sheet]:
    """A formula that was saved without its result is no blank, so its cell gets its text."""
    import openpyxl

    filled = []
    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
        for sheet in sheets:
            page, rows = book[sheet.name], dict(sheet.rows)
            page.reset_dimensions()
            formulas = (cell for line in page.iter_rows() for cell in line if cell.data_type == "f")
            for formula in formulas:
                cells, at = rows.setdefault(formula.row, []), formula.column - 1
                cells += [""] * (at + 1 - len(cells))
                if cells[at] == "":
                    cells[at] = getattr(formula.value, "text", str(formula.value))
            filled.append(sheet._replace(rows=[Row(*pair) for pair in sorted(rows.items())]))
    return filled


def _workbook(path: PathLike, data: bytes) -> list[Sheet]:
    sheets = read_sheets(path, verbatim=True)
    try:
        return _with_formulas(sheets, data) if _has_bare_formulas(data) else sheets
    except Exception as error:  # A damaged workbook fails with almost any type of error.
        raise OpjaxError(f"not a readable xlsx workbook ({error}); save it again") from None


def open_book(path: PathLike, *, warn_of_guess: bool) -> str | list[Sheet]:
    """The text of a file of JSON objects, or else its sheets, of which markup has none."""
    data = read_bytes(path)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):  # Excel's formats
        return _workbook(path, data)
    text = decode(data, path, warn_of_guess=warn_of_guess)
    if is_json(text):
        return text
    if is_markup(text):
        return []
    return [text_sheet(text, verbatim=True, delimiter=_header_delimiter(text))]
