"""Says how a book is read, without pricing it."""

import re
import warnings
from typing import Any

from opjax._files import PathLike
from opjax.errors import OpjaxError
from opjax.io._book_entries import MOST_LISTED, PASSED_OVER
from opjax.io._book_files import open_book
from opjax.io._book_rows import first_header, names_contracts
from opjax.io._trades import Dating, Defaults, read_book
from opjax.risk.trades import FailedTrade

_MOST_REASONS = 5


def holds_trades(path: PathLike) -> bool:
    """Whether a file is a book of trades. One that cannot be read is not."""
    try:
        content = open_book(path, warn_of_guess=False)
        if isinstance(content, str):
            return re.search('"contract"', content, re.I) is not None
        headed = ((sheet.rows, first_header(sheet.rows)) for sheet in content)
        return any(found and names_contracts(rows[found[0] :]) for rows, found in headed)
    except OpjaxError:
        return False


def book_reading(
    path: PathLike, *, valuation_date: Any = None, day_count: str | None = None
) -> dict[str, Any]:
    """What was made of each column and row of a book, as JSON values.

    Warnings are returned, not issued. A trade needs no model or market to count as read.
    """
    dating = Dating().overridden(valuation_date, day_count)
    with warnings.catch_warnings(record=True, action="default") as caught:
        trades, reading = read_book(path, Defaults(dating=dating, is_final=False))
    failed = [trade for trade in trades if isinstance(trade, FailedTrade)]
    only_carried = reading.carried.keys() - reading.read_headers
    return {
        "layout": reading.layout,
        "columns": {name: role for name, role in reading.roles.items() if name not in only_carried},
        "carried": reading.carried,
        "trades": len(trades),
        "types": dict(reading.types.most_common()),
        "failed": len(failed),
        "failures": [trade._asdict() for trade in failed[:_MOST_REASONS]],
        "passed_over": {kind: reading.passed_over[kind] for kind in PASSED_OVER},
        "among_trades": reading.among_trades[:MOST_LISTED],
        "valuation_dates": sorted(reading.dates),
        "day_count": dating.day_count,
        "warnings": [str(warning.message) for warning in caught] + reading.warnings,
    }
