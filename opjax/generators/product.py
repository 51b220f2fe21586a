"""Generators on the product of a second factor and a lattice."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from opjax._promotion import broadcasting, mixing_complex
from opjax.generators.base import AbstractGenerator, Banded, Dense


class Product(AbstractGenerator):
    """L = within + switching + coupling. Node j of regime i is the state i n + j.

    Attributes:
        within: The generator along the lattice's n nodes, one for each of the m regimes.
        switching: The rates between regimes, or None if there is only one.
        coupling: The mixed derivative of correlated moves, as a matrix across regimes followed
            by bands along the lattice.
    """

    within: Banded | Dense
    switching: Float[Array, "m m"] | None = None
    coupling: tuple[Float[Array, "m m"], Banded] | None = None

    @property
    def regimes(self) -> int:
        return 1 if self.switching is None else len(self.switching)

    @property
    def size(self) -> int:
        return self.regimes * self.within.size

    def to_dense(self) -> Float[Array, "mn mn"]:
        def blocks(across: Array | np.ndarray, along: Array | np.ndarray) -> Array:
            return jnp.multiply(across[:, None, :, None], along[:, :, None, :])

        within = self.within.to_dense()
        matrix = blocks(np.eye(self.regimes, dtype=within.dtype), within)
        if self.switching is not None:
            matrix += blocks(self.switching, jnp.eye(self.within.size)[None])
        if self.coupling is not None:
            matrix += blocks(self.coupling[0], self.coupling[1].to_dense())
        return matrix.reshape(self.size, self.size)

    def apply(self, values: Inexact[Array, "mn k"]) -> Inexact[Array, "mn k"]:
        by_regime = values.reshape(self.regimes, self.within.size, -1)
        change = self.within.apply(by_regime)
        if self.switching is not None:
            change += across(self.switching, by_regime)
        if self.coupling is not None:
            change += self.couple(by_regime)
        return change.reshape(values.shape)

    def couple(self, values: Inexact[Array, "m n k"]) -> Inexact[Array, "m n k"]:
        """The mixed derivative alone."""
        if self.coupling is None:
            return jnp.zeros_like(values)
        return self.coupling[1].apply(across(self.coupling[0], values))

    def exit_rates(self) -> Float[Array, "m n"]:
        """How fast each state is left."""
        if isinstance(self.within, Banded):
            rates = abs(self.within.bands[:, self.within.width])
        else:
            rates = abs(jnp.diagonal(self.within.matrix, axis1=1, axis2=2))
        return rates if self.switching is None else rates + abs(jnp.diag(self.switching))[:, None]

    def stopped_outside(self, moves: Array) -> "Product":
        """The generator with no motion along the lattice from nodes where `moves` is false."""
        if isinstance(self.within, Banded):
            within: Banded | Dense = Banded(jnp.where(moves, self.within.bands, 0))
        else:
            within = Dense(jnp.where(moves[:, None], self.within.matrix, 0))
        if self.coupling is None:
            return Product(within, self.switching)
        bands = jnp.where(moves, self.coupling[1].bands, 0)
        return Product(within, self.switching, (self.coupling[0], Banded(bands)))

    def killed(self, rate: Float[Array, "#n"]) -> "Product":
        """The generator with values discounted at `rate` on each node."""
        return Product(plus_diagonal(self.within, -rate), self.switching, self.coupling)


@broadcasting
@mixing_complex
def plus_diagonal(
    generator: Banded | Dense, entries: Inexact[Array, "*batch #n"]
) -> Banded | Dense:
    """L + diag(`entries`), stored as L is."""
    entries = jnp.atleast_1d(entries)[..., None, :]
    if isinstance(generator, Banded):
        is_middle = np.arange(-generator.width, generator.width + 1)[:, None] == 0
        return Banded(generator.bands + jnp.where(is_middle, entries, 0))
    return Dense(generator.matrix + jnp.where(jnp.eye(generator.size, dtype=bool), entries, 0))


def across(matrix: Float[Array, "m m"], values: Inexact[Array, "m n k"]) -> Inexact[Array, "m n k"]:
    """`matrix` applied along the regimes."""
    return jnp.tensordot(matrix, values, axes=1, precision="highest")
