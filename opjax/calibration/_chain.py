"""Quotes as a source gave them, before any is judged."""

import collections
import dataclasses
import datetime
import itertools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from opjax.errors import OpjaxError

Column = Float[np.ndarray, " quotes"]


@dataclasses.dataclass
class Chain:
    """Columns of equal length, with NaN for a blank, and a tally of the quotes dropped so far.

    `columns` has `expiry` (years), `strike`, `side` (1 call, -1 put, 0 not stated), and either
    `bid` and `ask`, or `price`, or `vol`. It may have `rate`, `dividend_yield`, `forward`, and
    `age` (days since the last trade). A spot that is the user's, not the source's, is never
    replaced. `dividends` are the years and cash of those that are known.

    Vols may come with `moneyness` (strike over forward) or `delta` (of `delta_type`; 0 stands for
    the strike of `atm_type`), which replace `strike` once the forwards are known. `reading` is the
    start of `Quotes.reading`.
    """

    columns: dict[str, Column]
    spot: float | None = None
    date: datetime.date | None = None
    exercise: str = "european"
    is_users_spot: bool = False
    dividends: Float[np.ndarray, "dividends 2"] | None = None
    time: datetime.time | None = None
    on_futures: bool = False
    is_exercise_assumed: bool = False
    delta_type: str = "spot"
    atm_type: str = "straddle"
    reading: dict[str, Any] = dataclasses.field(default_factory=dict)
    dropped: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)

    def __getitem__(self, name: str) -> Column:
        return self.columns[name]

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def smiles(self) -> list[slice]:
        """The rows of each expiry, once they are sorted."""
        edges = [0, *np.flatnonzero(np.diff(self["expiry"])) + 1, self["expiry"].size]
        return [slice(*pair) for pair in itertools.pairwise(edges)]

    def take(self, rows: Bool[np.ndarray, " quotes"] | Int[np.ndarray, " kept"]) -> None:
        self.columns = {name: column[rows] for name, column in self.columns.items()}

    def drop(self, reason: str, rows: Bool[np.ndarray, " quotes"]) -> None:
        if rows.any():
            self.dropped[reason] += int(rows.sum())
            self.take(~rows)
        if not self["expiry"].size:
            tally = ", ".join(f"{reason}: {count}" for reason, count in self.dropped.items())
            raise OpjaxError(
                f"no usable quote is left ({tally}). Check `date` and `spot`, and that the quotes "
                "were saved while the market showed bids"
            )
