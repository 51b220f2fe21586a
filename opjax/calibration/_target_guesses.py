"""Where the fit of a short-rate model starts."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from opjax import models
from opjax._fields import as_floats
from opjax.black import implied_vol
from opjax.calibration._swaption_vols import Column, Swaps, black_terms
from opjax.calibration.quotes import Quotes
from opjax.calibration.targets import VOLS, Targets

_KAPPA, _NORMAL_VOL = 0.1, 0.01
_KAPPA_RANGE = -0.2, 2.0
_LEAST_SIGMA = 1e-3  # of the usual one: a search in logs cannot start from 0
_PRIOR = 1e-4  # in relative misses: just enough to settle what the quotes leave open


def _is_by_vol(quotes: Quotes | Targets) -> bool:
    return isinstance(quotes, Targets) and set(quotes.units()) <= set(VOLS)


def _normal_vol(quotes: Any) -> float:
    """The usual vol of the swap rates."""
    if not _is_by_vol(quotes):
        return _NORMAL_VOL
    swaps, vols = Swaps.of(quotes.contracts, quotes.market), np.asarray(quotes.values)
    is_normal = np.array(quotes.units()) == "normal_vol"
    black_terms(swaps, vols, is_normal)  # refuses a swaption that has no such vol
    return float(f"{np.median(vols * np.where(is_normal, 1, swaps.forward)):.2g}")


def target_guesses(kind: type, quotes: Quotes | Targets) -> dict[str, Any]:
    """Values by field name."""
    rate = max(-math.log(float(quotes.market.discount(5.0))) / 5, 0.01)
    vol = _normal_vol(quotes)
    sigmas: dict[type, float] = {
        models.BlackKarasinski: min(vol / rate, 0.5),
        models.CIR: vol / rate**0.5,
        models.Bessel: vol / rate**0.5,
        models.Jacobi: vol / rate**0.5,
    }
    usual = {"r0": rate, "theta": rate, "kappa": _KAPPA, "drift": rate / 100}
    return usual | {"sigma": sigmas.get(kind, vol)}


def hull_white_guess(quotes: Any, fixed: Mapping[str, Any]) -> models.HullWhite:
    """A model with a sigma for each of the `times` in `fixed`, or with one.

    A step of the search on a whole matrix takes seconds, so it starts from the best fit by
    Jamshidian's formula and needs only a few.
    """
    from scipy.optimize import least_squares  # slow to import

    times, vol = as_floats(fixed.get("times")), _normal_vol(quotes)
    flat = np.full(getattr(times, "shape", ()), vol)
    start = models.HullWhite(fixed.get("kappa", _KAPPA), flat, times)  # type: ignore[arg-type]
    if not _is_by_vol(quotes):
        return start
    swaps, vols = Swaps.of(quotes.contracts, quotes.market), np.asarray(quotes.values)
    terms, sizes = black_terms(swaps, vols, np.array(quotes.units()) == "normal_vol")
    opens = np.append(0.0, np.asarray(start.breaks()))

    def numbers(x: np.ndarray) -> tuple[float, np.ndarray]:
        """The unknowns are kappa's move and the variances, in which vols are nearly linear."""
        return float(start.kappa) + x[0] * ("kappa" not in fixed), vol * np.sqrt(1 + x[1:])

    def misses(x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            prices = _jamshidian(swaps, *numbers(x), opens)
        found = np.nan_to_num(np.asarray(implied_vol(prices, *terms)) * sizes, nan=10 * vols.max())
        return np.append((found - vols) / np.median(vols), _PRIOR * x)

    lower = [_KAPPA_RANGE[0] - _KAPPA, *[_LEAST_SIGMA**2 - 1] * opens.size]
    upper = [_KAPPA_RANGE[1] - _KAPPA, *[np.inf] * opens.size]
    best = least_squares(misses, np.zeros(len(lower)), bounds=(lower, upper), max_nfev=100).x
    kappa, sigma = numbers(best)
    return models.HullWhite(kappa, sigma.reshape(flat.shape), times)  # type: ignore[arg-type]


def _jamshidian(
    swaps: Swaps,
    kappa: float,
    sigma: Float[np.ndarray, " periods"],
    opens: Float[np.ndarray, " periods"],
) -> Column:
    """In units of the first bond, each bond is lognormal in one score, with its own spread."""
    from scipy.special import exprel, ndtr

    ages = np.maximum(swaps.expiry[:, None] - opens[None], 0)
    variance = -np.diff(ages * exprel(-2 * kappa * ages), append=0) @ sigma**2
    deviation = np.sqrt(variance) * np.exp(-kappa * (swaps.begins - swaps.expiry))
    waits = swaps.dates - swaps.begins[:, None]
    spreads = deviation[:, None] * waits * exprel(-kappa * waits)
    flows = swaps.strike[:, None] * swaps.accruals * swaps.bonds - swaps.floating
    edge = np.zeros(len(flows))  # the score at which the swap is worth nothing
    for _ in range(8):
        parts = flows * np.exp(-spreads * (edge[:, None] + spreads / 2))
        edge += np.log(parts.sum(1) / swaps.start) * parts.sum(1) / np.sum(parts * spreads, 1)
    side = np.where(swaps.is_payer, 1, -1)
    fixed_leg = np.sum(flows * ndtr(-side[:, None] * (edge[:, None] + spreads)), axis=1)
    return swaps.notional * side * (swaps.start * ndtr(-side * edge) - fixed_leg)
