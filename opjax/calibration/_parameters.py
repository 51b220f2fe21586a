"""A model's free numbers as one unconstrained vector, so that no step can leave a domain."""

import dataclasses
import difflib
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from opjax._fields import NON_NEGATIVE, REAL, Domain, check_tree
from opjax.errors import OpjaxError
from opjax.market import Market
from opjax.models import (
    CEV,
    SABR,
    CorrelatedAssets,
    CreditPool,
    GammaRegimes,
    Jacobi,
    LatticeModel,
    LevyJumps,
    LocalVol,
    Piecewise,
)
from opjax.models.base import AbstractModel

# These lay a model out, as its times do, and no quote could tell them.
_LAYOUT = {
    (LocalVol, "strikes"),
    (LatticeModel, "levels"),
    (GammaRegimes, "reference"),
    (Jacobi, "ceiling"),
    (LevyJumps, "scale"),
    (CreditPool, "notionals"),
    (CorrelatedAssets, "max_misfit"),
}
# Each multiplies spot^beta, so alone it would have to move by spot^-change for a change in beta.
_LEVELS = {(CEV, "sigma"), (SABR, "alpha")}
_OFF_THE_EDGE = 1e-3  # a start on a bound would be infinitely far away


class _Leaf(NamedTuple):
    name: str
    value: np.ndarray
    domain: Domain
    is_free: Bool[np.ndarray, "..."]
    is_generator: bool
    is_level: bool

    def labels(self) -> list[str]:
        if self.value.ndim == 0:
            return [self.name]
        return [f"{self.name}{list(index)}" for index in np.ndindex(self.value.shape)]


def _leaves(model: AbstractModel) -> Iterator[_Leaf]:
    for path, leaf in jax.tree.flatten_with_path(model)[0]:
        value, domain, owner = np.asarray(leaf), REAL, None
        node: Any = model
        for key in path:
            if isinstance(key, jax.tree_util.GetAttrKey) and dataclasses.is_dataclass(node):
                field = node.__dataclass_fields__[key.name]
                domain = field.metadata.get("domain", REAL)
                owner = type(node), key.name
            children = jax.tree.flatten_with_path(node, is_leaf=lambda x, at=node: x is not at)[0]
            node = next(child for keys, child in children if keys == (key,))
        name = jax.tree_util.keystr(path).removeprefix(".")
        is_free = np.full(
            value.shape, value.dtype.kind == "f" and not (owner in _LAYOUT or domain.is_time)
        )
        is_generator = name.rpartition(".")[2] == "generator" and value.ndim == 2
        if is_generator:  # the diagonal follows from the rates, and a zero rate forbids a move
            domain, is_free = NON_NEGATIVE, value > 0
        if owner == (CorrelatedAssets, "correlation") and value.ndim == 2:
            is_free[:] = False  # entries moved one by one would not stay a correlation matrix
        if isinstance(model, Piecewise) and re.fullmatch(r"models\[[1-9]\d*\]\.v0", name):
            is_free[...] = False  # only the first piece gives today's state
        yield _Leaf(name, value, domain, is_free, is_generator, owner in _LEVELS)


def _covered(name: str, labels: list[str]) -> Bool[np.ndarray, " labels"]:
    """Which of `labels` are `name`, or lie within it."""
    wanted = str(name).replace(" ", "")
    bare = [label.replace(" ", "") for label in labels]
    if not any(label.startswith(wanted) for label in bare):  # a name alone is that of every piece
        bare = [re.sub(r"^models\[\d+\]\.", "", label) for label in bare]
    covered = np.array([x == wanted or x.startswith((f"{wanted}.", f"{wanted}[")) for x in bare])
    if not covered.any():
        fields = list(dict.fromkeys(label.rsplit("[", 1)[0] for label in labels))
        close = difflib.get_close_matches(wanted, fields, 1)
        hint = f"did you mean {close[0]!r}?" if close else f"use one of {', '.join(fields[:20])}"
        raise OpjaxError(f"`fixed` names {name!r}, which the model does not have; {hint}")
    return covered


def labelled(model: AbstractModel) -> dict[str, float]:
    """Every number in the model, by the name that `fixed` would use."""
    pairs = (
        zip(leaf.labels(), leaf.value.ravel().tolist(), strict=True) for leaf in _leaves(model)
    )
    return {label: value for each in pairs for label, value in each}


def _free(model: AbstractModel, fixed: Iterable[str]) -> Bool[np.ndarray, " labels"]:
    is_free = np.array([free for leaf in _leaves(model) for free in leaf.is_free.ravel()], bool)
    for name in fixed:
        is_free &= ~_covered(name, list(labelled(model)))
    return is_free


def frees_any(model: AbstractModel, fixed: Iterable[str]) -> bool:
    return bool(_free(model, fixed).any())


def with_values(model: AbstractModel, values: Mapping[str, Any]) -> AbstractModel:
    """The model with the named numbers replaced."""
    numbers = labelled(model)
    labels, flat = list(numbers), np.array(list(numbers.values()), float)
    for name, value in values.items():
        covered = _covered(name, labels)
        try:
            flat[covered] = np.ravel(value)
        except (TypeError, ValueError):
            raise OpjaxError(
                f"`fixed` gives {name!r} the value {value!r}; give {covered.sum()} number(s)"
            ) from None
    model = _rebuilt(model, flat, ())
    check_tree(model)
    return model


def _rebuilt(template: AbstractModel, flat: Any, generators: tuple[int, ...]) -> AbstractModel:
    leaves, structure = jax.tree.flatten(template)
    start = 0
    for position, leaf in enumerate(leaves):
        value = flat[start : start + jnp.size(leaf)].reshape(jnp.shape(leaf))
        if position in generators:
            value = value - np.eye(len(value)) * value.sum(axis=1)[:, None]
        if jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            leaves[position] = jnp.asarray(value)
        start += jnp.size(leaf)
    return jax.tree.unflatten(structure, leaves)


class Parameters(eqx.Module):
    """Coordinates of the free numbers: logs beside one bound, logits between two.

    Where both of a pair in `powers` are free, the first stands for the vol at today's spot.
    """

    template: AbstractModel
    positions: Int[np.ndarray, " free"]
    lower: Float[np.ndarray, " free"]
    upper: Float[np.ndarray, " free"]
    log_spot: float
    powers: tuple[tuple[int, int], ...] = eqx.field(static=True)
    generators: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(model: AbstractModel, fixed: Iterable[str], market: Market) -> "Parameters":
        leaves, labels = list(_leaves(model)), list(labelled(model))
        is_free = _free(model, fixed)
        if not is_free.any():
            raise OpjaxError(
                f"{type(model).__name__} has no free parameter; shorten `fixed`, or hold the "
                "numbers of your own function in an equinox.Module"
            )
        bounds = [(leaf.domain.lower, leaf.domain.upper) for leaf in leaves]
        lower, upper = np.repeat(bounds, [leaf.value.size for leaf in leaves], axis=0)[is_free].T
        free = np.array(labels)[is_free].tolist()
        pairs = [(x.name, re.sub(r"\w+$", "beta", x.name)) for x in leaves if x.is_level]
        powers = tuple((free.index(a), free.index(b)) for a, b in pairs if {a, b} <= set(free))
        log_spot = float(np.log(1.0 if market.spot is None else np.asarray(market.spot)).mean())
        generators = tuple(i for i, leaf in enumerate(leaves) if leaf.is_generator)
        return Parameters(
            model, np.flatnonzero(is_free), lower, upper, log_spot, powers, generators
        )

    def names(self) -> list[str]:
        labels = list(labelled(self.template))
        return [labels[position] for position in self.positions]

    def start(self) -> Float[np.ndarray, " free"]:
        """The coordinates of the template."""
        flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.template)])
        values = flat[self.positions]
        for level, beta in self.powers:
            values[level] *= np.exp((values[beta] - 1) * self.log_spot)
        gaps = np.stack([values - self.lower, self.upper - values])
        logs = np.log(np.where(np.isinf(gaps), 1, np.where(gaps > 0, gaps, _OFF_THE_EDGE)))
        return np.where(np.isinf(gaps).all(axis=0), values, logs[0] - logs[1])

    def _values(self, x: Any, xp: Any) -> Any:
        """The free numbers at the coordinates `x`, computed by the array library `xp`."""
        has_lower, has_upper = xp.isfinite(self.lower), xp.isfinite(self.upper)
        lower, upper = xp.where(has_lower, self.lower, 0), xp.where(has_upper, self.upper, 0)
        growth = xp.exp(xp.where(has_lower | has_upper, x, 0))
        between = lower + (upper - lower) * (growth / (1 + growth))
        above = xp.where(has_upper, between, lower + growth)
        values = xp.where(has_lower, above, xp.where(has_upper, upper - 1 / growth, x))
        for level, beta in self.powers:
            exponent = (1 - values[..., beta, None]) * self.log_spot
            values *= xp.exp(xp.where(np.arange(self.positions.size) == level, exponent, 0))
        return values

    def slopes(self, x: Float[np.ndarray, " free"]) -> Float[np.ndarray, "numbers coordinates"]:
        """The change in each number for a unit of each coordinate, by a complex step."""
        return self._values(x + 1e-20j * np.eye(x.size), np).imag.T * 1e20

    def model(self, x: Float[Array, " free"]) -> AbstractModel:
        flat = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(self.template)])
        flat = flat.at[self.positions].set(self._values(x, jnp))
        return _rebuilt(self.template, flat, self.generators)
