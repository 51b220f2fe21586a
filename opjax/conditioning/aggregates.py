"""Sums, minima and maxima of variables that are independent given the global node.

A variable is given by its mean on each node of its private tree: see `quantile_means`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax._promotion import as_complex
from opjax.conditioning.hierarchy import Hierarchy
from opjax.conditioning.tree import QuantileTree
from opjax.propagators.squaring import product

Excess = tuple[Float[Array, "nodes levels"], Float[Array, "nodes levels"]]


def _scale_and_reach(
    tree: QuantileTree, hierarchy: Hierarchy, deviations: Array, means: Array
) -> tuple[Array, Array]:
    """The width of the sum's core, and how far from its mean it has weight that matters."""
    weighted = tree.weights[None] * jnp.abs(deviations)
    widths = 1.25 * weighted.sum(axis=1)
    trends = jnp.sum(tree.weights[None] * deviations * tree.edges[None, 1:], axis=1)
    signed = widths * jnp.sign(trends)
    variance = jnp.sum(signed[:, None] * hierarchy.correlations(len(widths)) * signed[None])
    # On a scale below the widest term's, the nodes of that term would show.
    least = jnp.maximum(0.9 * widths.max(), 1e-7 * jnp.abs(means).sum() + 1e-12)
    scale = jnp.sqrt(jnp.maximum(variance, least**2))
    farthest = jnp.max(jnp.where(weighted > 1e-7 * widths[:, None], jnp.abs(deviations), 0), axis=1)
    return scale, jnp.maximum(farthest.sum(), 8 * scale)


def sum_excess(
    tree: QuantileTree,
    hierarchy: Hierarchy,
    values: Float[Array, "names nodes"],
    levels: Float[Array, " levels"],
    frequencies: int,
) -> Excess:
    """E (X - level)+ and E (level - X)+ on each global node, for X the sum of `values`.

    Characteristic functions multiply, and E|Y| = (2 / pi) int (1 - Re E exp(i w Y)) / w^2 dw. The
    integral stops at the tree's own spacing, which smooths its atoms away, and its `frequencies`
    crowd towards 0 as far as the tails require.
    """
    means = jnp.sum(tree.weights[None] * values, axis=1)
    deviations = values - means[:, None]
    scale, reach = _scale_and_reach(tree, *jax.lax.stop_gradient((hierarchy, deviations, means)))
    highest = 2.4 * np.sqrt(tree.steps) / scale
    knee = jnp.minimum(16 / reach, highest)
    spacing = jnp.arcsinh(highest / knee) / frequencies
    positions = spacing * (np.arange(frequencies) + 0.5)
    omega = knee * jnp.sinh(positions)
    weights = 2 / np.pi * knee * jnp.cosh(positions) * spacing / omega**2

    given = hierarchy.product_given(tree, _wave_less_one(deviations[..., None] * omega[None, None]))
    gaps = levels[None] - means.sum()
    near = jnp.clip(gaps, -reach, reach)
    turn = _wave_less_one(-omega[:, None] * near)
    # A narrow normal variable, whose E|Y| is known, takes over the high frequencies.
    cutoff, narrow = -20 * (omega / highest) ** 8, 6.5 / highest
    rest = jnp.sum(weights * (jnp.expm1(-((omega * narrow) ** 2) / 2) - jnp.expm1(cutoff)))
    passed = (weights * jnp.exp(cutoff))[:, None]
    waves = jnp.sum(passed * turn.real, axis=0, keepdims=True)
    waves += product(given, as_complex(passed) * (1 + turn)).real
    drift = hierarchy.sum_given(tree, deviations)[:, None]
    distance = narrow * np.sqrt(2 / np.pi) + rest - waves + jnp.abs(gaps - near)
    return (distance + drift - gaps) / 2, (distance - drift + gaps) / 2


def _wave_less_one(angle: Array) -> Array:
    """exp(i angle) - 1, without cancellation."""
    sine, cosine = jnp.sin(angle / 2), jnp.cos(angle / 2)
    return jax.lax.complex(-2 * sine * sine, 2 * sine * cosine)


def _soft_step(gap: Array) -> Array:
    """The distribution function of a sum of three uniform variables of width 1."""
    tail = jnp.maximum(1.5 - jnp.abs(gap), 0) ** 3 / 6
    middle = 0.5 + gap * (0.75 - gap**2 / 3)
    return jnp.where(gap < -0.5, tail, jnp.where(gap > 0.5, 1 - tail, middle))


def extreme_excess(
    tree: QuantileTree,
    hierarchy: Hierarchy,
    values: Float[Array, "names nodes"],
    levels: Float[Array, " levels"],
    points: int,
    largest: bool,
) -> Excess:
    """E (X - level)+ and E (level - X)+ on each global node, for X the least of positive `values`.

    With `largest`, X is the greatest. Chances of passing a threshold multiply, and are integrated
    over `points` thresholds on each side of the level.
    """
    means = jnp.sum(tree.weights[None] * values, axis=1)
    # Each node's mass is spread over the gap to its neighbours, which keeps its mean.
    gaps = jnp.abs(jnp.asarray(jnp.gradient(values, axis=1))) + 1e-6 * means[:, None]
    matters = tree.weights[None] * (1 + values / means[:, None]) > 1e-9
    ends = jnp.stack(
        [
            jnp.min(values - 1.5 * gaps, axis=1, where=matters, initial=jnp.inf),
            jnp.max(values + 1.5 * gaps, axis=1, where=matters, initial=-jnp.inf),
        ]
    )
    ends = means[None] * jax.lax.stop_gradient(ends / means[None])
    lowest, highest = ends.max(axis=1) if largest else ends.min(axis=1)
    unit = jax.lax.stop_gradient(0.05 * (means.max() if largest else means.min()))
    abscissas, weights = np.polynomial.legendre.leggauss(points)

    def excess(level: Array) -> tuple[Array, Array]:
        within = jnp.clip(level, lowest, highest)
        bounds = jnp.arcsinh(jnp.stack([lowest, within, highest]) / unit)[:, None]
        halves = jnp.diff(bounds, axis=0) / 2
        positions = bounds[:-1] + halves * (1 + abscissas[None])
        lengths = unit * jnp.cosh(positions) * halves * weights[None]
        thresholds = unit * jnp.sinh(positions.reshape(1, 1, -1))
        clearance = (values[..., None] - thresholds) / gaps[..., None]
        passes = _soft_step(clearance if largest else -clearance)
        any_passes = -hierarchy.product_given(tree, -passes).reshape(-1, 2, points)
        above = any_passes[:, 1] if largest else 1 - any_passes[:, 1]
        below = 1 - any_passes[:, 0] if largest else any_passes[:, 0]
        return (
            jnp.sum(above * lengths[1:], axis=1) + jnp.where(level < lowest, lowest - level, 0),
            jnp.sum(below * lengths[:1], axis=1) + jnp.where(level > highest, level - highest, 0),
        )

    over, under = jax.lax.map(excess, levels)
    return over.T, under.T
