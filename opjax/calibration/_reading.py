"""The account of how a source of quotes was read."""

from typing import Any

import numpy as np
from jaxtyping import Float

from opjax.calibration._carry import Carry
from opjax.calibration._chain import Chain
from opjax.calibration._plausibility import at_the_money_vols


def _range(values: Float[np.ndarray, " expiries"]) -> list[float]:
    return [float(values.min()), float(values.max())]


def reading_of(chain: Chain, carry: Carry) -> dict[str, Any]:
    """`Quotes.reading`, of a chain that has been cleaned."""
    is_kept = np.isin(carry.times, chain["expiry"])
    reading = dict(chain.reading)
    if carry.spot != chain.spot:
        reading["spot_from"] = "the front forwards"
    return reading | {
        "spot": carry.spot,
        "on_futures": chain.on_futures,
        "exercise": chain.exercise,
        "expiries": _range(chain["expiry"]),
        "rates": _range(carry.rates[is_kept]),
        "yields": _range(carry.yields[is_kept]),
        "atm_vols": _range(at_the_money_vols(chain)),
    }
