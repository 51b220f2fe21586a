"""How many of independent events happen, and what they cost, by adding one event at a time.

Only products and sums of probabilities are taken, so none can be negative.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float


def _nothing_yet(chances: Array, buckets: int) -> Array:
    return jnp.zeros((buckets, *chances.shape[1:]), chances.dtype).at[0].set(1)


def count_law(
    chances: Float[ArrayLike, "names *batch"], buckets: int | None = None
) -> Float[Array, "buckets *batch"]:
    """The chances that 0, 1, 2, ... events happen: all of them, or the first `buckets`.

    >>> count_law([0.01, 0.01, 0.5, 0.99]).round(7).tolist()
    [0.0049005, 0.490149, 0.49505, 0.009851, 4.95e-05]
    """
    chances = jnp.asarray(chances, dtype=float)

    def include(law: Array, chance: Array) -> tuple[Array, None]:
        moved = jnp.concatenate([jnp.zeros_like(law[:1]), law[:-1]])
        return law * (1 - chance) + moved * chance, None

    return jax.lax.scan(include, _nothing_yet(chances, buckets or len(chances) + 1), chances)[0]


def _split(sizes: Array) -> tuple[Array, Array]:
    """Whole and fractional parts, with sizes a round-off short of a whole number taken as it."""
    fixed = jax.lax.stop_gradient(sizes)
    whole = jnp.floor(fixed * (1 + 64 * jnp.finfo(sizes.dtype).eps))
    return whole, sizes - whole - jnp.minimum(fixed - whole, 0)


def loss_law(
    chances: Float[ArrayLike, "names *batch"], sizes: Float[ArrayLike, " names"], buckets: int
) -> Float[Array, "buckets *batch"]:
    """The chances that the `sizes` of the events that happen add up to 0, 1, ..., `buckets` - 1.

    A size between two whole numbers is shared between them, so that its mean is kept.

    >>> loss_law([0.5, 0.5], [1.0, 2.5], 5).tolist()
    [0.25, 0.25, 0.125, 0.25, 0.125]
    """
    chances = jnp.asarray(chances, dtype=float)
    whole, fraction = _split(jnp.asarray(sizes, dtype=float))
    starts = buckets - jnp.minimum(whole, buckets).astype(int)

    def include(law: Array, event: tuple[Array, Array, Array]) -> tuple[Array, None]:
        chance, start, share = event
        padded = jnp.pad(law, [(buckets + 1, 0)] + [(0, 0)] * (law.ndim - 1))
        moved = jax.lax.dynamic_slice_in_dim(padded, start, buckets + 1)
        return law * (1 - chance) + (moved[1:] * (1 - share) + moved[:-1] * share) * chance, None

    return jax.lax.scan(include, _nothing_yet(chances, buckets), (chances, starts, fraction))[0]


def loss_excess(
    chances: Float[Array, "names nodes"],
    sizes: Float[Array, "*#names"],
    levels: Float[Array, " levels"],
    buckets: int,
) -> Float[Array, "levels nodes"]:
    """E (L - level)+ on each node, for L the total of the `sizes` of the events that happen.

    The `buckets` span only the levels, so the cost is linear in the names. The result is exact for
    equal sizes that are no smaller than a bucket. Otherwise the variance that sharing between
    buckets adds is known, and its effect is removed to first order.
    """
    names = len(chances)
    each = jnp.broadcast_to(sizes, (names,))
    typical = jnp.maximum(each.mean(), 1e-15)
    is_reached = levels < each.sum()
    if sizes.ndim == 0 and names < buckets:
        unit, law, blur = typical, count_law(chances), jnp.zeros(chances.shape[1:])
    else:
        span = jnp.max(levels, where=is_reached, initial=0.0)
        cuts = jax.lax.stop_gradient((buckets - 2) * typical / jnp.maximum(span, typical / 4))
        unit = typical / jnp.where(cuts < 1, cuts, jnp.floor(cuts))
        law, fraction = loss_law(chances, each / unit, buckets), _split(each / unit)[1]
        blur = jnp.sum((fraction * (1 - fraction))[:, None] * chances, axis=0)
    position = np.arange(len(law))
    gaps = levels[:, None] / unit - position
    shortfall = jnp.sum(jnp.maximum(gaps, 0)[..., None] * law, axis=1)
    density = jnp.sum((jnp.maximum(1 - jnp.abs(gaps), 0) * (position > 0))[..., None] * law, axis=1)
    mean = jnp.sum(each[:, None] * chances, axis=0)
    excess = mean - levels[:, None] + unit * (shortfall - blur * density / 2)
    return jnp.where(is_reached[:, None], excess, 0)


def thinning(
    hazard: Float[ArrayLike, ""], names: int, rows: int | None = None
) -> Float[Array, "rows names+1"]:
    """The kernel of the count of events, when each of `names` not yet struck meets a `hazard`.

    That is a cumulative hazard. `rows` keeps only the kernel's first rows.

    >>> thinning(jnp.log(2.0), 2).round(6).tolist()
    [[0.25, 0.5, 0.25], [0.0, 0.5, 0.5], [0.0, 0.0, 1.0]]
    """
    before, after = np.arange(names + 1 if rows is None else rows)[:, None], np.arange(names + 1)
    struck = (after - before).clip(0)
    log_factorial = np.concatenate([[0], np.cumsum(np.log(after[1:]))])
    ways = log_factorial[names - before] - log_factorial[struck] - log_factorial[names - after]
    hazard = hazard + jax.lax.stop_gradient(jnp.maximum(1e-15 - jnp.asarray(hazard), 0))
    logs = ways + struck * jnp.log(-jnp.expm1(-hazard)) - (names - after) * hazard
    chances = jnp.exp(jnp.where(after >= before, logs, -jnp.inf))
    return chances / chances.sum(axis=1, keepdims=True)
