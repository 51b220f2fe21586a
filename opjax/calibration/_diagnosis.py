"""What is wrong with a fit, in words."""

from typing import Any

import numpy as np

from opjax.calibration._objective import VOL_POINT, quoted_values
from opjax.calibration._slice import FENCE
from opjax.calibration._smiles import Rows
from opjax.calibration.quotes import Quotes
from opjax.calibration.targets import Targets
from opjax.models import LocalVol

_EXACT = 0.01  # of a vol point, or of 1% of a usual target
# A bad miss in rms: a vol point, or for low vols and for targets this share of a usual value.
_BAD_SHARE = 0.05
_BAD_OUTLIER = 5.0  # times that, for a single quote
_ENOUGH_INSIDE = 0.9  # of the quotes within their spreads, however wide those are


def _rms(misses: np.ndarray) -> float:
    return float(np.sqrt(np.mean(misses**2)))


def is_exact(quotes: Quotes | Targets, residuals: np.ndarray, weights: np.ndarray) -> bool:
    """Whether the quotes are hit so closely that no further step would matter."""
    units = 1 / VOL_POINT if isinstance(quotes, Quotes) else np.sqrt(weights)
    return _rms((residuals * units)[weights > 0]) <= _EXACT


def inside_spread(quotes: Quotes, prices: Any) -> np.ndarray | None:
    if quotes.bid is None:
        return None
    prices = np.asarray(prices)
    return (prices >= np.asarray(quotes.bid)) & (prices <= np.asarray(quotes.ask))


def bad_miss(fit: Any) -> str | None:
    quotes, weights = fit.quotes, np.asarray(fit.weights, float)
    is_used, name = weights > 0, type(fit.model).__name__
    misses = np.where(is_used, np.asarray(fit.residuals, float), 0)
    remedy = "its prices will be off by as much. Use a model with more freedom, or fewer quotes"
    if isinstance(quotes, Targets):
        share = _rms((misses * np.sqrt(weights))[is_used]) / 100
        bad = f"{name} misses its targets badly, by {share:.0%} of a usual one in rms; {remedy}"
        return bad if share > _BAD_SHARE else None
    limit = min(VOL_POINT, _BAD_SHARE * float(np.median(quoted_values(quotes))))
    inside, rms, at = inside_spread(quotes, fit.prices), _rms(misses[is_used]), abs(misses).argmax()
    if inside is not None and inside[is_used].mean() >= _ENOUGH_INSIDE:
        return None
    if rms <= limit and abs(misses[at]) <= _BAD_OUTLIER * limit:
        return None
    expiry, strike = (np.asarray(column)[at] for column in (quotes.expiry, quotes.strike))
    return (
        f"{name} misses its quotes badly, by {100 * rms:.2f} vol points in rms and by "
        f"{100 * abs(misses[at]):.2f} at expiry {expiry:.3g}, strike {strike:g}; {remedy}"
    )


def extreme_local_vol(fit: Any) -> str | None:
    """Only quotes that admit arbitrage, or nearly do, push a local vol past its fence."""
    model, quotes = fit.local_vol or fit.model, fit.quotes
    if not (isinstance(model, LocalVol) and isinstance(quotes, Quotes)):
        return None
    rows, vols = Rows.of(quotes), np.asarray(model.vols)
    own = np.searchsorted(np.asarray(model.times)[:-1], rows.times * (1 - 1e-6))
    knots, vols = np.broadcast_to(model.strikes, vols.shape)[own], vols[own]
    strikes, quoted = (np.asarray(column)[rows.members] for column in (quotes.strike, quotes.vol))
    implied = np.array([np.interp(*row) for row in zip(knots, strikes, quoted, strict=True)])
    excess = np.where(np.diff(knots, prepend=0) > 0, abs(np.log(vols / implied)), 0)
    if excess.max() <= FENCE:
        return None
    at = np.unravel_index(excess.argmax(), excess.shape)
    return (
        f"the local vol is extreme at {np.sum(excess > FENCE):,} of its knots, as far as "
        f"{vols[at]:.1%} against an implied {implied[at]:.1%} at expiry {rows.times[at[0]]:.3g}, "
        f"strike {knots[at]:.5g}. The quotes there admit arbitrage, or nearly, and contracts that "
        "depend on the path will be mispriced; check those quotes, or raise `smoothing`"
    )
