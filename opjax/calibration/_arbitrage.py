"""Finds quotes that no arbitrage-free surface can pass through.

Prices here are undiscounted calls and strikes, both over the forward. A smile fits within the
spreads exactly when no bid lies above the greatest falling convex curve below the asks.
"""

import itertools

import numpy as np
from jaxtyping import Bool, Float, Int

Column = Float[np.ndarray, " quotes"]
Positions = Int[np.ndarray, " some"]

_ROUND_OFF = 1e-7


def _hull(strike: Column, ask: Column, live: Positions) -> Positions:
    """The corners of that curve among `live`, which is sorted by strike. It starts at (0, 1)."""
    live = live[ask[live] <= np.minimum.accumulate(ask[live])]
    corners = [(0.0, 1.0, -1)]
    for x, y, index in zip(strike[live].tolist(), ask[live].tolist(), live.tolist(), strict=True):
        while len(corners) > 1:
            (x0, y0, _), (x1, y1, _) = corners[-2:]
            if (y1 - y0) * (x - x0) < (y - y0) * (x1 - x0):
                break
            corners.pop()
        corners.append((x, y, index))
    return np.array([index for _, _, index in corners[1:]], dtype=int)


def _culprits(strike: Column, bid: Column, ask: Column, age: Column, live: Positions) -> list[int]:
    """Remove quotes from `live` one by one, each time the one that ends most conflicts."""

    def conflicts(among: Positions) -> tuple[Positions, Column]:
        corners = _hull(strike, ask, among)
        ceiling = np.interp(strike[among], np.r_[0.0, strike[corners]], np.r_[1.0, ask[corners]])
        return corners, np.maximum(bid[among] - ceiling - _ROUND_OFF, 0.0)

    live = live[np.argsort(strike[live], kind="stable")]
    corners, excess = conflicts(live)
    removed = []
    while excess.any():
        worst = live[np.argmax(excess)]
        side = np.searchsorted(strike[corners], strike[worst])
        trials = {
            suspect: conflicts(live[live != suspect])
            for suspect in (worst, *corners[max(side - 1, 0) : side + 1])
        }
        ranks = {
            suspect: (np.count_nonzero(left), -age[suspect], left.sum())
            for suspect, (_, left) in trials.items()
        }
        culprit = min(ranks, key=ranks.__getitem__)
        removed.append(culprit)
        live = live[live != culprit]
        corners, excess = trials[culprit]
    return removed


def arbitrageable(
    expiry: Column, strike: Column, bid: Column, ask: Column, age: Column
) -> Bool[np.ndarray, " quotes"]:
    """Marks a small set of quotes without which no spread, butterfly or calendar is free.

    Calendars are checked between neighbouring expiries. Between equal suspects, the one with the
    greater `age` since its last trade is blamed.
    """
    marked = np.zeros(expiry.size, bool)
    times = np.unique(expiry)
    for time in times:
        marked[_culprits(strike, bid, ask, age, np.flatnonzero(expiry == time))] = True
    for later, earlier in itertools.pairwise(times[::-1]):
        # A later ask caps the earlier smile too, but a later bid does not support it.
        live = np.flatnonzero(((expiry == earlier) | (expiry == later)) & ~marked)
        marked[_culprits(strike, np.where(expiry == later, 0.0, bid), ask, age, live)] = True
    return marked
