"""The action of exp(tL) for a tridiagonal L, by a rational function of L."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from opjax.generators.base import Banded


def _pade_fractions(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Poles p and weights w with exp(z) ~ 1 + sum w z / (z - p): the (degree-1, degree) Pade."""

    def series(own: int, sign: int) -> np.ndarray:
        terms = (sign**j * math.comb(own, j) / math.perm(2 * degree - 1, j) for j in range(own + 1))
        return np.array(list(terms))[::-1]

    numerator, denominator = series(degree - 1, 1), series(degree, -1)
    poles = np.roots(denominator)
    return poles, np.polyval(numerator, poles) / np.polyval(np.polyder(denominator), poles) / poles


_FRACTIONS = {degree: _pade_fractions(degree) for degree in (2, 4)}


def solve_shifted(
    bands: Inexact[Array, "*#batch 3 n"], shift: ArrayLike, values: Inexact[Array, "*#batch n k"]
) -> Inexact[Array, "*batch n k"]:
    """Solve (B - shift) x = values for the tridiagonal B in `bands`."""
    dtype = jnp.result_type(bands, shift, values)
    diagonals = (bands[..., 0, :], bands[..., 1, :] - shift, bands[..., 2, :])
    rows = jnp.broadcast_shapes(diagonals[1].shape, values.shape[:-1])
    down, middle, up = (jnp.broadcast_to(d.astype(dtype), rows) for d in diagonals)
    right = jnp.broadcast_to(values.astype(dtype), (*rows, values.shape[-1]))
    return jax.lax.linalg.tridiagonal_solve(down, middle, up, right)


def rational_step(
    generator: Banded,
    time: ArrayLike,
    values: Inexact[Array, "*batch n k"],
    degree: int = 4,
    mass: Banded | None = None,
) -> Inexact[Array, "*batch n k"]:
    """One step of exp(time L) on `values`, of order 2 `degree` - 1 in `time`.

    The step is L-stable: it cannot blow up where drift dominates, and it damps the stiff modes
    that a kink excites, by a factor of 25 or more for degree 4. With a tridiagonal `mass` M,
    L is M^-1 times `generator`.
    """
    poles, weights = _FRACTIONS[degree]
    scaled = Banded(generator.bands * time)
    change = scaled.apply(values)
    is_real = not jnp.iscomplexobj(change)
    if is_real:  # conjugate poles give conjugate terms
        poles, weights = poles[poles.imag > 0], 2 * weights[poles.imag > 0]
    dtype = jnp.result_type(change, 1j)
    shifts = poles.astype(dtype).reshape(-1, *(1,) * (change.ndim - 1))
    if mass is None:
        solved = solve_shifted(scaled.bands, shifts, change)
    else:
        solved = solve_shifted(scaled.bands - shifts[..., None] * mass.bands, 0.0, change)
    total = sum(complex(weight) * solved[j] for j, weight in enumerate(weights))
    return values + (jnp.real(total) if is_real else total)


def rational_action(
    generator: Banded, time: ArrayLike, values: Inexact[Array, "*batch n k"], steps: int
) -> Inexact[Array, "*batch n k"]:
    """exp(time L) on `values`, by `steps` equal rational steps."""

    def step(current: Array, _: None) -> tuple[Array, None]:
        return rational_step(generator, jnp.divide(time, steps), current), None

    start = values.astype(jnp.result_type(values, generator.bands))
    return jax.lax.scan(step, start, length=steps)[0]


def transposed(generator: Banded) -> Banded:
    """The tridiagonal generator's transpose, which carries a law forward in time."""
    down, middle, up = jnp.moveaxis(generator.bands, -2, 0)
    return Banded(jnp.stack([jnp.roll(up, 1, -1), middle, jnp.roll(down, -1, -1)], axis=-2))
