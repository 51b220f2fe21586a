"""The strikes of vols that are quoted by delta, in the conventions of the FX market."""

import math

import numpy as np

from opjax.calibration._chain import Chain, Column

DELTA_TYPES = ("spot", "forward", "spot_premium", "forward_premium")
ATM_TYPES = ("straddle", "forward", "spot")

_REACH = 12.0  # standard deviations


def _premium_adjusted(delta: float, deviation: float) -> float:
    """The log of K / F at which (K / F) N(d2) is this call's delta; or likewise for a put."""
    from scipy.optimize import brentq
    from scipy.special import log_ndtr

    def miss(d2: float) -> float:
        log_delta = -deviation * (d2 + deviation / 2) + log_ndtr(math.copysign(1, delta) * d2)
        return log_delta - math.log(abs(delta))

    def slope(d2: float) -> float:
        return -(d2**2) / 2 - math.log(2 * math.pi) / 2 - log_ndtr(d2) - math.log(deviation)

    try:  # A call's delta peaks, and the market means the strike beyond the peak.
        end = brentq(slope, -_REACH, _REACH) if delta > 0 else _REACH
        start = -_REACH if delta > 0 else -_REACH - 1 / deviation
        return -deviation * (brentq(miss, start, end, xtol=1e-14) + deviation / 2)
    except ValueError:
        return math.nan


def strikes_at_deltas(chain: Chain, spot: float) -> Column:
    """NaN where no strike has the delta. A delta of 0 stands for at the money."""
    from scipy.special import ndtri

    delta, forward, deviation = (
        chain["delta"],
        chain["forward"],
        chain["vol"] * chain["expiry"] ** 0.5,
    )
    if chain.delta_type.startswith("spot"):
        delta = delta * spot / (forward * chain["discount"])
    if has_premium := chain.delta_type.endswith("premium"):
        pairs = zip(delta.tolist(), deviation.tolist(), strict=True)
        logs = np.array([_premium_adjusted(*pair) if pair[0] else 0.0 for pair in pairs])
    else:
        logs = deviation * (
            deviation / 2 - np.sign(delta) * ndtri(np.where(delta, abs(delta), 0.5))
        )
    at_the_money = {
        "straddle": deviation**2 / (-2 if has_premium else 2),
        "forward": 0.0,
        "spot": np.log(spot / forward),
    }
    logs = np.where(delta == 0, at_the_money[chain.atm_type], logs)
    return forward * np.exp(np.where(np.abs(logs) < 50, logs, np.nan))
