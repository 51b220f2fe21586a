"""Sensitivities of one contract, by automatic differentiation."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax._compile import compiled
from opjax._display import figures, figures_table
from opjax.contracts.terms import AbstractContract
from opjax.market import Curve, Market
from opjax.models.base import AbstractModel
from opjax.pricing.valuation import (
    Valuation,
    check_arguments,
    check_finite,
    extrapolated,
    nan_if_invalid,
)

_GREEKS = ("delta", "gamma", "theta", "vega", "rho", "vanna", "volga")
_SHOWN = ("price", "error", "par", "par_error", *_GREEKS, "model", "market")


class Risk(eqx.Module):
    """A price and its sensitivities, all per unit: a vega of 40 is 0.40 for one vol point.

    Attributes:
        delta, gamma: To spot, with the model's parameters held. For a basket, one delta for each
            asset and a matrix of gammas.
        theta: Per year of calendar time, with spot and all dates held.
        vega: To a parallel shift of the instantaneous volatility in every state. Pure-jump models
            speed up instead, to raise the yearly deviation of log returns; short-rate models
            shift `sigma`.
        rho: To a parallel shift of the zero curve, or of `r0` and `theta` where a model has them.
        vanna, volga: The change in vega for a unit of spot, and of that same shift in volatility.
            None unless `second_order` is set.
        model, market: Copies of the model and market that hold the derivative to each number.
    """

    price: Float[Array, "*strikes"]
    error: Float[Array, "*strikes"]
    delta: Array
    gamma: Array
    theta: Array
    vega: Array
    rho: Array
    model: AbstractModel
    market: Market
    par: Array | None = None
    par_error: Array | None = None
    vanna: Array | None = None
    volga: Array | None = None

    def __repr__(self) -> str:
        return figures(self, _SHOWN)

    def _repr_html_(self) -> str:
        return figures_table(self, _SHOWN)


def with_rate_shift(market: Market, shift: Array) -> Market:
    if isinstance(market.rate, Curve):
        return eqx.tree_at(lambda m: m.rate.rates, market, market.rate.rates + shift)
    return eqx.tree_at(lambda m: m.rate, market, market.rate + shift)


@compiled("resolution", "second_order")
def _risk(
    model: AbstractModel,
    contract: AbstractContract,
    market: Market,
    resolution: int,
    second_order: bool = False,
) -> Risk:
    def value(model: AbstractModel, market: Market, shifts: Array) -> tuple[Array, Valuation]:
        vol, rate, elapsed = shifts
        shifted = model.with_shifts(vol, rate), contract, with_rate_shift(market, rate)
        result = extrapolated(*shifted, resolution, elapsed)
        return result.price, result

    def first_order(spot: Array | None, vol: ArrayLike = 0.0) -> tuple[Array, tuple]:
        at_spot = market if spot is None else eqx.tree_at(lambda m: m.spot, market, spot)
        shifts = jnp.array([vol, 0.0, 0.0])
        price, pull, result = jax.vjp(value, model, at_spot, shifts, has_aux=True)
        slopes = jax.vmap(pull)(jnp.eye(price.size)) if price.ndim else pull(jnp.ones(()))
        return jnp.zeros_like(price) if spot is None else slopes[1].spot, (slopes, result)

    if market.spot is None:
        delta, (slopes, result) = first_order(None)
        gamma = delta
    elif market.spot.ndim == 0:
        delta, gamma, (slopes, result) = jax.jvp(
            first_order, (market.spot,), (jnp.ones(()),), has_aux=True
        )
    else:
        gamma, (slopes, result) = jax.jacfwd(first_order, has_aux=True)(market.spot)
        delta = slopes[1].spot
    vega, rho, theta = slopes[2].T
    greeks = (delta, gamma, theta, vega, rho)
    rest = [result.par, result.par_error]
    if second_order:

        def delta_and_vega(vol: Array) -> tuple[Array, Array]:
            delta, (slopes, _) = first_order(market.spot, vol)
            return delta, slopes[2][..., 0]

        rest += jax.jvp(delta_and_vega, (jnp.zeros(()),), (jnp.ones(()),))[1]
    report = Risk(result.price, result.error, *greeks, *slopes[:2], *rest)
    factor = nan_if_invalid(model, contract, market)
    return jax.tree.map(lambda x: x * factor, report)


def risk(
    model: AbstractModel,
    contract: AbstractContract,
    market: Market | None = None,
    *,
    resolution: int = 1,
    second_order: bool = False,
) -> Risk:
    """The price, its error, the greeks and every first-order sensitivity, from one reverse pass.

    `second_order` adds vanna and volga, for about twice the time to compile and to run.

    >>> import opjax as ox
    >>> call = ox.European(kind="call", strike=100.0, expiry=1.0)
    >>> report = ox.risk(ox.BlackScholes(0.2), call, ox.Market(spot=100.0))
    >>> round(float(report.delta), 4), round(float(report.vega), 2)
    (0.5398, 39.7)
    """
    market = Market() if market is None else market
    check_arguments(model, contract, market, resolution)
    report = _risk(model, contract, market, resolution, bool(second_order))
    check_finite(report.price, model, contract, market)
    return report
