"""Conventions of listed options: symbols, exercise style and the hours of the exchange."""

import datetime
import math
import re
from typing import NamedTuple

from opjax.dates.calendars import rolled
from opjax.dates.clock import CLOSE, close_unless_timed
from opjax.io._sheets import Cell

OPEN = datetime.time(9, 30)
COIN_EXPIRY = datetime.time(8, tzinfo=datetime.UTC)
COINS = frozenset(["BTC", "XBT", "ETH", "SOL"])
VOL_INDICES = frozenset(["VIX", "V2X", "VSTOXX", "OVS2"])

_MORNING_ROOTS = frozenset(["SPX", "NDX", "RUT", "DJX", "VIX", "VIXW", "MNX"])
# The roots of European index options, with the index that each is written on.
_INDEX_OF_ROOT = {
    **{root: root for root in ("SPX", "NDX", "RUT", "DJX", "VIX", "MNX", "XSP", "XEO", "XND")},
    **{root: root for root in ("MRUT", "MXEA", "MXEF", "NANOS", "NQX")},
    **{"SPXW": "SPX", "SPXPM": "SPX", "SPXQ": "SPX", "NDXP": "NDX", "VIXW": "VIX"},
    **{"RUTW": "RUT", "RUTQ": "RUT", "DJXW": "DJX"},
}
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_PARTS = {
    "root": r"(?P<root>[A-Z]{1,6}\d?)",
    "y": r"(?P<year>\d\d)",
    "m": r"(?P<month>\d\d)",
    "d": r"(?P<day>\d\d)",
    "m_d": r"(?P<month>\d\d?)/(?P<day>\d\d?)",
    "named": r"(?P<day>\d\d?)(?P<name>[A-Z]{3})",
    "side": "(?P<side>[CP])",
    "strike": r"(?P<strike>\d+(?:\.\d+)?)",
}
# Each form of symbol, and its market. Only an exchange's own root tells the hour of settlement.
_FORMS = [
    (re.compile(form.format(**_PARTS)), market)
    for form, market in (
        (r"(?<![A-Z0-9]){root}[ _]*{y}{m}{d}{side}(?P<thousandths>\d{{8}})(?!\d)", "OCC"),
        # CBOE before 2014 or so: one letter for both the month and the side.
        (r"\({root}{y}{d}(?P<letter>[A-X]){strike}(?:-\w+)?\)", "OCC"),
        (r"^\.{root}{y}{m}{d}{side}{strike}$", "OCC"),  # thinkorswim
        (r"^{root} +{y}{m}{d}{side}\d{{3,7}}$", "OCC"),  # OptionMetrics, with a column of strikes
        (r"^\$?{root}\|20{y}{m}{d}\|{strike}(?P<weekly>W)?{side}$", "vendor"),  # Barchart
        (r"^{root}(?: US)? {m_d}/{y} {side}{strike}(?: EQUITY| INDEX)?$", "Bloomberg"),
        (r"^{root}(?:_USD[CT])?-{named}{y}-{strike}-{side}(?:-USDT)?$", "coin"),
        (r"^{root}(?:-USD)?-{y}{m}{d}-{strike}-{side}$", "coin"),
    )
]


class Symbol(NamedTuple):
    root: str
    expiry: datetime.date
    side: float
    strike: float
    is_morning: bool
    is_on_coin: bool

    @property
    def underlying(self) -> str:
        return underlying_of(self.root)

    @property
    def is_european(self) -> bool:
        return self.is_on_coin or is_index(self.root)

    @property
    def is_adjusted(self) -> bool:
        """Whether a corporate action has changed what the contract delivers."""
        return self.root[-1].isdigit()

    def settlement(self, now: datetime.datetime | None) -> datetime.datetime:
        """Monthly options were once dated the Saturday after they settled.

        A coin has no close, so from a bare date its options have whole days to run.
        """
        if self.is_on_coin:
            is_timed = now is not None and now.time() != CLOSE
            return datetime.datetime.combine(self.expiry, COIN_EXPIRY if is_timed else CLOSE)
        day = self.expiry - datetime.timedelta(days=self.expiry.weekday() == 5)
        return datetime.datetime.combine(day, OPEN if self.is_morning else CLOSE)


def is_index(root: str) -> bool:
    """Whether `root` is that of European options on a US index."""
    return root in _INDEX_OF_ROOT


def underlying_of(root: str) -> str:
    return _INDEX_OF_ROOT.get(root, root.rstrip("0123456789"))


def settles_in_morning(root: str, expiry: datetime.date) -> bool:
    """For a vendor's root, which may stand for the weekly options too: the third Friday's do."""
    is_monthly = 15 <= expiry.day <= 21 and expiry.weekday() == 4
    return root in _MORNING_ROOTS and (is_monthly or underlying_of(root) == "VIX")


def _symbol(parts: dict[str, str | None], market: str) -> Symbol:
    root, side, month = parts["root"] or "", parts.get("side"), int(parts.get("month") or 0)
    if letter := parts.get("letter"):
        is_put, months = divmod(ord(letter) - ord("A"), 12)
        side, month = "CP"[is_put], months + 1
    elif name := parts.get("name"):
        month = _MONTHS.index(name) + 1
    expiry = datetime.date(2000 + int(parts["year"] or 0), month, int(parts["day"] or 0))
    strike = float(parts.get("strike") or float(parts.get("thousandths") or math.nan) / 1000)
    is_morning = root in _MORNING_ROOTS
    if market == "vendor":
        is_morning = settles_in_morning(root, expiry) and not parts.get("weekly")
    return Symbol(root, expiry, 1.0 if side == "C" else -1.0, strike, is_morning, market == "coin")


def parse_symbol(cell: Cell) -> Symbol | None:
    if not isinstance(cell, str) or not 10 <= len(cell) <= 100:
        return None
    text = cell.upper()
    for form, market in _FORMS:
        if found := form.search(text):
            if market == "Bloomberg" and " US " not in text and not is_index(found["root"]):
                return None  # of any country, and so of either style
            try:
                return _symbol(found.groupdict(), market)
            except ValueError:
                return None
    return None


def last_trading_moment(stamp: datetime.datetime, calendar: str) -> datetime.datetime:
    """When the quotes saved at `stamp` were live: then, or at the last business day's close."""
    stamp = close_unless_timed(stamp)
    day = stamp.date() - datetime.timedelta(days=stamp.time() < OPEN)
    return min(stamp, datetime.datetime.combine(rolled(day, calendar, "preceding").item(), CLOSE))
