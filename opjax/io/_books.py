"""Books of trades for Python callers, from a file or a data frame."""

import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from opjax._files import PathLike
from opjax.calibration import Fit, Quotes
from opjax.io import _trades
from opjax.io._named_fits import NamedFits
from opjax.io._trade_tables import frame_records
from opjax.risk.trades import FailedTrade, Trade

if TYPE_CHECKING:
    import pandas as pd


def read_trades(
    source: "PathLike | pd.DataFrame",
    *,
    valuation_date: str | datetime.date | Fit | Quotes | None = None,
    day_count: str | None = None,
) -> list[Trade | FailedTrade]:
    """Trades for `price_book`, from JSON lines or a table. A bad one becomes a `FailedTrade`.

    A table (a data frame, CSV or xlsx) has a row for each trade, with the columns `id`,
    `quantity`, `type` and the contract's fields; blank cells take their defaults. Dots reach
    inside, as in `option.strike`. A trade's own `market` replaces the whole of the book's.
    With a `valuation_date`, times may be dates, which `day_count` (ACT/365F) turns into years, as
    in a `TermSheet`. Give the `Fit` itself as `valuation_date` to count them on its clock.

    A trade's `model`, or each of the `models` of `CorrelatedAssets`, may be the path of a saved
    fit, from the book's folder (for a frame, the working one). The fits then also give the market
    and the valuation date, unless those are stated.
    """
    dating = _trades.Dating().overridden(valuation_date, day_count)
    defaults = _trades.Defaults(dating=dating, is_final=False)
    if hasattr(source, "columns"):
        fits = NamedFits(Path())
        return _trades.decode_trades(frame_records(source), defaults, fits, "the frame", "row")
    return _trades.read_trades(source, defaults)
