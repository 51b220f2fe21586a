"""The kernel over a step so short that a series gives it, ready to be squared.

With A = dt L and mu = max(-A_ii), the shifted matrix B = A + mu I of a generator has no negative
entry. So exp(A) = sum(B^k / k!) / sum(mu^k / k!) is summed without cancellation.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Int

from opjax._promotion import broadcasting, mixing_complex
from opjax.generators.base import AbstractGenerator, Banded
from opjax.propagators.squaring import MAX_SQUARINGS, product

_POWERS = 4  # A dense series is a polynomial in B^4 with coefficients cubic in B.
_DENSE_REACH = 0.7  # The norm of B up to which 17 terms are exact in float64.


class ShortStep(NamedTuple):
    """exp(t L) is `kernel` squared `squarings` times. The kernel's rows sum to 1 + `gain`."""

    kernel: Inexact[Array, "*batch n n"]
    gain: Inexact[Array, "*batch n 1"]
    squarings: Int[Array, "*batch 1 1"]


@broadcasting
@mixing_complex
def taylor_step(generator: AbstractGenerator, t: Array) -> ShortStep:
    """A step that is exact to round-off. `t` has two trailing axes of length 1."""
    if isinstance(generator, Banded):
        # A longer series saves squarings, which pays more the larger the matrix.
        reach = min(max((generator.size / 160) ** 2, 0.5), 16.0)
        degree = _degree(reach, float(jnp.finfo(t.dtype).eps))
        if generator.width <= 2 and degree * generator.width < generator.size:
            return _banded_step(generator.bands, t, reach, degree)
    return _dense_step(generator.to_dense(), t)


@broadcasting
@mixing_complex
def euler_step(generator: AbstractGenerator, t: Array) -> ShortStep:
    """The paper's step I + dt L: the longest dt = t / 2^count that keeps the diagonal above 1/2."""
    matrix = generator.to_dense()
    norm = abs(t * matrix).sum(-1, keepdims=True).max(-2, keepdims=True)
    count, scale = _halvings(lax.stop_gradient(norm))
    identity = jnp.eye(generator.size, dtype=matrix.dtype)
    return ShortStep(identity + t * scale * matrix, t * scale * row_sums(matrix), count)


def _degree(reach: float, eps: float) -> int:
    """The first degree past which the series' terms are below round-off of its sum."""
    degree = math.ceil(reach)
    while reach**degree / math.factorial(degree) > eps * math.exp(reach):
        degree += 1
    return degree


def _reduce_together(combine: Callable, axis: int, *arrays: Array) -> list[Array]:
    """Sums, or maxima floored at 0, in one pass: each pass is a kernel for XLA to compile."""
    zeros = tuple(np.zeros((), array.dtype) for array in arrays)
    axes = (axis % arrays[0].ndim,)
    results = lax.reduce(arrays, zeros, lambda a, b: tuple(map(combine, a, b)), axes)
    return [jnp.expand_dims(result, axis) for result in results]


def _halvings(excess: Array) -> tuple[Array, Array]:
    """The least count with excess < 2^count, and 2^-count exactly; NaN past the maximum."""
    layout = jnp.finfo(excess.dtype)
    bias = layout.maxexp - 1
    bits = lax.bitcast_convert_type(jnp.maximum(excess, 0.5), f"int{layout.bits}")
    count = jnp.clip((bits >> layout.nmant) - bias + 1, 0, MAX_SQUARINGS)
    scale = lax.bitcast_convert_type((bias - count) << layout.nmant, excess.dtype)
    return count, jnp.where(excess < 2.0**MAX_SQUARINGS, scale, jnp.nan)


def row_sums(rates: Array, axis: int = -1) -> Array:
    """Row sums, with those that are only round-off set to 0 lest they act as killing."""
    return _without_round_off(
        rates.sum(axis, keepdims=True), abs(rates).sum(axis, keepdims=True), rates.shape[axis]
    )


def _without_round_off(sums: Array, absolute_sums: Array, terms: int) -> Array:
    last_places = 1 if terms <= 3 else 2 + math.sqrt(terms) / 4
    return jnp.where(abs(sums) <= last_places * jnp.finfo(sums.dtype).eps * absolute_sums, 0, sums)


def _shift_and_scale(
    rates: Array, t: Array, on_diagonal: Array, axis: int, reach: float
) -> tuple[Array, Array, Array, Array]:
    """B, mu, the row sums of A and the number of squarings. A row lies along `axis`."""
    fixed, time = lax.stop_gradient((rates, t))
    sums, absolute_sums, diagonal = _reduce_together(
        lax.add,
        axis,
        fixed,
        abs(fixed.real) + abs(fixed.imag),
        jnp.where(on_diagonal, fixed.real, 0),
    )
    # A row of B has a norm of at most mu + growth, and growth is 0 in a generator.
    growth = abs(time) * (absolute_sums - abs(diagonal)) + time * diagonal
    shift, growth = _reduce_together(lax.max, -3 - axis, -time * diagonal, growth)
    # Terms of mixed sign cancel by a factor of up to exp(growth), so that is held to e.
    count, scale = _halvings(jnp.maximum((shift + growth) / reach, growth))
    shifted = t * scale * rates + jnp.where(on_diagonal, shift * scale, 0)
    sums = _without_round_off(sums, absolute_sums, rates.shape[axis])
    return shifted, shift * scale, time * scale * sums, count


def _banded_step(bands: Array, t: Array, reach: float, degree: int) -> ShortStep:
    width, size = bands.shape[-2] // 2, bands.shape[-1]
    on_diagonal = jnp.arange(-width, width + 1)[:, None] == 0
    shifted, shift, sums, count = _shift_and_scale(bands, t, on_diagonal, -2, reach)
    span = width * degree
    identity = (jnp.arange(-span, span + 1)[:, None] == 0).astype(bands.dtype)

    def times_shifted(stored: Array, skew: int) -> Array:
        """B times a matrix in band storage (skew 1), or times a vector (skew 0)."""
        margin = [(0, 0)] * (stored.ndim - 2) + [(skew * width,) * 2, (width, width)]
        padded, rows = jnp.pad(stored, margin), stored.shape[-2]
        terms = [
            shifted[..., j : j + 1, :]
            * padded[..., skew * (2 * width - j) :, j : j + size][..., :rows, :]
            for j in range(2 * width + 1)
        ]
        return sum(terms[1:], start=terms[0])

    def horner(state: tuple[Array, Array, Array], factor: Array) -> tuple[tuple, None]:
        series, excess, total = state
        return (
            identity + factor * times_shifted(series, 1),
            lax.stop_gradient(factor * (times_shifted(excess, 0) + total * sums)),
            1 + factor * shift * total,
        ), None

    batch = shifted.shape[:-2]
    last = identity + jnp.zeros_like(sums), jnp.zeros_like(sums), jnp.ones_like(shift)
    factors = (1 / np.arange(degree, 0, -1)).astype(t.dtype)
    (series, excess, total), _ = lax.scan(jax.checkpoint(horner, prevent_cse=False), last, factors)

    # Reading padded rows back with a stride one shorter slides row i right by i places.
    rows = jnp.pad((series / total).mT, [(0, 0)] * (len(batch) + 1) + [(0, size)])
    slid = rows.reshape(*batch, -1)[..., :-size].reshape(*batch, size, size + 2 * span)
    return ShortStep(slid[..., span : span + size], (excess / total).mT, count)


def _dense_step(matrix: Array, t: Array) -> ShortStep:
    size = matrix.shape[-1]
    shifted, shift, sums, count = _shift_and_scale(
        matrix, t, jnp.eye(size, dtype=bool), -1, _DENSE_REACH
    )
    # One more state collects the gain, and its own entry sums the series in mu.
    corner = jnp.where(jnp.arange(size + 1) == size, shift, 0).astype(matrix.dtype)
    powers = [jnp.concatenate([jnp.concatenate([shifted, sums], -1), corner], -2)]
    while len(powers) < _POWERS:
        powers.append(product(powers[-1], powers[0]))

    def chunk(weights: Array) -> Array:
        return sum((weights[k] * powers[k] for k in range(1, _POWERS)), weights[0] * powers[0])

    def horner(tail: Array, weights: Array) -> tuple[Array, None]:
        return chunk(weights) + product(powers[-1], tail), None

    weights = np.array([1 / math.factorial(k + 1) for k in range(_POWERS**2)], t.dtype)
    by_chunk = jnp.asarray(weights.reshape(_POWERS, _POWERS)[::-1])
    series, _ = lax.scan(horner, chunk(by_chunk[0]), by_chunk[1:])
    total = 1 + series[..., size:, size:]
    kernel = (jnp.eye(size, dtype=matrix.dtype) + series[..., :size, :size]) / total
    return ShortStep(kernel, series[..., :size, size:] / total, count)
