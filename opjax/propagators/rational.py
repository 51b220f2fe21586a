"""The action of exp(tL) for a tridiagonal L, by a rational function of L."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from opjax.generators.base import Banded
from opjax.generators.solves import IDENTITY_BANDS, solve_tridiagonal


def _pade_fractions(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Poles p and weights w with exp(z) ~ 1 + sum w z / (z - p): the (degree-1, degree) Pade."""

    def series(own: int, sign: int) -> np.ndarray:
        terms = (sign**j * math.comb(own, j) / math.perm(2 * degree - 1, j) for j in range(own + 1))
        return np.array(list(terms))[::-1]

    numerator, denominator = series(degree - 1, 1), series(degree, -1)
    poles = np.roots(denominator)
    return poles, np.polyval(numerator, poles) / np.polyval(np.polyder(denominator), poles) / poles


_FRACTIONS = {degree: _pade_fractions(degree) for degree in (2, 4)}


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
    shifts = poles.astype(dtype).reshape(-1, *(1,) * change.ndim)
    unit = IDENTITY_BANDS if mass is None else mass.bands
    solved = solve_tridiagonal(scaled.bands - shifts * unit, change)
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
