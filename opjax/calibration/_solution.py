"""What a search finds, and how firmly the quotes hold it."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from opjax.models.base import AbstractModel

_LEAST_NOISE = 0.01  # of the miss that counts as 1, so that an exact fit still has errors
_LEAST_SAY = 0.1

PerParameter = Float[np.ndarray, " free"]


class Doubt(NamedTuple):
    """For errors of unit variance, the standard errors of the free numbers and of their
    coordinates; and the share of the say in each that the quotes have, beside a penalty."""

    numbers: PerParameter
    coordinates: PerParameter
    say: PerParameter

    @staticmethod
    def of(
        jacobian: Float[np.ndarray, "errors free"],
        quotes: int,
        slopes: Float[np.ndarray, "numbers coordinates"],
    ) -> "Doubt":
        """The rows of `jacobian` after the first `quotes` are penalties."""
        curvatures, axes = np.linalg.eigh(jacobian.T @ jacobian)
        root = axes / np.sqrt(np.maximum(curvatures, 1e-16 * curvatures[-1] + 1e-30))
        penalties = jacobian[quotes:]
        say = 1 - np.sum((root @ root.T) * (penalties.T @ penalties), axis=1)
        return Doubt(np.linalg.norm(slopes @ root, axis=1), np.linalg.norm(root, axis=1), say)


class Solution(NamedTuple):
    model: AbstractModel
    prices: Float[np.ndarray, " quotes"]
    converged: bool
    names: list[str]
    doubt: Doubt

    def standard_errors(
        self, errors: Float[np.ndarray, " weighted"]
    ) -> tuple[dict[str, float], list[str]]:
        """Each parameter's, if `errors` are noise; and the names of those not identified."""
        freedom = max(errors.size - self.doubt.say.sum(), 1)
        noise = max(math.sqrt(errors @ errors / freedom), _LEAST_NOISE)
        is_open = (noise * self.doubt.coordinates > 1) | (self.doubt.say < _LEAST_SAY)
        found = dict(zip(self.names, (noise * self.doubt.numbers).tolist(), strict=True))
        return found, np.array(self.names)[is_open].tolist()
