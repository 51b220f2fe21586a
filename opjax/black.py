"""Black's formula and its inverse: the language in which options are quoted."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from opjax._promotion import broadcasting

__all__ = ["black_price", "black_vega", "implied_vol"]

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_MAX_NEWTON_STEPS = 64


def _time_value(
    distance: Float[Array, "*shape"], deviation: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The call's value over sqrt(F K), at `distance` = log(K / F) and vol sqrt(T)."""
    centre, half = distance / deviation, deviation / 2
    receive = jnp.exp(-distance / 2) * lax.erfc((centre - half) / math.sqrt(2))
    pay = jnp.exp(distance / 2) * lax.erfc((centre + half) / math.sqrt(2))
    return (receive - pay) / 2


def _slope(
    distance: Float[Array, "*shape"], deviation: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    return jnp.exp(-((distance / deviation) ** 2) / 2 - deviation**2 / 8) / _ROOT_TWO_PI


def _split(
    forward: Float[ArrayLike, "*#shape"],
    strike: Float[ArrayLike, "*#shape"],
    is_call: Bool[ArrayLike, "*#shape"],
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """|log(K / F)| and intrinsic value. One branch sets both, so they are smooth at K = F."""
    gap = jnp.subtract(strike, forward)
    above = gap >= 0
    sign = jnp.where(above, 1.0, -1.0)
    intrinsic = jnp.where(above == is_call, 0.0, sign * gap)
    return sign * jnp.log(strike / forward), intrinsic


@jax.jit
@broadcasting
def black_price(
    vol: Float[ArrayLike, "*#shape"],
    forward: Float[ArrayLike, "*#shape"],
    strike: Float[ArrayLike, "*#shape"],
    expiry: Float[ArrayLike, "*#shape"],
    is_call: Bool[ArrayLike, "*#shape"] = True,
    discount: Float[ArrayLike, "*#shape"] = 1.0,
) -> Float[Array, "*shape"]:
    """The price of a European option. `vol` is an annual decimal, `expiry` is in years.

    A negative vol or expiry gives NaN.

    >>> round(float(black_price(0.2, 100.0, 100.0, 1.0)), 4)
    7.9656
    """
    distance, intrinsic = _split(forward, strike, is_call)
    deviation = vol * jnp.sqrt(expiry)
    alive = deviation > 0
    value = jnp.sqrt(forward * strike) * _time_value(distance, jnp.where(alive, deviation, 1.0))
    price = discount * (intrinsic + jnp.where(alive, value, 0.0))
    return jnp.where(deviation >= 0, price, jnp.nan)


@jax.jit
@broadcasting
def black_vega(
    vol: Float[ArrayLike, "*#shape"],
    forward: Float[ArrayLike, "*#shape"],
    strike: Float[ArrayLike, "*#shape"],
    expiry: Float[ArrayLike, "*#shape"],
    discount: Float[ArrayLike, "*#shape"] = 1.0,
) -> Float[Array, "*shape"]:
    """The change in a call's or put's price per unit of `vol` (not per vol point).

    >>> round(float(black_vega(0.2, 100.0, 100.0, 1.0)), 4)
    39.6953
    """
    deviation = vol * jnp.sqrt(expiry)
    slope = _slope(jnp.log(strike / forward), jnp.where(deviation == 0, 1e-15, deviation))
    return jnp.where(
        deviation >= 0, discount * jnp.sqrt(forward * strike * expiry) * slope, jnp.nan
    )


@jax.custom_jvp
def _deviation(
    distance: Float[Array, "*shape"], value: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """Invert `_time_value`.

    Its logarithm is concave in the deviation, so Newton's method climbs to the root from any
    lower bound without overshooting, and needs no bracket.
    """
    precision = jnp.finfo(value.dtype)
    start = jnp.maximum(value * _ROOT_TWO_PI, distance / jnp.sqrt(-2 * jnp.log(value)))

    def climb(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        deviation, moving, steps = state
        reached = jnp.maximum(_time_value(distance, deviation), precision.tiny)
        slope = jnp.maximum(_slope(distance, deviation), precision.tiny)
        step = jnp.where(moving, jnp.log(value / reached) * reached / slope, 0.0)
        step = jnp.clip(step, -deviation / 2, deviation)
        return deviation + step, step > precision.eps**0.6 * deviation, steps + 1

    return lax.while_loop(
        lambda state: state[1].any() & (state[2] < _MAX_NEWTON_STEPS),
        climb,
        (start, jnp.ones(start.shape, bool), jnp.asarray(0)),
    )[0]


@_deviation.defjvp
def _deviation_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    deviation = _deviation(*primals)
    _, shift = jax.jvp(lambda d: _time_value(d, deviation), primals[:1], tangents[:1])
    return deviation, (tangents[1] - shift) / _slope(primals[0], deviation)


@jax.jit
@broadcasting
def implied_vol(
    price: Float[ArrayLike, "*#shape"],
    forward: Float[ArrayLike, "*#shape"],
    strike: Float[ArrayLike, "*#shape"],
    expiry: Float[ArrayLike, "*#shape"],
    is_call: Bool[ArrayLike, "*#shape"] = True,
    discount: Float[ArrayLike, "*#shape"] = 1.0,
) -> Float[Array, "*shape"]:
    """The annual decimal vol at which `black_price` gives `price`. `expiry` is in years.

    It is 0 at intrinsic value and NaN outside the arbitrage bounds. Derivatives of any order come
    from the implicit function theorem; a price out of bounds does not spoil those of the others.

    >>> round(float(implied_vol(7.9656, 100.0, 100.0, 1.0)), 4)
    0.2
    """
    distance, intrinsic = _split(forward, strike, is_call)
    value = (price / discount - intrinsic) / jnp.sqrt(forward * strike)
    alive = jnp.asarray(expiry) > 0
    inside = (value > 0) & (value < jnp.exp(-distance / 2)) & alive
    deviation = _deviation(jnp.where(inside, distance, 0.0), jnp.where(inside, value, 0.1))
    vol = deviation / jnp.sqrt(jnp.where(alive, expiry, 1.0))
    return jnp.where(inside, vol, jnp.where((value == 0) & alive, 0.0, jnp.nan))
