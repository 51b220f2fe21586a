"""Several assets, each with a model of its own, and their correlations."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from opjax._fields import CORRELATION, NON_NEGATIVE, Rule, is_traced, number
from opjax.conditioning.hierarchy import Hierarchy, fit_hierarchy
from opjax.models.base import AbstractModel, AbstractSpotModel

MOST_ASSETS = 4  # that one lattice holds, under any correlation matrix
_ROUND_OFF = 1e-6


def _as_tuple(value: Any) -> Any:
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 1:
        return tuple(value.tolist())
    return tuple(value) if isinstance(value, list) else value


def equal_loading(correlation: Float[Array, ""]) -> Float[Array, ""]:
    """The root of a `correlation`, kept off 0 so that the derivative to it is finite there."""
    least = float(jnp.finfo(correlation.dtype).eps) ** 0.75
    return jnp.sqrt(correlation + least * (1 - correlation))


class CorrelatedAssets(AbstractModel):
    """Assets that each keep their own model, and whose Brownian motions are correlated.

    Over several dates, each keeps its law of paths. Jumps are independent, and a second factor is
    tied only to its own spot's motion. A `Basket`, at one date, ties the assets' laws by a Gaussian
    copula with the same correlations. Under `BlackScholes` the two are one.

    Attributes:
        models: One spot model for each asset, in the order of `Market.spot`.
        correlation: One number for every pair, or a matrix. For over four assets, loadings are
            fitted to it.
        loadings: Instead of `correlation`: each asset's correlation with the common factor, or
            with its sector's.
        sectors: Each asset's sector, counted from 0.
        sector_loadings: With `loadings` and `sectors`: each sector's loading on the common factor.
        max_misfit: The largest error on a pair's correlation that the fit to a matrix may leave.

    >>> from opjax import BlackScholes
    >>> model = CorrelatedAssets([BlackScholes(0.2), BlackScholes(0.3)], loadings=[0.9, 0.5])
    >>> float(model.correlations[0, 1])
    0.45
    """

    models: tuple[AbstractSpotModel, ...] = eqx.field(converter=_as_tuple)
    correlation: Float[Array, "*pairs"] | None = number(CORRELATION, ndim=(0, 2), default=None)
    loadings: Float[Array, " assets"] | None = number(CORRELATION, ndim=1, default=None)
    sectors: tuple[int, ...] | None = eqx.field(static=True, converter=_as_tuple, default=None)
    sector_loadings: Float[Array, " sectors"] | None = number(CORRELATION, ndim=1, default=None)
    max_misfit: Float[Array, ""] = number(NON_NEGATIVE, default=_ROUND_OFF)

    def field_rules(self) -> Iterator[Rule]:
        yield (
            isinstance(self.models, tuple) and len(self.models) > 0,
            "`models` must be a list with one spot model for each asset",
        )
        for i, model in enumerate(self.models):
            yield (
                isinstance(model, AbstractSpotModel),
                f"`models[{i}]` must be a model of spot, but is {type(model).__name__}",
            )
        yield (
            (self.correlation is None) != (self.loadings is None),
            "give either `correlation` or `loadings`",
        )
        yield from self._sector_rules()
        assets = len(self.models)
        if self.loadings is not None:
            given = self.loadings.size
            yield given == assets, f"`loadings` has {given} entries for {assets} models; match them"
        elif self.correlation is not None and self.correlation.ndim == 2:
            yield from self._matrix_rules(self.correlation)
        elif self.correlation is not None and 2 < assets <= MOST_ASSETS:
            yield (
                self.correlation * (assets - 1) >= -1 - _ROUND_OFF,
                f"{assets} assets cannot all have a `correlation` below -1/{assets - 1}; raise it",
            )
        if assets > MOST_ASSETS:
            yield from hierarchy_rules(self)

    def _sector_rules(self) -> Iterator[Rule]:
        sectors, assets = self.sectors, len(self.models)
        if sectors is None:
            yield self.sector_loadings is None, "`sector_loadings` needs `sectors`"
            return
        yield (
            isinstance(sectors, tuple)
            and all(isinstance(s, int | np.integer) for s in sectors)
            and set(sectors) == set(range(len(set(sectors)))),
            "`sectors` must be a list of whole numbers 0, 1, 2, ... with none left out",
        )
        yield (
            len(sectors) == assets,
            f"`sectors` has {len(sectors)} entries for {assets} models; match them",
        )
        if self.loadings is None:
            yield (
                getattr(self.correlation, "ndim", 0) == 2 and self.sector_loadings is None,
                "`sectors` go with a matrix alone, or with `loadings` and `sector_loadings`",
            )
        else:
            yield (
                getattr(self.sector_loadings, "size", 0) == max(sectors) + 1,
                f"give one of `sector_loadings` for each of the {max(sectors) + 1} sectors",
            )

    def _matrix_rules(self, matrix: Array) -> Iterator[Rule]:
        assets = len(self.models)
        yield (
            matrix.shape == (assets, assets),
            f"`correlation` is of shape {matrix.shape} for {assets} models; match them",
        )
        skew, diagonal = abs(matrix - matrix.T), np.eye(assets) * abs(matrix - 1)
        yield skew <= _ROUND_OFF, f"`correlation` must be symmetric; correct {_worst(skew)}"
        yield (
            diagonal <= _ROUND_OFF,
            f"`correlation` must have 1 on its diagonal; correct {_worst(diagonal)}",
        )
        least = (jnp if is_traced(matrix) else np).linalg.eigvalsh(matrix)[0]
        yield (
            least >= -_ROUND_OFF * assets,
            f"`correlation` is no correlation matrix: it has the eigenvalue {_shown(least)}. "
            "Shrink it towards the identity",
        )

    @property
    def hierarchy(self) -> Hierarchy:
        """The loadings of the trees on which a `Basket` is priced."""
        if self.correlation is None:
            return Hierarchy(jnp.asarray(self.loadings), self.sectors, self.sector_loadings)
        correlation = jnp.asarray(self.correlation)
        if len(self.models) <= 2:  # the last asset is the factor, which reaches either sign
            pair = correlation if correlation.ndim == 0 else correlation[0, -1] + correlation[-1, 0]
            pair = pair / 2 if correlation.ndim else pair
            return Hierarchy(jnp.stack([pair, jnp.ones(())])[-len(self.models) :])
        if correlation.ndim == 0:
            return Hierarchy(equal_loading(correlation))
        return fit_hierarchy(correlation, self.sectors)[0]

    @property
    def correlations(self) -> Float[Array, "assets assets"]:
        """Those of the `hierarchy`, or the matrix given if that misses it by over `max_misfit`."""
        nearest = self.hierarchy.correlations(len(self.models))
        if self.correlation is None:
            return nearest
        given = given_correlations(self)
        return jnp.where(abs(nearest - given).max() <= self.max_misfit, nearest, given)

    @property
    def misfit(self) -> Float[Array, "assets assets"]:
        """`correlations` less the matrix that was asked for; zero if none was."""
        if self.correlation is None or self.correlation.ndim == 0:
            return jnp.zeros((len(self.models), len(self.models)))
        return self.correlations - self.correlation

    def with_shifts(
        self, vol: Float[Array, "*assets"], rate: Float[Array, ""]
    ) -> "CorrelatedAssets":
        vols = vol if jnp.ndim(vol) else [vol] * len(self.models)
        shifted = tuple(m.with_shifts(own, rate) for m, own in zip(self.models, vols, strict=True))
        return eqx.tree_at(lambda model: model.models, self, shifted)


def given_correlations(model: CorrelatedAssets) -> Float[Array, "assets assets"]:
    """The correlation matrix that was given, in whichever form."""
    if model.correlation is None:
        return model.correlations
    given = jnp.asarray(model.correlation)
    return jnp.where(np.eye(len(model.models), dtype=bool), 1, (given + given.T) / 2)


def _hierarchy_misfit(model: CorrelatedAssets) -> Float[Array, "assets assets"]:
    return abs(model.hierarchy.correlations(len(model.models)) - given_correlations(model))


def hierarchy_fits(model: CorrelatedAssets) -> Bool[Array, ""]:
    return _hierarchy_misfit(model).max() <= model.max_misfit


def hierarchy_rules(model: CorrelatedAssets) -> Iterator[Rule]:
    """What must hold for trees to give the correlations."""
    assets, correlation = len(model.models), model.correlation
    if correlation is None or assets <= 2:
        return
    if correlation.ndim == 0:
        yield (
            correlation >= 0,
            "a common factor cannot give three or more assets a negative `correlation` on "
            "every pair; give `loadings` of both signs, or a matrix",
        )
        return
    misfit = _hierarchy_misfit(model)
    yield (
        misfit <= model.max_misfit,
        f"the nearest hierarchy misses `correlation` by {_shown(misfit.max())} at "
        f"{_worst(misfit)}. Group the assets by `sectors`, or raise `max_misfit`",
    )


def with_pair_shifts(
    model: CorrelatedAssets, pairs: Float[Array, "assets assets"]
) -> CorrelatedAssets:
    """The model with each pair's correlation moved by either of its entries in `pairs`."""
    moved = given_correlations(model) + pairs + pairs.T
    return eqx.tree_at(lambda m: m.correlation, model, moved, is_leaf=lambda x: x is None)


def _shown(value: Any) -> str:
    return "" if is_traced(value) else f"{float(value):.3g}"


def _worst(errors: Any) -> str:
    if is_traced(errors):
        return ""
    return "entry [{}, {}]".format(*np.unravel_index(np.argmax(np.asarray(errors)), errors.shape))
