"""How many of independent events happen, and what they cost, by adding one event at a time.

Each step mixes two laws, so no probability can be negative.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax.propagators.squaring import product


def _nothing_yet(chances: Array, buckets: int) -> Array:
    return jnp.zeros((buckets, *chances.shape[1:]), chances.dtype).at[0].set(1)


def _shifted(law: Array, shift: ArrayLike, share: ArrayLike) -> Array:
    """A `share` of the law, `shift` buckets up. What passes the last bucket is dropped."""
    position = np.arange(len(law))

    def rolled(rows: Array, by: ArrayLike) -> Array:
        return rows.at[jnp.subtract(position, by) % len(law)].get(mode="promise_in_bounds")

    # Posed as a solve, a roll transposes to another roll rather than to a far slower scatter.
    moved = jax.lax.custom_linear_solve(
        lambda rows: rolled(rows, jnp.negative(shift)),
        law,
        solve=lambda _, rows: rolled(rows, shift),
        transpose_solve=lambda _, rows: rolled(rows, jnp.negative(shift)),
    )
    return moved * jnp.where(position >= shift, share, 0).reshape(-1, *[1] * (law.ndim - 1))


def count_law(
    chances: Float[ArrayLike, "names *batch"], buckets: int | None = None
) -> Float[Array, "buckets *batch"]:
    """The chances that 0, 1, 2, ... events happen: all of them, or the first `buckets`.

    >>> count_law([0.5, 0.25]).tolist()
    [0.375, 0.5, 0.125]
    """
    chances = jnp.asarray(chances, dtype=float)

    def include(law: Array, chance: Array) -> tuple[Array, None]:
        return law + (_shifted(law, 1, 1.0) - law) * chance[None], None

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
    shifts = jnp.minimum(whole, buckets).astype(int)

    def include(law: Array, event: tuple[Array, Array, Array]) -> tuple[Array, None]:
        chance, shift, share = event
        moved = _shifted(law, shift, 1 - share) + _shifted(law, shift + 1, share)
        return law + (moved - law) * chance[None], None

    return jax.lax.scan(include, _nothing_yet(chances, buckets), (chances, shifts, fraction))[0]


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
    mean = jnp.sum(each[:, None] * chances, axis=0)
    if sizes.ndim == 0 and names < buckets:
        unit, law, variance = typical, count_law(chances), jnp.zeros_like(mean)
    else:
        span = jnp.max(levels, where=is_reached, initial=0.0)
        cuts = jax.lax.stop_gradient((buckets - 2) * typical / jnp.maximum(span, typical / 4))
        unit = typical / jnp.where(cuts < 1, cuts, jnp.floor(cuts))
        law, fraction = loss_law(chances, each / unit, buckets), _split(each / unit)[1]
        variance = jnp.sum((fraction * (1 - fraction))[:, None] * chances, axis=0)
    places = levels[:, None] / unit
    gaps = places - np.arange(len(law), dtype=places.dtype)[None]
    shortfall = product(jnp.where(gaps > 0, gaps, 0), law)
    density = product(jnp.maximum(1 - jnp.abs(gaps[:, 1:]), 0), law[1:])
    # The variance, given that L is the level.
    blur = levels[:, None] * variance[None] / (mean[None] + 1e-15)
    # Once blurred, buckets sample a smooth density, and a level between two biases their sum.
    offset = places - jax.lax.stop_gradient(jnp.floor(places))
    bias = blur / 2 + jnp.minimum(3 * blur, 1) * (offset * (1 - offset) / 2 - 1 / 12)
    excess = mean[None] - levels[:, None] + unit * (shortfall - bias * density)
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
    spared = (names - after[None]).astype(float)
    logs = ways + struck.astype(float) * jnp.log(-jnp.expm1(-hazard)) - spared * hazard
    chances = jnp.exp(jnp.where(after >= before, logs, -jnp.inf))
    return chances / chances.sum(axis=1, keepdims=True)
