"""Reads option chains and vol surfaces."""

import datetime
import os
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

from opjax._files import PathLike
from opjax.calibration._cleaning import clean
from opjax.calibration.quotes import Quotes
from opjax.errors import OpjaxError
from opjax.io._dividends import Dividends
from opjax.io._layouts import find_table
from opjax.io._quote_options import QuoteOptions
from opjax.io._quote_tables import chain_of
from opjax.io._sheets import Sheet, read_sheets
from opjax.io._table import Table
from opjax.market import Curve

if TYPE_CHECKING:
    import pandas as pd


def read_quotes(
    source: "PathLike | pd.DataFrame",
    *,
    spot: float | None = None,
    date: str | datetime.date | None = None,
    expiry: str | float | datetime.date | None = None,
    rate: float | Curve | None = None,
    dividend_yield: float | Curve | None = None,
    dividends: Dividends | None = None,
    exercise: str | None = None,
    kind: str | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    strike_unit: str | None = None,
    price_unit: str | None = None,
    vol_unit: str | None = None,
    expiry_unit: str | None = None,
    delta_type: str | None = None,
    atm_type: str | None = None,
) -> Quotes:
    """Read and clean one day's option chain or vol surface, from CSV, xlsx or a data frame.

    Each option overrides the source. Where the source can be read in two ways, the error names
    the option that settles it. `Quotes.reading` says how it was read, and `docs/files.md` lists
    the layouts, the checks, and why quotes are dropped.

    Args:
        source: A path or a pandas frame.
        spot: Price of the underlying. Without one it is the source's, unless that is missing or
            out of step with the front forwards, which then imply it.
        date: The day of the quotes, taken at the close unless it has a time.
        expiry: A date, a tenor or years: that of all quotes if the source states none, and else
            the one to keep.
        rate: Continuously compounded decimal, or a `Curve`. Without one, parity implies it.
        dividend_yield: Likewise. Without one, parity implies the forwards, or else it is 0.
        dividends: Known cash dividends, as pairs or a mapping of ex-date (a date, or years) to
            cash. Past ones are left out. The yield is then what the forwards imply beyond them.
        exercise: "european" or "american". By default the source's, or American if the rows carry
            US option symbols that are not those of an index.
        kind: "call" or "put", for a table of prices that does not say.
        columns: The header of each role that is not recognized, as in `{"strike": "Basis"}`.
        sheet: The name of a workbook's sheet.
        decimal: The decimal mark, "." or ",".
        day_first: Whether 01/02/2024 is the first of February.
        strike_unit: "price", "percent" or "ratio" (of spot), or "thousandths".
        price_unit: "currency" (that of the strikes), "cents", or "coin" for units of the
            underlying.
        vol_unit: "decimal" or "percent".
        expiry_unit: "years", "months", "weeks" or "days", for expiries given as numbers.
        delta_type: For vols by delta: "spot" (the default), "forward", or with the premium
            included, "spot_premium" or "forward_premium".
        atm_type: Their at-the-money strike: "straddle" (delta-neutral, the default), "forward" or
            "spot".

    >>> import pandas as pd
    >>> frame = pd.DataFrame({"expiry": "6M", "strike": [90, 110], "vol": ["22%", "19%"]})
    >>> read_quotes(frame, spot=100.0, rate=0.03).to_frame()["kind"].tolist()
    ['put', 'call']
    """
    given = locals()
    options = QuoteOptions(*(given[name] for name in QuoteOptions._fields)).checked()
    try:
        table = _choose_table(read_sheets(source), sheet, columns)
        table.decimal, table.day_first = decimal, day_first
        chain = chain_of(table, options)
        del table  # its cells take far more memory than the chain
        return clean(chain)
    except OpjaxError as error:
        if isinstance(source, str | os.PathLike) and str(source) not in str(error):
            raise type(error)(f"{source}: {error}") from None
        raise


def _choose_table(
    sheets: list[Sheet], wanted: str | None, columns: Mapping[str, str] | None
) -> Table:
    """Of several sheets with quotes, the first that has the most kinds of column."""
    names = [sheet.name for sheet in sheets]
    if wanted is not None and names == [""]:
        raise OpjaxError("`sheet` is for a workbook, and this is a single table; leave it out")
    if not sheets or (wanted is not None and wanted not in names):
        raise OpjaxError(f"there is no sheet {wanted!r}; set `sheet` to one of {names}")
    tables, errors = {}, []
    for sheet in sorted(sheets, key=lambda sheet: not sheet.rows):
        if wanted in (None, sheet.name):
            try:
                tables[sheet.name] = find_table(sheet, columns)
            except OpjaxError as error:
                errors.append(error)
    if not tables:
        raise errors[0]
    best = max(tables, key=lambda name: len(tables[name].columns))
    if len(tables) > 1:
        message = f"sheets {list(tables)} all hold quotes; reading {best!r}. Set `sheet` to choose"
        warnings.warn(message, stacklevel=3)
    tables[best].layout += f", on sheet {best!r}" * (len(sheets) > 1)
    return tables[best]
