"""Which fields a written trade has, and which it could have."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

from opjax.contracts.schedule import Window
from opjax.contracts.terms import AbstractContract
from opjax.dates import Dates
from opjax.io._codec import registry
from opjax.io._names import init_fields, loose
from opjax.market import Market


@functools.cache
def _classes() -> dict[str, type]:
    return {loose(kind.__name__): kind for kind in (*registry().values(), Dates, Window)}


def class_named(name: Any) -> type | None:
    return _classes().get(loose(name)) if isinstance(name, str) and len(name) < 50 else None


def names_contract(cell: Any) -> bool:
    return issubclass(class_named(cell) or object, AbstractContract)


@functools.cache
def fields_of(kind: type) -> dict[str, dataclasses.Field]:
    """By their loose names."""
    return {loose(name): field for name, field in init_fields(kind).items()}


@functools.cache
def family_fields(family: str) -> dict[str, str]:
    """The fields of any contract, model or market, by their loose names."""
    kinds = [kind for kind in registry().values() if kind.__module__.startswith(f"opjax.{family}")]
    return {key: field.name for kind in kinds for key, field in fields_of(kind).items()}


def part_at(fields: Any, path: Sequence[str]) -> Any:
    """What is written at `path`, in any spelling, or None."""
    for name in path:
        if not isinstance(fields, dict):
            return None
        key = name if name in fields else next((k for k in fields if loose(k) == loose(name)), None)
        fields = fields.get(key)
    return fields


def is_given(fields: dict[str, Any], path: Sequence[str]) -> bool:
    return part_at(fields, path) is not None


def class_of(part: Any) -> type | None:
    return class_named(part_at(part, ["type"]))


def is_required(field: dataclasses.Field) -> bool:
    return field.default is field.default_factory is dataclasses.MISSING


def field_at(fields: dict[str, Any], path: Sequence[str]) -> dataclasses.Field | None:
    """The field at `path`, if this trade's contract, model or market has one there."""
    kind = Market if tuple(path[:-1]) == ("market",) else class_of(part_at(fields, path[:-1]))
    return fields_of(kind).get(loose(path[-1])) if kind else None


def absent_fields(part: Any, where: str) -> Iterator[tuple[str, bool]]:
    """The dotted name of each field that `part` leaves out, and whether it is required."""
    kind = Market if where == "market" else class_of(part)
    if kind is None or not isinstance(part, dict):
        return
    given = {loose(key): value for key, value in part.items()}
    for key, field in fields_of(kind).items():
        name = f"{where}.{field.name}".removeprefix("contract.")
        if key not in given:
            yield name, is_required(field)
        elif isinstance(given[key], dict):
            yield from absent_fields(given[key], name)
