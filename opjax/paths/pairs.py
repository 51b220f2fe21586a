"""The double lifting: the joint law of two integrals along one path."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax._promotion import as_complex
from opjax.errors import OpjaxError
from opjax.generators.inputs import whole_number
from opjax.paths.blocks import propagate_blocks
from opjax.paths.inversion import Estimate, cell_masses, cosine_frequencies
from opjax.paths.lifting import Integral, Terms, extent_of, fourier_block, prepare, transform_of
from opjax.paths.resolution import safe_range
from opjax.propagators.ordered import Dynamics
from opjax.propagators.sampling import initial_law

_CELLS_PER_FREQUENCY = 8


class PairLaw(eqx.Module):
    """Masses on the cells centred at `first` by `second`. The fields are as in `Law`."""

    first: Float[Array, " cells"]
    second: Float[Array, " cells"]
    masses: Float[Array, "cells cells"]
    mass_errors: Float[Array, "cells cells"]

    def expect(self, payoff: Callable[[Array, Array], Array]) -> Estimate:
        """E payoff(I, J), for a payoff that acts elementwise."""
        values = payoff(*jnp.meshgrid(self.first, self.second, indexing="ij")).astype(float)
        error = abs((self.mass_errors * values).sum())
        for masses, table in ((self.masses, values), (self.masses.T, values.T)):
            error += (abs(masses[2:-2] * jnp.diff(table, 4, axis=0))).sum() / 16
        return Estimate((self.masses * values).sum(), jax.lax.stop_gradient(error))


def pair_law(
    generator: Dynamics,
    integrals: tuple[Integral, Integral],
    t: ArrayLike,
    start: ArrayLike,
    *,
    steps: int | None = None,
    frequencies: int = 64,
) -> PairLaw:
    """The joint law of two integrals over `t` years, from 2 `frequencies`^2 blocks.

    Atoms are smoothed over a few cells, and show in the error of an expectation.
    """
    if not isinstance(integrals, tuple | list) or len(integrals) != 2:
        raise OpjaxError("integrals must be a pair of Integral")
    count = whole_number("frequencies", frequencies, 16)
    pieces, terms = prepare(generator, integrals, t, steps)
    law = initial_law(start, pieces.generators.size)
    singles = (Terms(terms.running[:, i : i + 1], terms.jumps[:, i : i + 1]) for i in (0, 1))
    ranges = [safe_range(transform_of(pieces, one, law), extent_of(pieces, one)) for one in singles]
    # An atom on an end would be smoothed to one side only, which shifts its mean.
    ranges = [(low - (high - low) / 8, high + (high - low) / 8) for low, high in ranges]
    p, q = (cosine_frequencies(*bounds, count) for bounds in ranges)
    # cos(a) cos(b) is the mean of cos(a + b) and cos(a - b).
    grid = jnp.stack(jnp.meshgrid(p, jnp.concatenate([q, -q]), indexing="ij"), -1).reshape(-1, 2)
    values = propagate_blocks(fourier_block, as_complex(grid), pieces, terms, law[None]).sum((1, 2))
    phases = jnp.exp(1j * as_complex(grid[:, 0] * ranges[0][0] + grid[:, 1] * ranges[1][0]))
    return _invert_pair((values * phases).real.reshape(count, 2, count).mean(1), ranges)


@jax.jit
def _invert_pair(coefficients: Array, ranges: list[tuple[Array, Array]]) -> PairLaw:
    def masses(keep: int) -> Array:
        along_first = cell_masses(coefficients, keep, _CELLS_PER_FREQUENCY)
        return cell_masses(along_first.T, keep, _CELLS_PER_FREQUENCY).T

    fine, coarse = masses(coefficients.shape[0]), masses(coefficients.shape[0] // 2)
    fractions = (jnp.arange(len(fine), dtype=fine.dtype) + 0.5) / fine.shape[0]
    first, second = (lower + (upper - lower) * fractions for lower, upper in ranges)
    return PairLaw(first, second, fine, fine - coarse)
