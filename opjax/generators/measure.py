"""Changes of measure, time and numeraire. Each rescales rates and keeps the possible moves."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from opjax._fields import NON_NEGATIVE, POSITIVE
from opjax.errors import OpjaxError
from opjax.generators.base import Dense, GeneratorLike, from_rates
from opjax.generators.inputs import Field, in_domain, on_nodes, state_values
from opjax.generators.validity import one_real_generator


def change_measure(generator: GeneratorLike, weights: ArrayLike) -> Dense:
    """L'(y, y') = L(y, y') G(y, y') / G(y, y) for positive weights G. Killing is kept.

    >>> change_measure([[-1.0, 1.0], [1.0, -1.0]], [[1.0, 3.0], [1.0, 2.0]]).matrix.tolist()
    [[-3.0, 3.0], [0.5, -0.5]]
    """
    matrix, tilt = one_real_generator(generator), in_domain("weights", weights, POSITIVE)
    if tilt.shape != matrix.shape:
        raise OpjaxError(
            f"weights must have the generator's shape {matrix.shape}, not {tilt.shape}"
        )
    return _tilted(matrix, tilt / jnp.diagonal(tilt)[:, None])


def _tilted(matrix: Array, ratios: Array) -> Dense:
    return from_rates(matrix * ratios, killing_rates(matrix))


def killing_rates(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """Minus the row sums, never negative by round-off."""
    loss = -matrix.sum(-1)
    return loss - jax.lax.stop_gradient(jnp.minimum(loss, 0))


def change_time(generator: GeneratorLike, speed: ArrayLike) -> Dense:
    """L' = speed L: the chain on a clock that runs at `speed`, one number or one for each state.

    For a speed that varies in time, pass `lambda t: change_time(L, speed(t))` to `path_ordered`.
    """
    matrix = one_real_generator(generator)
    return Dense(on_nodes("speed", speed, matrix[0], NON_NEGATIVE)[..., None] * matrix)


def change_numeraire(generator: GeneratorLike, numeraire: ArrayLike) -> Dense:
    """L'(y, y') = L(y, y') g(y') / g(y), with rows that sum to 0: g absorbs the discounting.

    Where dg/dt + L g = 0, the new kernel is U(y, y') g(y', t') / g(y, t).
    """
    matrix = one_real_generator(generator)
    g = state_values("numeraire", numeraire, matrix.shape[0], POSITIVE)
    return from_rates(matrix * g[None, :] / g[:, None])


def girsanov(generator: GeneratorLike, nodes: ArrayLike, added_drift: Field, vol: Field) -> Dense:
    """Add to a diffusion's drift by the weights exp(added_drift (y' - y) / vol^2), to O(h^2)."""
    matrix = one_real_generator(generator)
    x = state_values("nodes", nodes, matrix.shape[0])
    slope = on_nodes("added_drift", added_drift, x) / on_nodes("vol", vol, x, POSITIVE) ** 2
    moves = jnp.where(matrix != 0, x[None, :] - x[:, None], 0)
    return _tilted(matrix, jnp.exp(slope[:, None] * moves))


def is_martingale(
    generator: GeneratorLike, values: ArrayLike, rate: ArrayLike = 0.0
) -> Bool[Array, " n"]:
    """At each state, whether L v = rate v to round-off, so that exp(-rate t) v has no drift."""
    matrix = one_real_generator(generator)
    v = state_values("values", values, matrix.shape[0])
    terms, growth = matrix * v[None, :], on_nodes("rate", rate, v) * v
    slack = jnp.finfo(matrix.dtype).eps ** 0.75 * (abs(terms).sum(-1) + abs(growth))
    return abs(terms.sum(-1) - growth) <= slack
