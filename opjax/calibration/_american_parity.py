"""Parity for American quotes: the call and the put at one strike share a vol.

Near a given market, that is one linear equation in the discount factor D and the prepaid forward G,
of the same form as C - P = G - D K. So each Gauss-Newton step is a European regression, on strikes
and gaps that early exercise has moved. A put that is about to be exercised says nothing of either,
and its equation comes out with a large noise.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from opjax.black import black_price, implied_vol
from opjax.calibration._early_exercise import Options, premium_at
from opjax.calibration._parity import Pairs
from opjax.market import Market

_BUMP = 2e-3  # of a rate or a vol: large enough for float32
# A premium is that of a flat vol, and so is itself in doubt by about this share.
_PREMIUM_DOUBT = 0.05
_TIMING_DOUBT = 0.5  # likewise a call's, if the dividends that it comes from are not known
_FLATTEST = 1e-3  # of Black's slopes: what is left of them where exercise is certain
_USUAL_VOL = 0.3

Sides = Float[np.ndarray, "2 pairs"]
"""The calls, then the puts."""


class Slopes(NamedTuple):
    """Of a price or a premium: to Black's vol, the prepaid forward and the discount factor."""

    vol: Sides
    prepaid: Sides
    discount: Sides


def _sides(column: np.ndarray) -> Sides:
    return np.asarray(column, dtype=float).reshape(2, -1)


def _premium_slopes(vol: Sides, premium: Sides, options: Options, market: Market) -> Slopes:
    bumps = np.repeat(_BUMP * np.eye(3), vol.size, axis=1)
    thrice = options.take(np.tile(np.arange(vol.size), 3))
    bumped = premium_at(np.tile(vol.ravel(), 3) + bumps[0], thrice, market, bumps[1], bumps[2])
    to_vol, to_rate, to_carry = (bumped.reshape(3, 2, -1) - premium) / _BUMP
    forward, expiry, discount = map(_sides, (options.forward, options.expiry, options.discount))
    to_prepaid = to_carry / (expiry * forward * discount)
    return Slopes(to_vol, to_prepaid, -to_rate / (expiry * discount) - to_prepaid * forward)


def _black_slopes(vol: Sides, options: Options) -> Slopes:
    forward, strike, expiry, is_call, discount = map(_sides, options)
    deviation = vol * np.sqrt(expiry)
    d1 = np.log(forward / strike) / deviation + deviation / 2
    share, bond = np.vectorize(math.erfc)(np.stack([-d1, deviation - d1]) / math.sqrt(2)) / 2
    vega = discount * forward * np.sqrt(expiry / (2 * np.pi)) * np.exp(-np.minimum(d1**2, 80) / 2)
    return Slopes(vega, share - (1 - is_call), -strike * (bond - (1 - is_call)))


class AmericanParity:
    """Calls and puts at the same strikes, and the vol that each pair shares."""

    def __init__(self, price: Sides, noise: Sides, options: Options, market: Market) -> None:
        self.price, self.noise = price, noise
        vols = _sides(implied_vol(price.ravel(), *options))
        vol = np.where(price[0] < price[1], vols[0], vols[1])
        usual = np.median(vol[vol > 0]) if (vol > 0).any() else _USUAL_VOL
        self.vol = np.where(vol > 0, vol, usual)
        self._linearize(options, market, None)

    def _linearize(self, options: Options, market: Market, known: Slopes | None) -> None:
        vol = np.stack([self.vol, self.vol])
        self.options, self.premium = options, _sides(premium_at(vol.ravel(), options, market))
        self.miss = self.price - _sides(black_price(vol.ravel(), *options)) - self.premium
        self.black = _black_slopes(vol, options)
        self.early = known or _premium_slopes(vol, self.premium, options, market)
        total = Slopes(*map(np.add, self.black, self.early))
        self.slopes = total._replace(vol=np.maximum(total.vol, _FLATTEST * self.black.vol))

    def move_to(self, options: Options, market: Market, is_far: bool) -> None:
        """Take the vols to a new market. The premiums' slopes are kept unless it `is_far`."""
        old, new, slopes = self.options, options, self.slopes
        miss = self.miss - slopes.discount * _sides(new.discount - old.discount)
        miss -= slopes.prepaid * _sides(new.forward * new.discount - old.forward * old.discount)
        step = np.sum(slopes.vol * miss, axis=0) / np.sum(slopes.vol**2, axis=0)
        self.vol = self.vol + np.clip(step, -self.vol / 3, self.vol / 2)
        self._linearize(options, market, None if is_far else self.early)

    def pairs(self, lump: Float[np.ndarray, " pairs"] | None) -> Pairs:
        """The equivalent European pairs. An unknown `lump` of cash may go ex just before expiry."""
        slopes = self.slopes
        weights = slopes.vol[::-1] * np.array([[1.0], [-1.0]])  # so that the vol drops out
        weights /= np.maximum(np.sum(weights * slopes.prepaid, 0), _FLATTEST * self.black.vol[0])
        strike = -np.sum(weights * slopes.discount, axis=0)
        forward, discount = _sides(self.options.forward)[0], _sides(self.options.discount)[0]
        gap = np.sum(weights * self.miss, axis=0) + discount * (forward - strike)
        doubts = _PREMIUM_DOUBT * weights * self.premium
        noise = np.linalg.norm([*(weights * self.noise), *doubts], axis=0)
        if lump is not None:
            unforeseen = np.maximum(lump * self.black.prepaid[0] - self.premium[0], 0)
            calls = np.stack([_TIMING_DOUBT * self.premium[0], unforeseen])
            doubts = np.vstack([weights[0] * calls, doubts[1]])
        return Pairs(strike, gap, np.zeros_like(gap), noise, doubts)
