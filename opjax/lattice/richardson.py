"""Extrapolation to zero spacing, with an error estimate."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax.errors import OpjaxError

# Two extrapolations can agree by chance, so a share of the last correction always counts as error.
_UNTRUSTED_SHARE = 0.02
_SLOWEST_ORDER = 0.5  # as a step is smeared by a drift with no noise


class LevelPrice(NamedTuple):
    """A price on one level, and the par level of a contract that has one.

    Attributes:
        truncation_error, par_truncation_error: Errors in them that refining would not reveal.
        correction_share: How much of Richardson's correction counts as error, where the levels
            converge unevenly.
        wobble: How much of the spread between the levels' `slopes` counts as error. A kink that
            moves across the nodes leaves a ripple in the price, which a derivative magnifies.
        nearby: If the levels converge geometrically, `price` and those from nearby spots. Their
            widest gap between two levels is then the error estimate, as one may be 0 by chance.
        neighbours: Where a lattice is coarse, `price` and those from nearby spots. The error
            estimate is at least the mean of theirs, as its own may be 0 by chance.
        slopes: A pytree of the derivatives of `price`, to be extrapolated with it.
        slopes_truncation_error: Those of `truncation_error`, if there is one.
    """

    price: Array
    par: Array | None = None
    truncation_error: ArrayLike = 0.0
    par_truncation_error: ArrayLike = 0.0
    correction_share: ArrayLike = 0.0
    nearby: Array | None = None
    slopes: Any = None
    slopes_truncation_error: Any = None
    wobble: ArrayLike = 0.08
    neighbours: Array | None = None


def extrapolate(
    values: Sequence[Float[Array, "*shape"]],
    sizes: Sequence[float],
    orders: tuple[float, float] = (2, 4),
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """The limit of `values` computed on two or three lattices of growing `sizes`, and its error.

    The values are taken to miss by a/size^p + b/size^q, for (p, q) in `orders`. From three, the
    error is the gap between the two extrapolations that remove the first term alone. Where the
    values settle more slowly than p says, it is at least the way to the limit at their own order.

    >>> value, error = extrapolate([1 + 1 / n**2 for n in (2, 3, 4)], (2, 3, 4))
    >>> round(float(value), 12)
    1.0
    """
    if len(values) != len(sizes) or len(sizes) not in (2, 3):
        raise OpjaxError("`values` and `sizes` must both have two or both have three entries")

    def without_first_term(terms: Sequence, i: int) -> Array:
        ratio = (sizes[i + 1] / sizes[i]) ** orders[0]
        return terms[i + 1] + (terms[i + 1] - terms[i]) / (ratio - 1)

    fine = without_first_term(values, len(sizes) - 2)
    correction = jnp.abs(fine - values[-1])
    if len(sizes) == 2:
        return fine, jax.lax.stop_gradient(correction)
    coarse = without_first_term(values, 0)
    second = [size ** -orders[1] for size in sizes]
    ratio = without_first_term(second, 0) / without_first_term(second, 1)
    limit = fine + (fine - coarse) / (ratio - 1)
    values, fine, coarse, fixed = jax.lax.stop_gradient((tuple(values), fine, coarse, limit))
    gap = jnp.maximum(jnp.abs(fine - coarse), _slow_remainder(values, sizes, orders[0], fixed))
    return limit, gap + _UNTRUSTED_SHARE * jax.lax.stop_gradient(correction)


def _slow_remainder(
    values: Sequence[Array], sizes: Sequence[float], order: float, limit: Array
) -> Array:
    """How far `limit` is from that at the order which three values show, if it is below `order`."""

    def shrinkage(order: float) -> float:
        """The first step between values, over the second."""
        first, second, third = (size**-order for size in sizes)
        return (first - second) / (second - third)

    expected, slowest, stalled = map(shrinkage, (order, _SLOWEST_ORDER, 1e-3))
    first, last = values[1] - values[0], values[2] - values[1]
    seen = first / jnp.where(last == 0, 1, last)
    # The steps to come add up to the last one times a factor that has a pole at order 0.
    to_come = (expected - stalled) / (jnp.maximum(seen, slowest) - stalled)
    to_come /= (sizes[2] / sizes[1]) ** order - 1
    return jnp.where(seen < expected, jnp.abs(values[2] + to_come * last - limit), 0)
