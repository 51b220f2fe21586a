"""Dyson's formula: exact moments of path integrals, from one block triangular exponential."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from opjax.errors import OpjaxError, check_size
from opjax.generators.inputs import whole_number
from opjax.paths.algebra import Powers
from opjax.paths.blocks import propagate_blocks
from opjax.paths.lifting import Integral, Terms, prepare
from opjax.propagators.ordered import Dynamics, Pieces
from opjax.propagators.sampling import initial_law
from opjax.propagators.squaring import product


def dyson_moments(
    generator: Dynamics,
    integral: Integral | Sequence[Integral],
    t: ArrayLike,
    order: int | Sequence[int],
    *,
    start: ArrayLike | None = None,
    steps: int | None = None,
) -> Float[Array, "..."]:
    """M[k, y, y'] = E[I^k; y_t = y' | y_0 = y] for k = 0, ..., `order`, over `t` years.

    These are the derivatives at e = 0 of exp(t (L * exp(e jumps) + e diag(running))), found with
    no differencing. A tuple of integrals, with an order for each, gives the mixed moments
    M[j, k] = E[I^j J^k; ...]. `start` removes the axis y; `generator`, `t` and `steps` are as in
    `path_ordered`.

    >>> flips, count = [[-2.0, 2.0], [2.0, -2.0]], Integral(jumps=1.0)
    >>> dyson_moments(flips, count, 1.0, 3, start=0).sum(-1).round(9).tolist()  # Poisson
    [1.0, 2.0, 6.0, 22.0]
    """
    pieces, terms = prepare(generator, integral, t, steps)
    given = order if isinstance(order, tuple | list) else [order]
    orders = tuple(whole_number("order", k, 0) for k in given)
    if len(orders) != terms.running.shape[1]:
        raise OpjaxError(f"order must have one entry for each integral, but is {order!r}")
    size = pieces.generators.size
    states = size * math.prod(k + 1 for k in orders)
    check_size("the moments' block matrix", (2, states**2), "use fewer states or a lower order")
    rows = jnp.eye(size) if start is None else initial_law(start, size)[None]
    moments = _moments(pieces, terms, rows, orders)
    return moments if start is None else moments[..., 0, :]


def bridge_moments(
    generator: Dynamics,
    integral: Integral | Sequence[Integral],
    t: ArrayLike,
    order: int | Sequence[int],
    *,
    start: ArrayLike | None = None,
    steps: int | None = None,
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The probability of each bridge, and the moments given it: `dyson_moments` over M[0].

    A bridge too unlikely to divide by has moments of 0.
    """
    moments = dyson_moments(generator, integral, t, order, start=start, steps=steps)
    weights = moments[(0,) * (1 if isinstance(integral, Integral) else len(integral))]
    unreached = weights <= jnp.finfo(weights.dtype).tiny ** 0.25
    divisors = lax.broadcast_to_rank(jnp.where(unreached, 1, weights), moments.ndim)
    return weights, jnp.where(unreached, 0, moments / divisors)


@functools.partial(jax.jit, static_argnums=3)
def _moments(pieces: Pieces, terms: Terms, rows: Array, orders: tuple[int, ...]) -> Array:
    size, algebra = pieces.generators.size, Powers(orders)
    powers = np.array(algebra.exponents)

    # In these units the integrals are of order 1, so they do not force extra squarings.
    possible = pieces.generators.to_dense()[:, None] != 0
    largest = abs(jnp.where(possible, terms.jumps, 0)).max((0, 2, 3))
    units = lax.stop_gradient(largest + pieces.durations.sum() * abs(terms.running).max((0, 2)))
    units = jnp.where(units > 0, units, 1)
    scaled = Terms(terms.running / units[None, :, None], terms.jumps / units[None, :, None, None])

    def block(matrix: Array, term: Terms, _: Array) -> Array:
        """The lifted generator, whose entries are the algebra's columns, as a plain matrix."""
        entries = matrix[..., None] * algebra.factor([(1.0, jnp.moveaxis(term.jumps, 0, -1))])
        running = product(term.running.T, (powers.T * (powers.sum(1) == 1)).astype(matrix.dtype))
        entries += jnp.where(np.eye(size, dtype=bool)[..., None], running, 0)
        basis = jnp.eye(len(powers), dtype=matrix.dtype)[:, None, None]
        return algebra.times(basis, entries).swapaxes(2, 3).reshape(len(powers) * size, -1)

    padded = jnp.pad(rows, ((0, 0), (0, (len(powers) - 1) * size)))
    series = propagate_blocks(block, jnp.zeros(1), pieces, scaled, padded)[0]
    scales = jnp.prod(units[None, :] ** powers.astype(units.dtype), -1)
    columns = series.reshape(len(rows), -1, size).mT * scales[None, None]
    moments = jnp.moveaxis(algebra.moments(columns), -1, 0)
    return moments.reshape(*(k + 1 for k in orders), len(rows), size)
