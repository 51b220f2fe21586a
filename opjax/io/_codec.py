"""Modules to plain JSON values and back. An object in JSON is its constructor call.

Only the classes in `registry` are ever built, so loading runs no code that a file chooses.
"""

import contextlib
import dataclasses
import datetime
import functools
import re
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from opjax._fields import is_traced
from opjax.calibration import Fit, Quotes, Targets
from opjax.contracts.schedule import Window
from opjax.contracts.terms import AbstractContract
from opjax.dates import Dates
from opjax.dates.clock import Clock
from opjax.errors import OpjaxError
from opjax.generators import AbstractGenerator
from opjax.io._dates import as_moment
from opjax.io._names import field_names, init_fields, resolve, spelling_of
from opjax.io._numbers import read_number
from opjax.io._term_sheets import TermSheet
from opjax.io._times import is_written, point_of
from opjax.market import Curve, Market

FORMAT = 1

_OTHER_TYPES: tuple[type, ...] = (Market, Curve, Quotes, Targets, Fit)
# Values that JSON lacks. A field of numbers needs none of these: it is written as plain lists.
_ARRAY, _DATE, _TIME, _MAPPING = "array", "date", "time", "mapping"
_SCHEDULES: dict[str, type] = {"Dates": Dates, "Window": Window}
_DTYPES = {"b": "bool", "i": "int", "u": "int", "f": "float"}
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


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


def check_format(version: Any) -> None:
    if isinstance(version, bool) or version not in (FORMAT, str(FORMAT)):
        raise OpjaxError(
            f"`format` is {str(version)[:20]!r}, but this opjax reads format {FORMAT}; upgrade "
            "opjax, or correct it"
        )


def _encode_array(value: Any) -> dict[str, Any]:
    array = np.asarray(value)
    # JSON has no NaN or infinity, so those are spelled out.
    values = np.where(np.isfinite(array), array.astype(object), array.astype(str).astype(object))
    return {"type": _ARRAY, "dtype": _DTYPES[array.dtype.kind], "values": values.tolist()}


def _encode_field(field: dataclasses.Field, value: Any, where: str) -> Any:
    if "remark" in field.metadata:
        return value
    if value is not None and "schedule" in field.metadata:
        spec = value.spec()
        return spec if isinstance(spec, str | dict) else np.asarray(spec).tolist()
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
        shown = {name.lstrip("_"): field for name, field in init_fields(type(value)).items()}
        fields = {
            name: _encode_field(field, getattr(value, name), f"{where}.{name}")
            for name, field in shown.items()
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
    if type(value) in (datetime.date, datetime.time):
        return {"type": type(value).__name__, "value": value.isoformat()}
    what = "a Python function" if callable(value) else f"a {type(value).__name__}"
    raise OpjaxError(
        f"{where} is {what}, which cannot be saved because loading never runs code. Use a built-in "
        "type such as LocalVol; or save its arrays with equinox.tree_serialise_leaves and rebuild "
        "it in your own code"
    )


def decode_numbers(value: Any, where: str) -> Any:
    """Nested lists of numbers, some perhaps in quotes. Other text, such as a date, stays."""
    if isinstance(value, list) and set(map(type, value)) == {float}:
        return value
    if isinstance(value, list):
        return [decode_numbers(item, where) for item in value]
    if isinstance(value, bool | dict):
        raise OpjaxError(f"{where} must hold numbers, but holds {str(value)[:40]}")
    if not isinstance(value, str):
        return value
    is_plain = _PLAIN_NUMBER.fullmatch(value.strip())
    number = float(value) if is_plain else read_number(value, None, where)
    return value if number is None else number


def _in_years(value: Any, where: str, clock: Clock, is_ex_date: bool = False) -> Any:
    """The times of a model or a market, none of which can be past."""
    if isinstance(value, list | Dates):
        return [_in_years(item, where, clock) for item in value]
    if not is_written(value):
        return value
    years, day = point_of(value, clock, where)
    if day and clock.today and day < clock.today:
        raise OpjaxError(f"{where}: {day} is before the valuation date {clock.today}; drop it")
    # A share opens without its dividend, so today's is gone at any hour.
    return 0.0 if is_ex_date and day and day == clock.today else years


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _decode_schedule(value: Any, where: str) -> Any:
    if isinstance(value, str):
        value = int(value) if re.fullmatch(r"[0-9]{1,18}", value) else value.strip().lower()
    if isinstance(value, dict):
        return _decode_dated(value, where)
    return decode_numbers(value, where) if isinstance(value, list) else _whole(value)


def _decode_dated(value: dict[str, Any], where: str) -> Dates | TermSheet:
    given = dict(value)
    if (key := spelling_of("type", given)) is None:
        raise OpjaxError(f'{where} needs a "type": "Dates" or "Window"')
    kind = _SCHEDULES[resolve(given.pop(key), _SCHEDULES, f"{where}: there is no schedule")]
    terms = dict(zip(field_names(kind, given, where), given.values(), strict=True))
    if kind is Window:
        return TermSheet(Window, **{n: decode_numbers(v, f"{where}.{n}") for n, v in terms.items()})
    for name, written in terms.items():
        if name in ("start", "end"):
            terms[name] = as_moment(written, f"{where}.{name}")
        elif name == "shift":
            terms[name] = _whole(decode_numbers(written, f"{where}.shift"))
        elif isinstance(written, str):
            terms[name] = {"true": True, "false": False}.get(written.lower(), written)
    try:
        return Dates(**terms)
    except OpjaxError as error:
        raise OpjaxError(f"{where}: {error}") from None


def _with_ex_dates(value: Any, where: str, clock: Clock) -> Any:
    """Pairs of time and cash, or a list of them for each asset, with their times in years."""
    if not (isinstance(value, list) and value):
        return value
    if any(isinstance(item, list) for item in value):
        return [_with_ex_dates(item, where, clock) for item in value]
    return [_in_years(decode_numbers(value[0], where), where, clock, is_ex_date=True), *value[1:]]


def _decode_field(field: dataclasses.Field, value: Any, where: str, clock: Clock | None) -> Any:
    meta = field.metadata
    if "remark" in meta:
        return value
    if "schedule" in meta:
        return _decode_schedule(value, where)
    if "options" in meta:
        options = {str(option): option for option in meta["options"]}
        options |= {kind[0]: kind for kind in ("call", "put") if kind in options}
        return options.get(spelling_of(value, options) or "", value)
    if "minimum" in meta:
        return _whole(decode_numbers(value, where))
    if "domain" in meta and meta["domain"].is_time:
        value = (_decode_dated if isinstance(value, dict) else decode_numbers)(value, where)
        return _in_years(value, where, clock) if clock else value
    if "domain" in meta and not isinstance(value, dict):
        if field.name == "dividend_yield" and isinstance(value, list):
            return [_decode_field(field, v, f"{where}[{i}]", clock) for i, v in enumerate(value)]
        if field.name == "dividends" and clock:
            value = _with_ex_dates(value, where, clock)
        return decode_numbers(value, where)
    expected = Curve if field.name == "dividend_yield" else meta.get("kind") or meta.get("also")
    return decode(value, where, clock, expected if expected in (Market, Curve) else None)


def _decode_module(kind: type, given: dict[str, Any], where: str, clock: Clock | None) -> Any:
    is_contract, fields = issubclass(kind, AbstractContract), init_fields(kind)
    own = None if is_contract else clock or Clock()
    arguments = {
        name: _decode_field(fields[name], value, f"{where}.{name}", own)
        for name, value in zip(field_names(kind, given, where), given.values(), strict=True)
    }
    if not is_contract:
        return kind(**arguments)
    sheet = TermSheet(kind, **arguments)
    return sheet._on(clock) if clock else sheet


def _decode_extra(name: str, given: dict[str, Any], where: str, clock: Clock | None) -> Any:
    if name in (_DATE, _TIME):
        return (datetime.date if name == _DATE else datetime.time).fromisoformat(given["value"])
    if name == _MAPPING:
        return {key: decode(item, where, clock) for key, item in given["items"].items()}
    dtype = jax.dtypes.canonicalize_dtype(
        {"bool": bool, "int": int, "float": float}[given["dtype"]]
    )
    return jnp.asarray(np.array(given["values"], dtype=dtype))


@contextlib.contextmanager
def any_form(where: str, name: object) -> Iterator[None]:
    """Converters are written for Python callers, and JSON can hand them any shape of value."""
    try:
        yield
    except OpjaxError:
        raise
    except (TypeError, ValueError, KeyError, AttributeError, IndexError, OverflowError) as error:
        raise OpjaxError(f"{where}: a field of {name} has the wrong form ({error})") from None


def decode(value: Any, where: str, clock: Clock | None, default: type | None = None) -> Any:
    """Undo `encode`. An object that states no type is a `default`.

    Without a `clock`, a contract is left as its `TermSheet`.
    """
    if isinstance(value, list):
        return tuple(decode(item, f"{where}[{i}]", clock) for i, item in enumerate(value))
    if not isinstance(value, dict):
        return value
    given = dict(value)
    key = spelling_of("type", given)
    if (not given[key]) if key else default is None:
        raise OpjaxError(f'{where} needs a "type", as in {{"type": "BlackScholes", "vol": 0.2}}')
    name = given.pop(key) if key else getattr(default, "__name__", None)
    with any_form(where, name):
        if name in (_ARRAY, _DATE, _TIME, _MAPPING):
            return _decode_extra(name, given, where, clock)
        name = resolve(name, registry(), f"{where}: there is no type")
        return _decode_module(registry()[name], given, where, clock)
