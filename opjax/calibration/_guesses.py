"""Where the fit of a model class starts."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from opjax import models
from opjax._fields import Domain
from opjax.calibration._smiles import Rows, at_the_money
from opjax.calibration._target_guesses import hull_white_guess, target_guesses
from opjax.calibration.quotes import Quotes
from opjax.calibration.targets import Targets
from opjax.errors import OpjaxError
from opjax.models.base import AbstractModel
from opjax.models.short_rate import AbstractRateModel

_USUAL_VOL = 0.25
_MOST_PIECES = 4  # each has four parameters of its own, which a smile or two barely tell apart


def _sabr_vol_of_vol(quotes: Quotes | Targets) -> float:
    """What Hagan's expansion reads from the first smile. Too low a start ends at rho = -1."""
    if isinstance(quotes, Quotes):
        row = np.unique(Rows.of(quotes).members[0])
        logs = np.log(np.divide(quotes.strike, quotes.forward))[row]
        if np.unique(logs).size > 3:
            bend, skew, level = np.polyfit(logs, np.asarray(quotes.vol)[row], 2)
            return round(float(np.clip(6 * bend * level + 6 * skew**2, 0.5**2, 2.5**2) ** 0.5), 1)
    return 0.8


def _piecewise(quotes: Quotes | Targets, fixed: Mapping[str, Any]) -> AbstractModel:
    """Heston, in pieces that end on expiries and share them evenly."""
    if not isinstance(quotes, Quotes):
        raise OpjaxError("Piecewise has no starting guess for Targets; pass an instance")
    times = np.unique(quotes.expiry)
    count = np.clip(times.size - 1, 1, _MOST_PIECES)  # it takes two expiries to tell v0 from theta
    ends = times[(np.arange(1, count + 1) * times.size - 1) // count]
    return models.Piecewise(ends, (guess(models.Heston, quotes, fixed),) * count)  # type: ignore[arg-type]


def _spot_guesses(kind: type, quotes: Quotes | Targets, fixed: Mapping[str, Any]) -> dict[str, Any]:
    """Values by field name, near the quotes' level of vol and with the skew of an equity."""
    vols = at_the_money(quotes, Rows.of(quotes)) if isinstance(quotes, Quotes) else [_USUAL_VOL]
    # Rounded, so that a small move in a quote does not move the start.
    near, vol, far = (float(f"{v:.2g}") for v in (vols[0], np.median(vols), vols[-1]))
    spot = 1.0 if quotes.market.spot is None else float(np.mean(quotes.market.spot))
    beta = fixed.get("beta", 0.7)
    level = vol * spot ** (1 - beta) if isinstance(beta, int | float) else vol
    shared = {
        "vol": vol,
        "sigma": vol,
        "v0": near**2,
        "kappa": 2.0,
        "theta": far**2,
        "vol_of_vol": 3 * vol,
        "rho": -0.5,
        "jump_rate": 0.3,
        "jump_mean": -0.15,
        "jump_std": 0.15,
        "p_up": 0.3,
        "eta_up": 15.0,
        "eta_down": 6.0,
        "vols": [1.1 * max(near, far), 0.7 * min(near, far)],
        "generator": [[-3.0, 3.0], [0.5, -0.5]],
        "betas": [0.0, 0.0],
        "nu_up": [0.02, 0.02],
        "nu_down": [0.1, 0.1],
        "reference": spot,
    }
    own: dict[type, dict[str, Any]] = {
        models.CEV: {"sigma": level, "beta": beta},
        models.SABR: {"alpha": level, "beta": beta, "vol_of_vol": _sabr_vol_of_vol(quotes)},
        models.VarianceGamma: {"nu": 0.2, "theta": -0.5 * vol},
        models.CGMY: {"C": 7 * vol**2, "G": 4.0, "M": 12.0, "Y": 0.8},
        models.NIG: {"alpha": 8.0, "beta": -4.0, "delta": 5 * vol**2},
    }
    if kind is models.StochasticLocalVol:
        # A leverage's level cannot be told from the variance's, so only its shape is added.
        strikes = spot * np.exp(vol * np.array([-1.5, 0.0, 1.5]))
        shared["leverage"] = models.LocalVol([1.0], strikes, np.ones((1, 3)))  # type: ignore[arg-type]
    return shared | own.get(kind, {})


def held_by_default(kind: type) -> tuple[str, ...]:
    """The numbers of a class's guess that only repeat another's job."""
    return ("leverage.vols[0, 1]",) if kind is models.StochasticLocalVol else ()


def _inside(domain: Domain) -> float:
    if math.isfinite(domain.lower) and math.isfinite(domain.upper):
        return (domain.lower + domain.upper) / 2
    if math.isfinite(domain.lower) or math.isfinite(domain.upper):
        return domain.lower + 0.3 if math.isfinite(domain.lower) else domain.upper - 1
    return 0.0


def guess(
    kind: type[AbstractModel], quotes: Quotes | Targets, fixed: Mapping[str, Any]
) -> AbstractModel:
    """Each field's default, else a value usual for its name, else one inside its domain."""
    if kind is models.HullWhite:
        return hull_white_guess(quotes, fixed)
    if kind is models.Piecewise:
        return _piecewise(quotes, fixed)
    is_rate = issubclass(kind, AbstractRateModel)
    usual = target_guesses(kind, quotes) if is_rate else _spot_guesses(kind, quotes, fixed)
    refusal = f"{kind.__name__} has no starting guess"
    remedy = "pass an instance to start from"
    is_built_in = getattr(models, kind.__name__, None) is kind
    arguments = {}
    for field in dataclasses.fields(kind):
        if not field.init or not field.default is field.default_factory is dataclasses.MISSING:
            continue
        domain, value = field.metadata.get("domain"), usual.get(field.name)
        if domain is None:
            if value is None or not (is_built_in or np.ndim(value) == 0):
                raise OpjaxError(f"{refusal} for `{field.name}`; {remedy}")
        elif value is None or not (
            np.ndim(value) in field.metadata["ranks"] and np.all(domain.holds(np.asarray(value)))
        ):
            if 0 not in field.metadata["ranks"] or domain.is_time:
                raise OpjaxError(f"{refusal} for `{field.name}`; {remedy}")
            value = _inside(domain)
        arguments[field.name] = value
    try:
        return kind(**arguments)
    except (OpjaxError, TypeError) as error:
        raise OpjaxError(f"{refusal} ({error}); {remedy}") from None
