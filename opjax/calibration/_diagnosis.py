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
_TICK_WINGS = 2.25  # deviations, beyond which listed prices are a few ticks and imply no density
_BAD_SEAM = 0.002, 4.0  # a step from puts to calls that is over both: in vol, and in half spreads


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
    if fit.heston is not None:  # a leverage should leave next to nothing
        limit /= 4
        remedy = (
            "the leverage cannot make up for a variance that is so often near 0, or the quotes "
            "admit arbitrage. Lower `mixing`, or hold a larger `kappa`"
        )
    inside, rms, at = inside_spread(quotes, fit.prices), _rms(misses[is_used]), abs(misses).argmax()
    if inside is not None and inside[is_used].mean() >= _ENOUGH_INSIDE:
        return None
    if inside is not None and inside[is_used].mean() < 0.5:
        limit /= 4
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
    matters = np.diff(knots, prepend=0) > 0
    if quotes.bid is not None:
        logs = np.log(knots / np.asarray(quotes.forward)[rows.members[:, :1]])
        matters &= abs(logs) < _TICK_WINGS * implied * np.sqrt(rows.times)[:, None]
    excess = np.where(matters, abs(np.log(vols / implied)), 0)
    if excess.max() <= FENCE:
        return None
    at = np.unravel_index(excess.argmax(), excess.shape)
    return (
        f"the local vol is extreme at {np.sum(excess > FENCE):,} of its knots, as far as "
        f"{vols[at]:.1%} against an implied {implied[at]:.1%} at expiry {rows.times[at[0]]:.3g}, "
        f"strike {knots[at]:.5g}. The quotes there admit arbitrage, or nearly, and contracts that "
        "depend on the path will be mispriced; check those quotes, or raise `smoothing`"
    )


def broken_parity(fit: Any) -> str | None:
    """Forwards are read from American quotes with premiums at a flat vol. Where the model's own
    premiums are far from those, its net vols step from the puts to the calls."""
    if fit.net_vols is None:
        return None
    quotes, vols = fit.quotes, np.asarray(fit.net_vols)
    expiry, strike, is_call = map(np.asarray, (quotes.expiry, quotes.strike, quotes.is_call))
    at = np.flatnonzero(~is_call[:-3] & ~is_call[1:-2] & is_call[2:-1] & is_call[3:]) + 1
    at = at[(expiry[at - 1] == expiry[at + 2])]
    with np.errstate(all="ignore"):
        slopes = np.diff(vols) / np.diff(strike)
        steps = abs(slopes[at] - (slopes[at - 1] + slopes[at + 1]) / 2) * np.diff(strike)[at]
    is_bad = steps > _BAD_SEAM[0]
    if quotes.bid is not None:
        is_bad &= steps * np.sqrt(np.asarray(fit.weights)[at]) > _BAD_SEAM[1]
    if not is_bad.any():
        return None
    worst = np.argmax(np.where(is_bad, steps, 0))
    return (
        f"net of the model's own early exercise, puts and calls disagree by "
        f"{100 * steps[worst]:.2f} vol points at expiry {expiry[at[worst]]:.3g}, so the forwards "
        "read from the quotes are off and the model is bent to fit them; give both `rate` and "
        "`dividend_yield`, and any `dividends`"
    )
