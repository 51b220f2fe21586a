"""The action of exp(tL) for a product generator, one direction at a time."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Inexact

from opjax.generators.base import Banded, Dense
from opjax.generators.product import Product, across
from opjax.generators.solves import IDENTITY_BANDS, inverse, solve_tridiagonal

Step = Callable[[Inexact[Array, "m n k"]], Inexact[Array, "m n k"]]

# The least implicitness at which the scheme is stable for any correlation; it also damps best.
_THETA = 1 / 3


def _resolvent(generator: Banded | Dense, time: Array) -> Step:
    """The map (I - time L)^-1."""
    if isinstance(generator, Banded):
        bands = -time * generator.bands + IDENTITY_BANDS
        return lambda values: solve_tridiagonal(bands, values)
    return Dense(inverse(jnp.eye(generator.size) - time * generator.matrix)).apply


def splitting_step(generator: Product, time: ArrayLike) -> Step:
    """One step of exp(time L), of second order, by the modified Craig-Sneyd scheme."""
    assert generator.switching is not None
    implicit = _THETA * jnp.asarray(time)
    solve_within = _resolvent(generator.within, implicit)
    switch = inverse(jnp.eye(len(generator.switching)) - implicit * generator.switching)

    def step(values: Array) -> Array:
        explicit = generator.apply(values) * time
        guess = across(switch, solve_within(explicit))
        correction = implicit * generator.couple(guess)
        correction += (0.5 - _THETA) * time * generator.apply(guess)
        return values + across(switch, solve_within(explicit + correction))

    return step
