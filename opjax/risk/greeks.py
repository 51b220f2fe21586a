"""Sensitivities of one contract, by automatic differentiation."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax._devices import on_own_shard
from opjax._display import figures, figures_table
from opjax._programs import compiled
from opjax.contracts.terms import AbstractContract
from opjax.lattice.richardson import LevelPrice
from opjax.market import Curve, Market
from opjax.models.base import AbstractModel
from opjax.pricing.level import Level, levels
from opjax.pricing.limit import in_the_limit
from opjax.pricing.methods import can_loop, method_for
from opjax.pricing.padding import padded
from opjax.pricing.valuation import check_arguments, check_finite, floored, nan_if_invalid
from opjax.solvers import AbstractSolver
from opjax.solvers.choice import Ran

_GREEKS = ("delta", "gamma", "theta", "vega", "rho", "vanna", "volga")
_SHOWN = ("price", "error", "par", "par_error", *_GREEKS, "model", "market", "solver")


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
        solver: The one that ran, as in `Valuation`.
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
    _ran: Ran = eqx.field(static=True, default=Ran())

    @property
    def solver(self) -> str | None:
        return self._ran.name

    def __repr__(self) -> str:
        return figures(self, _SHOWN)

    def _repr_html_(self) -> str:
        return figures_table(self, _SHOWN)


def shifted(
    model: AbstractModel, market: Market, vol: Array, rate: Array
) -> tuple[AbstractModel, Market]:
    """Both, after the parallel shifts that define vega and rho."""
    rates = (lambda m: m.rate.rates) if isinstance(market.rate, Curve) else (lambda m: m.rate)
    market = eqx.tree_at(rates, market, rates(market) + rate)
    return model.with_shifts(vol, rate), market


def at_spot(market: Market, spot: Array | None) -> Market:
    return market if spot is None else eqx.tree_at(lambda m: m.spot, market, spot)


def _differentiated(
    value: Callable[[AbstractModel, Market, Array], LevelPrice],
    model: AbstractModel,
    market: Market,
    to_all: bool,
    vol: ArrayLike,
) -> LevelPrice:
    """`value(model, market, elapsed)`, with the fields of `Risk` from `delta` on as its `slopes`.

    Spot and time enter only as today's values are read, so their derivatives are taken first, for
    next to nothing. Two shifts then go by forward mode, which serves all of a strip's columns at
    once and stores nothing; all parameters, or many spots, go by reverse mode.
    """
    zero, one, has_spots = jnp.zeros(()), jnp.ones(()), getattr(market.spot, "ndim", 0) > 0

    def with_theta(model: AbstractModel, market: Market, spot: Any) -> tuple[Array, tuple]:
        def along_time(elapsed: Array) -> tuple[Array, LevelPrice]:
            result = value(model, at_spot(market, spot), elapsed)
            return result.price, result

        price, theta, result = jax.jvp(along_time, (zero,), (one,), has_aux=True)
        return price, (result, theta)

    def with_gamma(shifts: Array, held: tuple[AbstractModel, Market]) -> tuple[Array, tuple]:
        moved = shifted(*held, *shifts)
        spot, price_at = moved[1].spot, functools.partial(with_theta, *moved)
        if spot is None or spot.ndim:
            price, figures = price_at(None)
            return price, (*figures, 0 * price, 0 * price)
        slope: Callable = lambda at: jax.jvp(price_at, (at,), (one,), has_aux=True)[1:]  # noqa: E731
        delta, gamma, figures = jax.jvp(slope, (spot,), (one,), has_aux=True)
        return figures[0].price, (*figures, delta, gamma)

    def first_order(spot: Array | None) -> tuple[Array, tuple]:
        arguments = jnp.array([vol, 0.0]), (model, at_spot(market, spot))
        if not (to_all or has_spots):
            to_shifts, figures = jax.jacfwd(with_gamma, has_aux=True)(*arguments)
            return zero, (figures, to_shifts, (None, None))
        (to_shifts, slopes), figures = jax.jacrev(with_gamma, (0, 1), has_aux=True)(*arguments)
        return slopes[1].spot, (figures, to_shifts, slopes)

    if has_spots:
        gamma, ((result, theta, *_), to_shifts, slopes) = jax.jacfwd(first_order, has_aux=True)(
            market.spot
        )
        delta = slopes[1].spot
    else:
        (result, theta, delta, gamma), to_shifts, slopes = first_order(None)[1]
    return result._replace(slopes=(delta, gamma, theta, *to_shifts.T, *slopes))


def sensitivities(
    model: AbstractModel,
    contract: AbstractContract,
    market: Market,
    resolution: int,
    solver: AbstractSolver | None,
    to_all: bool,
    vol: ArrayLike = 0.0,
) -> Risk:
    """The greeks at a shift of `vol`, and `to_all` numbers in the model and market if asked.

    Each level is differentiated by itself, and the derivatives are extrapolated as prices are.
    Without `to_all`, the result has no reverse-mode derivative.
    """
    method = method_for(contract)

    def on_level(_: None, level: Level) -> LevelPrice:
        def value(model: AbstractModel, market: Market, elapsed: Array) -> LevelPrice:
            return method.on_level(model, contract, market, level, elapsed)

        return _differentiated(value, model, market, to_all, vol)

    is_looped = can_loop(model, contract, resolution, solver)
    each = levels(resolution, solver, is_reversible=to_all or getattr(market.spot, "ndim", 0) > 0)
    result, slopes = in_the_limit(on_level, None, each, is_looped)
    if contract.least_price(market) is not None:

        def least(model: AbstractModel, market: Market, elapsed: Array) -> LevelPrice:
            return LevelPrice(jnp.zeros_like(result.price) + contract.least_price(market))  # type: ignore[operator]

        floor = _differentiated(least, model, market, to_all, vol)
        result, is_floored = floored(result, floor.price)
        slopes = jax.tree.map(
            lambda a, b: jnp.where(is_floored.T, a.T, b.T).T, floor.slopes, slopes
        )
    fields: tuple = result.price, result.error, *slopes, result.par, result.par_error
    report = Risk(*fields, None, None, Ran(result.solver))  # type: ignore[call-arg]
    factor = nan_if_invalid(model, contract, market)
    return jax.tree.map(lambda x: x * factor, report)


@compiled("resolution", "solver", "second_order")
def _risk(
    model: AbstractModel,
    contract: AbstractContract,
    market: Market,
    resolution: int,
    solver: AbstractSolver | None,
    second_order: bool,
) -> Risk:
    def report(model: AbstractModel, contract: AbstractContract, market: Market) -> Risk:
        at_vol = functools.partial(sensitivities, model, contract, market, resolution, solver, True)
        if not second_order:
            return at_vol()
        first, change = jax.jvp(at_vol, (jnp.zeros(()),), (jnp.ones(()),))
        return dataclasses.replace(first, vanna=change.delta, volga=change.vega)

    return on_own_shard(report, model, contract, market)


def risk(
    model: AbstractModel,
    contract: AbstractContract,
    market: Market | None = None,
    *,
    resolution: int = 1,
    solver: AbstractSolver | None = None,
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
    check_arguments(model, contract, market, resolution, solver)
    roomy = padded(model, contract, market)
    report = _risk(*roomy.arguments, resolution, solver, bool(second_order))
    report = roomy.trimmed(report, model, market)
    check_finite(report.price, model, contract, market)
    return report
