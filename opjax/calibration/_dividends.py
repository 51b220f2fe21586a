"""Known cash dividends, and the yield that a chain's forwards imply beyond them."""

import warnings

import numpy as np
from jaxtyping import Float

from opjax.errors import OpjaxError

_MOST_STEPS = 200
# Forwards may give back this share of the cash, or of spot, before the two are said to disagree.
_SHARE_OF_CASH, _SHARE_OF_SPOT = 0.5, 0.005

PerExpiry = Float[np.ndarray, " expiries"]
Dividends = Float[np.ndarray, "dividends 2"] | None


def present_value(dividends: Dividends, times: PerExpiry, carry: PerExpiry) -> PerExpiry:
    """What `Market.forward` takes off spot for each of `times`, given the carry up to each."""
    if dividends is None:
        return np.zeros_like(times)
    dates, cash = dividends.T
    worth = cash * np.exp(-np.interp(dates, np.r_[0.0, times], np.r_[0.0, carry]))
    return np.sum(np.where(dates <= times[:, None], worth, 0), axis=1)


def yields_for(
    forwards: Float[np.ndarray, " known"],
    at: list[int],
    spot: float,
    times: PerExpiry,
    rates: PerExpiry,
    dividends: Dividends,
) -> PerExpiry:
    """The zero yields that give `forwards` at the positions `at`, and are level between them."""
    paid, yields = np.zeros(len(at)), np.zeros_like(times)
    for _ in range(_MOST_STEPS):  # the cash is discounted at the carry that is being sought
        carry = (rates - yields) * times
        implied = forwards * np.exp(-carry[at]) + present_value(dividends, times, carry)[at]
        step = np.log(spot / implied)
        paid += step
        between = np.interp(times, np.r_[0.0, times[at]], np.r_[0.0, paid])
        yields = between / np.minimum(times, times[at[-1]])
        if np.abs(step).max() < 1e-15:
            break
    return yields


def check_dividends(dividends: Dividends, spot: float, times: PerExpiry, drift: PerExpiry) -> None:
    if dividends is None:
        return
    dates, cash = dividends.T
    worth = np.cumsum(cash * np.exp(-np.interp(dates, times, drift) * dates))
    if worth[-1] >= spot:
        raise OpjaxError(
            f"the `dividends` up to {dates[np.argmax(worth >= spot)]:.3g} years are worth more "
            f"than the spot of {spot:g}; give the cash for one share, in the currency of spot"
        )


def warn_if_too_large(
    dividends: Dividends, spot: float, times: PerExpiry, yields: PerExpiry
) -> None:
    """A cost of borrowing adds to the yield, but nothing except wrong dividends takes much off."""
    cash = present_value(dividends, times, np.zeros_like(times))
    returned = spot * np.expm1(-yields * times)
    is_off = (cash > 0) & (returned > np.maximum(_SHARE_OF_CASH * cash, _SHARE_OF_SPOT * spot))
    if is_off.any():
        at = np.argmax(is_off)
        warnings.warn(
            f"`dividends` pay {cash[at]:.4g} within {times[at]:.3g} years, but the forward allows "
            f"for about {cash[at] - returned[at]:.2g}, so the yield is {yields[at]:.1%} to make up "
            "for it; check their dates and amounts",
            stacklevel=5,
        )
