"""A law on a lattice, read as a smooth function of its normal score."""

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, ArrayLike, Float

from opjax.conditioning.tree import FARTHEST_SCORE


def normal_below(score: ArrayLike) -> Array:
    """The standard normal distribution function, accurate in its lower tail."""
    return erfc(-jnp.asarray(score) * 0.5**0.5) / 2


@jax.custom_jvp
def _score(chance: Array) -> Array:
    """`ndtri`, with a derivative that need not go through its rational approximations."""
    return ndtri(chance)


_score.defjvps(lambda change, score, _: change * (2 * jnp.pi) ** 0.5 * jnp.exp(score**2 / 2))


def normal_score(below: Array, above: Array) -> Array:
    """The score with these chances on its two sides, taken from the smaller for accuracy."""
    rarest = 1e-14 if below.dtype == jnp.float64 else 1e-9
    is_low = below < above
    score = _score(jnp.maximum(jnp.where(is_low, below, above), rarest))
    return jnp.where(is_low, score, -score)


def _between(lower: Array, upper: Array) -> Array:
    side = jnp.where(lower + upper > 0, -1.0, 1.0)
    return side * (normal_below(side * upper) - normal_below(side * lower))


def _cumulative_scores(masses: Float[Array, "2 n"]) -> Float[Array, "2 n+1"]:
    """Scores of the cumulative shares, made to rise where interpolation left negative masses."""
    shares = masses / masses.sum(axis=1, keepdims=True)
    below, above = jnp.cumsum(shares, axis=1), jax.lax.cumsum(shares, axis=1, reverse=True)
    scores = normal_score(below[:, :-1], above[:, 1:])
    fixed = jax.lax.stop_gradient(scores)
    highest = jax.lax.cummax(fixed, axis=1)
    ends = jnp.full((2, 1), FARTHEST_SCORE)
    return jnp.concatenate([-ends, jnp.where(fixed < highest, highest, scores), ends], axis=1)


def _monotone_cubic(knots: Array, heights: Array, x: Array) -> Array:
    spans, rises = jnp.diff(knots), jnp.diff(heights)
    is_wide = spans > jnp.finfo(knots.dtype).eps ** 0.5
    spans = jnp.where(is_wide, spans, 1)
    chords = jnp.pad(jnp.where(is_wide, rises / spans, 1), 1, mode="edge")
    slopes = 2 * chords[:-1] * chords[1:] / (chords[:-1] + chords[1:] + 1e-9)
    method = "compare_all" if knots.size < 512 else "scan"
    cell = jnp.searchsorted(knots[1:-1], x, method=method)
    cells = jnp.stack([knots[:-1], spans, heights[:-1], chords[1:-1], slopes[:-1], slopes[1:]])
    start, span, height, chord, left, right = cells[:, cell]
    t = (x - start) / span
    return height + span * t * (chord + (1 - t) * ((left - chord) * (1 - t) - (right - chord) * t))


def quantile_means(
    values: Float[Array, " n"],
    masses: Float[Array, " n"],
    lower: Float[ArrayLike, " cells"],
    upper: Float[ArrayLike, " cells"],
) -> Float[Array, " cells"]:
    """The mean of a positive variable between the quantiles at normal scores `lower` and `upper`.

    `values` increase and carry `masses`. The share of the mean that lies below each quantile is
    interpolated in normal scores, so results vary smoothly with the law and add up to its mean.

    >>> logs = jnp.linspace(-1.5, 1.5, 301)
    >>> masses = jnp.exp(-((logs / 0.2) ** 2) / 2)
    >>> quantile_means(jnp.exp(logs), masses, [0.99], [1.01]).round(3).tolist()  # exp(0.2)
    [1.221]
    """
    bounds = jnp.stack([jnp.asarray(lower), jnp.asarray(upper)])
    knots, heights = _cumulative_scores(jnp.stack([masses, masses * values]))
    mean = jnp.sum(masses * values) / masses.sum()
    return mean * _between(*_monotone_cubic(knots, heights, bounds)) / _between(*bounds)
