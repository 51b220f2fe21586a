"""Fourier inversion: a function from its transform at evenly spaced frequencies."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from opjax._promotion import broadcasting, mixing_complex
from opjax.lattice.interpolation import lagrange
from opjax.propagators.squaring import product

_FILTER_DEPTH = 32  # the last term is damped by exp(-_FILTER_DEPTH)


@dataclasses.dataclass(frozen=True)
class FourierSeries:
    """Inverts F(s) = integral of exp(s x) f(x) dx, from its values at `exponents`.

    The series sums to f(x) plus its images exp(n `tilt` `period`) f(x + n `period`), whose signs
    alternate if it `is_antiperiodic`. An exponential filter of `order` keeps the ringing of a
    kink or an atom near its place. A transform's frequencies are on its last axis.
    """

    period: ArrayLike
    count: int
    tilt: Array | float = 0.0
    is_antiperiodic: bool = False
    order: int = 12

    @property
    def turns(self) -> np.ndarray:
        """How often each wave turns in a period."""
        return np.arange(self.count) + 0.5 * self.is_antiperiodic

    @property
    def frequencies(self) -> Float[Array, " count"]:
        return jnp.divide(2 * np.pi * self.turns, self.period)

    @property
    @mixing_complex
    def exponents(self) -> Complex[Array, " count"]:
        return self.tilt - 1j * self.frequencies

    def taper(self, turns: np.ndarray) -> np.ndarray:
        """The share of a wave that the filter lets through."""
        return np.exp(-_FILTER_DEPTH * (turns / self.count) ** self.order)

    def _weights(self) -> Float[Array, " count"]:
        taper = self.taper(self.turns)
        return jnp.divide(taper * np.where(self.turns > 0, 2, 1), self.period)

    @broadcasting
    @mixing_complex
    def at(self, transform: Complex[Array, " count"], x: ArrayLike) -> Float[Array, "*shape"]:
        """The function at any points."""
        # Writing each index in two digits leaves few sines to evaluate, and one matrix product.
        base = int(np.ceil(np.sqrt(self.count)))
        table = jnp.pad(transform * self._weights(), (0, -self.count % base)).reshape(-1, base)
        x = jnp.asarray(x)[..., None]
        turn = 2j * np.pi * x / self.period
        units = product(jnp.exp(turn * self.turns[:base] - self.tilt * x), table.T)
        return jnp.sum(units * jnp.exp(turn * (base * np.arange(len(table)))), axis=-1).real

    @broadcasting
    @mixing_complex
    def masses(
        self, transform: Complex[Array, "*batch count"], lower: ArrayLike, cells: int
    ) -> Float[Array, "*batch cells"]:
        """The function times the spacing, on `cells` even points from `lower`, by an FFT."""
        assert not self.is_antiperiodic and cells >= 2 * self.count
        terms = transform * jnp.exp(-self.exponents * lower) * self._weights() * self.period
        # The inverse real FFT counts each wave but the first twice by itself.
        series = jnp.fft.irfft(terms / np.where(self.turns > 0, 2.0, 1.0), cells)
        return series * jnp.exp(-self.tilt * self.period * (np.arange(cells) / cells))

    @mixing_complex
    def integrator(
        self, values: Float[Array, "cells k"], lower: ArrayLike
    ) -> Complex[Array, "count k"]:
        """Parseval's identity, for no tilt: `masses` times `values` is Re(transform times this)."""
        terms = jnp.exp(-self.exponents * lower) * self._weights() * self.period / len(values)
        return terms[:, None] * jnp.fft.rfft(values, axis=0)[: self.count].conj()


def geometric_thinning(count: int, few: int) -> tuple[np.ndarray, Float[np.ndarray, "count few"]]:
    """A `few` indices that stand for `count` frequencies, and the matrix that interpolates.

    A narrow law needs high frequencies, but its transform is smooth in their log. So the lowest
    are all kept, and the rest are read from the six nearest of ever sparser ones.
    """
    picked = np.append(np.arange(few // 3), np.geomspace(few // 3, count - 1, few - few // 3))
    rows, matrix = np.arange(count)[:, None], np.zeros((count, few))
    near = np.clip(np.searchsorted(picked, rows) - 3, 0, few - 6) + np.arange(6)
    gaps = (picked[near] - rows) / np.ptp(picked[near], axis=1, keepdims=True)
    matrix[rows, near] = np.linalg.inv(gaps[..., None] ** np.arange(6))[:, 0]
    return picked, matrix


def gauss_thinning(
    frequencies: Float[Array, " count"], few: int, core: Array, highest: Array
) -> tuple[Float[Array, " few"], Float[Array, "count few"]]:
    """The same with far fewer frequencies, for one law whose scales are known.

    Its transform is smooth in asinh(frequency / `core`), and is taken to vanish above `highest`.
    Gauss nodes make a sum over the interpolated values twice as accurate as each value is.
    """
    nodes = jnp.asarray((np.polynomial.legendre.leggauss(few)[0] + 1) / 2)
    span = jnp.arcsinh(highest / core)
    shares = jnp.arcsinh(frequencies / core) / span
    matrix = jnp.where(shares[:, None] <= 1 + 1e-6, lagrange(nodes, jnp.minimum(shares, 1)), 0)
    return core * jnp.sinh(span * nodes), matrix


def fixed_thinning(
    turns: np.ndarray, few: int, core: float
) -> tuple[Float[np.ndarray, " few"], Float[np.ndarray, "count few"]]:
    """The same where the scales are known in `turns`, so that the matrix is a constant."""
    nodes, span = np.polynomial.legendre.leggauss(few)[0], np.arcsinh(turns[-1] / core)
    rows, own = (
        np.polynomial.legendre.legvander(x, few - 1)
        for x in (2 * np.arcsinh(turns / core) / span - 1, nodes)
    )
    return core * np.sinh(span * (nodes + 1) / 2), np.linalg.solve(own.T, rows.T).T
