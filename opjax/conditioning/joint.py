"""All private counts of a few processes at once, for decisions and payoffs that follow a path."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._promotion import as_complex
from opjax.propagators.squaring import product


@dataclasses.dataclass(frozen=True)
class JointLattice:
    """Correlated quantile trees in the limit of many steps, on one axis of normal scores each.

    A tree's count over the root of its steps tends to W(t) / sqrt(t), for a Brownian motion W. That
    score has the same law at every date, so one lattice serves: `cells` (even) within `reach`.

    >>> lattice = JointLattice(jnp.array([[1.0, 0.6], [0.6, 1.0]]), cells=32, reach=6.0)
    >>> values = (lattice.scores[:, None] * lattice.scores)[None]
    >>> lattice.mean(values).round(6).tolist()
    [0.6]
    """

    correlations: Float[Array, "names names"]
    cells: int
    reach: float

    @property
    def scores(self) -> np.ndarray:
        """The nodes of every axis."""
        return np.linspace(-self.reach, self.reach, self.cells + 1)

    @property
    def _frequencies(self) -> np.ndarray:
        return 2 * np.pi * np.fft.fftfreq(self.cells + 1, 2 * self.reach / self.cells)

    def _blurred(self, values: Array, variance: ArrayLike) -> Array:
        """The mean of `values` over a correlated normal move."""
        names = len(self.correlations)
        along = [self._frequencies] * (names - 1) + [self._frequencies[: self.cells // 2 + 1]]
        waves = [jnp.asarray(wave) for wave in np.meshgrid(*along, indexing="ij", sparse=True)]
        pairs = np.ndindex(names, names)
        form = sum(self.correlations[i, j] * waves[i] * waves[j] for i, j in pairs)
        *others, last = range(1, names + 1)
        # XLA transforms at most three axes at once.
        spectrum = functools.reduce(
            lambda x, axis: jnp.fft.fft(x, axis=axis), others, jnp.fft.rfft(values, axis=last)
        )
        spectrum *= as_complex(jnp.exp(-jnp.multiply(variance, form) / 2))[None]
        spectrum = functools.reduce(lambda x, axis: jnp.fft.ifft(x, axis=axis), others, spectrum)
        return jnp.fft.irfft(spectrum, self.cells + 1, axis=last)

    def expect(
        self, values: Float[Array, "columns *axes"], ratio: Float[ArrayLike, ""]
    ) -> Float[Array, "columns *axes"]:
        """The mean of `values` on each node of an earlier date, `ratio` times as far from today."""
        values = self._blurred(values, 1 - ratio)
        # Earlier scores shrink towards 0, between the nodes: read them from the Fourier series.
        there = jnp.sqrt(ratio) * np.outer(self._frequencies, self.scores)
        here = np.outer(self.scores, self._frequencies)
        read = product(jnp.cos(here), jnp.cos(there)) + product(jnp.sin(here), jnp.sin(there))
        for _ in range(len(self.correlations)):
            values = product(jnp.moveaxis(values, 1, -1), read / (self.cells + 1))
        return values

    def mean(self, values: Float[Array, "columns *axes"]) -> Float[Array, " columns"]:
        """The mean of `values` as seen from today."""
        return self._blurred(values, 1.0)[:, *[self.cells // 2] * len(self.correlations)]
