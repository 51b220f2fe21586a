"""One model and one market for several assets, from each asset's own fit."""

import datetime
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from opjax._fields import is_traced
from opjax.calibration.fit import Fit
from opjax.errors import OpjaxError
from opjax.market import Curve, Market, Rate, integrated
from opjax.models.assets import CorrelatedAssets
from opjax.models.base import AbstractSpotModel


def common_date(fits: Sequence[Fit], names: Sequence[str]) -> datetime.date | None:
    """The valuation date of those `fits` that have one."""
    dates = {fit.quotes.date: name for fit, name in zip(fits, names, strict=True)}
    dates.pop(None, None)
    if len(dates) > 1:
        listed = " and ".join(f"{name} is of {date}" for date, name in list(dates.items())[:2])
        raise OpjaxError(f"{listed}; fit every asset to the quotes of one day")
    return next(iter(dates), None)


def check_fits(fits: Sequence[Fit], names: Sequence[str]) -> None:
    for fit, name in zip(fits, names, strict=True):
        if not isinstance(fit, Fit):
            raise OpjaxError(
                f"{name} must be what `calibrate` returns, but is {type(fit).__name__}"
            )
        if not isinstance(fit.model, AbstractSpotModel):
            raise OpjaxError(
                f"{name} is a fit of {type(fit.model).__name__}; give each asset the fit of a "
                "model of its spot, such as LocalVol or Heston"
            )
    common_date(fits, names)


def _yield_under(rate: Rate, market: Market) -> Rate:
    """The yield that keeps the carry of `market` at every time, if its rate becomes `rate`."""
    parts = rate, market.rate, market.dividend_yield
    if rate is market.rate:
        return market.dividend_yield  # type: ignore[return-value]
    if not (curves := [np.asarray(part.times) for part in parts if isinstance(part, Curve)]):
        return integrated(rate, 1.0) - market.carry(1.0)
    # The last forward rate holds for ever, so it is taken over a stretch too long for round-off.
    breaks = np.unique(np.concatenate([times[:-1] for times in curves]))
    knots = jnp.asarray(np.append(breaks, 2 * max(times[-1] for times in curves)))
    return Curve(knots, (integrated(rate, knots) - market.carry(knots)) / knots)


def correlate(
    fits: Sequence[Fit],
    correlation: Float[ArrayLike, "*pairs"] | CorrelatedAssets,
    *,
    rate: float | Curve | None = None,
) -> tuple[CorrelatedAssets, Market]:
    """The model and the market of several assets, from one fit for each, all of one day.

    `correlation` is a number or a matrix. For `loadings`, `sectors` or `max_misfit`, give instead
    the `CorrelatedAssets` of the fits' models.

    Payments are discounted at `rate`, by default the first fit's. Each asset keeps its spot, its
    cash dividends and its forward at every date: its yield takes up the difference between the
    rates. Nothing is adjusted for a difference in currency.

    >>> import opjax as ox
    >>> call = ox.European("call", strike=100.0, expiry=1.0)
    >>> targets = [ox.Targets([call], [9.0], ox.Market(100.0, rate)) for rate in (0.03, 0.02)]
    >>> model, market = ox.correlate([ox.calibrate(ox.BlackScholes, t) for t in targets], 0.6)
    >>> market
    Market(spot=[100.0, 100.0], rate=0.03, dividend_yield=[0.0, 0.01])
    """
    if not isinstance(fits, list | tuple) or not fits:
        raise OpjaxError("`fits` must be a list with one fit for each asset")
    check_fits(fits, [f"`fits[{i}]`" for i in range(len(fits))])
    models, markets = tuple(fit.model for fit in fits), [fit.market for fit in fits]
    if not isinstance(model := correlation, CorrelatedAssets):
        model = CorrelatedAssets(models, correlation)  # type: ignore[arg-type]
    elif not is_traced(same := eqx.tree_equal(model.models, models)) and not same:
        raise OpjaxError(
            "`correlation` holds other models than `fits`; build it from each fit's `model`, in "
            "the same order"
        )
    common = markets[0].rate if rate is None else Market(rate=rate).rate  # type: ignore[arg-type]
    spots, paid = [own.spot for own in markets], [own.dividends for own in markets]
    return model, Market(spots, common, [_yield_under(common, own) for own in markets], paid)  # type: ignore[arg-type]
