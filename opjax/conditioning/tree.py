"""The quantile tree: a count of fair coins that ranks the states of a process."""

import dataclasses
import functools
import math
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._promotion import broadcasting
from opjax.errors import LimitError, OpjaxError
from opjax.propagators.squaring import product

MAX_STEPS = 20_000
FARTHEST_SCORE = 9.0  # stands for infinity: the normal tail beyond it is 1e-19
_WIDEST_REACH = 12.0  # beyond it a node's weight has no square root in float32


@broadcasting
def coupling(
    first: Float[ArrayLike, "*batch m"], second: Float[ArrayLike, "*batch n"]
) -> Float[Array, "*batch m n"]:
    """The joint law in which two laws, each with its states in order, share their quantile.

    >>> coupling([0.5, 0.5], [0.25, 0.75]).tolist()
    [[0.25, 0.25], [0.0, 0.5]]
    """
    rows, columns = jnp.asarray(first)[..., None], jnp.asarray(second)[..., None, :]
    row_tops, column_tops = jnp.cumsum(rows, axis=-2), jnp.cumsum(columns, axis=-1)
    bottoms = jnp.maximum(row_tops - rows, column_tops - columns)
    return jnp.maximum(jnp.minimum(row_tops, column_tops) - bottoms, 0)


def row_laws(joint: Float[Array, "*batch m n"], fallback: ArrayLike) -> Float[Array, "*batch m n"]:
    """Each row over its sum. Empty rows take `fallback`."""
    total = joint.sum(axis=-1, keepdims=True)
    is_filled = total > jnp.finfo(joint.dtype).tiny ** 0.5
    return jnp.where(is_filled, joint / jnp.where(is_filled, total, 1), fallback)


@functools.lru_cache(maxsize=16)
def _modes(steps: int, first: int) -> np.ndarray:
    """Krawtchouk's orthonormal polynomials times the root of the weights: (nodes, modes)."""
    counts = np.arange(first, steps - first + 1)
    logs = [-math.lgamma(k + 1) - math.lgamma(steps - k + 1) for k in counts]
    weights = np.exp(np.array(logs) - max(logs))
    modes = np.zeros((steps + 1, counts.size))
    modes[0] = np.sqrt(weights / weights.sum())
    # The recurrence is stable up to the middle mode, and the rest are mirror images.
    for j in range(steps // 2):
        back = math.sqrt(j * (steps - j + 1)) * modes[j - 1] if j else 0
        modes[j + 1] = ((2 * counts - steps) * modes[j] - back) / math.sqrt((j + 1) * (steps - j))
    mirrored = np.arange(steps // 2 + 1, steps + 1)
    modes[mirrored] = modes[steps - mirrored] * (-1.0) ** (steps - counts)
    return modes.T


@dataclasses.dataclass(frozen=True)
class QuantileTree:
    """The number of heads after `steps` fair coins, without nodes beyond `reach` deviations.

    A private coin copies the common one with chance (1 + loading) / 2, and the private count picks
    the quantile of a process. As `steps` grows this tends, like 1 / `steps`, to the Gaussian copula
    whose correlations are products of loadings.

    >>> print(QuantileTree(2).table([0.2, 0.5, 0.3], 0.6))
    [[0.512 0.416 0.072]
     [0.128 0.644 0.228]
     [0.032 0.296 0.672]]
    """

    steps: int
    reach: float = 8.5

    def __post_init__(self) -> None:
        if not isinstance(self.steps, int) or self.steps < 0:
            raise OpjaxError(f"`steps` must be a whole number of 0 or more, but is {self.steps!r}")
        if not 1 <= self.reach <= _WIDEST_REACH:
            raise OpjaxError(f"`reach` must be from 1 to {_WIDEST_REACH:g}, but is {self.reach!r}")
        if self.steps > MAX_STEPS:
            raise LimitError(
                f"the tree has {self.steps:,} steps and the limit is {MAX_STEPS:,}; "
                "lower `steps` or `resolution`"
            )

    @property
    def _first(self) -> int:
        return max(0, math.ceil((self.steps - self.reach * math.sqrt(self.steps)) / 2))

    @property
    def counts(self) -> np.ndarray:
        """The number of heads on each node."""
        return np.arange(self._first, self.steps - self._first + 1)

    @property
    def weights(self) -> np.ndarray:
        """The chance of each node."""
        return _modes(self.steps, self._first)[:, 0] ** 2

    @property
    def edges(self) -> np.ndarray:
        """The normal scores that bound each node's share of the quantiles."""
        below = np.cumsum(self.weights)[:-1]
        scores = np.array([NormalDist().inv_cdf(min(share, 0.5)) for share in below])
        scores = np.clip(scores - scores[::-1], -FARTHEST_SCORE, FARTHEST_SCORE)
        return np.concatenate([[-FARTHEST_SCORE], scores, [FARTHEST_SCORE]])

    @broadcasting
    def link(self, loading: Float[ArrayLike, "*batch"]) -> Float[Array, "*batch nodes nodes"]:
        """The law of the private count given the common one, for a `loading` from -1 to 1.

        Links compose: link(a) @ link(b) is link(a b).
        """
        loading = jnp.asarray(loading, dtype=float)[..., None]
        exponents, powers = np.arange(self.steps + 1), jnp.ones_like(loading)
        for bit in range(self.steps.bit_length()):  # by squaring, so that derivatives exist at 0
            powers *= jnp.where(exponents >> bit & 1, loading, 1)
            loading *= loading
        modes = _modes(self.steps, self._first).astype(loading.dtype)
        joint = product(powers[..., None, :] * modes, jnp.asarray(modes.T * modes[:, 0]))
        joint -= jax.lax.stop_gradient(jnp.minimum(joint, 0))  # round-off
        return row_laws(joint, self.weights)

    def cell(self, marginal: Float[ArrayLike, "*batch n"]) -> Float[Array, "*batch nodes n"]:
        """The law of a process with this `marginal`, given its private count."""
        marginal = jnp.asarray(marginal)
        return row_laws(coupling(self.weights, marginal), marginal[..., None, :])

    def table(
        self, marginal: Float[ArrayLike, "*batch n"], loading: Float[ArrayLike, "*#batch"]
    ) -> Float[Array, "*batch nodes n"]:
        """The law of a process with this `marginal`, given the common count."""
        return product(self.link(loading), self.cell(marginal))

    def kernels(
        self, marginal: Float[ArrayLike, " n"], next_marginal: Float[ArrayLike, " n"]
    ) -> Float[Array, "2 nodes n n"]:
        """The process's kernel over the next step from each private count, on tails and on heads.

        They carry `cell` to the next tree's, so the law given a path depends on its end alone.
        """
        later = QuantileTree(self.steps + 1, self.reach)
        targets = self.counts + np.arange(2)[:, None] - later.counts[0]
        cells = later.cell(next_marginal)[np.clip(targets, 0, later.counts.size - 1)]
        return row_laws(coupling(self.cell(marginal), cells), jnp.eye(cells.shape[-1]))
