"""Sensitivities to the quotes that a model was fitted to."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import check_tree, is_traced
from opjax._programs import compiled
from opjax.calibration import Fit, correlate
from opjax.calibration._joint import Joint
from opjax.calibration._joint_risk import joint_risk
from opjax.calibration._objective import quoted_values
from opjax.calibration._setup import Settings, in_current_precision, problem_for
from opjax.calibration._stochastic_local_vol import Stages, staged_risk
from opjax.contracts.terms import AbstractContract
from opjax.errors import OpjaxError
from opjax.market import Curve, Market
from opjax.models.assets import CorrelatedAssets
from opjax.models.base import AbstractModel
from opjax.pricing.valuation import check_arguments, extrapolated
from opjax.risk.books import Entry, checked_quantity
from opjax.risk.trades import FailedTrade, Trade


@compiled("resolution")
def _model_slopes(
    model: AbstractModel, contract: AbstractContract, market: Market, resolution: int
) -> tuple[Array, AbstractModel]:
    """The prices, and a batch of models that hold the slopes of each."""
    price, pull = jax.vjp(lambda m: extrapolated(m, contract, market, resolution).price, model)
    if price.ndim:
        return price, jax.vmap(pull)(jnp.eye(price.size))[0]
    return price, jax.tree.map(lambda slope: slope[None], pull(jnp.ones(()))[0])


def _position(entry: Entry) -> tuple[AbstractContract, float]:
    if isinstance(entry, FailedTrade):
        raise OpjaxError(f"trade {entry.id!r} has failed ({entry.reason}); correct or drop it")
    trade = entry if isinstance(entry, Trade) else Trade(entry)
    if not isinstance(trade.contract, AbstractContract):
        raise OpjaxError(f"`trades` must hold contracts or Trades, not {trade.contract!r:.60}")
    if trade.model is not None or trade.market is not None:
        raise OpjaxError(
            f"trade {trade.id!r} has its own model or market, but the fit's are needed; remove "
            "them, or drop the trade"
        )
    quantity = checked_quantity(trade.quantity)
    return trade.contract, 1 if quantity is None else quantity


def _model_and_market(fit: Any, correlation: Any, rate: Any) -> tuple[AbstractModel, Market]:
    if isinstance(fit, list | tuple):
        if correlation is None:
            raise OpjaxError("`fit` is a list, with a fit for each asset, so give `correlation`")
        return correlate(fit, correlation, rate=rate)
    if not isinstance(fit, Fit):
        raise OpjaxError(f"`fit` must be what `calibrate` returns, but is {type(fit).__name__}")
    if correlation is not None or rate is not None:
        raise OpjaxError("`correlation` and `rate` go with a list of fits; drop them for one fit")
    return fit.model, fit.market


def _check(
    model: AbstractModel, book: list[AbstractContract], market: Market, resolution: int
) -> None:
    if not book:
        raise OpjaxError("`trades` is empty; give a contract, or a list of contracts or Trades")
    for contract in book:
        check_arguments(model, contract, market, resolution)
    check_tree(book)


def _through_fit(fit: Fit, slopes: Any) -> Float[np.ndarray, "prices quotes"]:
    """The slopes to the quotes, from a batch of `slopes` to the fitted model."""
    model, quotes = in_current_precision((fit.model, fit.quotes))
    weights, smoothing = np.asarray(fit.weights, float), float(fit.smoothing)
    settings = Settings(weights, fit.loss, smoothing, fit.fixed, fit.resolution)
    values = quoted_values(quotes) if fit.net_vols is None else np.asarray(fit.net_vols, float)
    if fit.heston is not None:
        stages = in_current_precision(Stages(fit.heston, fit.local_vol, fit.mixing))  # type: ignore[arg-type]
        risks = staged_risk(stages, quotes, values, settings, slopes)
    elif isinstance(problem := problem_for(model, quotes, values, settings), Joint):
        risks = joint_risk(problem, slopes)
    else:
        risks = problem.risk(model, slopes)
    if not np.isfinite(risks).all():
        raise OpjaxError("the risk to quotes is not finite; check that each contract has a price")
    return risks


def quote_risk(
    fit: Fit | Sequence[Fit],
    trades: Entry | Iterable[Entry],
    *,
    resolution: int = 1,
    correlation: Float[ArrayLike, "*pairs"] | CorrelatedAssets | None = None,
    rate: float | Curve | None = None,
) -> Float[Array, "*strikes quotes"] | tuple[Float[Array, "*strikes _"], ...]:
    """The change in price for a unit change in each quote, had the model been fitted again.

    That is per unit of implied vol for `Quotes` (40 is 0.40 for a vol point), and per unit of the
    values for `Targets`. A list of `Trade`s or contracts gives the risk of their total, by
    quantity. One contract with a list of strikes gives a row for each.

    For contracts on several assets, `fit` is a list with one for each, and `correlation` and `rate`
    are as in `correlate`. The result is then a tuple, with the risk to each fit's quotes.

    The fit's weights, loss, penalty and fixed parameters are held, and so are spot and the curves.
    The slope of a fit's cost is zero, and the implicit function theorem says how the parameters
    must move to keep it so. No search is run.

    >>> import opjax as ox
    >>> call = ox.European("call", strike=100.0, expiry=1.0)
    >>> fit = ox.calibrate(ox.BlackScholes, ox.Targets([call], [7.9656], ox.Market(spot=100.0)))
    >>> round(float(ox.quote_risk(fit, call)[0]), 4)
    1.0
    """
    is_list = isinstance(trades, Iterable) and not isinstance(trades, Trade | FailedTrade)
    entries: Any = trades if is_list else [trades]
    positions = [_position(entry) for entry in entries]
    book = [contract for contract, _ in positions]
    if is_traced((fit, book, correlation, rate)):
        raise OpjaxError(
            "`quote_risk` cannot run under jit, vmap or grad; pass a list of contracts"
        )
    model, market = _model_and_market(fit, correlation, rate)
    _check(model, book, market, resolution)
    fits = [fit] if isinstance(fit, Fit) else fit
    for place, own in enumerate(fits):
        if not own.converged:
            warnings.warn(
                f"{'the fit' if own is fit else f'`fit[{place}]`'} has not converged, so its risk "
                "to quotes is not to be trusted; fit again from it with a larger `max_steps`",
                stacklevel=2,
            )
    with jax.enable_x64(True):
        model, market, book = in_current_precision((model, market, book))
        total: Any = None
        for contract, (_, amount) in zip(book, positions, strict=True):
            price, slopes = _model_slopes(model, contract, market, resolution)
            slopes = jax.tree.map(lambda slope, by=amount: by * np.asarray(slope), slopes)
            if is_list:
                slopes = jax.tree.map(lambda slope: slope.sum(axis=0, keepdims=True), slopes)
            total = slopes if total is None else jax.tree.map(np.add, total, slopes)
        risks = list(map(_through_fit, fits, [total] if isinstance(fit, Fit) else total.models))
    is_batch = price.ndim > 0 and not is_list
    each = tuple(jnp.asarray(own if is_batch else own[0], dtype=float) for own in risks)
    return each[0] if isinstance(fit, Fit) else each
