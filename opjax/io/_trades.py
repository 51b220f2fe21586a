"""Builds the trades of a book, whatever its layout."""

import dataclasses
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from opjax._files import PathLike
from opjax.dates.clock import Clock, is_bare
from opjax.dates.day_counts import DAYS_IN_YEAR
from opjax.errors import OpjaxError
from opjax.io import _codec
from opjax.io._book_entries import MOST_LISTED, Entry, Reading, check_count
from opjax.io._book_fields import class_of, is_given
from opjax.io._book_files import open_book
from opjax.io._book_json import json_entries
from opjax.io._book_lookalikes import check_own_columns
from opjax.io._dates import as_moment
from opjax.io._named_fits import NamedFits
from opjax.io._names import resolve
from opjax.io._sheets import is_error_value
from opjax.io._term_sheets import TermSheet
from opjax.io._trade_tables import frame_entries, sheet_entries
from opjax.market import Market
from opjax.risk.trades import FailedTrade, Trade, tagged

Book = list[Trade | FailedTrade]


class Dating(NamedTuple):
    """The valuation date and the day count that a book or a trade states."""

    stated: Clock | None = None
    is_bare: bool = False  # whether it has no time of day
    day_count: str = "ACT/365F"

    def overridden(self, valuation_date: Any, day_count: Any) -> "Dating":
        dating = self
        if hasattr(valuation_date, "market"):  # a fit, or its quotes
            dating = dating._replace(stated=Clock.at(valuation_date), is_bare=False)
        elif valuation_date is not None:
            moment = as_moment(valuation_date, "valuation_date")
            dating = dating._replace(stated=Clock.at(moment), is_bare=is_bare(moment))
        if day_count is not None:
            name = resolve(day_count, DAYS_IN_YEAR, "there is no day_count")
            dating = dating._replace(day_count=name)
        return dating

    def clock(self, fitted: Clock | None) -> Clock:
        """The clock of the trade's fit, unless another day, or a time, is stated."""
        clock = self.stated or fitted or Clock()
        if fitted and fitted.today == clock.today:
            clock = (
                fitted
                if self.is_bare
                else dataclasses.replace(clock, listed=clock.listed or fitted.listed)
            )
        return dataclasses.replace(clock, day_count=self.day_count)


class Defaults(NamedTuple):
    """What stands in for the parts that a trade leaves out. Unless `is_final`, more may come.

    `clock` is that of `model`'s fit. It gives way to another day that is stated, or to a trade's
    own fit's.
    """

    model: Any = None
    market: Market | None = None
    dating: Dating = Dating()
    is_final: bool = True
    clock: Clock | None = None


def _part(name: str, fields: dict[str, Any], default: Any, clock: Clock) -> Any:
    if name not in fields:
        return default
    part = _codec.decode(fields[name], name, clock, Market if name == "market" else None)
    if not type(part).__module__.startswith(f"opjax.{name}") or (
        name == "market" and not isinstance(part, Market)
    ):
        raise OpjaxError(f"`{name}` holds a {type(part).__name__}; put a {name} there")
    return part


def _contract(fields: dict[str, Any], clock: Clock) -> tuple[Any, Clock]:
    """What is left of the contract, and the clock with its hour of expiry."""
    sheet = _codec.decode(fields["contract"], "contract", None)
    if not isinstance(sheet, TermSheet):
        raise OpjaxError(f"`contract` holds a {type(sheet).__name__}; put a contract there")
    with _codec.any_form("contract", sheet._kind.__name__):
        clock = sheet._clock(clock)
        return sheet._on(clock, fields.get("past_fixings")), clock


def _check_no_error_values(value: Any, where: str) -> None:
    if isinstance(value, dict):
        for key, item in value.items():
            _check_no_error_values(item, f"{where}.{key}" if where else key)
    elif isinstance(value, list):
        for item in (item for item in value if not isinstance(item, float)):
            _check_no_error_values(item, where)
    elif is_error_value(value):
        raise OpjaxError(f"`{where[:80]}` holds the error value {value[:40]!r}; correct it")


def _trade(entry: Entry, defaults: Defaults, fits: NamedFits, reading: Reading) -> Trade:
    if entry.fault:
        raise OpjaxError(entry.fault)
    fields = entry.fields
    _check_no_error_values(fields, "")
    check_own_columns(entry, reading)
    _codec.check_format(fields.get("format", _codec.FORMAT))
    if "contract" not in fields:
        raise OpjaxError("the trade has no contract; add one")
    dating = defaults.dating.overridden(fields.get("valuation_date"), fields.get("day_count"))
    written, stated = fields.get("model"), dating.stated.today if dating.stated else None
    clock = dating.clock(fits.clock(written, stated) or defaults.clock)
    if clock.today:
        reading.dates.add(clock.today.isoformat())
    if written is not None:
        fields = fields | {"model": fits.filled(written)}
    quantity = _codec.decode_numbers(fields.get("quantity"), "quantity")
    if quantity is not None and not (isinstance(quantity, int | float) and abs(quantity) < 1e100):
        raise OpjaxError(f"quantity must be a finite number, but is {str(quantity)[:40]!r}")
    model = _part("model", fields, defaults.model, clock)
    if model is None and defaults.is_final:
        raise OpjaxError("the trade has no model; add one, or supply it with --fit")
    contract, clock = _contract(fields, clock)
    fitted = None if "market" in fields else fits.market(written, model)
    market = _part("market", fields, defaults.market if fitted is None else fitted, clock)
    return Trade(contract, quantity, entry.id, model, market)


def _takes_default(name: str, entry: Entry, trade: Trade) -> bool:
    """Whether a field is left out, and no fit or market of the book's is to be expected for it."""
    path = name.split(".")
    is_alone = trade.market is None and isinstance(entry.fields.get("model"), dict)
    return not is_given(entry.fields, path) and (is_alone or is_given(entry.fields, path[:-1]))


def _trades(
    entries: Iterable[Entry], defaults: Defaults, fits: NamedFits, reading: Reading
) -> Book:
    trades: Book = []
    gaps: dict[str, list[str | int]] = {name: [] for name in reading.expected}
    stated = set()
    for entry in entries:
        check_count(len(trades) + 1, max(len(reading.carried), len(entry.own)))
        tags = {reading.output_name(header): text for header, text in entry.own.items()}
        stated |= {name for name in gaps if is_given(entry.fields, name.split("."))}
        try:
            trade = _trade(entry, defaults, fits, reading)
        except OpjaxError as error:
            trades.append(tagged(FailedTrade(entry.id, f"{entry.place}: {error}"), tags))
            continue
        trades.append(tagged(trade, tags))
        reading.types[(class_of(entry.fields["contract"]) or type(trade.contract)).__name__] += 1
        for name, ids in gaps.items():
            ids += [entry.id] if _takes_default(name, entry, trade) else []
    for name in (name for name in gaps if name in stated):
        for label in gaps[name]:
            reading.doubt(
                f"`{name}` is blank, though other trades have one; check that its default is meant",
                label,
            )
    return trades


def _file_entries(path: PathLike, reading: Reading) -> Iterator[Entry]:
    content = open_book(path, warn_of_guess=True)
    if isinstance(content, str):
        return json_entries(content, reading)
    if (entries := sheet_entries(content, reading)) is None:
        raise OpjaxError(
            f"{path} holds no trades; write one JSON object a line, or a table with a `type` column"
        )
    return entries


def read_book(
    source: Any, defaults: Defaults, fits: NamedFits | None = None
) -> tuple[Book, Reading]:
    """The trades of a file or a frame in order, and how they were read.

    A bad one becomes a `FailedTrade`, and costs no other.
    """
    reading = Reading()
    if hasattr(source, "itertuples"):
        entries, fits = frame_entries(source, reading), fits or NamedFits(Path())
    else:
        entries, fits = _file_entries(source, reading), fits or NamedFits.beside(source)
    return _trades(entries, defaults, fits, reading), reading


def read_trades(source: Any, defaults: Defaults) -> Book:
    """The trades alone. Callers get no count of rows, so are warned of those among the trades."""
    trades, reading = read_book(source, defaults)
    messages = reading.warnings
    if rows := reading.among_trades:
        listed = ", ".join(rows[:MOST_LISTED])
        messages.append(f"{len(rows):,} row(s) are taken for titles or totals: {listed}")
    for message in messages:
        warnings.warn(message, stacklevel=3)
    return trades
