"""Linear solves that never hand a large batch to LAPACK.

On the CPU, jaxlib splits such a batch over XLA's threads and blocks one of them until it is done.
When as many solves run at once as there are threads, all are blocked and the process hangs.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Inexact

from opjax._promotion import broadcasting, mixing_complex
from opjax.generators.base import AbstractGenerator, Banded, Dense

IDENTITY_BANDS = np.array([[0], [1], [0]], np.int8)
_UNSPLIT_ENTRIES = 12_000  # jaxlib keeps a tridiagonal batch of this size on one thread
_MANY_COLUMNS = 3


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def inverse(
    matrix: Inexact[Array, "*batch n n"], by_products: bool = False
) -> Inexact[Array, "*batch n n"]:
    """By LU, or `by_products` for a matrix that is diagonally dominant or positive definite."""
    if by_products:
        return _newton_schulz(matrix)
    one_by_one = jax.custom_batching.sequential_vmap(jnp.linalg.inv)
    return jnp.vectorize(one_by_one, signature="(n,n)->(n,n)")(matrix)


@broadcasting
def _newton_schulz(matrix: Array) -> Array:
    """Each round squares the residual I - A X, from a start at which its spectrum is within 1."""
    identity, layout = jnp.eye(matrix.shape[-1], dtype=matrix.dtype), jnp.finfo(matrix.dtype)

    def improve(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        guess, _, rounds = state
        residual = identity - jnp.matmul(guess, matrix, precision="highest")
        guess += jnp.matmul(residual, guess, precision="highest")
        return guess, abs(residual).sum(-1).max(), rounds + 1

    def goes_on(state: tuple[Array, Array, int]) -> Array:
        return (state[1] > layout.eps**0.5) & (state[2] < layout.nmant + 8)

    start = identity / abs(matrix).sum(-1, keepdims=True), jnp.ones((), layout.dtype), 0
    return jax.lax.while_loop(goes_on, improve, start)[0]


@inverse.defjvp
def _inverse_jvp(by_products: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    result = inverse(primals[0], by_products)
    left = jnp.matmul(result, tangents[0], precision="highest")
    return result, -jnp.matmul(left, result, precision="highest")


@broadcasting
def resolvent(
    generator: AbstractGenerator, wait: Array, by_products: bool = False
) -> Callable[[Array], Array]:
    """The map (I - `wait` L)^-1 on columns of values."""
    if isinstance(generator, Banded) and generator.width == 1 and not by_products:
        bands = -wait * generator.bands
        return functools.partial(solve_tridiagonal, bands + IDENTITY_BANDS.astype(bands.dtype))
    matrix = -wait * generator.to_dense()
    shifted = matrix + np.eye(generator.size, dtype=matrix.dtype)
    return Dense(inverse(shifted, by_products)).apply


def transposed(generator: Banded) -> Banded:
    """The tridiagonal generator's transpose, which carries a law forward in time."""
    down, middle, up = jnp.moveaxis(generator.bands, -2, 0)
    return Banded(jnp.stack([jnp.roll(up, 1, -1), middle, jnp.roll(down, -1, -1)], axis=-2))


@mixing_complex
def solve_tridiagonal(
    bands: Inexact[Array, "*#batch 3 n"], values: Inexact[Array, "*#batch n k"]
) -> Inexact[Array, "*batch n k"]:
    """Solve B x = values for the tridiagonal B in `bands`."""
    dtype = jnp.result_type(bands, values)
    batch = jnp.broadcast_shapes(bands.shape[:-2], values.shape[:-2])
    return _solve.bind(
        *(jnp.broadcast_to(x.astype(dtype), (*batch, *x.shape[-2:])) for x in (bands, values))
    )


def _anywhere(bands: Array, values: Array, **options: bool) -> Array:
    down, middle, up = (bands[..., j, :] for j in range(3))
    return jax.lax.linalg.tridiagonal_solve(down, middle, up, values, **options)


def _on_cpu(bands: Array, values: Array) -> Array:
    size, columns = values.shape[-2:]
    if columns >= _MANY_COLUMNS:  # this kernel has no threads, and is vectorized across columns
        return _anywhere(bands, values, perturb_singular=True)
    if values.size <= _UNSPLIT_ENTRIES:
        return _anywhere(bands, values)
    systems = bands.reshape(-1, 3, size), values.reshape(-1, size, columns)
    return jax.lax.map(lambda system: _anywhere(*system), systems).reshape(values.shape)


def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    solution, (bands_change, change) = _solve.bind(*primals), tangents
    if not isinstance(bands_change, ad.Zero):
        moved = Banded(bands_change).apply(solution)
        change = -moved if isinstance(change, ad.Zero) else change - moved
    return solution, _solve.bind(primals[0], change)


def _solve_transpose(cotangent: Any, bands: Array, values: Any) -> tuple[None, Array]:
    return None, _solve.bind(transposed(Banded(bands)).bands, ad.instantiate_zeros(cotangent))


def _solve_batched(operands: tuple[Array, Array], axes: tuple[Any, Any]) -> tuple[Array, int]:
    bands, values = operands
    if axes[0] is None:  # one matrix serves all, so the batch joins the columns
        values = jnp.moveaxis(values, axes[1], -1)
        solution = _solve.bind(bands, values.reshape(*values.shape[:-2], -1))
        return solution.reshape(values.shape), values.ndim - 1
    values = values[None] if axes[1] is None else jnp.moveaxis(values, axes[1], 0)
    return solve_tridiagonal(jnp.moveaxis(bands, axes[0], 0), values), 0


# A primitive, as the kernel must be chosen from the shapes that remain after `vmap`.
_solve = Primitive("opjax_solve_tridiagonal")
_solve.def_impl(jax.jit(lambda *x: jax.lax.platform_dependent(*x, cpu=_on_cpu, default=_anywhere)))
_solve.def_abstract_eval(lambda bands, values: values)
mlir.register_lowering(_solve, mlir.lower_fun(_anywhere, multiple_results=False))
mlir.register_lowering(_solve, mlir.lower_fun(_on_cpu, multiple_results=False), platform="cpu")
ad.primitive_jvps[_solve] = _solve_jvp
ad.primitive_transposes[_solve] = _solve_transpose
batching.primitive_batchers[_solve] = _solve_batched
