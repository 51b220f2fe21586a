"""Dyson's formula: exact moments of path integrals, from one block triangular exponential."""

import functools
import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from opjax.errors import OpjaxError
from opjax.generators.inputs import refuse_if_too_large, whole_number
from opjax.paths.blocks import propagate_blocks
from opjax.paths.lifting import Integral, Terms, prepare
from opjax.propagators.ordered import Dynamics, Pieces
from opjax.propagators.sampling import initial_law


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
    refuse_if_too_large(states**2, "the moments' block matrix", "use fewer states or a lower order")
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
    return weights, jnp.where(unreached, 0, moments / jnp.where(unreached, 1, weights))


@functools.partial(jax.jit, static_argnums=3)
def _moments(pieces: Pieces, terms: Terms, rows: Array, orders: tuple[int, ...]) -> Array:
    size = pieces.generators.size
    powers = np.array(list(itertools.product(*(range(k + 1) for k in orders))))
    factorials = np.array([math.prod(map(math.factorial, power)) for power in powers], float)
    # Multiplying by e^power is a nilpotent shift among the coefficients of a polynomial in e.
    shifts = (powers[None, None, :] - powers[None, :, None] == powers[:, None, None]).all(-1)

    # In these units the integrals are of order 1, so they do not force extra squarings.
    possible = pieces.generators.to_dense()[:, None] != 0
    largest = abs(jnp.where(possible, terms.jumps, 0)).max((0, 2, 3))
    units = lax.stop_gradient(largest + pieces.durations.sum() * abs(terms.running).max((0, 2)))
    units = jnp.where(units > 0, units, 1)
    scaled = Terms(terms.running / units[:, None], terms.jumps / units[:, None, None])

    def block(matrix: Array, term: Terms, _: Array) -> Array:
        coefficients = []
        for power, factorial in zip(powers.tolist(), factorials.tolist(), strict=True):
            part = matrix * math.prod(term.jumps[i] ** k for i, k in enumerate(power)) / factorial
            if sum(power) == 1:
                part = part + jnp.diag(term.running[power.index(1)])
            coefficients.append(part)
        pattern, stacked = shifts.astype(matrix.dtype), jnp.stack(coefficients)
        lifted = jnp.einsum("pab,pij->aibj", pattern, stacked, precision="highest")
        return lifted.reshape(len(powers) * size, -1)

    padded = jnp.pad(rows, ((0, 0), (0, (len(powers) - 1) * size)))
    series = propagate_blocks(block, jnp.zeros(1), pieces, scaled, padded)[0]
    factors = factorials.astype(series.dtype) * jnp.prod(units[None, :] ** powers, -1)
    moments = series.reshape(len(rows), -1, size).swapaxes(0, 1) * factors[:, None, None]
    return moments.reshape(*(k + 1 for k in orders), len(rows), size)
