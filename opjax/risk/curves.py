"""Sensitivities to parts of the zero curve."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import is_traced
from opjax._programs import compiled
from opjax.contracts.terms import AbstractContract
from opjax.errors import OpjaxError
from opjax.market import Curve, Market
from opjax.models.base import AbstractModel
from opjax.models.hybrid import Hybrid
from opjax.models.short_rate import AbstractRateModel
from opjax.pricing.valuation import check_arguments, check_finite, extrapolated, nan_if_invalid

_SAME_TIME = 1e-5  # relative; a forward rate between closer knots would be round-off


@compiled("resolution")
def _slopes(
    model: AbstractModel, contract: AbstractContract, market: Market, resolution: int
) -> Float[Array, "*strikes knots"]:
    def price(rates: Array) -> Array:
        moved = eqx.tree_at(lambda m: m.rate.rates, market, rates)
        return extrapolated(model, contract, moved, resolution).price

    assert isinstance(market.rate, Curve)
    return jax.jacrev(price)(market.rate.rates) * nan_if_invalid(model, contract, market)


def _buckets(times: ArrayLike) -> Float[np.ndarray, " buckets"]:
    try:
        buckets = np.asarray(times, dtype=float)
    except (TypeError, ValueError):
        buckets = np.zeros(0)
    is_list = buckets.ndim == 1 and buckets.size > 0 and np.isfinite(buckets).all()
    if not (is_list and np.all(np.diff(buckets, prepend=0) > _SAME_TIME * buckets)):
        raise OpjaxError(f"`times` must be increasing years above 0, but is {times!r:.80}")
    return buckets


def curve_risk(
    model: AbstractModel,
    contract: AbstractContract,
    market: Market,
    times: Float[ArrayLike, " buckets"],
    *,
    resolution: int = 1,
) -> Float[Array, "*strikes buckets"]:
    """The change in price for a unit of the zero rate at each of `times` (years).

    Each bump fades to nothing at the neighbouring times, and the outer two hold beyond theirs, so
    the buckets add up to a parallel shift. The model's parameters are held.

    >>> import opjax as ox
    >>> bond, market = ox.ZeroBond(maturity=2.0), ox.Market(spot=100.0)
    >>> abs(ox.curve_risk(ox.BlackScholes(0.2), bond, market, [1, 2, 5])).round(6).tolist()
    [0.0, 2.0, 0.0]
    """
    check_arguments(model, contract, market, resolution)
    short_rate = model.rates if isinstance(model, Hybrid) else model
    if isinstance(short_rate, AbstractRateModel) and not short_rate.fits_curve:
        raise OpjaxError(
            f"{type(short_rate).__name__} makes its own curve and does not read the market's; use "
            "`risk` for its `rho`, or a model that fits the curve, such as HullWhite"
        )
    if is_traced((times, market.rate)):
        raise OpjaxError("`times` and Market.rate must be concrete; keep them out of jit and vmap")
    knots = buckets = _buckets(times)
    if isinstance(market.rate, Curve):
        own = np.asarray(market.rate.times, float)
        is_new = np.abs(buckets[:, None] / own - 1).min(axis=1) > _SAME_TIME
        knots = np.union1d(own, buckets[is_new])
    knots = np.append(knots, 2 * knots[-1])  # so that the last bump stays level
    if isinstance(market.rate, Curve):
        with jax.ensure_compile_time_eval():
            rates = np.asarray(market.rate.integral(knots)) / knots
    else:
        rates = np.full(knots.size, market.rate)
    refined = eqx.tree_at(lambda m: m.rate, market, Curve(knots, rates))  # type: ignore[arg-type]
    slopes = _slopes(model, contract, refined, resolution)
    check_finite(slopes, model, contract, market)
    bumps = np.stack([np.interp(knots, buckets, unit) for unit in np.eye(buckets.size)], axis=1)
    return jnp.sum(slopes[..., None] * jnp.asarray(bumps, slopes.dtype), axis=-2)
