"""Private trees under sector trees under a global one, and their fit to a correlation matrix."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from opjax.conditioning.tree import QuantileTree
from opjax.errors import OpjaxError
from opjax.generators.solves import inverse
from opjax.propagators.squaring import product

_FIT_STEPS = 60


class Hierarchy(eqx.Module):
    """Each name loads on its sector, and each sector on the global tree.

    Two names correlate by the product of their `loadings`, times that of their `sector_loadings`
    if their sectors differ. Without `sectors`, names load on the global tree directly.

    Attributes:
        loadings: From -1 to 1: one for all names, or one for each.
        sectors: The sector of each name, counted from 0.
        sector_loadings: From -1 to 1, one for each sector.
    """

    loadings: Float[Array, "*names"]
    sectors: tuple[int, ...] | None = eqx.field(static=True, default=None)
    sector_loadings: Float[Array, " sectors"] | None = None

    def __check_init__(self) -> None:
        wanted = None if self.sectors is None else (max(self.sectors) + 1,)
        if wanted != (None if self.sector_loadings is None else jnp.shape(self.sector_loadings)):
            raise OpjaxError("Hierarchy: give `sectors` and one of `sector_loadings` for each")

    def correlations(self, names: int) -> Float[Array, "names names"]:
        """The correlation matrix of the names' private counts."""
        loadings = jnp.broadcast_to(self.loadings, (names,))
        matrix = loadings[:, None] * loadings[None]
        if self.sectors is not None:
            sectors = np.array(self.sectors)
            upward = jnp.asarray(self.sector_loadings)[sectors]
            matrix *= jnp.where(sectors[:, None] == sectors, 1, upward[:, None] * upward[None])
        return jnp.where(np.eye(names, dtype=bool), 1, matrix)

    def sum_given(
        self, tree: QuantileTree, terms: Float[Array, "names nodes"]
    ) -> Float[Array, " nodes"]:
        """The mean of a sum on each global node. `terms` are functions of the private counts."""
        given = _averaged(tree, self.loadings, terms[..., None])
        if self.sectors is not None:
            by_sector = self._by_sector(given).sum(axis=0)
            given = _averaged(tree, jnp.asarray(self.sector_loadings), by_sector)
        return given.sum(axis=0)[:, 0]

    def product_given(
        self, tree: QuantileTree, terms: Inexact[Array, "names nodes columns"]
    ) -> Inexact[Array, "nodes columns"]:
        """The mean of prod(1 + terms) - 1 on each global node, a form that keeps small terms."""
        given = _averaged(tree, self.loadings, terms)
        if self.sectors is not None:
            by_sector = _compounded(self._by_sector(given))
            given = _averaged(tree, jnp.asarray(self.sector_loadings), by_sector)
        return _compounded(given)

    def _by_sector(self, terms: Inexact[Array, "names *rest"]) -> Inexact[Array, "..."]:
        """The terms as (members, sectors, ...), with zeros where a sector has fewer members."""
        sectors = np.array(self.sectors)
        ranks = np.tril(sectors[:, None] == sectors, -1).sum(axis=1)
        slots = np.full((ranks.max() + 1, sectors.max() + 1), sectors.size)
        slots[ranks, sectors] = np.arange(sectors.size)
        return jnp.concatenate([terms, jnp.zeros_like(terms[:1])])[slots]


def _averaged(tree: QuantileTree, loadings: Array, terms: Array) -> Array:
    link = jnp.broadcast_to(tree.link(loadings), (len(terms), terms.shape[1], terms.shape[1]))
    if not jnp.iscomplexobj(terms):
        return product(link, terms)
    return jax.lax.complex(product(link, terms.real), product(link, terms.imag))


def _compounded(terms: Array) -> Array:
    def include(total: Array, term: Array) -> tuple[Array, None]:
        return total + term + total * term, None

    return jax.lax.scan(include, jnp.zeros_like(terms[0]), terms)[0]


def fit_hierarchy(
    matrix: Float[ArrayLike, "names names"], sectors: Sequence[int] | None = None
) -> tuple[Hierarchy, Float[Array, "names names"]]:
    """The hierarchy nearest to a correlation `matrix` in least squares, and each pair's misfit.

    The misfit is the hierarchy's correlation less the matrix's. Both are differentiable.

    >>> matrix = [[1.0, 0.72, 0.45], [0.72, 1.0, 0.4], [0.45, 0.4, 1.0]]
    >>> hierarchy, misfit = fit_hierarchy(matrix)
    >>> print(hierarchy.loadings, abs(misfit).max() < 1e-9)
    [0.9 0.8 0.5] True
    """
    matrix = jnp.asarray(matrix, dtype=float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise OpjaxError(f"`matrix` must be square, but is of shape {matrix.shape}")
    if sectors is not None and len(sectors) != len(matrix):
        raise OpjaxError(
            f"`sectors` has {len(sectors)} entries for {len(matrix)} names; match them"
        )
    return _fit(matrix, None if sectors is None else tuple(map(int, sectors)))


def _first_guess(matrix: Array, sectors: tuple[int, ...] | None) -> Array:
    """Loadings with the signs of the leading eigenvectors, within sectors and between them."""

    def signs(block: Array) -> Array:
        vector = jnp.linalg.eigh(block)[1][:, -1]
        return jnp.where(vector * jnp.where(vector.sum() < 0, -1, 1) < 0, -1.0, 1.0)

    if sectors is None:
        return 0.7 * signs(matrix)
    members = np.eye(max(sectors) + 1, dtype=matrix.dtype)[:, sectors]
    within = members * jax.vmap(lambda inside: signs(matrix * jnp.outer(inside, inside)))(members)
    between = product(product(within, matrix), within.T)
    return 0.7 * jnp.concatenate([within.sum(axis=0), signs(between)])


@functools.partial(jax.jit, static_argnames="sectors")
def _fit(matrix: Array, sectors: tuple[int, ...] | None) -> tuple[Hierarchy, Array]:
    names, fixed = len(matrix), jax.lax.stop_gradient(matrix)
    pairs = np.triu_indices(names, 1)
    least_damping = float(jnp.finfo(matrix.dtype).eps) ** 0.5

    def build(loadings: Array) -> Hierarchy:
        return Hierarchy(loadings[:names], sectors, None if sectors is None else loadings[names:])

    def misses(loadings: Array, target: Array) -> Array:
        return (build(loadings).correlations(names) - (target + target.T) / 2)[pairs]

    def newton_step(loadings: Array, target: Array, damping: ArrayLike) -> Array:
        slopes, miss = jax.jacfwd(misses)(loadings, fixed), misses(loadings, target)
        push = jax.lax.stop_gradient(product(miss, slopes))
        is_free = (jnp.abs(loadings) < 1) | (push * loadings > -least_damping)
        slopes = jnp.where(is_free[None], slopes, 0)  # the rest are held at a bound
        normal = product(slopes.T, slopes) + damping * jnp.eye(loadings.size)
        return -product(inverse(normal, by_products=True), product(miss, slopes))

    def improve(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        loadings, damping = state
        trial = jnp.clip(loadings + newton_step(loadings, fixed, damping), -1, 1)
        is_better = jnp.sum(misses(trial, fixed) ** 2) <= jnp.sum(misses(loadings, fixed) ** 2)
        damping = jnp.clip(jnp.where(is_better, damping / 4, damping * 4), least_damping, 1e6)
        return (jnp.where(is_better, trial, loadings), damping), None

    start = (_first_guess(fixed, sectors), jnp.ones(()))
    loadings = jax.lax.scan(improve, start, length=_FIT_STEPS)[0][0]
    # A last step of length zero carries the derivative to the matrix.
    step = newton_step(loadings, matrix, least_damping)
    hierarchy = build(loadings + step - jax.lax.stop_gradient(step))
    return hierarchy, hierarchy.correlations(names) - matrix
