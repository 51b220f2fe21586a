"""Fields that declare their domain once, for checking, calibration and files alike."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from opjax._display import constructor_call
from opjax.errors import OpjaxError

Rule = tuple[Any, str]
"""A condition, written with plain operators so that it can be traced, and what to say if not."""


@dataclasses.dataclass(frozen=True)
class Domain:
    """The finite numbers between two bounds. `is_time` marks years from today."""

    wording: str
    lower: float = -math.inf
    upper: float = math.inf
    strict: bool = False
    is_time: bool = False

    def holds(self, value: Any) -> Any:
        if self.strict:
            return (value > self.lower) & (value < self.upper)
        return (value >= self.lower) & (value <= self.upper) & (abs(value) < math.inf)


REAL = Domain("a finite number")
POSITIVE = Domain("a number above 0", lower=0.0, strict=True)
NON_NEGATIVE = Domain("a number of 0 or more", lower=0.0)
FRACTION = Domain("a number from 0 to 1", lower=0.0, upper=1.0)
CORRELATION = Domain("a number from -1 to 1", lower=-1.0, upper=1.0)
TIME = Domain("a time in years from today, 0 or more", lower=0.0, is_time=True)
DURATION = Domain("a length of time in years, 0 or more", lower=0.0)
PAST = Domain("a time in years from today, 0 or less", upper=0.0, is_time=True)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_floats(value: Any) -> Any:
    """Turn numbers into a float array. Anything else passes, for `Checked` to refuse by name."""
    if value is None or isinstance(value, eqx.Module | str | bool):
        return value
    try:
        numbers = np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value, dtype=float)
    except ValueError:
        return value
    if numbers.dtype.kind not in "iuf":
        return value
    with jax.ensure_compile_time_eval():
        # Unlike `jnp.asarray`, this compiles nothing for a new shape.
        return jax.device_put(numbers.astype(jnp.result_type(float)))


def number(
    domain: Domain = REAL,
    *,
    ndim: int | tuple[int, ...] = 0,
    default: Any = dataclasses.MISSING,
    also: type | tuple[type, ...] = (),
) -> Any:
    """An array leaf of rank `ndim` in `domain`, or a module of a type in `also`.

    A default of None makes the field optional.
    """
    ranks = (ndim,) if isinstance(ndim, int) else ndim
    metadata = {"domain": domain, "ranks": ranks, "also": also}
    return eqx.field(converter=as_floats, default=default, metadata=metadata)


def choice(*options: Any, default: Any = dataclasses.MISSING) -> Any:
    """A static field that takes one of `options`."""
    return eqx.field(static=True, default=default, metadata={"options": options})


def count(minimum: int = 0, *, default: Any = dataclasses.MISSING) -> Any:
    """A static whole number of at least `minimum`."""
    return eqx.field(static=True, default=default, metadata={"minimum": minimum})


def part(kind: type | tuple[type, ...], *, default: Any = dataclasses.MISSING) -> Any:
    """A field that holds another module, of type `kind`."""
    return eqx.field(default=default, metadata={"kind": kind})


def sequence() -> Any:
    """A field that holds several modules, given as a list or a tuple."""
    return eqx.field(converter=lambda value: tuple(value) if isinstance(value, list) else value)


class Checked(eqx.Module):
    """A module whose fields are checked: by an error if concrete, by `is_valid` if traced."""

    def field_rules(self) -> Iterable[Rule]:
        """Conditions that tie fields together. Those on shapes come first."""
        return ()

    def __repr__(self) -> str:
        return constructor_call(self)

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            _check_field(type(self).__name__, field, getattr(self, field.name))
        # NumPy copies keep the rules from compiling a program for each comparison.
        copy = self if is_traced(self) else jax.tree.map(_to_numpy, self)
        for holds, complaint in copy.field_rules():
            if not is_traced(holds) and not np.all(holds):
                raise OpjaxError(f"{type(self).__name__}: {complaint}")


def _to_numpy(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf


def _check_field(owner: str, field: dataclasses.Field, value: Any) -> None:
    if value is None and field.default is None:
        return
    meta = field.metadata

    def refuse(wanted: str, got: str = "") -> None:
        raise OpjaxError(f"{owner}.{field.name} must be {wanted}, but is {got or repr(value)[:80]}")

    if "options" in meta and not any(
        type(value) is type(o) and value == o for o in meta["options"]
    ):
        refuse("one of " + ", ".join(map(repr, meta["options"])))
    if "minimum" in meta:
        is_whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
        if not is_whole or value < meta["minimum"]:
            refuse(f"a whole number of {meta['minimum']} or more")
    if "kind" in meta and not isinstance(value, meta["kind"]):
        kinds = meta["kind"] if isinstance(meta["kind"], tuple) else (meta["kind"],)
        refuse(" or ".join(kind.__name__ for kind in kinds), type(value).__name__)
    if "domain" in meta and not isinstance(value, meta["also"]):
        _check_numbers(value, meta["domain"], meta["ranks"], refuse)


def _check_numbers(
    value: Any, domain: Domain, ranks: tuple[int, ...], refuse: Callable[..., None]
) -> None:
    if not isinstance(value, jax.Array):
        refuse(domain.wording)
    if value.ndim not in ranks:
        shapes = ("one number", "a list of numbers", "a table of numbers")
        refuse(" or ".join(shapes[min(rank, 2)] for rank in ranks), f"of shape {value.shape}")
    if is_traced(value):
        return
    numbers = np.asarray(value)
    outside = ~domain.holds(numbers)
    if outside.any():
        where = f" at position {np.argwhere(outside)[0].tolist()}" if numbers.ndim else ""
        refuse(domain.wording, f"{numbers[outside].flat[0]:g}{where}")


def checked_modules(tree: Any) -> Iterator[Checked]:
    """Every `Checked` module in a pytree, outermost first."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Checked)):
        if isinstance(node, Checked):
            yield node
            yield from checked_modules([getattr(node, f.name) for f in dataclasses.fields(node)])


@functools.cache
def _role(kind: type) -> str | None:
    is_our_class = kind.__module__.partition(".")[0] == "opjax"
    if kind in (tuple, list) or (is_our_class and issubclass(kind, tuple)):
        return "items"
    if is_our_class and dataclasses.is_dataclass(kind):
        return "fields"
    is_array = issubclass(kind, jax.Array | jax.core.Tracer | np.ndarray | np.generic)
    return "plain" if is_array or kind in (str, bool, int, float, type(None)) else None


def is_ours(value: Any) -> bool:
    """Whether `value` is numbers and text in opjax's classes, with no user's class or function."""
    kind: type = type(value)
    if (role := _role(kind)) in ("plain", None):
        return role == "plain" or isinstance(value, jax.Array)
    return all(map(is_ours, value if role == "items" else vars(value).values()))


def is_valid(tree: Any) -> Bool[Array, ""]:
    """Whether every number in `tree` is in its domain. Works on traced values."""
    conditions = [True]
    for module in checked_modules(tree):
        for field in dataclasses.fields(module):
            value = getattr(module, field.name)
            if "domain" in field.metadata and eqx.is_array_like(value):
                conditions.append(field.metadata["domain"].holds(value))
        conditions.extend(holds for holds, _ in module.field_rules())
    return jnp.all(jnp.concatenate([jnp.ravel(holds) for holds in conditions]))


def increasing(name: str, times: Any) -> Rule:
    return times[1:] > times[:-1], f"{name} must increase strictly; sort them and drop repeats"


def as_pytree(function: Any) -> Any:
    """Make a plain function static, so that a model that holds it passes through `jax.jit`."""
    if isinstance(function, eqx.Module):
        arrays, rest = eqx.partition(function, eqx.is_inexact_array)
        leaves, structure = jax.tree.flatten(rest)
        return _Function(arrays, tuple(leaves), structure) if leaves else function
    return jax.tree_util.Partial(function) if callable(function) else function


class _Function(eqx.Module):
    """A module such as `eqx.nn.MLP`, with the leaves that are not numbers made static."""

    parameters: Any
    leaves: tuple = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __call__(self, *arguments: Array) -> Array:
        rest = jax.tree.unflatten(self.structure, self.leaves)
        return eqx.combine(self.parameters, rest)(*arguments)


def check_tree(tree: Any) -> None:
    """Check modules again, as `eqx.tree_at` and optimizers change them without any check."""
    for module in checked_modules(tree):
        Checked.__check_init__(module)
