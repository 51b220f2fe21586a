"""The flags that say how to read a file of quotes, and the lines that say how it was read."""

import contextlib
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from opjax.cli._fits import Flags, discounting
from opjax.cli._setup import printable
from opjax.errors import OpjaxError

if TYPE_CHECKING:
    from opjax.calibration import Quotes

Text = str | None

_OF_OPTIONS = ("spot", "expiry", "dividend_yield", "exercise", "kind", "delta_type", "atm_type")
_UNITS = ("strike_unit", "price_unit", "vol_unit", "expiry_unit")
_AS_THEY_ARE = (*_OF_OPTIONS, *_UNITS, "date", "rate", "sheet", "decimal", "day_first")
QUOTE_FLAGS = (*_OF_OPTIONS, *_UNITS, "columns", "dividend")
"""Those that concern option quotes, and not every kind of file."""
_RENAMED = {"dividends": "dividend", "day_count": "curve_day_count"}
_MOST_LISTED = 24


def option(wording: str, *names: str) -> Any:
    return typer.Option(*names, help=wording, show_default=False)


Spot = Annotated[float | None, option("The underlying's price.")]
Date = Annotated[Text, option("The day of the quotes, YYYY-MM-DD.")]
Expiry = Annotated[Text, option("A date or tenor: of a file that has none, or the one to keep.")]
Rate = Annotated[float | None, option("The interest rate, a decimal.")]
DividendYield = Annotated[float | None, option("The dividend yield or foreign rate, a decimal.")]
Dividend = Annotated[list[str] | None, option("DATE=CASH; may be repeated.")]
Exercise = Annotated[Text, option("european or american.")]
Kind = Annotated[Text, option("call or put, if the file does not say.")]
Columns = Annotated[list[str] | None, option("ROLE=HEADER; may be repeated.")]
Sheet = Annotated[Text, option("The sheet of a workbook.")]
Decimal = Annotated[Text, option("The decimal mark: . or ,")]
DayFirst = Annotated[bool | None, option("How to read 01/02/2024.", "--day-first/--month-first")]
StrikeUnit = Annotated[Text, option("price, percent, ratio or thousandths.")]
PriceUnit = Annotated[Text, option("currency, cents or coin.")]
VolUnit = Annotated[Text, option("decimal or percent; for swaptions also bp.")]
ExpiryUnit = Annotated[Text, option("years, months, weeks or days.")]
DeltaType = Annotated[Text, option("spot (default), forward, spot_premium or forward_premium.")]
AtmType = Annotated[Text, option("Of vols by delta: straddle (default), forward or spot.")]
CurveFile = Annotated[Path | None, option("Zero rates, discount factors or OIS rates.")]
CurveType = Annotated[Text, option("zero, discount or par.")]
CurveUnit = Annotated[Text, option("decimal, percent or bp.")]
CurveDayCount = Annotated[Text, option("Of par rates: ACT/360 (default) or ACT/365F.")]
AsJson = Annotated[bool, option("Print one JSON object.", "--json")]


def flag(name: str) -> str:
    return "--" + _RENAMED.get(name, name).replace("_", "-")


def as_flags(message: str, names: Iterable[str]) -> str:
    """What the library's messages call an option is a flag here."""
    message = message.replace("`day_first`", "--day-first or --month-first")
    message = re.sub(r"name (it|their prices) as `(\w+)` in `columns`", _as_columns, message)
    message = message.replace("{'strike': 'your header'}", "strike=HEADER")
    message = message.replace("{'price': 'Last'}", "price=Last")
    return re.sub(f"`({'|'.join([*names, *_RENAMED])})`", lambda name: flag(name[1]), message)


def _as_columns(found: re.Match[str]) -> str:
    return f"give --columns {found[2]}=HEADER"


@contextlib.contextmanager
def speaking_of_flags(names: Iterable[str]) -> Iterator[None]:
    show = warnings.showwarning
    warnings.showwarning = lambda message, *rest, **named: show(  # type: ignore[assignment]
        as_flags(str(message), names), *rest, **named
    )
    try:
        yield
    except OpjaxError as error:
        raise type(error)(as_flags(str(error), names)) from None
    finally:
        warnings.showwarning = show


def pairs(flag: str, items: list[str] | None) -> list[tuple[str, str]]:
    parts = [item.partition("=") for item in items or ()]
    for name, sign, _ in parts:
        if not sign:
            raise OpjaxError(f"{flag} takes NAME=VALUE, but is {name!r}")
    return [(name.strip(), value) for name, _, value in parts]


def _dividends(items: list[str]) -> list[tuple[str, float]]:
    try:
        return [(date, float(cash)) for date, cash in pairs("--dividend", items)]
    except ValueError:
        raise OpjaxError(
            f"--dividend takes DATE=CASH, such as 2024-06-21=1.75, but is {items}"
        ) from None


def quotes_in(file: Path, flags: Flags) -> "Quotes":
    import opjax as ox

    options = {name: flags[name] for name in _AS_THEY_ARE if name in flags}
    if "curve" in flags:
        options["rate"] = discounting(file, None, flags).rate
    if "columns" in flags:
        options["columns"] = dict(pairs("--columns", flags["columns"]))
    if "dividend" in flags:
        options["dividends"] = _dividends(flags["dividend"])
    return ox.read_quotes(file, **options)


def listed(items: list[str]) -> str:
    more = [f"and {len(items) - _MOST_LISTED:,} more"] * (len(items) > _MOST_LISTED)
    return printable(", ".join([item[:60] for item in items[:_MOST_LISTED]] + more)) or "none"


def _span(bounds: list[float], form: str) -> str:
    return " to ".join(dict.fromkeys(format(round(bound, 4) + 0.0, form) for bound in bounds))


def quote_lines(quotes: "Quotes") -> list[tuple[str, str]]:
    """`Quotes.reading`, for people."""
    read: dict[str, Any] = quotes.reading or {}
    roles = [
        f"{role} = {'/'.join(headers) if len(headers) < 3 else f'{headers[0]} to {headers[-1]}'}"
        for role, headers in read["columns"].items()
    ]
    spot = f"{read['spot']:.7g} ({read['spot_from']})"
    spot += f", of {read['underlying']}" if read["underlying"] else ""
    spot += ", with each expiry on its own future" if read["on_futures"] else ""
    dropped = [f"{count:,} {why}" for why, count in quotes.dropped.items()]
    expiries = f"expiring in {_span(read['expiries'], '.3g')} years"
    return [
        ("layout", printable(read["layout"])),
        ("columns", listed(roles)),
        ("ignored", listed(read["ignored"])),
        ("valuation time", read["valuation_time"] or "not stated"),
        ("spot", printable(spot)),
        ("exercise", printable(f"{read['exercise']} ({read['exercise_from']})")),
        ("units", listed([f"{name}: {unit}" for name, unit in read["units"].items()])),
        ("quotes used", f"{len(quotes):,}, {expiries}"),
        ("dropped", listed(dropped)),
        ("zero rates", _span(read["rates"], ".2%")),
        ("yields", _span(read["yields"], ".2%")),
        ("at-the-money vols", _span(read["atm_vols"], ".2%")),
    ]
