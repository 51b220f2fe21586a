"""The entries of a book, and what pricing them gives."""

import csv
import dataclasses
import io
import itertools
import types
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Float

from opjax._files import PathLike, write_atomically
from opjax.contracts.terms import AbstractContract
from opjax.market import Market
from opjax.models.base import AbstractModel

if TYPE_CHECKING:
    import pandas as pd

GREEKS = ("delta", "gamma", "theta", "vega", "rho")
BY_ASSET = ("vegas", "cegas")
FIGURES = ("price", "error", "par", "par_error", *GREEKS, "quantity", "value", *BY_ASSET)
ERROR_OF = {"price": "error", "par": "par_error"} | {x: f"{x}_error" for x in GREEKS + BY_ASSET}
COLUMNS = (
    "id",
    *FIGURES,
    "failed",
    "solver",
    *map(ERROR_OF.__getitem__, GREEKS + BY_ASSET),
    "warning",
)

_FORMULA_STARTS = ("=", "+", "-", "@")


class _Tagged:
    """Keeps `tags` beside a tuple's items, since programs unpack those by their number."""

    tags: Mapping[str, str] = types.MappingProxyType({})

    def _replace(self, /, **changes: Any) -> Self:
        return tagged(super()._replace(**changes), self.tags)  # type: ignore[misc]


_Entry = TypeVar("_Entry", bound=_Tagged)


def tagged(entry: _Entry, tags: Mapping[str, str]) -> _Entry:
    """Gives a newly made entry the text of its file's other columns."""
    if tags:
        entry.tags = tags
    return entry


class _Trade(NamedTuple):
    contract: AbstractContract
    quantity: float | None = None
    id: str | int | None = None
    model: AbstractModel | None = None
    market: Market | None = None


class _FailedTrade(NamedTuple):
    id: str | int
    reason: str


class Trade(_Tagged, _Trade):  # type: ignore[misc]
    """A `quantity` (by default 1) of a contract. A `model` or `market` overrides the book's.

    One from `read_trades` has the text of the user's own columns as its `tags`.
    """


class FailedTrade(_Tagged, _FailedTrade):  # type: ignore[misc]
    """A trade that could not be read or priced: its `id`, the `reason`, and any `tags`."""


def tag_names(rows: Iterable[Mapping[str, Any]]) -> list[str]:
    """The user's own columns, in the order in which they appear."""
    names = dict.fromkeys(itertools.chain.from_iterable(rows))
    return [name for name in names if name not in COLUMNS]


@dataclasses.dataclass(frozen=True)
class BookValues:
    """A row for each trade, in order: its `id`, with figures for one unit or why it `failed`.

    A row whose price is rough, or rests on an approximation, also has a `warning`. The trade's
    `tags` come last.
    """

    rows: list[dict[str, Any]]

    @property
    def totals(self) -> dict[str, float]:
        """Value and greeks with their errors, times quantity, over the trades that did not fail.

        Deltas and gammas are added whatever their underlying, and a basket's over its assets.
        """
        priced = [row for row in self.rows if "failed" not in row]
        totals: dict[str, float] = {"failed": len(self.rows) - len(priced)}
        for name in ("price", "error", *GREEKS, *(ERROR_OF[greek] for greek in GREEKS)):
            terms = [row.get("quantity", 1) * np.sum(row[name]) for row in priced if name in row]
            if terms:
                total = np.abs(terms).sum() if name.endswith("error") else np.sum(terms)
                totals["value" if name == "price" else name] = float(total)
        return totals

    def _columns(self) -> list[str]:
        ours = [name for name in COLUMNS if name == "id" or any(name in row for row in self.rows)]
        return ours + tag_names(self.rows)

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.rows, columns=self._columns()).set_index("id")

    def to_csv(self, path: PathLike) -> None:
        """Write the rows. Text that a spreadsheet would run as a formula gets a leading quote."""
        text = io.StringIO()
        columns = self._columns()
        writer = csv.DictWriter(text, columns)
        writer.writerow({name: _cell(name) for name in columns})
        writer.writerows({name: _cell(value) for name, value in row.items()} for row in self.rows)
        write_atomically(path, text.getvalue().encode())

    def __repr__(self) -> str:
        totals = ", ".join(f"{name}={value:.6g}" for name, value in self.totals.items())
        return f"BookValues({len(self.rows):,} trades, {totals})"

    def _repr_html_(self) -> str:
        return f"<p>{self!r}</p>{self.to_frame().to_html(max_rows=20)}"


def _cell(value: Any) -> Any:
    is_formula = isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS)
    return f"'{value}" if is_formula else value


@dataclasses.dataclass(frozen=True)
class Ladder:
    """A book's total value, and its error, in each scenario. It leaves out the `failed` trades."""

    spot_shifts: Float[np.ndarray, " spots"]
    vol_shifts: Float[np.ndarray, " vols"]
    values: Float[np.ndarray, "spots vols"]
    errors: Float[np.ndarray, "spots vols"]
    failed: list[FailedTrade]

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        spots = pd.Index(self.spot_shifts, name="spot shift")
        return pd.DataFrame(self.values, spots, pd.Index(self.vol_shifts, name="vol shift"))
