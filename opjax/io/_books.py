"""Books of trades for Python callers, from a file or a data frame."""

import datetime
import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from opjax._files import PathLike
from opjax.errors import OpjaxError
from opjax.io import _codec, _trades
from opjax.risk.trades import FailedTrade, Trade

if TYPE_CHECKING:
    import pandas as pd


def _plain(value: Any) -> Any:
    return value.isoformat() if isinstance(value, datetime.date) else np.asarray(value).tolist()


def _line(cells: list[tuple[list[str], Any]]) -> str:
    """A row as a line of a trade file, from each cell's path and value."""
    record: dict[str, Any] = {}
    for (*outer, name), cell in cells:
        part = record
        for key in outer:
            part = part.setdefault(key, {}) if isinstance(part, dict) else part
        if not isinstance(part, dict) or name in part:
            raise OpjaxError(f"two columns both give {'.'.join([*outer, name])}; leave one blank")
        part[name] = cell
    try:
        return json.dumps(record, default=_plain)
    except (TypeError, ValueError, RecursionError):
        raise OpjaxError("a cell holds no number, text, date or list") from None


def _rows(frame: "pd.DataFrame") -> Iterator[tuple[int, str | FailedTrade]]:
    frame = frame.reset_index() if frame.index.name == "id" else frame
    names = [str(name).split(".") for name in frame.columns]
    paths = [n if _codec.spelling_of(n[0], _trades.KEYS) else ["contract", *n] for n in names]
    rows = zip(frame.itertuples(index=False), frame.isna().to_numpy(), strict=True)
    for number, (cells, blanks) in enumerate(rows, 1):
        filled = [
            (path, cell)
            for path, cell, is_blank in zip(paths, cells, blanks, strict=True)
            if not is_blank and not (isinstance(cell, str) and not cell.strip())
        ]
        try:
            if filled:
                yield number, _line(filled)
        except OpjaxError as error:
            label = next((str(cell) for path, cell in filled if path == ["id"]), f"row {number}")
            yield number, FailedTrade(label, f"row {number}: {error}")


def read_trades(
    source: "PathLike | pd.DataFrame",
    *,
    valuation_date: str | datetime.date | None = None,
    day_count: str | None = None,
) -> list[Trade | FailedTrade]:
    """Trades for `price_book`, from JSON lines or a data frame. A bad one becomes a `FailedTrade`.

    A frame has a row for each trade, with the columns `id`, `quantity`, `type` and the contract's
    fields; blank cells take their defaults. Dots reach inside: `option.strike`, `market.spot`.
    With a `valuation_date`, times may be dates, which `day_count` (ACT/365F) turns into years.
    """
    calendar = _trades.make_calendar(valuation_date, day_count, _codec.Calendar())
    defaults = _trades.Defaults(calendar=calendar, is_final=False)
    if hasattr(source, "columns"):
        return _trades.decode_trades(_rows(source), defaults, "the frame", "row")
    return _trades.read_trades(source, defaults)
