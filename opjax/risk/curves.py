"""Sensitivities to parts of a curve: its zero rates, or the par rates that it was built from."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import is_traced
from opjax._programs import compiled
from opjax.contracts.terms import AbstractContract
from opjax.errors import OpjaxError
from opjax.market import Curve, Market, Rate
from opjax.models.base import AbstractModel
from opjax.models.hybrid import Hybrid
from opjax.models.short_rate import AbstractRateModel
from opjax.pricing.curves import SAME_TIME, Instruments, Legs
from opjax.pricing.padding import padded, padded_market
from opjax.pricing.valuation import check_arguments, check_finite, extrapolated, nan_if_invalid

Knots = Float[np.ndarray, " knots"]


def _curves(market: Market) -> list[Any]:
    return [own for own in (market.rate, market.projection) if own is not None]


def _zero_rates(market: Market) -> list[Array]:
    return [curve.rates for curve in _curves(market)]


@compiled("resolution")
def _slopes(
    model: AbstractModel, contract: AbstractContract, market: Market, resolution: int
) -> list[Float[Array, "*strikes knots"]]:
    def price(rates: list[Array]) -> Array:
        moved = eqx.tree_at(_zero_rates, market, rates)
        return extrapolated(model, contract, moved, resolution).price

    factor = nan_if_invalid(model, contract, market)
    return [slope * factor for slope in jax.jacrev(price)(_zero_rates(market))]


@compiled()
def _par_slopes(legs: Legs, curves: list[Curve]) -> list[Float[Array, "swaps knots"]]:
    """To the zero rates of each curve. The first discounts, and the last projects."""

    def par(curves: list[Curve]) -> Array:
        floating, annuity = legs.values(curves[-1], curves[0])
        return floating / annuity

    return [slopes.rates for slopes in jax.jacrev(par)(curves)]


def _buckets(times: ArrayLike) -> Float[np.ndarray, " buckets"]:
    try:
        buckets = np.asarray(times, dtype=float)
    except (TypeError, ValueError):
        buckets = np.zeros(0)
    is_list = buckets.ndim == 1 and buckets.size > 0 and np.isfinite(buckets).all()
    if not (is_list and np.all(np.diff(buckets, prepend=0) > SAME_TIME * buckets)):
        raise OpjaxError(f"`times` must be increasing years above 0, but is {times!r:.80}")
    return buckets


def _refined(market: Market, wanted: list[Knots]) -> tuple[Market, Knots]:
    """The same curves on common knots, among which are those `wanted`."""
    knots = np.zeros(0)
    own = [np.asarray(curve.times, float) for curve in _curves(market) if isinstance(curve, Curve)]
    for times in (*own, *wanted):
        is_new = np.abs(times[:, None] / knots - 1).min(axis=1, initial=1) > SAME_TIME
        knots = np.union1d(knots, times[is_new])
    knots = np.append(knots, 2 * knots[-1])  # so that the last bump stays level

    def on_knots(rate: Rate) -> Curve:
        with jax.ensure_compile_time_eval():
            rates = np.asarray(rate.integral(knots)) / knots if isinstance(rate, Curve) else rate
        return Curve(knots, np.broadcast_to(rates, knots.shape))  # type: ignore[arg-type]

    return eqx.tree_at(_curves, market, list(map(on_knots, _curves(market)))), knots


def _tents(knots: Knots, peaks: Knots) -> Float[np.ndarray, "knots peaks"]:
    return np.stack([np.interp(knots, peaks, unit) for unit in np.eye(peaks.size)], axis=1)


def _bumps(knots: Knots, maturities: Knots) -> Float[np.ndarray, "knots swaps"]:
    """The moves of the zero rates that a bootstrap can make: forwards flat between maturities."""
    peaks = np.append(0.0, maturities)
    logs = _tents(knots, peaks)
    beyond = np.maximum(knots - peaks[-1], 0) / (peaks[-1] - peaks[-2])
    logs[:, -2:] += np.outer(beyond, [-1, 1])
    return logs[:, 1:] / knots[:, None]


def _per_quote(
    swaps: list[Legs], market: Market, knots: Knots
) -> list[Float[np.ndarray, "knots quotes"]]:
    """How each curve's zero rates move with the quotes of the first curves' `swaps`, in a row."""
    bumps = [_bumps(knots, legs.maturities) for legs in swaps]
    if len(swaps) == 2:
        none = [np.zeros_like(own) for own in bumps]
        bumps = [np.hstack([bumps[0], none[1]]), np.hstack([none[0], bumps[1]])]
    rows, curves = (
        [],
        _curves(padded_market(Market(rate=market.rate, projection=market.projection), ())),
    )
    for position, legs in enumerate(swaps):
        with jax.ensure_compile_time_eval():
            slopes = _par_slopes(legs.padded(), curves[: position + 1])
        slopes = [np.asarray(own)[: legs.maturities.size, : knots.size] for own in slopes]
        rows.append(sum(own @ moves for own, moves in zip(slopes, bumps, strict=False)))
    inverse = np.linalg.inv(np.vstack(rows))
    return [moves @ inverse for moves in bumps]


def curve_risk(
    model: AbstractModel,
    contract: AbstractContract,
    market: Market,
    times: Float[ArrayLike, " buckets"] | None = None,
    *,
    resolution: int = 1,
    instruments: Instruments | None = None,
    projection_instruments: Instruments | None = None,
) -> Float[Array, "*strikes buckets"]:
    """The change in price for a unit of the zero rate at each of `times` (years), or of each quote.

    Each bump fades to nothing at the neighbouring times, and the outer two hold beyond theirs, so
    the buckets add up to a parallel shift. The model's parameters are held, and so is the gap
    between `Market.projection` and `Market.rate`.

    With `instruments` in place of `times`, it is to each one's par rate on `Market.rate`, as if
    `bootstrap_curve` were run again. With `projection_instruments` too, the projection curve is
    built again from those in the same way, and the risks to their par rates follow the others.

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
    if is_traced((times, _curves(market))):
        raise OpjaxError(
            "`times` and the market's curves must be concrete; keep them out of jit and vmap"
        )
    if (times is None) == (instruments is None):
        raise OpjaxError("give `times` for zero rates, or else `instruments` for par rates")
    if projection_instruments is not None and (instruments is None or market.projection is None):
        raise OpjaxError("`projection_instruments` need `instruments` and a Market.projection")
    if times is not None:
        refined, knots = _refined(market, [buckets := _buckets(times)])
        bumps = [_tents(knots, buckets)]
    else:
        given = {"instruments": instruments, "projection_instruments": projection_instruments}
        swaps = [Legs.of(own, name) for name, own in given.items() if own is not None]
        refined, knots = _refined(market, [legs.maturities for legs in swaps])
        bumps = _per_quote(swaps, refined, knots)
    roomy = padded(model, contract, refined)
    slopes = _slopes(*roomy.arguments, resolution)
    # With one set of bumps, the projection moves as the discount curve does.
    risks = sum(
        jnp.matmul(own[..., : knots.size], jnp.asarray(moves, own.dtype), precision="highest")
        for own, moves in zip(slopes, (bumps[0], bumps[-1]), strict=False)
    )
    risks = jnp.asarray(risks)[: roomy.strikes]
    check_finite(risks, model, contract, market)
    return risks
