"""Banded and dense generators behind one interface. Rows are "from", columns are "to"."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Inexact


class AbstractGenerator(eqx.Module):
    """A square matrix L of transition rates per year. Leading axes are a batch."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of states."""

    @abc.abstractmethod
    def to_dense(self) -> Inexact[Array, "*batch n n"]:
        """L as a plain array."""

    @abc.abstractmethod
    def apply(self, values: Inexact[Array, "*batch n k"]) -> Inexact[Array, "*batch n k"]:
        """L times each column of `values`."""


class Banded(AbstractGenerator):
    """A generator that moves at most w states: `bands[w + j, i]` is L[i, i + j].

    Entries that would fall outside the matrix must be zero.
    """

    bands: Inexact[Array, "*batch diagonals n"] = eqx.field(converter=jnp.asarray)

    @property
    def size(self) -> int:
        return self.bands.shape[-1]

    @property
    def width(self) -> int:
        """The number of diagonals on each side of the main one."""
        return self.bands.shape[-2] // 2

    def to_dense(self) -> Inexact[Array, "*batch n n"]:
        offset = jnp.arange(self.size)[None, :] - jnp.arange(self.size)[:, None]
        terms = (
            jnp.where(offset == j - self.width, self.bands[..., j, :, None], 0)
            for j in range(2 * self.width + 1)
        )
        return sum(terms, start=jnp.zeros((), self.bands.dtype))

    def apply(self, values: Inexact[Array, "*batch n k"]) -> Inexact[Array, "*batch n k"]:
        padding = [(0, 0)] * (values.ndim - 2) + [(self.width, self.width), (0, 0)]
        padded = jnp.pad(values, padding)
        terms = (
            self.bands[..., j, :, None] * padded[..., j : j + self.size, :]
            for j in range(2 * self.width + 1)
        )
        return sum(terms, start=jnp.zeros((), self.bands.dtype))


class Dense(AbstractGenerator):
    """A generator that may move from any state to any other."""

    matrix: Inexact[Array, "*batch n n"] = eqx.field(converter=jnp.asarray)

    @property
    def size(self) -> int:
        return self.matrix.shape[-1]

    def to_dense(self) -> Inexact[Array, "*batch n n"]:
        return self.matrix

    def apply(self, values: Inexact[Array, "*batch n k"]) -> Inexact[Array, "*batch n k"]:
        return jnp.matmul(self.matrix, values, precision="highest")
