"""Where the fit of a model of rates or of defaults starts."""

import math
from typing import Any

from opjax import models
from opjax.calibration.quotes import Quotes
from opjax.calibration.targets import Targets


def target_guesses(kind: type, quotes: Quotes | Targets) -> dict[str, Any]:
    """Values by field name."""
    rate = max(-math.log(float(quotes.market.discount(5.0))) / 5, 0.01)
    sigmas: dict[type, float] = {
        models.BlackKarasinski: 0.25,
        models.CIR: 0.06,
        models.Jacobi: 0.06,
    }
    return {"r0": rate, "theta": rate, "kappa": 0.1, "sigma": sigmas.get(kind, 0.01)}
