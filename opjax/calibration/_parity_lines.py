"""A rough line through call less put against strike, which needs no spot, rate or unit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from opjax.calibration._chain import Column

_MOST_PAIRS = 24  # those nearest the money, where prices are freshest
# A slope is a discount factor, or a little more for American options, if the units agree.
LEAST_SLOPE, MOST_SLOPE = 0.05, 1.5


class Lines(NamedTuple):
    """For each expiry with two pairs: where its line crosses zero, and its slope's quartiles."""

    times: Float[np.ndarray, " expiries"]
    crossings: Float[np.ndarray, " expiries"]
    slopes: Float[np.ndarray, "expiries 3"]

    @property
    def slope(self) -> float:
        return float(np.median(self.slopes[:, 1])) if self.times.size else np.nan

    @property
    def are_off(self) -> bool:
        """Whether most expiries agree, beyond their noise, on a slope that is no discount."""
        is_off = (self.slopes[:, 2] < LEAST_SLOPE) | (self.slopes[:, 0] > MOST_SLOPE)
        return bool(2 * is_off.sum() > is_off.size)

    @property
    def are_per_unit(self) -> bool:
        """Whether prices are in units of the underlying, so that C - P = 1 - K / F."""
        products = self.slopes[:, 1] * self.crossings
        return bool(products.size and 0.7 < np.median(products) < 1.3)


def parity_lines(columns: dict[str, Column]) -> Lines:
    """By Theil-Sen regression, on those of a `Chain`. Blank and repeated quotes do no harm."""
    expiry, strike, side = (columns[name] for name in ("expiry", "strike", "side"))
    price = columns.get("price", np.nan * side)
    if "bid" in columns:
        price = np.where(columns["bid"] > 0, (columns["bid"] + columns["ask"]) / 2, np.nan)
    usable = (expiry > 0) & (strike > 0) & (price > 0)
    calls, puts = (np.flatnonzero(usable & (side == own)) for own in (1, -1))
    keys = [expiry[rows] + 1j * strike[rows] for rows in (calls, puts)]
    _, here, there = np.intersect1d(keys[0], keys[1], return_indices=True)
    calls, puts = calls[here], puts[there]
    found = []
    for own in np.split(np.arange(calls.size), np.flatnonzero(np.diff(expiry[calls])) + 1):
        near = own[np.argsort(np.abs(price[calls[own]] - price[puts[own]]))[:_MOST_PAIRS]]
        if near.size > 1:
            strikes, gap = strike[calls[near]], price[calls[near]] - price[puts[near]]
            left, right = np.triu_indices(near.size, 1)
            slopes = (gap[left] - gap[right]) / (strikes[right] - strikes[left])
            low, slope, high = np.quantile(slopes, [0.25, 0.5, 0.75])
            crossing = np.median((strikes + gap / (slope or np.nan))[:5])
            if crossing > 0:
                found.append((expiry[calls[near[0]]], crossing, low, slope, high))
    rows = np.reshape(found, (-1, 5))
    return Lines(rows[:, 0], rows[:, 1], rows[:, 2:])
