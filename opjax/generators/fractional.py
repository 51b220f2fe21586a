"""The linear fractional transform, which makes a driftless chain out of any other."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import POSITIVE
from opjax.generators.base import Dense, GeneratorLike
from opjax.generators.inputs import in_domain, state_values
from opjax.generators.measure import change_numeraire
from opjax.generators.validity import one_real_generator


def fundamental_solutions(generator: GeneratorLike, rho: ArrayLike) -> Float[Array, "2 n"]:
    """The solutions of L f = rho f off the two ends: one rises from 0 to 1, the other falls.

    They are E[exp(-rho T)] for leaving by the upper or the lower end at time T; `rho` is per year.
    """
    matrix = one_real_generator(generator)
    identity = jnp.eye(matrix.shape[0], dtype=matrix.dtype)
    ends = jnp.array([matrix.shape[0] - 1, 0])
    system = (in_domain("rho", rho, POSITIVE) * identity - matrix).at[ends].set(identity[ends])
    return jnp.linalg.solve(system, identity[:, ends]).T


def linear_fractional(
    generator: GeneratorLike, numerator: ArrayLike, denominator: ArrayLike
) -> tuple[Dense, Float[Array, " n"]]:
    """The generator with numeraire g = `denominator`, and its new nodes Y = h / g.

    Where h and g > 0 both solve L f = rho f, Y is a martingale and the new kernel is
    exp(-rho t) U(x, x') g(x') / g(x).
    """
    transformed = change_numeraire(generator, denominator)
    h = state_values("numerator", numerator, transformed.size)
    return transformed, h / jnp.asarray(denominator)
