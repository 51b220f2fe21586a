"""What a search finds, and how firmly the quotes hold it."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from opjax.models.base import AbstractModel

_LEAST_NOISE = 0.01  # of the miss that counts as 1, so that an exact fit still has errors
_LEAST_WEIGHT = 0.1

PerParameter = Float[np.ndarray, " free"]


class Uncertainty(NamedTuple):
    """For errors of unit variance, the standard errors of the free numbers and of their
    coordinates; and the weight that the quotes have in each, beside a penalty."""

    numbers: PerParameter
    coordinates: PerParameter
    weight: PerParameter

    @staticmethod
    def of(
        jacobian: Float[np.ndarray, "errors free"],
        quotes: int,
        slopes: Float[np.ndarray, "numbers coordinates"],
    ) -> "Uncertainty":
        """The rows of `jacobian` after the first `quotes` are penalties."""
        curvatures, axes = np.linalg.eigh(jacobian.T @ jacobian)
        root = axes / np.sqrt(np.maximum(curvatures, 1e-16 * curvatures[-1] + 1e-30))
        penalties = jacobian[quotes:]
        weight = 1 - np.sum((root @ root.T) * (penalties.T @ penalties), axis=1)
        return Uncertainty(
            np.linalg.norm(slopes @ root, axis=1), np.linalg.norm(root, axis=1), weight
        )


class Solution(NamedTuple):
    """`searched` holds the prices of the search behind `uncertainty`, if they are not `prices`."""

    model: AbstractModel
    prices: Float[np.ndarray, " quotes"]
    converged: bool
    names: list[str]
    uncertainty: Uncertainty
    solver: str | None
    searched: Float[np.ndarray, " quotes"] | None = None

    def standard_errors(
        self, errors: Float[np.ndarray, " weighted"]
    ) -> tuple[dict[str, float], list[str]]:
        """Each parameter's, if `errors` are noise; and the names of those not identified."""
        freedom = max(errors.size - self.uncertainty.weight.sum(), 1)
        noise = max(math.sqrt(errors @ errors / freedom), _LEAST_NOISE)
        is_open = (noise * self.uncertainty.coordinates > 1) | (
            self.uncertainty.weight < _LEAST_WEIGHT
        )
        found = dict(zip(self.names, (noise * self.uncertainty.numbers).tolist(), strict=True))
        return found, np.array(self.names, str)[is_open].tolist()
