"""Modules to plain JSON values and back. An object in JSON is its constructor call.

Only the classes in `registry` are ever built, so loading runs no code that a file chooses.
"""

import dataclasses
import datetime
import difflib
import functools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from opjax._fields import is_traced
from opjax.calibration import Fit, Quotes, Targets
from opjax.errors import OpjaxError
from opjax.generators import AbstractGenerator
from opjax.io._dates import as_moment, is_date, tenor_years, year_fraction
from opjax.io._numbers import read_number
from opjax.market import Curve, Market

FORMAT = 1

_OTHER_TYPES: tuple[type, ...] = (Market, Curve, Quotes, Targets, Fit)
# Values that JSON lacks. A field of numbers needs none of these: it is written as plain lists.
_ARRAY, _DATE, _MAPPING = "array", "date", "mapping"
_DTYPES = {"b": "bool", "i": "int", "u": "int", "f": "float"}
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


class Calendar(NamedTuple):
    """What turns dates into years."""

    valuation_date: datetime.date | None = None
    day_count: str = "ACT/365F"
    allows_past: bool = False

    def years(self, text: str, where: str) -> float:
        if (years := tenor_years(text)) is not None:
            return years
        date = as_moment(text, where).date()
        if self.valuation_date is None:
            raise OpjaxError(f"{where} is a date, so give `valuation_date`; or write it in years")
        if date < self.valuation_date and not self.allows_past:
            raise OpjaxError(
                f"{where}: {date} is before the valuation date {self.valuation_date}; drop it"
            )
        return year_fraction(self.valuation_date, date, self.day_count)


@functools.cache
def registry() -> dict[str, type]:
    from opjax import contracts, models

    public = [getattr(package, name) for package in (models, contracts) for name in package.__all__]
    return {
        kind.__name__: kind
        for kind in (*public, *_OTHER_TYPES)
        if isinstance(kind, type)
        and dataclasses.is_dataclass(kind)
        and not kind.__name__.startswith("Abstract")
    }


def _loose(name: object) -> str:
    return re.sub(r"[\s_-]", "", str(name)).lower()


def spelling_of(name: object, known: Iterable[str]) -> str | None:
    """The one known name that differs from `name` at most in case, spaces and dashes."""
    known = list(known)
    if isinstance(name, str) and name in known:
        return name
    alike = [option for option in known if _loose(option) == _loose(name)]
    return alike[0] if len(alike) == 1 else None


def closest(name: object, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    options = {_loose(option): option for option in known}
    close = difflib.get_close_matches(_loose(name)[:100], options, 1, cutoff)
    return options[close[0]] if close else None


def resolve(name: object, known: Iterable[str], what: str) -> str:
    known = list(known)
    if (found := spelling_of(name, known)) is not None:
        return found
    close = closest(name, known)
    hint = f"did you mean {close!r}?" if close else f"use one of {', '.join(known)}"
    raise OpjaxError(f"{what} {str(name)[:60]!r}; {hint}")


def check_format(version: Any) -> None:
    if isinstance(version, bool) or version not in (FORMAT, str(FORMAT)):
        raise OpjaxError(
            f"`format` is {str(version)[:20]!r}, but this opjax reads format {FORMAT}; upgrade "
            "opjax, or correct it"
        )


def _fields(kind: Any) -> dict[str, dataclasses.Field]:
    return {field.name: field for field in dataclasses.fields(kind) if field.init}


def _encode_array(value: Any) -> dict[str, Any]:
    array = np.asarray(value)
    # JSON has no NaN or infinity, so those are spelled out.
    values = np.where(np.isfinite(array), array.astype(object), array.astype(str).astype(object))
    return {"type": _ARRAY, "dtype": _DTYPES[array.dtype.kind], "values": values.tolist()}


def _encode_field(field: dataclasses.Field, value: Any, where: str) -> Any:
    if value is not None and "schedule" in field.metadata:
        spec = value.spec()
        return spec if isinstance(spec, str) else np.asarray(spec).tolist()
    if isinstance(value, AbstractGenerator):
        value = value.to_dense()
    if "domain" in field.metadata and isinstance(value, tuple):  # an entry for each asset
        return [[] if own is None else _encode_field(field, own, where) for own in value]
    if "domain" in field.metadata and eqx.is_array(value):
        if not np.all(field.metadata["domain"].holds(np.asarray(value))):
            raise OpjaxError(f"{where} must be {field.metadata['domain'].wording} to be saved")
        return np.asarray(value).tolist()
    return encode(value, where)


def encode(value: Any, where: str) -> Any:
    """`value` as JSON values. `where` names it in errors."""
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float | np.generic) and np.isrealobj(value) and np.isfinite(value):
        return np.asarray(value).item()
    if registry().get(type(value).__name__) is type(value):
        if is_traced(value):
            raise OpjaxError(f"{where} holds traced values; save it outside jit, grad and vmap")
        fields = {
            name: _encode_field(field, getattr(value, name), f"{where}.{name}")
            for name, field in _fields(value).items()
            if not (getattr(value, name) is None and field.default is None)
        }
        return {"type": type(value).__name__, **fields}
    if eqx.is_array_like(value) and np.asarray(value).dtype.kind in _DTYPES:
        return _encode_array(value)
    if isinstance(value, list | tuple):
        return [encode(item, f"{where}[{index}]") for index, item in enumerate(value)]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        items = {key: encode(item, f"{where}[{key!r}]") for key, item in value.items()}
        return {"type": _MAPPING, "items": items}
    if type(value) is datetime.date:
        return {"type": _DATE, "value": value.isoformat()}
    what = "a Python function" if callable(value) else f"a {type(value).__name__}"
    raise OpjaxError(
        f"{where} is {what}, which cannot be saved because loading never runs code. Use a built-in "
        "type such as LocalVol; or save its arrays with equinox.tree_serialise_leaves and rebuild "
        "it in your own code"
    )


def decode_numbers(value: Any, where: str, calendar: Calendar | None = None) -> Any:
    """Nested lists of numbers, some perhaps in quotes, or dates if there is a `calendar`."""
    if isinstance(value, list) and calendar is None and set(map(type, value)) == {float}:
        return value
    if isinstance(value, list):
        return [decode_numbers(item, where, calendar) for item in value]
    if isinstance(value, bool | dict):
        raise OpjaxError(f"{where} must hold numbers, but holds {str(value)[:40]}")
    if isinstance(value, str):
        is_plain = _PLAIN_NUMBER.fullmatch(value.strip())
        number = float(value) if is_plain else read_number(value, None, where)
        if number is None:
            return calendar.years(value, where) if calendar else value
        value = number
    if calendar and value is not None and 1e4 < value < 1e13 and is_date(float(value)):
        raise OpjaxError(f"{where}: {value:.0f} looks like a date, not years; write YYYY-MM-DD")
    return value


def _decode_schedule(value: Any, where: str, calendar: Calendar) -> Any:
    if isinstance(value, str):
        value = int(value) if re.fullmatch(r"[0-9]{1,18}", value) else value.strip().lower()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return decode_numbers(value, where, calendar) if isinstance(value, list) else value


def _with_ex_dates(value: Any, where: str, calendar: Calendar) -> Any:
    """Pairs of time and cash, or a list of them for each asset, with their times in years."""
    if not (isinstance(value, list) and value):
        return value
    if any(isinstance(item, list) for item in value):
        return [_with_ex_dates(item, where, calendar) for item in value]
    return [decode_numbers(value[0], where, calendar), *value[1:]]


def _decode_field(field: dataclasses.Field, value: Any, where: str, calendar: Calendar) -> Any:
    meta = field.metadata
    if "schedule" in meta:
        return _decode_schedule(value, where, calendar)
    if "options" in meta:
        options = {str(option): option for option in meta["options"]}
        options |= {kind[0]: kind for kind in ("call", "put") if kind in options}
        return options.get(spelling_of(value, options) or "", value)
    if "minimum" in meta:
        value = decode_numbers(value, where)
        return int(value) if isinstance(value, float) and value.is_integer() else value
    if "domain" in meta and not isinstance(value, dict):
        if field.name == "dividend_yield" and isinstance(value, list):
            return [_decode_field(field, v, f"{where}[{i}]", calendar) for i, v in enumerate(value)]
        if field.name == "dividends":
            value = _with_ex_dates(value, where, calendar)
        calendar = calendar._replace(allows_past=meta["domain"].lower < 0)
        return decode_numbers(value, where, calendar if meta["domain"].is_time else None)
    expected = Curve if field.name == "dividend_yield" else meta.get("kind") or meta.get("also")
    return decode(value, where, calendar, expected if expected in (Market, Curve) else None)


def _decode_module(kind: type, given: dict[str, Any], where: str, calendar: Calendar) -> Any:
    fields, arguments = _fields(kind), {}
    for key, value in given.items():
        name = resolve(key, fields, f"{where}: {kind.__name__} has no field")
        if name in arguments:
            raise OpjaxError(f"{where}.{name} is given twice; keep one")
        arguments[name] = _decode_field(fields[name], value, f"{where}.{name}", calendar)
    absent = [
        name
        for name, field in fields.items()
        if name not in arguments and field.default is field.default_factory is dataclasses.MISSING
    ]
    if absent:
        raise OpjaxError(f"{where}: {kind.__name__} needs {', '.join(absent)}; add what is missing")
    return kind(**arguments)


def _decode_extra(name: str, given: dict[str, Any], where: str, calendar: Calendar) -> Any:
    if name == _DATE:
        return datetime.date.fromisoformat(given["value"])
    if name == _MAPPING:
        return {key: decode(item, where, calendar) for key, item in given["items"].items()}
    dtype = jax.dtypes.canonicalize_dtype(
        {"bool": bool, "int": int, "float": float}[given["dtype"]]
    )
    return jnp.asarray(np.array(given["values"], dtype=dtype))


def decode(value: Any, where: str, calendar: Calendar, default: type | None = None) -> Any:
    """Undo `encode`. An object that states no type is a `default`."""
    if isinstance(value, list):
        return tuple(decode(item, f"{where}[{i}]", calendar) for i, item in enumerate(value))
    if not isinstance(value, dict):
        return value
    given = dict(value)
    key = next((key for key in given if _loose(key) == "type"), None)
    if (not given[key]) if key else default is None:
        raise OpjaxError(f'{where} needs a "type", as in {{"type": "BlackScholes", "vol": 0.2}}')
    name = given.pop(key) if key else getattr(default, "__name__", None)
    try:
        if name in (_ARRAY, _DATE, _MAPPING):
            return _decode_extra(name, given, where, calendar)
        name = resolve(name, registry(), f"{where}: there is no type")
        return _decode_module(registry()[name], given, where, calendar)
    except OpjaxError:
        raise
    except (TypeError, ValueError, KeyError, AttributeError, IndexError, OverflowError) as error:
        # Converters are written for Python callers, and JSON can hand them any shape of value.
        raise OpjaxError(f"{where}: a field of {name} has the wrong form ({error})") from None
