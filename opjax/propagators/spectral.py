"""Functions of a generator: by a symmetric eigenproblem where one exists, else by a contour."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import POSITIVE, is_traced
from opjax._promotion import mixing_complex
from opjax.errors import OpjaxError
from opjax.generators.base import GeneratorLike, off_diagonal
from opjax.generators.inputs import in_domain, require, whole_number
from opjax.generators.solves import inverse
from opjax.generators.validity import one_real_generator
from opjax.propagators.squaring import product


def matrix_function(
    generator: GeneratorLike,
    function: Callable[[Array], Array],
    *,
    method: Literal["auto", "eigen", "contour"] = "auto",
    margin: ArrayLike = 1.0,
    points: int = 256,
) -> Float[Array, "n n"]:
    """f(L), for a function that acts elementwise and is real on the real axis.

    "eigen" needs a reversible chain, which a diagonal scaling makes symmetric. Its first
    derivatives hold in every direction, and at repeated eigenvalues; its second derivatives need
    distinct eigenvalues and a change that keeps the chain reversible.

    "contour" serves any chain: it sums f(z) (z - L)^-1 dz / (2 pi i) over `points` points of a
    half circle that passes `margin` (per year) outside the discs that hold the spectrum. f must be
    analytic within it. A sum that has not converged is refused.

    "auto" takes the first where it is well conditioned.

    >>> chain = jnp.array([[-1.0, 1.0], [1.0, -1.0]])
    >>> matrix_function(chain, lambda z: z**2).round(9).tolist()
    [[2.0, -2.0], [-2.0, 2.0]]
    """
    if method not in ("auto", "eigen", "contour"):
        raise OpjaxError(f"method must be 'auto', 'eigen' or 'contour', but is {method!r}")
    matrix = one_real_generator(generator)
    gap, count = in_domain("margin", margin, POSITIVE), whole_number("points", points, 2)

    def by_eigenvectors() -> Array:
        closed, parameters = jax.closure_convert(function, matrix[0])
        return _by_eigenvectors(closed, matrix, parameters)

    def by_contour() -> Array:
        value, converged = _by_contour(function, matrix, gap, count)
        return value * require(
            converged,
            "the contour integral has not converged; raise points, or set margin so that the "
            "function is analytic and of moderate size that far to the right of 0",
        )

    if method == "contour":
        return by_contour()
    reversible = _is_reversible(lax.stop_gradient(matrix))
    if method == "eigen":
        complaint = "generator is not reversible, or too lopsided to scale; use method='contour'"
        return require(reversible, complaint) * by_eigenvectors()
    if is_traced(reversible):
        return lax.cond(reversible, by_eigenvectors, by_contour)
    return by_eigenvectors() if reversible else by_contour()


def _scaling(matrix: Array) -> Array:
    """The roots of the stationary weights, fitted to detailed balance over all two-way links."""
    rates = off_diagonal(matrix)
    linked = (rates > 0) & (rates.T > 0)
    logs = jnp.log(jnp.where(linked, rates, 1))
    laplacian = (jnp.diag(linked.sum(1)) - linked.astype(int)).astype(matrix.dtype)
    fitting = jnp.linalg.pinv(laplacian, hermitian=True)
    return jnp.exp(product(fitting, (logs.T - logs).sum(1)) / 2)


@jax.jit
def _is_reversible(matrix: Array) -> Array:
    scaling, eps = _scaling(matrix), jnp.finfo(matrix.dtype).eps
    scaled = scaling[:, None] * matrix / scaling[None]
    symmetric = abs(scaled - scaled.T).max() <= eps**0.7 * abs(scaled).max()
    return symmetric & (scaling.max() / scaling.min() < eps**-0.35)


@jax.jit
def _diagonalize(matrix: Array) -> tuple[Array, Array, Array]:
    scaling = _scaling(matrix)
    spectrum, vectors = jnp.linalg.eigh(scaling[:, None] * matrix / scaling[None])
    # Round-off must not push the eigenvalue 0 across a branch point of the function.
    spectrum = spectrum - lax.stop_gradient(jnp.maximum(spectrum, 0))
    return spectrum, vectors / scaling[:, None], vectors.T * scaling[None]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _by_eigenvectors(function: Callable[..., Array], matrix: Array, parameters: Any) -> Array:
    spectrum, right, left = _diagonalize(matrix)
    return product(right * function(spectrum, *parameters)[None], left)


@_by_eigenvectors.defjvp
def _daleckii_krein(
    function: Callable[..., Array], primals: Any, tangents: Any
) -> tuple[Array, Array]:
    """Divided differences of f replace the eigenvectors' derivatives, which may not exist."""
    (matrix, parameters), (change, parameter_changes) = primals, tangents
    spectrum, right, left = _diagonalize(matrix)
    values, shifts = jax.jvp(lambda p: function(spectrum, *p), (parameters,), (parameter_changes,))
    slopes = jax.jvp(lambda z: function(z, *parameters), (spectrum,), (jnp.ones_like(spectrum),))[1]
    gaps, eps = spectrum[:, None] - spectrum[None], jnp.finfo(matrix.dtype).eps
    close = abs(gaps) <= eps**0.5 * abs(spectrum[None]) + 16 * eps * abs(spectrum).max()
    divided = jnp.where(
        close,
        (slopes[:, None] + slopes[None]) / 2,
        (values[:, None] - values[None]) / jnp.where(close, 1, gaps),
    )
    inner = divided * product(product(left, change), right) + jnp.diag(shifts)
    return product(right * values[None], left), product(product(right, inner), left)


@mixing_complex
def _by_contour(
    function: Callable[[Array], Array], matrix: Array, margin: Array, points: int
) -> tuple[Array, Array]:
    """The trapezoid rule, and whether it agrees with the rule on every other point."""
    centre = lax.stop_gradient(jnp.diagonal(matrix).min())
    radius = lax.stop_gradient(margin) - centre
    # A Moebius map of the circle crowds the points where it passes closest to the spectrum.
    squeeze = jnp.sqrt(lax.stop_gradient(margin) / radius)
    pole = (1 - squeeze) / (1 + squeeze)
    index = jnp.arange(2 * (points // 2) + 1)
    turn = jnp.exp(1j * jnp.pi * index / index[-1])
    z = centre + radius * (turn + pole) / (1 + pole * turn)
    ends = jnp.where((index == 0) | (index == index[-1]), 0.5, 1.0)
    weights = function(z) * radius * (1 - pole**2) * turn / (1 + pole * turn) ** 2
    weights = weights * ends / index[-1]
    return _resolvent_sums(matrix, z, jnp.stack([weights, weights * (-1) ** index], 1))


@jax.jit
@mixing_complex
def _resolvent_sums(matrix: Array, z: Array, weights: Array) -> tuple[Array, Array]:
    identity = jnp.eye(matrix.shape[0], dtype=matrix.dtype)

    @jax.checkpoint
    def add(sums: Array, point: tuple[Array, Array]) -> tuple[Array, None]:
        resolvent = inverse(point[0] * identity - matrix)
        return sums + (point[1][:, None, None] * resolvent[None]).real.astype(sums.dtype), None

    value, gap = lax.scan(add, jnp.zeros((2, *matrix.shape), matrix.dtype), (z, weights))[0]
    return value, abs(gap).max() <= jnp.finfo(matrix.dtype).eps ** 0.4 * abs(value).max()
