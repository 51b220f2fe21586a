"""Jump generators made by running a chain on a random clock, without eigenvectors."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from opjax._fields import NON_NEGATIVE
from opjax._promotion import broadcasting
from opjax.errors import OpjaxError, check_size
from opjax.generators.base import (
    AbstractGenerator,
    Dense,
    GeneratorLike,
    as_generator,
    diagonal_matrix,
    from_rates,
    off_diagonal,
)
from opjax.generators.inputs import Field, in_domain, increasing_array, on_nodes
from opjax.generators.solves import resolvent

GAMMA_NODES = 24  # Gauss-Legendre points: 1e-12 relative while nu times the rates is below 1e6.


def gamma_clock(generator: GeneratorLike, nu: ArrayLike) -> Dense:
    """The chain run on a gamma clock with mean t and variance nu t, for `nu` in years.

        -log(I - nu L) / nu = integral over s in [0, 1] of (I - s nu L)^-1 L

    Each point of the quadrature is itself a generator. `nu` broadcasts against the batch.

    >>> gamma_clock([[-1.0, 1.0], [0.0, 0.0]], 1.0).matrix[0].round(6).tolist()  # log 2
    [-0.693147, 0.693147]
    """
    operator = as_generator(generator)
    check_size("the subordinated generator", (2, operator.size**2), "use fewer states")
    return Dense(gamma_rates(operator, in_domain("nu", nu, NON_NEGATIVE)))


@functools.partial(jax.jit, static_argnames="by_products")
@broadcasting
def gamma_rates(operator: AbstractGenerator, nu: Array, by_products: bool = False) -> Array:
    """The matrix of `gamma_clock`, without its checks. `by_products` avoids linear solves."""
    matrix = operator.to_dense()
    nu = nu.astype(matrix.dtype)
    # In u = log(1 + c s) the integrand's poles are at least pi from the real axis.
    stiffness = lax.stop_gradient(2 * nu * abs(matrix).max((-1, -2))) + 1
    length = jnp.log1p(stiffness)

    def add(total: Array, point: Array) -> tuple[Array, None]:
        u = length * (point[0] + 1) / 2
        weight = point[1] * length / 2 * jnp.exp(u) / stiffness
        wait = (nu * jnp.expm1(u) / stiffness)[..., None, None]
        return total + weight[..., None, None] * resolvent(operator, wait, by_products)(
            matrix
        ), None

    points = np.stack(np.polynomial.legendre.leggauss(GAMMA_NODES), 1).astype(matrix.dtype)
    rates = lax.scan(add, jnp.zeros_like(matrix * nu[..., None, None]), jnp.asarray(points))[0]
    # Pivoting leaves round-off in an absorbing row, where it would read as a negative rate.
    return rates - lax.stop_gradient(jnp.where((matrix == 0).all(-1, keepdims=True), rates, 0))


def splice_jumps(up: GeneratorLike, down: GeneratorLike) -> Dense:
    """The generator that rises at the rates of `up` and falls at those of `down`.

    States must be in increasing order, and nothing is killed. Unequal sides add a large drift,
    so follow this with `restore_drift`.
    """
    rising, falling = as_generator(up), as_generator(down)
    if rising.size != falling.size:
        raise OpjaxError(
            f"up has {rising.size} states and down has {falling.size}; use one lattice"
        )
    return from_rates(jnp.triu(rising.to_dense(), 1) + jnp.tril(falling.to_dense(), -1))


@broadcasting
def restore_drift(generator: GeneratorLike, nodes: ArrayLike, drift: Field) -> Dense:
    """Add moves to a neighbour so that sum_y L(x, y) (y - x) = drift(x), per year.

    A shortfall e adds the rate |e| / gap one step in its direction, and so |e| gap to the
    variance rate. The two end rows are left as they are, and so is any killing.
    """
    matrix = as_generator(generator).to_dense()
    x = increasing_array("nodes", nodes, at_least=2)
    if x.size != matrix.shape[-1]:
        raise OpjaxError(f"nodes must number {matrix.shape[-1]} as the states do, not {x.size}")
    moves = x[None, :] - x[:, None]
    shortfall = (on_nodes("drift", drift, x) - (matrix * moves).sum(-1))[..., None]
    row, column = jnp.arange(x.size)[:, None], jnp.arange(x.size)[None, :]
    chosen = (column == row + jnp.where(shortfall > 0, 1, -1)) & (row > 0) & (row < x.size - 1)
    added = off_diagonal(
        chosen.astype(shortfall.dtype) * shortfall / jnp.where(row == column, 1, moves)
    )
    return Dense(matrix + added - diagonal_matrix(added.sum(-1)))
