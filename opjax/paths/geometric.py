"""The non-resonant geometric lattice, for a positive sum that spans many orders of magnitude."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import NON_NEGATIVE
from opjax.errors import OpjaxError, check_size
from opjax.generators.inputs import in_domain, require, whole_number
from opjax.paths.abelian import condition_limit
from opjax.paths.blocks import map_in_chunks
from opjax.paths.inversion import Law, atomic_law
from opjax.paths.sums import carried_forward, checked_schedule, in_period
from opjax.propagators.sampling import initial_law
from opjax.propagators.squaring import product

_TOP_MASS_LIMIT = 1e-6


class GeometricLattice(eqx.Module):
    """Nodes w_k = first ratio^k, on which a step adds `unit` to the mean by sometimes moving up.

    The step's eigenvalues are all distinct, so it has a basis of eigenvectors, whose `condition`
    grows quickly as `ratio` nears 1. The scheme keeps the mean of a sum but adds a relative
    standard deviation near sqrt((ratio - 1) / 2): prefer `sum_law` for convex payoffs.

    >>> GeometricLattice(first=1.0, ratio=1.5, size=10, unit=0.25).condition < 1e3
    True
    """

    first: float = eqx.field(static=True, converter=float)
    ratio: float = eqx.field(static=True, converter=float)
    size: int = eqx.field(static=True)
    unit: float = eqx.field(static=True, converter=float)

    def __check_init__(self) -> None:
        whole_number("GeometricLattice.size", self.size, 2)
        check_size("the eigenvectors", (2, self.size**2), "use a smaller size")
        if not (self.first > 0 and 0 < self.unit <= self.first * (self.ratio - 1) < np.inf):
            raise OpjaxError(
                "GeometricLattice needs first > 0 and 0 < unit <= first (ratio - 1), so that a "
                "step moves at most one node; lower unit or raise ratio"
            )

    @property
    def nodes(self) -> Float[np.ndarray, " size"]:
        return self.first * self.ratio ** np.arange(self.size)

    @property
    def condition(self) -> float:
        """The condition number of the eigenvectors, in the 1-norm."""
        right, left = self._eigenvectors()
        return float(np.linalg.norm(right, 1) * np.linalg.norm(left, 1))

    def _probabilities(self) -> np.ndarray:
        """Of moving up one node. The top node absorbs."""
        return np.append(self.unit / np.diff(self.nodes), 0)

    def _eigenvectors(self) -> tuple[np.ndarray, np.ndarray]:
        p, right, left = self._probabilities(), np.eye(self.size), np.eye(self.size)
        for k in range(self.size - 2, -1, -1):
            right[k, k + 1 :] = right[k + 1, k + 1 :] * p[k] / (p[k] - p[k + 1 :])
        for k in range(1, self.size):
            left[:k, k] = left[:k, k - 1] * p[k - 1] / (p[k] - p[:k])
        return right, left

    def sum_law(
        self,
        kernels: ArrayLike,
        increments: ArrayLike,
        start: ArrayLike,
        *,
        periods: int | None = None,
    ) -> Law:
        """The joint law of `first` plus the sum of non-negative increments, and the end state.

        The arguments are those of the function `sum_law`. An ill conditioned lattice is refused,
        and so is one whose top node the sum reaches with a probability above 1e-6.
        """
        if not self.condition < condition_limit():
            raise OpjaxError(
                f"GeometricLattice has condition number {self.condition:.1e}, above the limit of "
                f"{condition_limit():.1e}; raise ratio, lower size, or use the function sum_law"
            )
        stack, psi, count = checked_schedule(kernels, increments, periods)
        units = in_domain("increments", psi, NON_NEGATIVE) / self.unit
        law = initial_law(start, stack.shape[-1])

        def block(p: Array) -> Array:
            def factors(period: Array) -> Array:
                steps = in_period(units, period)
                whole = lax.stop_gradient(jnp.floor(steps))
                return (1 - p) ** whole * (1 - (steps - whole) * p)

            return carried_forward(stack, factors, law, count)

        right, left = self._eigenvectors()
        blocks = map_in_chunks(block, jnp.asarray(self._probabilities()), law.size**2)
        masses = product(jnp.asarray(left.T * right[0]), blocks)
        round_off = self.condition * float(jnp.finfo(masses.dtype).eps)
        complaint = "the sum reaches the top node of the GeometricLattice; raise size or ratio"
        valid = require(masses[-1].sum() <= _TOP_MASS_LIMIT + round_off, complaint)
        return atomic_law(jnp.asarray(self.nodes), valid * masses, abs(masses[-1]))
