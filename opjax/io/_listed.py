"""Conventions of US listed options: symbols, exercise style and the hours of the exchange."""

import datetime
import re
from typing import NamedTuple

from opjax.dates.calendars import rolled
from opjax.dates.clock import CLOSE, close_unless_timed
from opjax.io._sheets import Cell

OPEN = datetime.time(9, 30)

_MORNING_ROOTS = frozenset(["SPX", "NDX", "RUT", "DJX", "VIX", "VIXW", "MNX"])
# The roots of European index options, with the index that each is written on.
_INDEX_OF_ROOT = {
    **{root: root for root in ("SPX", "NDX", "RUT", "DJX", "VIX", "MNX", "XSP", "XEO", "XND")},
    **{root: root for root in ("MRUT", "MXEA", "MXEF", "NANOS", "NQX")},
    **{"SPXW": "SPX", "SPXPM": "SPX", "SPXQ": "SPX", "NDXP": "NDX", "VIXW": "VIX"},
    **{"RUTW": "RUT", "RUTQ": "RUT", "DJXW": "DJX"},
}
_OCC = re.compile(r"(?<![A-Z0-9])([A-Z]{1,6}\d?) *(\d\d)(\d\d)(\d\d)([CP])(\d{8})(?!\d)")
# Before 2014 or so: year, day, then a letter for both the month and the side, then the strike.
_OLD_CBOE = re.compile(r"\(([A-Z]{1,6}\d?)(\d\d)(\d\d)([A-X])(\d+(?:\.\d+)?)(?:-\w+)?\)")


class Symbol(NamedTuple):
    root: str
    expiry: datetime.date
    side: float
    strike: float

    @property
    def underlying(self) -> str:
        return _INDEX_OF_ROOT.get(self.root, self.root.rstrip("0123456789"))

    @property
    def is_european(self) -> bool:
        return self.root in _INDEX_OF_ROOT

    @property
    def is_adjusted(self) -> bool:
        """Whether a corporate action has changed what the contract delivers."""
        return self.root[-1].isdigit()

    @property
    def settlement(self) -> datetime.datetime:
        """New York time. Monthly options were once dated the Saturday after they settled."""
        day = self.expiry - datetime.timedelta(days=self.expiry.weekday() == 5)
        return datetime.datetime.combine(day, OPEN if self.root in _MORNING_ROOTS else CLOSE)


def parse_symbol(cell: Cell) -> Symbol | None:
    text = str(cell).upper()
    try:
        if found := _OCC.search(text):
            root, year, month, day, side, strike = found.groups()
            expiry = datetime.date(2000 + int(year), int(month), int(day))
            return Symbol(root, expiry, 1.0 if side == "C" else -1.0, int(strike) / 1000)
        if found := _OLD_CBOE.search(text):
            root, year, day, letter, strike = found.groups()
            is_put, months = divmod(ord(letter) - ord("A"), 12)
            expiry = datetime.date(2000 + int(year), months + 1, int(day))
            return Symbol(root, expiry, -1.0 if is_put else 1.0, float(strike))
    except ValueError:
        pass
    return None


def last_trading_moment(stamp: datetime.datetime, calendar: str) -> datetime.datetime:
    """When the quotes saved at `stamp` were live: then, or at the last business day's close."""
    stamp = close_unless_timed(stamp)
    day = stamp.date() - datetime.timedelta(days=stamp.time() < OPEN)
    return min(stamp, datetime.datetime.combine(rolled(day, calendar, "preceding").item(), CLOSE))
