"""Whether a spot agrees with the front forwards.

A gap between the two becomes a yield up to the first expiry, which theta reads. An index that is
0.1% stale yields 12% for three days.
"""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_MONTH, _QUARTER = 1 / 12, 0.25
# How far the first yield may stray from the later ones: at least, more for each month that it
# covers, since dividends have seasons, and more again if there is no later one to go by.
_STRAY, _STRAY_A_MONTH, _STRAY_ALONE = 0.01, 0.02, 0.1
_LEAST_DIVIDEND, _MOST_DIVIDEND = 0.001, 0.1  # as shares of spot


class Front(NamedTuple):
    """The forwards that the quotes state or imply, discounted to today, and any yield given.

    Cash dividends that are known have been added back to `prepaid`.
    """

    times: Float[np.ndarray, " expiries"]
    prepaid: Float[np.ndarray, " expiries"]
    given_yield: float | None
    is_stock: bool
    knows_dividends: bool = False

    def _later_yield(self) -> float:
        """The Theil-Sen slope over about a quarter, which owes nothing to spot."""
        if self.given_yield is not None or self.times.size < 2:
            return self.given_yield or 0.0
        count = min(max(np.sum(self.times <= self.times[0] + _QUARTER), 3), self.times.size)
        early, late = np.triu_indices(count, 1)
        paid = np.log(self.prepaid[early] / self.prepaid[late])
        return float(np.median(paid / (self.times[late] - self.times[early])))

    def spot(self) -> float:
        """The spot that gives the first forward at an ordinary yield."""
        # A stock yields nothing between its dividends, and a slope over a few days is noise.
        is_steady = not self.is_stock and np.ptp(self.times) >= _MONTH
        usual = self._later_yield() if is_steady else self.given_yield or 0.0
        return float(self.prepaid[0] * np.exp(usual * self.times[0]))

    def first_yield(self, spot: float) -> float:
        return float(np.log(spot / self.prepaid[0]) / self.times[0])

    def is_in_step(self, spot: float) -> bool:
        stray = _STRAY + _STRAY_A_MONTH * self.times[0] / _MONTH
        if self.given_yield is None and self.times.size < 2:
            stray += _STRAY_ALONE
        low, high = sorted((0.0, self._later_yield()))
        return bool(low - stray <= self.first_yield(spot) <= high + stray)

    def may_pay_dividend(self, spot: float) -> bool:
        """Whether the fall from `spot` to the first forward looks like one of a series."""
        fall = np.log(spot / self.prepaid[0])
        if self.knows_dividends or not _LEAST_DIVIDEND < fall < _MOST_DIVIDEND:
            return False
        year = slice(np.searchsorted(self.times, self.times[0] + 1) + 1)
        lengths, paid = np.diff(self.times[year]), -np.diff(np.log(self.prepaid[year]))
        if self.is_stock:  # it does, unless a year's payments rule out yearly to monthly ones
            return lengths.sum() < 1 or paid.sum() / lengths.sum() / 16 < fall < 2 * paid.sum()
        if not lengths.size:
            return False
        mean_yield = paid.sum() / lengths.sum()
        is_lump = (paid > 2 * mean_yield * lengths) & (paid > fall / 2)
        return bool(fall > mean_yield / 6 > 0 and is_lump.any())


def should_replace(spot: float, is_users: bool, front: Front) -> bool:
    """Whether to take spot from the forwards instead. Warns of any spot that is out of step."""
    if front.is_in_step(spot):
        return False
    implied, days = front.spot(), 365 * front.times[0]
    gap = f"{100 * abs(spot / implied - 1):.2g}%"
    effect = (
        f"Theta counts it as a yield of {front.first_yield(spot):.1%} for {days:.3g} days"
        if front.given_yield is None
        else "The forwards that are used leave it out"
    )
    is_replaced = False
    if front.may_pay_dividend(spot):
        message = (
            f"the first forward implies a fall of {gap}, which is read as a dividend. "
            f"{effect}. If none is due by then, set `spot` to {implied:.7g}"
        )
    elif is_users:
        message = (
            f"`spot` is {spot:.7g}, but the front forwards imply {implied:.7g}, a gap of "
            f"{gap}. {effect}. Leave out `spot` to take it from them"
        )
    else:
        is_replaced = True
        message = (
            f"the quoted spot of {spot:.7g} is {gap} out of step with the front forwards, so "
            f"spot is taken from them, as {implied:.7g}; set `spot` to keep your own"
        )
    warnings.warn(message, stacklevel=5)
    return is_replaced
