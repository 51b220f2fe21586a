"""The options of `read_quotes` that speak of the quotes, and the checks of an option's value."""

import datetime
import numbers
from typing import Any, NamedTuple

from opjax.calibration._deltas import ATM_TYPES, DELTA_TYPES
from opjax.dates.clock import close_unless_timed
from opjax.errors import OpjaxError
from opjax.io._dates import YEARS_IN, as_moment, is_date, is_tenor
from opjax.io._dividends import Dividends
from opjax.io._numbers import parse_number
from opjax.io._sheets import as_cell
from opjax.market import Curve

_CHOICES: dict[str, tuple[Any, ...]] = {
    "exercise": ("european", "american"),
    "kind": ("call", "put"),
    "decimal": (".", ","),
    "day_first": (True, False),
    "strike_unit": ("price", "percent", "ratio", "thousandths"),
    "price_unit": ("currency", "cents", "coin"),
    "vol_unit": ("decimal", "percent"),
    "expiry_unit": tuple(YEARS_IN),
    "delta_type": DELTA_TYPES,
    "atm_type": ATM_TYPES,
}


def check_choice(name: str, value: Any, options: tuple[Any, ...]) -> None:
    if value is not None and (getattr(value, "ndim", None) or value not in options):
        raise OpjaxError(f"`{name}` must be one of {options}, but is {value!r:.60}")


def number_option(name: str, value: Any, low: float, high: float, wanted: str) -> float:
    number = value.item() if getattr(value, "shape", None) == () else value
    if not isinstance(number, numbers.Real) or not low < number < high:  # type: ignore[operator]
        raise OpjaxError(f"`{name}` must be {wanted}, but is {value!r:.60}")
    return float(number)


def rate_option(name: str, value: Any) -> float | Curve:
    wanted = "a decimal such as 0.03, or a Curve"
    return value if isinstance(value, Curve) else number_option(name, value, -1, 1, wanted)


class QuoteOptions(NamedTuple):
    """Once `checked`, `date` is the valuation time, and `expiry` a cell."""

    spot: float | None
    date: Any
    expiry: Any
    rate: float | Curve | None
    dividend_yield: float | Curve | None
    dividends: Dividends | None
    exercise: str | None
    kind: str | None
    decimal: str | None
    day_first: bool | None
    strike_unit: str | None
    price_unit: str | None
    vol_unit: str | None
    expiry_unit: str | None
    delta_type: str | None
    atm_type: str | None

    def checked(self) -> "QuoteOptions":
        for name, choices in _CHOICES.items():
            check_choice(name, getattr(self, name), choices)
        checks: dict[str, Any] = {
            "spot": lambda value: number_option("spot", value, 0, 1e15, "a price above 0"),
            "date": lambda value: close_unless_timed(as_moment(value, "`date`", self.day_first)),
            "expiry": self._expiry,
            "rate": lambda value: rate_option("rate", value),
            "dividend_yield": lambda value: rate_option("dividend_yield", value),
        }
        given = {name: value for name in checks if (value := getattr(self, name)) is not None}
        return self._replace(**{name: checks[name](value) for name, value in given.items()})

    def _expiry(self, value: Any) -> str | float | datetime.datetime:
        if is_tenor(cell := as_cell(value)):
            return cell
        if not is_date(cell) and (number := parse_number(cell, ".")) is not None:
            return number_option("expiry", number, 0, 1e4, "a date, a tenor, or years above 0")
        return as_moment(value, "`expiry`", self.day_first)
