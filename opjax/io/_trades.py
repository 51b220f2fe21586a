"""Reads books of trades, from JSON lines, a JSON array or a table."""

import dataclasses
import math
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from opjax._files import PathLike, decode, read_bytes
from opjax.dates.clock import Clock, is_bare
from opjax.dates.day_counts import DAYS_IN_YEAR
from opjax.errors import LimitError, OpjaxError
from opjax.io import _codec
from opjax.io._dates import as_moment
from opjax.io._json import TOKEN, parse_json
from opjax.io._named_fits import NamedFits
from opjax.io._names import closest, resolve, spelling_of
from opjax.io._sheets import read_sheets
from opjax.io._term_sheets import TermSheet
from opjax.io._trade_tables import KEYS, sheet_records
from opjax.market import Market
from opjax.risk.trades import FailedTrade, Trade

MAX_TRADES = 1_000_000

_ID = re.compile(r'"id"\s*:\s*"([^"\\]*)"')
_COMMENT = re.compile(r"^[ \t]*(#|//).*", re.M)
_PIECE = re.compile(rf"{TOKEN.pattern}|\n")
_OPENING = re.compile(r'\s*\{(?!\s*"(?:type|spot|rate|times)")')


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


def _records(text: str) -> Iterator[tuple[int, str]]:
    """Each outermost object, or stray line, with its line number.

    Brackets are matched without parsing, so that one broken record does not hide the next.
    """
    text = _COMMENT.sub("", text)
    if re.match(r"\s*\[\s*[{\]]", text):
        text = text.replace("[", " ", 1).rstrip().removesuffix("]")
    start = depth = indent = 0
    line = first_line = 1
    for piece in _PIECE.finditer(text + "\n"):
        token, ends = piece[0], False
        if token == "\n":
            line += 1
            opening = _OPENING.match(text, piece.end(), piece.end() + 200)
            ends = depth <= 0 or (opening is not None and len(opening[0]) - 1 <= indent)
        elif token in "{[":
            if depth == 0:
                before = text[max(piece.start() - 200, 0) : piece.start()]
                indent = len(before) - len(before.rstrip(" \t"))
            depth += 1
        elif token in "}]":
            depth -= 1
            # What follows on the line belongs to this record, unless it opens another.
            ends = depth == 0 and bool(re.match(r"[ \t,]*\{", text[piece.end() : piece.end() + 20]))
        if ends:
            if record := text[start : piece.end()].strip().strip(", \t"):
                yield first_line, record
            start, depth, first_line = piece.end(), 0, line


def _known_fields(record: Any, ignored: set[str]) -> dict[str, Any]:
    if not isinstance(record, dict):
        raise OpjaxError('a trade is an object: {"id": ..., "model": ..., "contract": ...}')
    fields: dict[str, Any] = {}
    for key, value in record.items():
        name = spelling_of(key, KEYS)
        if name in fields:
            raise OpjaxError(f"{name!r} is given twice; keep one")
        if name:
            fields[name] = value
        elif close := "quantity" if key.lower() == "qty" else closest(key, KEYS, 0.75):
            raise OpjaxError(f"a trade has no field {key!r}; did you mean {close!r}?")
        else:
            ignored.add(key)
    return {name: value for name, value in fields.items() if value is not None}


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
    if "contract" not in fields:
        raise OpjaxError("the trade has no contract; add one")
    sheet = _codec.decode(fields["contract"], "contract", None)
    if not isinstance(sheet, TermSheet):
        raise OpjaxError(f"`contract` holds a {type(sheet).__name__}; put a contract there")
    with _codec.any_form("contract", sheet._kind.__name__):
        clock = sheet._clock(clock)
        return sheet._on(clock, fields.get("past_fixings")), clock


def _trade(label: str | int, fields: dict[str, Any], defaults: Defaults, fits: NamedFits) -> Trade:
    _codec.check_format(fields.get("format", _codec.FORMAT))
    dating = defaults.dating.overridden(fields.get("valuation_date"), fields.get("day_count"))
    written, stated = fields.get("model"), dating.stated.today if dating.stated else None
    clock = dating.clock(fits.clock(written, stated) or defaults.clock)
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
    return Trade(contract, quantity, label, model, market)


def _label(value: Any) -> str | int:
    if isinstance(value, float) and math.isfinite(value):
        return int(value) if value.is_integer() else str(value)
    if type(value) not in (str, int):
        raise OpjaxError("id must be text or a number")
    return value.encode(errors="replace").decode() if isinstance(value, str) else value


def read_trades(
    path: PathLike, defaults: Defaults, fits: NamedFits | None = None
) -> list[Trade | FailedTrade]:
    """The file's trades in order. A bad one becomes a `FailedTrade`, and costs no other."""
    data, records = read_bytes(path), []
    fits = fits or NamedFits.beside(path)
    text = "" if data.startswith(b"PK\x03\x04") else decode(data, path, warn_of_guess=True)
    if not re.search(r"^[ \t]*[{\[]", text, re.M):
        for sheet in read_sheets(path):
            if (rows := sheet_records(sheet)) is not None:
                return decode_trades(rows, defaults, fits, path, "row")
    for record in _records(text):
        records.append(record)
        if len(records) > MAX_TRADES:
            raise LimitError(f"{path} is over the limit of {MAX_TRADES:,} trades; split it")
    if not any("{" in text for _, text in records):
        raise OpjaxError(
            f"{path} holds no trades; write one JSON object a line, or a table with a `type` column"
        )
    return decode_trades(records, defaults, fits, path, "line")


def decode_trades(
    records: Iterable[tuple[int, str | FailedTrade]],
    defaults: Defaults,
    fits: NamedFits,
    source: object,
    unit: str,
) -> list[Trade | FailedTrade]:
    """A trade for each JSON text, which is on that numbered `unit` of the `source`."""
    trades: list[Trade | FailedTrade] = []
    ignored: set[str] = set()
    for line, text in records:
        if isinstance(text, FailedTrade):
            trades.append(text)
            continue
        named = _ID.search(text)
        label: str | int = named[1] if named else f"{unit} {line}"
        try:
            parsed = parse_json(text)
            if isinstance(parsed, dict) and parsed.get("id") is not None:
                label = _label(parsed["id"])
            fields = _known_fields(parsed, ignored)
            label = _label(fields.get("id", f"{unit} {line}"))
            trades.append(_trade(label, fields, defaults, fits))
        except OpjaxError as error:
            trades.append(FailedTrade(label, f"{unit} {line}: {error}"))
    if ignored:
        names = ", ".join(repr(key[:40]) for key in sorted(ignored)[:10])
        warnings.warn(
            f"{source}: these are no fields of a trade, and are ignored: {names}", stacklevel=2
        )
    return trades
