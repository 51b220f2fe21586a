"""Short, readable text and HTML for the prompt and for Jupyter."""

import dataclasses
import html
from collections.abc import Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

_WIDTH = 88
_MOST_ITEMS = 8
_EDGE_ITEMS = 2
_MOST_ROWS = 40
_INDENT = "    "


def _bracketed(opening: str, items: list[str], closing: str) -> str:
    """On one line if that is short, else with a line for each item."""
    line = opening + ", ".join(items) + closing
    if len(line) <= _WIDTH and "\n" not in line:
        return line
    body = "".join(f"\n{item}," for item in items).replace("\n", "\n" + _INDENT)
    return f"{opening}{body}\n{closing}"


def _listed(values: Any, digits: int) -> str:
    if len(values) <= _MOST_ITEMS:
        return _bracketed("[", [short(value, digits) for value in values], "]")
    head, tail = (
        [short(value, digits) for value in end]
        for end in (values[:_EDGE_ITEMS], values[-_EDGE_ITEMS:])
    )
    return _bracketed("[", [*head, f"<{len(values) - 2 * _EDGE_ITEMS:,} more>", *tail], "]")


def short(value: Any, digits: int = 6) -> str:
    """`value` as one would write it, with numbers rounded and long lists abridged."""
    if isinstance(value, jax.core.Tracer):
        return f"<traced {value.dtype}{list(value.shape)}>"
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return "<random key>"
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        array = np.asarray(value)
        return _listed(array, digits) if array.ndim else short(array.item(), digits)
    if isinstance(value, float):
        return repr(float(f"{value:.{digits}g}"))
    if type(value) in (list, tuple):
        return _listed(value, digits)
    if isinstance(value, jax.tree_util.Partial):
        return f"<function {getattr(value.func, '__name__', type(value.func).__name__)}>"
    if isinstance(value, eqx.Module) and callable(value):
        count = sum(leaf.size for leaf in jax.tree.leaves(value) if eqx.is_array(leaf))
        return f"<function of {count:,} parameters>"
    return repr(value)


def _as_written(field: dataclasses.Field, value: Any) -> Any:
    if field.metadata.get("schedule") and hasattr(value, "times") and not hasattr(value, "end"):
        schedule: Any = value
        return (schedule.count or "continuous") if schedule.times is None else schedule.times
    return value


def _is_default(field: dataclasses.Field, value: Any) -> bool:
    if isinstance(value, jax.core.Tracer):
        return False
    if eqx.is_array(value):
        is_number = isinstance(field.default, int | float) and value.ndim == 0
        return is_number and bool(np.asarray(value) == field.default)
    return type(value) is type(field.default) and value == field.default


def constructor_call(module: Any) -> str:
    """The call that builds `module`, without the arguments that are at their defaults."""
    arguments = []
    for field in dataclasses.fields(module):
        if field.repr and hasattr(module, field.name):
            value = _as_written(field, getattr(module, field.name))
            if not _is_default(field, value):
                arguments.append(f"{field.name}={short(value)}")
    return _bracketed(f"{type(module).__name__}(", arguments, ")")


def _digits(name: str) -> int:
    return 2 if name in ("error", "par_error", "errors") else 6


def _holds_tracers(result: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result))


def _present(result: Any, names: Iterable[str]) -> Iterator[tuple[str, Any]]:
    yield from ((name, value) for name in names if (value := getattr(result, name)) is not None)
    # A copy may hold anything in place of numbers, such as their shapes.
    has_numbers = eqx.is_array(getattr(result, "_negligible", None))
    if has_numbers and not _holds_tracers(result) and result.is_rough.any():
        yield "is_rough", result.is_rough


def figures(result: Any, names: Iterable[str], digits: int | None = None) -> str:
    """The fields `names` of a result, where it has them. Error estimates get two digits."""
    shown = _present(result, names)
    items = [f"{name}={short(value, digits or _digits(name))}" for name, value in shown]
    return _bracketed(f"{type(result).__name__}(", items, ")")


def figures_table(result: Any, names: Iterable[str]) -> str:
    """The same as HTML, with a row for each array of a field that is a module."""
    rows = [
        (name + jax.tree_util.keystr(path), short(leaf, _digits(name)))
        for name, value in _present(result, names)
        for path, leaf in jax.tree.leaves_with_path(value)
    ]
    if len(rows) > _MOST_ROWS:
        rows[_MOST_ROWS:] = [("...", f"{len(rows) - _MOST_ROWS:,} more")]
    body = "".join(
        f"<tr><th>{html.escape(name)}</th><td>{html.escape(text)}</td></tr>" for name, text in rows
    )
    return f"<table><caption>{type(result).__name__}, per unit</caption>{body}</table>"
