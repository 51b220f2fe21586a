"""The fundamental theorem, state by state: a martingale measure, or else an arbitrage."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from opjax.errors import OpjaxError
from opjax.generators.base import Dense, GeneratorLike, from_rates, off_diagonal
from opjax.generators.inputs import in_domain, on_nodes
from opjax.generators.measure import killing_rates
from opjax.generators.validity import one_real_generator

_NEWTON_STEPS = 60


class Verdict(NamedTuple):
    """At each state, either a row of `measure` or a row of `portfolio`.

    Where `arbitrage` is true, the row of `measure` is NaN, and holding `portfolio` (units of each
    asset, financed by borrowing) cannot lose and may gain. Elsewhere the portfolio is 0.
    """

    arbitrage: Bool[Array, " n"]
    measure: Dense
    portfolio: Float[Array, "n assets"]


def fundamental_theorem(
    generator: GeneratorLike, prices: ArrayLike, rate: ArrayLike = 0.0
) -> Verdict:
    """Find rates, with the same possible moves, under which discounted prices are martingales.

    `prices` has shape (n,) or (n, assets). `rate` is the short rate per year, one number or one for
    each state; any killing adds to it. Of all such measures the one returned has the least
    relative entropy, L(y, y') exp(u(y) . (S(y') - S(y))), so it is unique and differentiable.

    >>> chain = [[0.0, 0.0, 0.0], [2.0, -10.0, 8.0], [0.0, 0.0, 0.0]]
    >>> fundamental_theorem(chain, [9.0, 10.0, 11.0]).measure.matrix[1].round(9).tolist()
    [4.0, -8.0, 4.0]
    """
    matrix, given = one_real_generator(generator), in_domain("prices", prices)
    if given.ndim not in (1, 2) or given.shape[0] != matrix.shape[0]:
        raise OpjaxError(f"prices must have {matrix.shape[0]} rows, but has shape {given.shape}")
    assets = given.reshape(matrix.shape[0], -1)
    return _decide(matrix, assets, on_nodes("rate", rate, matrix[0]))


@jax.jit
def _decide(matrix: Array, prices: Array, rate: Array) -> Verdict:
    # A row sum that is only round-off would pass for a discount, and hide an arbitrage.
    killing = killing_rates(matrix)
    killing = jnp.where(killing > 8 * jnp.finfo(matrix.dtype).eps * abs(matrix).sum(1), killing, 0)

    def at_state(rates: Array, price: Array, discount: Array) -> tuple[Array, Array, Array]:
        jumps, carry = jnp.where(rates[:, None] > 0, prices - price[None], 0), -discount * price
        gains = lax.stop_gradient(jnp.concatenate([carry[None], rates[:, None] * jumps]).T)
        portfolio, scale = _nearest_to_zero(gains)
        arbitrage = jnp.linalg.norm(portfolio) > jnp.finfo(matrix.dtype).eps ** 0.6 * scale
        # With nothing to solve for, the states that have an arbitrage keep gradients finite.
        tilted = _least_entropy(rates, *(jnp.where(arbitrage, 0, x) for x in (jumps, carry)))
        return arbitrage, tilted, jnp.where(arbitrage, portfolio, 0)

    arbitrage, rates, portfolio = jax.vmap(at_state)(off_diagonal(matrix), prices, rate + killing)
    measure = jnp.where(arbitrage[:, None], jnp.nan, from_rates(rates, killing).matrix)
    return Verdict(arbitrage, Dense(measure), portfolio)


def _nearest_to_zero(gains: Float[Array, "assets m"]) -> tuple[Array, Array]:
    """The shortest gains @ (1 + z) over z >= 0, by Lawson and Hanson's method, and its scale."""
    lengths = jnp.linalg.norm(gains, axis=0)
    columns, target = gains / jnp.where(lengths > 0, lengths, 1)[None], -gains.sum(1)
    noise = 64 * jnp.finfo(gains.dtype).eps * lengths.sum()
    index = jnp.arange(lengths.size)

    def residual(z: Array) -> Array:
        return (columns * z[None]).sum(1) - target

    def improve(state: tuple) -> tuple:
        z, free, _, rounds = state
        trial = jnp.where(free, jnp.linalg.lstsq(jnp.where(free[None], columns, 0), target)[0], 0)
        blocked = free & (trial < 0)
        room = jnp.where(blocked, z / (z - trial), 1)
        z = z + room.min() * (trial - z)
        pull = jnp.where(free, -jnp.inf, -(columns * residual(z)[:, None]).sum(0))
        free = jnp.where(
            blocked.any(), free & (index != room.argmin()), free | (index == pull.argmax())
        )
        return z, free, ~blocked.any() & (pull.max() <= noise), rounds + 1

    start = jnp.zeros_like(lengths), index < 0, False, 0
    z = lax.while_loop(lambda s: ~s[2] & (s[3] < 10 * index.size), improve, start)[0]
    return residual(z), lengths.sum()


def _least_entropy(rates: Array, jumps: Float[Array, "n assets"], carry: Array) -> Array:
    """Minimize u . carry + sum(rates exp(jumps . u)) by Newton's method."""

    def tilted(u: Array) -> Array:
        return rates * jnp.exp((jumps * u[None]).sum(-1))

    def newton(u: Array, _: None) -> tuple[Array, None]:
        weighted = tilted(u)[:, None] * jumps
        curvature = jnp.matmul(weighted.T, jumps, precision="highest")
        slope = carry + weighted.sum(0)
        step = (jnp.linalg.pinv(curvature, hermitian=True) * slope[None]).sum(-1)
        # No rate changes by more than a factor of e, within which the step always descends.
        damping = lax.stop_gradient(jnp.maximum(abs((jumps * step[None]).sum(-1)).max(), 1))
        return u - step / damping, None

    return tilted(lax.scan(newton, jnp.zeros_like(carry), length=_NEWTON_STEPS)[0])
