"""Generators on the product of a regime chain and a lattice."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from opjax.generators.base import Banded, Dense


class Product(eqx.Module):
    """L = within + switching + coupling, on values of shape (regimes, nodes, columns).

    Attributes:
        within: The generator along the lattice, one for each regime.
        switching: The rates between regimes, or None if there is only one.
        coupling: The mixed derivative of correlated moves, as a matrix across regimes followed
            by bands along the lattice.
    """

    within: Banded | Dense
    switching: Float[Array, "m m"] | None = None
    coupling: tuple[Float[Array, "m m"], Banded] | None = None

    def switch(self, values: Inexact[Array, "m n k"]) -> Inexact[Array, "m n k"]:
        return jnp.zeros_like(values) if self.switching is None else across(self.switching, values)

    def couple(self, values: Inexact[Array, "m n k"]) -> Inexact[Array, "m n k"]:
        if self.coupling is None:
            return jnp.zeros_like(values)
        return self.coupling[1].apply(across(self.coupling[0], values))

    def apply(self, values: Inexact[Array, "m n k"]) -> Inexact[Array, "m n k"]:
        """L times each column of `values`."""
        return self.within.apply(values) + self.switch(values) + self.couple(values)

    def exit_rates(self) -> Float[Array, "m n"]:
        """How fast each state is left."""
        if isinstance(self.within, Banded):
            rates = jnp.abs(self.within.bands[:, 1])
        else:
            rates = jnp.abs(jnp.diagonal(self.within.matrix, axis1=1, axis2=2))
        return rates if self.switching is None else rates - jnp.diag(self.switching)[:, None]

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
        if isinstance(self.within, Banded):
            middle = jnp.arange(3)[:, None] == 1
            within: Banded | Dense = Banded(self.within.bands - jnp.where(middle, rate, 0))
        else:
            within = Dense(self.within.matrix - jnp.eye(self.within.size) * rate)
        return Product(within, self.switching, self.coupling)


def across(matrix: Float[Array, "m m"], values: Inexact[Array, "m n k"]) -> Inexact[Array, "m n k"]:
    """`matrix` applied along the regimes."""
    return jnp.tensordot(matrix, values, axes=1, precision="highest")
