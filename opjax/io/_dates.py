"""Dates and times as people write them."""

import datetime
import re
from collections.abc import Iterable
from typing import Any

from opjax.errors import OpjaxError
from opjax.io._sheets import Cell, as_cell

YEARS_IN = {"years": 1.0, "months": 1 / 12, "weeks": 7 / 365, "days": 1 / 365}

_MONTHS = ("january", "february", "march", "april", "may", "june", "july", "august", "september")
_MONTHS += ("october", "november", "december")  # type: ignore[assignment]
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "jst": 9, "hkt": 8, "sgt": 8}
_ZONES |= {"cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_NEW_YORK = (None, "et", "est", "edt")
_CLOCK = re.compile(
    r"(?:t|\bat\b|@)?\s*(?<!\d)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap]m)?\s*([a-z]{1,4})?"
    r"\s*(?:([+-])(\d{1,2}):?(\d\d)?)?$"
)
_WEEKDAY = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b")
_NUMERIC = re.compile(r"(\d{1,2})([-/. ]) ?(\d{1,2})\2 ?(\d{4}|\d\d)")
_TENOR = re.compile(r"(\d+(?:[.,]\d+)?) ?(d|w|m|y)(?:ays?|eeks?|ks?|o|onths?|ears?|rs?)?", re.I)
_OVERNIGHT = {"on": 1, "o/n": 1, "tn": 2, "t/n": 2, "sn": 3, "s/n": 3, "sw": 7}  # days
_IN_TEXT = re.compile(
    r"(?<![\w.])(?:\d{1,4}([-/.])\d\d?\1\d{1,4}|20\d{6}|\d\d?[- ]?[a-z]{3,9}\.?[- ,]*\d{2,4}"
    r"|[a-z]{3,9}\.? \d\d?(?:st|nd|rd|th)?,? +'?\d{2,4})(?!\d|:\d)",
    re.I,
)
_EXCEL_EPOCH = datetime.datetime(1899, 12, 30)


def _split_clock(text: str) -> tuple[str, datetime.time]:
    text = text.lower().replace("\u2212", "-")
    found = _CLOCK.search(text)
    if not found:
        return text, datetime.time()
    hour, minute, second, half, name, sign, hours, minutes = found.groups()
    zone = None
    if sign:
        shift = datetime.timedelta(hours=int(hours), minutes=int(minutes or 0))
        zone = datetime.timezone(-shift if sign == "-" else shift)
    elif name not in _NEW_YORK:
        zone = datetime.timezone(datetime.timedelta(hours=_ZONES[name]))
    hour = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    return text[: found.start()].strip(" ,"), datetime.time(
        hour, int(minute), int(second or 0), 0, zone
    )


def _year_month_day(text: str, day_first: bool) -> tuple[int, int, int]:
    if found := _NUMERIC.fullmatch(text):
        first, second, year = int(found[1]), int(found[3]), int(found[4])
        return (year, second, first) if day_first else (year, first, second)
    parts = re.findall(r"\d+|[^\W\d]+", _WEEKDAY.sub("", re.sub(r"(?<=\d)(st|nd|rd|th)", "", text)))
    figures = [part for part in parts if part.isdigit()]
    if len(parts) != 3:
        raise ValueError(text)
    if len(figures) == 3 and len(figures[0]) == 4:
        return int(figures[0]), int(figures[1]), int(figures[2])
    (word,) = (part for part in parts if not part.isdigit())
    (month,) = (n for n, name in enumerate(_MONTHS, 1) if len(word) > 2 and name.startswith(word))
    day, year = map(int, figures[::-1] if len(figures[0]) == 4 else figures)
    return year, month, day


def _from_number(number: float) -> datetime.datetime | None:
    if 20_000 < number < 80_000:
        return _EXCEL_EPOCH + datetime.timedelta(seconds=round(number * 86_400))
    if 19_000_000 < number < 22_000_000 and number.is_integer():
        return datetime.datetime.strptime(str(int(number)), "%Y%m%d")
    for ticks in (1, 1e3, 1e6, 1e9):  # in a second
        if 5e8 < number / ticks < 5e9:
            return datetime.datetime.fromtimestamp(number / ticks, datetime.UTC)
    return None


def parse_moment(cell: Cell, day_first: bool) -> datetime.datetime | None:
    """A date with its time, midnight if none is given, or None if the cell is no date.

    Numbers are read as Excel serial days, YYYYMMDD or Unix time, whichever their size allows.
    """
    if isinstance(cell, datetime.datetime):
        return cell
    try:
        if isinstance(cell, float) or re.fullmatch(r"\d+([.,]\d+)?", cell):
            return _from_number(float(str(cell).replace(",", ".")))
        if len(cell) > 80:
            return None
        text, clock = _split_clock(cell)
        year, month, day = _year_month_day(text, day_first)
        year += 0 if year > 99 else 2000 if year < 80 else 1900
        date = datetime.date(year, month, day)
    except (ValueError, KeyError, OverflowError):
        return None
    return datetime.datetime.combine(date, clock) if 1900 <= year < 2200 else None


def is_date(cell: Cell) -> bool:
    return any(parse_moment(cell, day_first) for day_first in (True, False))


def date_in(text: str) -> str | None:
    """The first date within a line of text, as it is written there."""
    start = 0
    while found := _IN_TEXT.search(text, start):
        if is_date(found[0]):
            return found[0]
        start = found.start() + 1
    return None


def tenor_years(cell: Cell) -> float | None:
    """The years in a tenor such as 3M, 1Y6M or ON, or None if the cell is no tenor."""
    if len(text := str(cell)) > 20:
        return None
    if text.lower() in _OVERNIGHT:
        return _OVERNIGHT[text.lower()] / 365
    total = 0.0
    for part in re.split(r"(?<=[a-zA-Z])(?=\s*\d)", text):
        if not (found := _TENOR.fullmatch(part.strip())):
            return None
        unit = next(years for name, years in YEARS_IN.items() if name[0] == found[2].lower())
        total += float(found[1].replace(",", ".")) * unit
    return total


def is_tenor(cell: Cell) -> bool:
    return tenor_years(cell) is not None


def day_comes_first(cells: Iterable[Cell]) -> bool | None:
    """What a date such as 25/03/2024, or any date with dots, shows about the order."""
    for cell in cells:
        found = _NUMERIC.match(cell) if isinstance(cell, str) else None
        if found and is_date(cell):
            if int(found[3]) > 12:
                return False
            if int(found[1]) > 12 or found[2] == ".":
                return True
    return None


def as_moment(value: Any, name: str, day_first: bool | None = None) -> datetime.datetime:
    """One date given by the user, in any spelling that can be read in only one way."""
    cell = as_cell(value)
    day_first = day_comes_first([cell]) if day_first is None else day_first
    orders = (True, False) if day_first is None else (day_first,)
    readings = {moment for order in orders if (moment := parse_moment(cell, order))}
    if len(readings) != 1:
        fault = "could have the day or the month first" if readings else "is not a date"
        fault += " from 1900 to 2199" * bool(re.match(r"\d{4}-\d\d-\d\d", str(cell)))
        raise OpjaxError(f"{name}: {str(value)[:40]!r} {fault}; write it as YYYY-MM-DD")
    return readings.pop()
