"""Narrows a table to one moment's quotes on one underlying, or says what else it holds."""

import collections
import dataclasses
import datetime
import itertools
import math
import re
import warnings
from collections.abc import Sequence

from opjax.dates.clock import CLOSE, close_unless_timed
from opjax.errors import OpjaxError
from opjax.io._dates import is_date
from opjax.io._headers import TIMES, key
from opjax.io._listed import parse_symbol
from opjax.io._numbers import is_number
from opjax.io._sheets import Cell, is_error_value
from opjax.io._table import Table

# Headers that name the time of the quotes; that may do so; and that more likely mean another date.
_SNAPSHOT = re.compile(
    r"(?:quote|price|pricing|snap|snapshot|asof|business|biz|obs|observation|market|creation|trad)"
    r"(?:date|day|dt|time|datetime|timestamp|ts|readtime|unixtime)|snapshot|asof|cob|captured(?:at)?"
)
_STAMP = re.compile(r"(?:day|dt|time|datetime|timestamp|ts)(?:utc|et|event)?")
_OTHER_DATE = re.compile(r"last|list|issue|first|start|settle|deliver|div|exp|earn|matur|pay|trade")
_WEEK = datetime.timedelta(7)
FEWEST_ROWS = 4  # of a day or an underlying
_REPEATS = 0.05  # the share of rows that repeat another's option, beyond which it is no accident


def options_in(table: Table) -> list[tuple[Cell, ...]]:
    roles = ("symbol", "strike", "delta", "kind", "root", "morning", "deliverable", "exercise")
    time = next((role for role in ("expiry", "years", "days", "tenor") if role in table), "")
    columns = [table.columns[role] for role in (time, *roles) if role in table]
    return list(zip(*columns, strict=True)) or [()] * len(table.row_numbers)


def tells_apart(options: Sequence[tuple], cells: Sequence[object]) -> bool:
    """Whether many options come more than once, with different `cells`."""
    repeats = len(set(zip(options, cells, strict=True))) - len(set(options))
    return repeats > max(2, _REPEATS * len(options))


def _expiries(table: Table) -> Sequence[object]:
    role = next((role for role in (*TIMES, "tenor") if role in table), None)
    if role is None and "symbol" in table:
        return [getattr(parse_symbol(cell), "expiry", "") for cell in table.columns["symbol"]]
    return table.columns[role] if role else [""] * len(table.row_numbers)


def is_one_to_an_expiry(table: Table, cells: Sequence[object]) -> bool:
    expiries = _expiries(table)
    return len(set(zip(expiries, cells, strict=True))) == len(set(expiries))


def _moments(table: Table, header: str) -> list[datetime.datetime | None] | None:
    """An ignored column's dates, if it may be the time of the quotes."""
    cells, name = table.ignored[header], key(header)
    probes = [cell for cell in cells[:: len(cells) // 8 + 1] if cell and not is_error_value(cell)]
    if not probes or not all(map(is_date, probes)):
        return None
    is_figures = is_number(probes[0]) and not re.fullmatch(r"20\d{6}(\.0)?", str(probes[0]))
    if is_figures and not re.search("date|time|stamp|snap|asof|^(?:day|dt|ts|cob)", name):
        # Volumes and ids pass for serial dates.
        return None
    cells = [cell if is_date(cell) else "" for cell in cells] if len(set(cells)) < 1000 else cells
    alone = dataclasses.replace(table, columns=table.columns | {"date": cells})
    alone.headers = table.headers | {"date": header}
    try:
        return alone.moments("date")
    except OpjaxError:  # then day and month are ambiguous, which matters only if it is adopted
        alone.day_first = False
    try:
        return alone.moments("date")
    except OpjaxError:
        return None


def _are_days_of_quotes(table: Table, header: str, days: list[datetime.date | None]) -> bool:
    """For a column with several days but no option twice. Warns if it is in doubt.

    Snapshots come one after the other. Last trades are scattered, and days of delivery far apart.
    """
    name, distinct = key(header), sorted(set(filter(None, days)))
    expiries, is_other = len(set(_expiries(table))), bool(_OTHER_DATE.search(name))
    if _SNAPSHOT.fullmatch(name):
        return True
    if is_one_to_an_expiry(table, days):
        if distinct[-1] - distinct[0] > _WEEK or (is_other and len(distinct) == expiries):
            return False
    elif sum(1 for _ in itertools.groupby(days)) > len(distinct) * expiries:
        if is_other:
            return False
    elif not is_other and min(collections.Counter(days).values()) >= FEWEST_ROWS:
        return True
    warnings.warn(
        f"column {header!r} has {len(distinct)} dates, from {distinct[0]} to {distinct[-1]}, and "
        "is ignored. If they are the days of the quotes, name it as `date` in `columns`",
        stacklevel=6,
    )
    return False


def find_dates(table: Table, is_dated: bool) -> None:
    """Make an ignored column the `date` if it tells snapshots apart, or alone dates the quotes."""
    for header in list(table.ignored) if "date" not in table.named else ():
        if (moments := _moments(table, header)) is None:
            continue
        days, name = [moment and moment.date() for moment in moments], key(header)
        dates = table.columns.get("date") or [""] * len(moments)
        is_date_column = tells_apart([*zip(options_in(table), dates, strict=True)], moments)
        if not is_date_column and "date" not in table:
            if len(set(filter(None, days))) > 1:
                is_date_column = _are_days_of_quotes(table, header, days)
            elif not (is_dated or "days" in table or "years" in table):
                is_date_column = bool(_SNAPSHOT.fullmatch(name) or _STAMP.fullmatch(name))
        if is_date_column:
            table.adopt(header, "date")
    if "date" not in table and "expiry" in table and "days" in table:
        _date_by_days_to_go(table)


def _date_by_days_to_go(table: Table) -> None:
    if not is_date(table.columns["expiry"][0]) or not is_number(table.columns["days"][0]):
        return
    whole = [math.floor(days) if abs(days) < 1e5 else None for days in table.numbers("days")]
    if None not in whole and not is_one_to_an_expiry(table, whole):
        pairs = zip(table.moments("expiry"), whole, strict=True)
        table.columns["date"] = [
            datetime.datetime.combine(end.date(), datetime.time()) - datetime.timedelta(days or 0)
            if end
            else ""
            for end, days in pairs
        ]
        table.headers["date"] = table.headers["days"]


def keep_one_day(table: Table, now: datetime.datetime | None) -> None:
    days = [moment and moment.date() for moment in table.moments("date")] if "date" in table else []
    distinct = sorted({day for day in days if day})
    if len(distinct) < 2:
        return
    if now is None or now.date() not in distinct:
        raise OpjaxError(
            f"by column {table.headers['date']!r}, the quotes are of {len(distinct)} days, from "
            f"{distinct[0]} to {distinct[-1]}; set `date` to one of them"
        )
    table.keep([day == now.date() for day in days], "other_day")


def keep_one_time(table: Table, now: datetime.datetime | None) -> datetime.datetime | None:
    """Of several snapshots in a day, keep the last up to `now`. Returns its time."""
    if "date" not in table or len(set(table.columns["date"])) < 2:
        return None
    moments = [moment and close_unless_timed(moment) for moment in table.moments("date")]
    if not tells_apart(options := options_in(table), moments):
        return None
    times = sorted(set(filter(None, moments)))
    last = max((time for time in times if now is None or time <= now), default=times[0])
    latest: dict[tuple, datetime.datetime] = {}
    for option, moment in zip(options, moments, strict=True):
        if moment and moment <= last:
            latest[option] = max(moment, latest.get(option, moment))
    if now is None or now.time() == CLOSE:
        warnings.warn(
            f"column {table.headers['date']!r} has {len(times):,} times of day, and the quotes as "
            f"of {last:%H:%M} are read; for others, give `date` with a time",
            stacklevel=4,
        )
    # An option that is missing from the last of a few snapshots is not carried over to it.
    is_whole = 2 * moments.count(last) > len(latest)
    kept = [last if is_whole else latest.get(option) for option in options]
    table.keep([own == moment for own, moment in zip(kept, moments, strict=True)], "other_time")
    return last
