"""The `inspect` command."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from opjax.cli import _reading as read
from opjax.cli._fits import Flags, aligned, check_curve_flags
from opjax.cli._setup import configure_jax
from opjax.cli._table import book_lines
from opjax.errors import OpjaxError

Account = tuple[dict[str, Any], list[tuple[str, str]]]
"""What `--json` prints, and the lines for people."""

_BOOK_FLAGS = ("valuation_date", "day_count")


def inspect(
    file: Annotated[Path, typer.Argument(help="Quotes or a book of trades.")],
    as_json: read.AsJson = False,
    spot: read.Spot = None,
    date: read.Date = None,
    expiry: read.Expiry = None,
    rate: read.Rate = None,
    dividend_yield: read.DividendYield = None,
    dividend: read.Dividend = None,
    exercise: read.Exercise = None,
    kind: read.Kind = None,
    columns: read.Columns = None,
    sheet: read.Sheet = None,
    decimal: read.Decimal = None,
    day_first: read.DayFirst = None,
    strike_unit: read.StrikeUnit = None,
    price_unit: read.PriceUnit = None,
    vol_unit: read.VolUnit = None,
    expiry_unit: read.ExpiryUnit = None,
    delta_type: read.DeltaType = None,
    atm_type: read.AtmType = None,
    curve: read.CurveFile = None,
    curve_type: read.CurveType = None,
    curve_unit: read.CurveUnit = None,
    curve_day_count: read.CurveDayCount = None,
    valuation_date: Annotated[read.Text, read.option("Books: as for `price`.")] = None,
    day_count: Annotated[read.Text, read.option("Books: as for `price`.")] = None,
) -> None:
    """Show how a file is read, and fit or price nothing. The exit status is 1 if a trade fails."""
    names = locals().copy()
    flags = {name: value for name, value in names.items() if value not in (None, [], ())}
    del flags["file"], flags["as_json"]
    configure_jax()
    from opjax.io._book_reading import holds_trades

    if holds_trades(file):
        figures, lines = _book(file, flags)
    else:
        with read.speaking_of_flags([name for name in names if name != "file"]):
            figures, lines = _quotes(file, flags)
    print(json.dumps(figures) if as_json else aligned(lines))
    if figures.get("failed"):
        raise typer.Exit(1)


def _book(file: Path, flags: Flags) -> Account:
    from opjax.io._book_reading import book_reading

    for name in flags:
        if name not in _BOOK_FLAGS:
            raise OpjaxError(f"{file} holds trades, to which {read.flag(name)} does not apply")
    reading = book_reading(file, **flags)
    return reading, book_lines(reading)


def _quotes(file: Path, flags: Flags) -> Account:
    from opjax.io import _kinds

    check_curve_flags(flags)
    if any(name in flags for name in _BOOK_FLAGS):
        raise OpjaxError(
            f"--valuation-date and --day-count are for books, and {file} is none; give --date"
        )
    held = [] if "columns" in flags else list(_kinds.kinds_in(file, flags.get("sheet")))
    if held and _kinds.OPTIONS not in held and "spot" not in flags:
        return _other_table(file, held[0], flags)
    quotes = read.quotes_in(file, flags)
    counts = {"quotes": len(quotes), "dropped": dict(quotes.dropped)}
    return (quotes.reading or {}) | counts, read.quote_lines(quotes)


def _other_table(file: Path, kind: str, flags: Flags) -> Account:
    """Rates and credit, whose values mean little without their other files."""
    from opjax.io._day_tables import Spelling, naming, table_of

    with naming(file):
        table = table_of(kind, file, Spelling(*map(flags.get, Spelling._fields)))
        moments = table.moments("date") if "date" in table else []
    days = sorted({str(moment.date()) for moment in moments if moment})
    columns = {role: [header] for role, header in table.headers.items()}
    figures = {"layout": kind, "columns": columns, "rows": len({*table.row_numbers}), "dates": days}
    return figures, [
        ("layout", kind),
        ("columns", read.listed([f"{role} = {header}" for role, header in table.headers.items()])),
        ("rows", f"{figures['rows']:,}"),
        ("dates", read.listed(days)),
    ]
