"""Books of trades for Python callers, from a file or a data frame."""

import datetime
from typing import TYPE_CHECKING

from opjax._files import PathLike
from opjax.calibration import Fit, Quotes
from opjax.io import _trades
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

    Other columns, such as `book` or `trader`, become each trade's `tags`, which `price_book` puts
    in its rows as text. Titles and totals among the trades are passed over, with a warning.

    A trade's `model`, or each of the `models` of `CorrelatedAssets`, may be the path of a saved
    fit, from the book's folder (for a frame, the working one). The fits then also give the market
    and the valuation date, unless those are stated.
    """
    dating = _trades.Dating().overridden(valuation_date, day_count)
    return _trades.read_trades(source, _trades.Defaults(dating=dating, is_final=False))
