"""Fourier blocks at many frequencies from a few.

A law from a low variance is narrow, so it needs high frequencies, but it is smooth in their log.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from opjax._devices import sharded
from opjax.propagators.squaring import product

_POINTS = 6


@functools.cache
def _rule(count: int, few: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The frequencies to compute, and the places and weights that interpolate all from them."""
    exact = few // 3
    picked = np.append(np.arange(exact), np.geomspace(exact, count - 1, few - exact))
    cells = np.searchsorted(picked, np.arange(count))
    near = np.clip(cells - _POINTS // 2, 0, few - _POINTS)[:, None] + np.arange(_POINTS)
    gaps = (picked[near] - np.arange(count)[:, None]) / np.ptp(picked[near], axis=1)[:, None]
    return picked, near, np.linalg.inv(gaps[..., None] ** np.arange(_POINTS))[:, 0]


def sparse(z: Complex[Array, " z"], few: int) -> Complex[Array, " few"]:
    """`few` points that stand for the evenly spaced `z`: the lowest, then ever sparser."""
    picked = jnp.asarray(_rule(z.size, few)[0], z.real.dtype)
    return z[0] + (z[1] - z[0]) * picked


def thinned(
    function: Callable[[Array], Array], z: Complex[Array, " z"], few: int
) -> Complex[Array, "z *block"]:
    """`function` at the evenly spaced `z`, from its values at the `sparse` ones."""
    _, near, weights = _rule(z.size, few)
    values = sharded(function, sparse(z, few))
    shape = (-1, *(1,) * (values.ndim - 1))
    terms = (jnp.asarray(weights[:, j]).reshape(shape) * values[near[:, j]] for j in range(_POINTS))
    return sum(terms, start=jnp.zeros((), values.dtype))


def condensed(weights: Float[Array, "z k"], few: int) -> Float[Array, "few k"]:
    """The weights at the `sparse` points that sum a function as these do at all of them."""
    _, near, shares = _rule(len(weights), few)
    matrix = np.zeros((few, len(weights)))
    matrix[near, np.arange(len(weights))[:, None]] = shares
    return product(jnp.asarray(matrix), weights)
