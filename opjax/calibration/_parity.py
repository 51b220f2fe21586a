"""Discount factors and forwards from put-call parity: C - P = D (F - K)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from opjax.errors import OpjaxError

MAX_RATE_KNOTS = 5
_FEWEST_PAIRS, _MOST_PAIRS = 8, 120
# Prior beliefs, which matter only where the quotes say little: the size of a rate, and of its
# change from one knot to the next.
_RATE_SCALE, _RATE_STEP_SCALE = 0.1, 0.005


class Pairs(NamedTuple):
    """Calls and puts of one expiry and the same strikes. `noise` is the uncertainty in C - P.

    Each row of `doubts` is an error that C - P may have at all strikes at once, which no scatter
    would show. Half of its variance is shared with the same row of the other expiries.
    """

    strike: Float[np.ndarray, " pairs"]
    call: Float[np.ndarray, " pairs"]
    put: Float[np.ndarray, " pairs"]
    noise: Float[np.ndarray, " pairs"]
    doubts: Float[np.ndarray, "sources pairs"] | None = None

    def take(self, pairs: Bool[np.ndarray, " pairs"]) -> "Pairs":
        doubts = None if self.doubts is None else self.doubts[:, pairs]
        return Pairs(
            self.strike[pairs], self.call[pairs], self.put[pairs], self.noise[pairs], doubts
        )

    @property
    def least_scale(self) -> float:
        """The least scatter, over `noise`, that is believed. A model's errors are smooth."""
        return 0.1 if self.doubts is None else 0.5


def near_the_money(pairs: Pairs) -> Int[np.ndarray, " near"]:
    """The pairs within about a standard deviation of the forward, where both sides trade."""
    gap = pairs.call - pairs.put
    closest = np.argsort(np.abs(gap))[:5]
    forward = np.median((pairs.strike + gap)[closest])
    deviation = 1.25 * np.median((pairs.call + pairs.put)[closest])
    distance = np.abs(pairs.strike - forward)
    wanted = np.clip(np.sum(distance < deviation), _FEWEST_PAIRS, _MOST_PAIRS)
    return np.sort(np.argsort(distance, kind="stable")[:wanted])


def _robust_fit(
    design: Float[np.ndarray, "rows terms"],
    target: Float[np.ndarray, " rows"],
    noise: Float[np.ndarray, " rows"],
    start: Float[np.ndarray, " terms"],
    least_scale: float,
) -> tuple[Float[np.ndarray, " terms"], Float[np.ndarray, " terms"]]:
    """Tukey's biweight regression, which ignores stale quotes: coefficients and their errors."""
    design, target = design / noise[:, None], target / noise
    for _ in range(8):
        misses = target - design @ start
        scale = max(1.5 * float(np.median(np.abs(misses))), least_scale)
        root_weight = np.maximum(1 - (misses / (4.7 * scale)) ** 2, 0.0)
        inverse = np.linalg.pinv(design * root_weight[:, None])
        start = start + inverse @ (misses * root_weight)
    return start, scale * np.linalg.norm(inverse, axis=1)


def _discount(pairs: Pairs) -> Float[np.ndarray, " 2+sources"]:
    """One expiry's discount factor, its standard error, and what each shared doubt would add."""
    gap, offset = pairs.call - pairs.put, pairs.strike - np.median(pairs.strike)
    left, right = np.triu_indices(gap.size, 1)
    slope = np.median((gap[left] - gap[right]) / (offset[right] - offset[left]))
    start = np.array([np.median(gap + slope * offset), slope])
    design = np.stack([np.ones_like(offset), -offset], axis=1)
    fitted, errors = _robust_fit(design, gap, pairs.noise, start, pairs.least_scale)
    doubts = np.zeros((0, gap.size)) if pairs.doubts is None else pairs.doubts / np.sqrt(2)
    shifts = np.linalg.lstsq(design / pairs.noise[:, None], (doubts / pairs.noise).T)[0][1]
    return np.r_[fitted[1], np.hypot(errors[1], np.linalg.norm(shifts)), shifts]


def implied_rates(
    times: Float[np.ndarray, " expiries"], pairs: dict[int, Pairs]
) -> Float[np.ndarray, " expiries"] | None:
    """Zero rates at `times`, or None if no expiry has two pairs. `pairs` is keyed by expiry.

    One expiry's regression says little about a short rate, so all share a curve of a few knots.
    """
    fits = {index: _discount(near) for index, near in pairs.items() if near.strike.size > 1}
    if not fits:
        return None
    found = np.array(list(fits.values()))
    discount, error = found[:, :2].T
    plausible = (discount > 0.05) & (discount < 1.5)
    if plausible.mean() < 0.5:
        raise OpjaxError(
            f"put-call parity gives a discount factor of {np.median(discount):.3g}, so prices and "
            "strikes are in different units, or calls and puts are swapped. If strikes are "
            "scaled, set `strike_unit` to 'thousandths', 'percent' or 'ratio'"
        )
    known = times[list(fits)][plausible]
    rate = -np.log(discount[plausible]) / known
    doubt = np.maximum(error[plausible] / discount[plausible] / known, 1e-9)
    knots = np.linspace(known[0] ** 0.5, known[-1] ** 0.5, min(MAX_RATE_KNOTS, known.size)) ** 2
    unit = np.eye(knots.size)
    basis = np.stack([np.interp(known, knots, row) for row in unit], axis=1)
    prior = np.vstack([np.diff(unit, axis=0) / _RATE_STEP_SCALE, unit[-1:] / _RATE_SCALE])
    shared = found[plausible, 2:] / (discount[plausible] * known)[:, None]
    basis = np.hstack([basis, shared])
    prior = np.vstack(
        [np.pad(prior, ((0, 0), (0, shared.shape[1]))), np.eye(basis.shape[1])[knots.size :]]
    )
    weight = 1 / doubt
    for _ in range(20):
        design = np.vstack([basis * weight[:, None], prior])
        levels = np.linalg.lstsq(design, np.append(rate * weight, np.zeros(len(prior))))[0]
        weight = 1 / doubt / np.sqrt(np.maximum(np.abs(basis @ levels - rate) / doubt / 2, 1.0))
    return np.interp(times, knots, levels[: knots.size])


def implied_forward(pairs: Pairs, discount: float) -> float:
    """The forward that the pairs agree on, given their discount factor."""
    forwards = pairs.strike + (pairs.call - pairs.put) / discount
    start = np.median(forwards, keepdims=True)
    return _robust_fit(
        np.ones((forwards.size, 1)), forwards, pairs.noise, start, pairs.least_scale
    )[0][0]
