"""Tables for processes with an absorbing state: its chance on each node of a common factor.

A process is given by its cumulative hazard, minus the log of its chance of not being absorbed.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax.conditioning.quantiles import normal_below, normal_score
from opjax.conditioning.tree import coupling, row_laws
from opjax.propagators.squaring import product

_REACH = 6.5  # deviations of the Gaussian factor


def gaussian_table(
    hazards: Float[ArrayLike, " names"], loadings: Float[ArrayLike, "*#names"], nodes: int
) -> tuple[Float[Array, " nodes"], Float[Array, "names nodes"]]:
    """The weights of a Gaussian factor's `nodes`, and each name's chance of absorption on them.

    This is the limit of a `QuantileTree` with the same steps at every date: the factor is known
    from the start, so it cannot price decisions. The nodes crowd where the chances change.

    >>> weights, chances = gaussian_table([0.1], 0.5, 33)
    >>> round(float(chances[0] @ weights), 12) == round(float(1 - jnp.exp(-0.1)), 12)
    True
    """
    hazards = jnp.asarray(hazards, dtype=float)
    absorbed, alive = -jnp.expm1(-hazards), jnp.exp(-hazards)
    thresholds = normal_score(absorbed, alive)
    loadings = jnp.broadcast_to(jnp.asarray(loadings, dtype=float), hazards.shape)
    center, width = jax.lax.stop_gradient(_busiest_region(thresholds, loadings, absorbed * alive))
    first, last = jnp.arcsinh((np.array([-_REACH, _REACH]) - center) / width)
    positions = first + (last - first) * np.linspace(0, 1, nodes)
    factor = center + width * jnp.sinh(positions)
    weights = jnp.exp(-(factor**2) / 2) * jnp.cosh(positions)
    weights /= weights.sum()
    # A step sharper than the nodes would make results jump as it crosses one.
    sharpest = jnp.minimum(1.2 * width * (last - first) / nodes, 0.5)
    strongest = jnp.sqrt(1 - sharpest**2)
    loadings = jnp.clip(loadings, -strongest, strongest)[:, None]
    own = thresholds[:, None] - loadings * factor[None]
    chances = normal_below(own / jnp.sqrt(1 - loadings**2))
    return weights, _with_mean(chances, weights, absorbed[:, None])


def _busiest_region(thresholds: Array, loadings: Array, variances: Array) -> tuple[Array, Array]:
    """The middle and width of the factor's values over which chances climb from 0 to a half."""
    shares = variances / (variances.sum() + 1e-30)
    strength = jnp.sum(shares * loadings**2) + 1e-6
    own = jnp.sqrt(1 - loadings**2)
    center = jnp.sum(shares * loadings * (thresholds + own)) / strength
    scatter = jnp.sum(shares * (own**2 + (thresholds + own - loadings * center) ** 2))
    return jnp.clip(center, -3, 3), jnp.clip(1.5 * jnp.sqrt(scatter / strength), 0.04, 6)


def _with_mean(chances: Array, weights: Array, target: Array) -> Array:
    """Remove the quadrature's small miss of the marginal, keeping chances between 0 and 1."""
    mean = jnp.sum(chances * weights[None], axis=1, keepdims=True)
    lowered = chances * (target / jnp.maximum(mean, 1e-15))
    raised = chances + (1 - chances) * (target - mean) / jnp.maximum(1 - mean, 1e-15)
    return jnp.minimum(jnp.where(mean > target, lowered, raised), 1)


def shock_kernel(
    earlier: Float[ArrayLike, ""],
    later: Float[ArrayLike, ""],
    contagion: Float[ArrayLike, ""],
    nodes: int,
    rows: int | None = None,
) -> Float[Array, "rows nodes"]:
    """The kernel of the shock tree, between dates when `earlier` and `later` shocks are expected.

    Its node is the count k of shocks, which arrive at a rate proportional to 1 + `contagion` k.
    Time steps are taken to their limit, so increments are negative binomial. The last node absorbs.
    `rows` keeps only the first rows: the law at a date is row 0 of the kernel from 0.

    >>> shock_kernel(0.0, 1.0, 1.0, 4)[0].round(6).tolist()
    [0.5, 0.25, 0.125, 0.125]
    """
    contagion = jnp.asarray(contagion, dtype=float)
    start = np.arange(nodes if rows is None else rows, dtype=float)[:, None]
    count = np.arange(nodes - 1, dtype=float)[None]
    pace = jnp.maximum(jnp.subtract(later, earlier) / (1 + contagion * earlier), 1e-12)
    growth = contagion * pace
    is_small = growth < 1e-4
    safe = jnp.where(is_small, 1, growth)
    slowing = jnp.where(is_small, 1 - growth / 2 + growth**2 / 3, jnp.log1p(safe) / safe)
    stay = -(1 + contagion * start) * pace * slowing
    ratios = (1 + contagion * (count - 1).clip(0)) * pace / (1 + growth) / (count - start).clip(1)
    logs = stay + jnp.cumsum(jnp.where(count > start, jnp.log(ratios), 0), axis=1)
    chances = jnp.where(count >= start, jnp.exp(logs), 0)
    beyond = jnp.maximum(1 - chances.sum(axis=1, keepdims=True), 0)
    return jnp.concatenate([chances, beyond], axis=1)


def shock_table(
    hazards: Float[ArrayLike, " names"],
    jumps: Float[ArrayLike, "*#names"],
    weights: Float[Array, " nodes"],
) -> Float[Array, "names nodes"]:
    """Each name's cumulative hazard given the count of shocks, whose law is `weights`.

    Each shock adds `jumps`, and the rest is set to keep the marginal `hazards`. Tables at
    successive dates form one process if hazards grow by at least `jumps` for each expected shock.
    """
    jumps = jnp.reshape(jumps, (-1, 1))
    shocked = jumps * np.arange(weights.size, dtype=jumps.dtype)[None]
    struck = jnp.sum(weights[None] * -jnp.expm1(-shocked), axis=1, keepdims=True)
    spared = jnp.sum(weights[None] * jnp.exp(-shocked), axis=1, keepdims=True)
    is_rare = struck < 0.5
    explained = -jnp.where(
        is_rare, jnp.log1p(-jnp.where(is_rare, struck, 0)), jnp.log(jnp.maximum(spared, 1e-30))
    )
    own = jnp.asarray(hazards)[:, None] - explained
    return shocked + own - jax.lax.stop_gradient(jnp.minimum(own, 0))


def state_table(
    marginal: Float[Array, " states"], hazards: Float[Array, " nodes"]
) -> Float[Array, "nodes states"]:
    """The law of a chain whose first state absorbs, given its cumulative `hazards` on each node.

    The live states, ordered from worst to best, share the rest as they do in `marginal`.
    """
    live = marginal[None, 1:] / marginal[1:].sum()
    return jnp.concatenate([-jnp.expm1(-hazards)[:, None], jnp.exp(-hazards)[:, None] * live], 1)


def state_kernel(
    law: Float[Array, " states"],
    next_law: Float[Array, " states"],
    kernel: Float[Array, "states states"],
) -> Float[Array, "states states"]:
    """The chain's `kernel`, bent to carry a row of one `state_table` to a row of the next."""
    moved = product(law.at[0].set(0), kernel)
    bend = row_laws(coupling(moved, next_law.at[0].add(-law[0])), jnp.eye(law.size))
    return product(kernel, bend).at[0].set(jnp.eye(law.size)[0])
