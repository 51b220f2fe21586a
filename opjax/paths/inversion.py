"""From values of a Fourier transform to a law, and to expectations under it.

The density on [lower, upper] is a cosine series, whose coefficients are the transform
E exp(-i p X) at p = k pi / (upper - lower). Known atoms are taken out first and kept exactly. A
smooth filter confines the ringing of any that remain to their own neighbourhood.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from opjax._promotion import mixing_complex
from opjax.errors import OpjaxError
from opjax.generators.inputs import require, whole_number
from opjax.paths.series import FourierSeries

_CELLS_PER_FREQUENCY = 16
_MIN_FREQUENCIES = 16
_LEAK_LIMIT = 1e-4


class Estimate(NamedTuple):
    """A value, and an estimate of its absolute error."""

    value: Float[Array, "..."]
    error: Float[Array, "..."]


@mixing_complex
def _weighted(weights: Array, values: Array) -> Array:
    return jnp.tensordot(weights, values, (0, 0), precision="highest")


class Law(eqx.Module):
    """The law of a number X, jointly with the end state if the masses have a second axis.

    It is `atom_masses` at `atoms`, plus `masses` on the equal cells centred at `points`.
    `mass_errors` is what `masses` gained from the upper half of the frequencies, and `leak`
    estimates the mass that was folded in from outside the range.
    """

    atoms: Float[Array, " atoms"]
    atom_masses: Float[Array, "atoms *states"]
    points: Float[Array, " cells"]
    masses: Float[Array, "cells *states"]
    mass_errors: Float[Array, "cells *states"]
    leak: Float[Array, "*states"]

    def expect(self, payoff: Callable[[Array], Array]) -> Estimate:
        """E[payoff(X); end state], for a payoff that acts elementwise on an array of X."""
        values = jnp.asarray(payoff(jnp.concatenate([self.atoms, self.points])), self.atoms.dtype)
        return self._estimate(values)

    @eqx.filter_jit
    def _estimate(self, values: Array) -> Estimate:
        on_atoms, on_cells = values[: self.atoms.size], values[self.atoms.size :]
        value = _weighted(self.atom_masses, on_atoms) + _weighted(self.masses, on_cells)
        error = jnp.tensordot(self.leak, jnp.ptp(values, axis=0), 0, precision="highest")
        if self.points.size:
            # Fourth differences see the kinks and steps that the midpoint rule gets wrong.
            roughness = abs(jnp.diff(on_cells, 4, axis=0)) / 16
            error += _weighted(abs(self.masses[2:-2]), roughness)
            error += abs(_weighted(self.mass_errors, on_cells))
        return Estimate(value, jax.lax.stop_gradient(error))

    def cdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """P(X <= x; end state), with the axes of `x` last."""
        return self._cdf(jnp.asarray(x))

    @eqx.filter_jit
    def _cdf(self, level: Array) -> Array:
        column = (-1,) + (1,) * level.ndim
        below = (self.atoms.reshape(column) <= level[None]).astype(self.atoms.dtype)
        total = _weighted(self.atom_masses, below)
        if self.points.size:
            width = (self.points[-1] - self.points[0]) / (self.points.size - 1)
            share = jnp.clip((level[None] - self.points.reshape(column)) / width + 0.5, 0, 1)
            total += _weighted(self.masses, share)
        return total

    def marginal(self) -> "Law":
        """The law of X alone."""
        return self._mixed(jnp.ones_like(self.leak))

    def bridge(self, end: ArrayLike) -> "Law":
        """The law of X given that the chain ends in the state with index `end`."""
        chosen = (jnp.arange(self.leak.size).reshape(self.leak.shape) == end).astype(
            self.leak.dtype
        )
        mass = jnp.sum((self.atom_masses.sum(0) + self.masses.sum(0)) * chosen)
        reached = mass > 100 * jnp.finfo(mass.dtype).eps
        valid = require(
            reached, "end must be a state that the chain reaches; choose a likelier one"
        )
        return self._mixed(valid * chosen / mass)

    @eqx.filter_jit
    def _mixed(self, weights: Array) -> "Law":
        def mix(masses: Array) -> Array:
            return jnp.tensordot(masses, weights, weights.ndim, precision="highest")

        mixed = map(mix, (self.masses, self.mass_errors, self.leak))
        return Law(self.atoms, mix(self.atom_masses), self.points, *mixed)


def atomic_law(atoms: Array, masses: Array, leak: ArrayLike = 0.0) -> Law:
    """A law that is all atoms."""
    return Law(atoms, masses, atoms[:0], masses[:0], masses[:0], jnp.zeros_like(masses[0]) + leak)


def cosine_frequencies(lower: ArrayLike, upper: ArrayLike, count: int) -> Float[Array, " count"]:
    """The frequencies at which `invert` wants the transform."""
    whole_number("frequencies", count, _MIN_FREQUENCIES)
    width = jnp.asarray(upper) - lower
    return jnp.arange(count, dtype=jnp.result_type(width, 1.0)) * jnp.pi / width


def invert(
    transform: Complex[Array, "count *states"],
    lower: ArrayLike,
    upper: ArrayLike,
    atoms: tuple[Float[Array, " atoms"], Float[Array, "atoms *states"]] | None = None,
) -> Law:
    """The law with E exp(-i p X) = `transform` at `cosine_frequencies(lower, upper, count)`.

    `atoms` is (locations, masses) for point masses that are known. A range that misses a visible
    share of the mass raises, or gives NaN if traced; a smaller share enters the error.

    >>> p = cosine_frequencies(-10.0, 10.0, 128)
    >>> normal = invert(jnp.exp(-p**2 / 2).astype(complex), -10.0, 10.0)
    >>> round(float(normal.expect(jnp.square).value), 6)
    1.0
    """
    if transform.ndim == 0 or transform.shape[0] < _MIN_FREQUENCIES:
        raise OpjaxError(f"transform must hold {_MIN_FREQUENCIES} or more frequencies on axis 0")
    if atoms is None:
        atoms = transform.real.ravel()[:0], transform.real[:0]
    law, folded = _invert(transform, lower, upper, *atoms)
    valid = require(jnp.asarray(upper) > lower, "upper must be above lower") * require(
        folded <= _LEAK_LIMIT, "the range from lower to upper misses part of the law; widen it"
    )
    return eqx.tree_at(lambda law: law.masses, law, valid * law.masses)


def cell_masses(coefficients: Array, keep: int, cells_per_frequency: int) -> Array:
    """The filtered series of the first `keep` cosine coefficients (axis 0), on equal cells."""
    cells = cells_per_frequency * coefficients.shape[0]
    # A cosine series is that of the law and its mirror image, here with one cell as the unit.
    series = FourierSeries(2 * cells, keep)
    mirrored = series.masses(2 * jnp.moveaxis(coefficients[:keep], 0, -1), 0.5, 2 * cells)
    return jnp.moveaxis(mirrored[..., :cells], -1, 0)


@jax.jit
@mixing_complex
def _invert(
    transform: Array, lower: Array, upper: Array, atoms: Array, atom_masses: Array
) -> tuple[Law, Array]:
    count = transform.shape[0]
    p = cosine_frequencies(lower, upper, count)
    column = (-1,) + (1,) * (transform.ndim - 1)
    rest = transform - _weighted(jnp.exp(-1j * jnp.outer(atoms, p)), atom_masses)
    shifted = rest * jnp.exp(1j * p * lower).reshape(column)
    masses = cell_masses(shifted.real, count, _CELLS_PER_FREQUENCY)
    errors = masses - cell_masses(shifted.real, count // 2, _CELLS_PER_FREQUENCY)
    fractions = (jnp.arange(masses.shape[0]) + 0.5) / masses.shape[0]

    # The series mirrors outside mass into the range. That flips the sign of its sines, so the
    # unused imaginary parts expose it. A cubed sine is blind to blur at the very ends.
    sine = jnp.sin(jnp.pi * fractions)
    sine_cubed = -(3 * shifted[1].imag - shifted[3].imag) / 4
    folded = abs(_weighted(masses, sine**3) - sine_cubed)
    leak = jax.lax.stop_gradient(folded)
    law = Law(atoms, atom_masses, lower + (upper - lower) * fractions, masses, errors, leak)
    return law, leak.sum() / jnp.maximum(abs(transform[0]).sum(), 1)
