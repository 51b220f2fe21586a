"""What every layout of a book is read into: an entry for each trade, and a record of the rest."""

import collections
import dataclasses
from typing import Any, NamedTuple

from opjax.errors import LimitError
from opjax.io._names import loose
from opjax.risk.trades import COLUMNS

MAX_TRADES = 1_000_000
MAX_CARRIED = 1_000  # columns
MAX_CARRIED_CELLS = 20_000_000
MOST_LISTED = 10

KEYS = (
    "id",
    "model",
    "contract",
    "market",
    "quantity",
    "valuation_date",
    "day_count",
    "past_fixings",
    "format",
)
OWN_PREFIX = "user_"
PASSED_OVER = ("title", "comment", "header", "total")

_OUTPUTS = frozenset(map(loose, COLUMNS))


class Entry(NamedTuple):
    """A trade as it is written: its `fields` as JSON values, and the text of the user's `own`."""

    place: str
    id: str | int
    fields: dict[str, Any]
    own: dict[str, str]
    fault: str | None = None


def encodable(text: str) -> str:
    """Without the lone surrogates that JSON and Python allow, and no file can hold."""
    return text if text.isascii() else text.encode(errors="replace").decode()


def check_count(trades: int, carried: int = 0) -> None:
    if trades > MAX_TRADES:
        raise LimitError(f"the book is over the limit of {MAX_TRADES:,} trades; split it")
    if carried > MAX_CARRIED or carried * trades > MAX_CARRIED_CELLS:
        raise LimitError(
            f"the columns that are no fields of a trade are over the limit of {MAX_CARRIED:,}, or "
            f"of {MAX_CARRIED_CELLS:,} cells; drop some, or split the book"
        )


@dataclasses.dataclass
class Reading:
    """How a book was read, filled in as its entries are taken."""

    layout: str = ""
    is_table: bool = True
    roles: dict[str, str] = dataclasses.field(default_factory=dict)  # by header
    carried: dict[str, str] = dataclasses.field(default_factory=dict)  # output names, by header
    read_headers: set[str] = dataclasses.field(default_factory=set)  # with a cell read as a field
    types: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    dates: set[str] = dataclasses.field(default_factory=set)
    passed_over: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    among_trades: list[str] = dataclasses.field(default_factory=list)  # the titles and totals
    notes: list[str] = dataclasses.field(default_factory=list)
    # Fields whose default is doubtful where other trades state them.
    expected: tuple[str, ...] = ("quantity", "market.rate")
    _doubts: dict[str, list[str | int]] = dataclasses.field(default_factory=dict)

    def doubt(self, message: str, trade: str | int) -> None:
        self._doubts.setdefault(message, []).append(trade)

    def output_name(self, header: str) -> str:
        """What a column of the user's is called beside the figures, none of which it may hide."""
        if header not in self.carried:
            name = header
            while loose(name) in _OUTPUTS or name in self.carried.values():
                name = OWN_PREFIX + name
            self.carried[header] = name
        return self.carried[header]

    @property
    def warnings(self) -> list[str]:
        doubts = [
            f"{message} (trade {ids[0]!r:.60}{f' and {len(ids) - 1:,} more' if ids[1:] else ''})"
            for message, ids in self._doubts.items()
        ]
        return self.notes + doubts
