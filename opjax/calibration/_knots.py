"""Where a fitted `LocalVol` has its knots, and what keeps the vols on them regular."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from opjax.calibration._smiles import Rows, at_the_money, rounded
from opjax.calibration.quotes import Quotes
from opjax.models import LocalVol

MOST_KNOTS = 24
_USUAL_VOL = 0.2  # spaces the knots, which must not move with the quotes' vols
_WINGS, _WING_STEP = (-1.8, 1.0), 1.0  # in distance: 3 deviations down and 1.2 up
_NARROW = 0.35
# What counts as much as a miss of half a spread: a bend in log vol, and a change in it from one
# expiry to the next.
_BEND, _CHANGE = 2.0, 1.0
_EXACT = 2e-4  # quotes without a spread are trusted this many times a vol point

Row = Float[np.ndarray, " knots"]


def interpolation(
    knots: Float[np.ndarray, " own"], points: Float[np.ndarray, "*shape"]
) -> tuple[Int[np.ndarray, "*shape"], Float[np.ndarray, "*shape"]]:
    """The knot below each point, and its share of the way to the next; flat beyond the ends."""
    position = np.interp(points, knots, np.arange(knots.size))
    return position.astype(int), position % 1


def _distance(logs: np.ndarray, forward: float, time: float) -> np.ndarray:
    """A measure of log strike in which smiles bend about as much everywhere."""
    return np.arcsinh((logs - np.log(forward)) / (_USUAL_VOL * np.sqrt(time)))


def _placed(logs: np.ndarray, forward: float, time: float, is_exact: bool) -> np.ndarray:
    """A knot on each strike, or fewer, spaced half by distance and half by quote count.

    Where the strikes stop short of the wings, more knots let the skew go on. Without them a few
    strikes near the money would be fitted by a step in vol. Exact quotes leave next to no penalty
    to hold such knots, so they get them only if they are that near.
    """
    logs = np.unique(logs)
    distance, wings = _distance(logs, forward, time), list[float]()
    for side, end, wing in zip((-1, 1), distance[[0, -1]], _WINGS, strict=True):
        if side * end < (_NARROW if is_exact else side * wing - _WING_STEP / 3):
            wings.extend(np.linspace(end, wing, 1 + math.ceil(abs(wing - end) / _WING_STEP))[1:])
    if logs.size > (most := MOST_KNOTS - len(wings)):
        along = (distance - distance[0]) / np.ptp(distance) + np.linspace(0, 1, logs.size)
        logs = np.interp(np.linspace(0, 2, most), along, logs)
    return np.sort([*logs, *(np.log(forward) + _USUAL_VOL * np.sqrt(time) * np.sinh(wings))])


class Knots(NamedTuple):
    """Each expiry's knots in log strike. Rows of coordinates are padded to `width`."""

    times: Float[np.ndarray, " expiries"]
    logs: list[Float[np.ndarray, " own"]]
    forwards: Float[np.ndarray, " expiries"]
    implied: list[Float[np.ndarray, " own"]]
    level: float
    trust: float

    @staticmethod
    def of(quotes: Quotes, model: LocalVol | None) -> "Knots":
        """The knots of `model`, whose times are the quotes' expiries, or else new ones."""
        rows = Rows.of(quotes)
        quoted = np.log(np.asarray(quotes.strike))[rows.members]
        forwards = np.asarray(quotes.forward)[rows.members[:, 0]]
        if model is None:
            logs = [
                _placed(*row, quotes.bid is None)
                for row in zip(quoted, forwards, rows.times, strict=True)
            ]
        else:
            logs = list(map(np.unique, np.log(np.broadcast_to(model.strikes, model.vols.shape))))
        vols = np.log(np.asarray(quotes.vol))[rows.members]
        implied = [np.interp(*row) for row in zip(logs, quoted, vols, strict=True)]
        level = float(np.log(rounded(at_the_money(quotes, rows)[0])))
        trust = _EXACT if quotes.bid is None else 1.0
        return Knots(rows.times, logs, forwards, implied, level, trust)

    @property
    def counts(self) -> list[int]:
        return [logs.size for logs in self.logs]

    @property
    def width(self) -> int:
        return max(16, -(-max(self.counts) // 8) * 8)

    def _padded(self, values: np.ndarray) -> Row:
        return np.pad(values, (0, self.width - values.size))

    def _from_before(self, i: int) -> Float[np.ndarray, "knots knots"]:
        """The matrix that takes the last expiry's coordinates to this one's knots."""
        below, share = interpolation(self.logs[i - 1], self.logs[i])
        matrix, own = np.zeros((self.width, self.width + 1)), np.arange(below.size)
        matrix[own, below], matrix[own, below + 1] = 1 - share, share
        return matrix[:, :-1]

    def penalty(self, i: int, smoothing: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A, B and c of the penalty A x - B x' - c, where x' is the last expiry's coordinates."""
        count, width = self.logs[i].size, self.width
        unit, strength = np.eye(width), self.trust * smoothing**0.5
        gaps = np.diff(_distance(self.logs[i], self.forwards[i], self.times[i]))
        bends = np.diff(np.diff(unit[:count], axis=0) / gaps[:, None], axis=0)
        bends *= strength / _BEND / np.sqrt((gaps[1:] + gaps[:-1]) / 2)[:, None]
        # Unused coordinates are held at zero. The first expiry has only its own level to keep to.
        pull = np.where(np.arange(width) < count, strength / _CHANGE * (1 if i else 0.1), 1.0)
        own, prior = np.zeros((2, 2 * width, width))
        own[:width], own[width : width + len(bends)] = np.diag(pull), bends
        offset = np.zeros(2 * width)
        if i:
            prior[:width] = pull[:, None] * self._from_before(i)
        else:
            offset[:count] = pull[:count] * self.level
        return own, prior, offset

    def usual(self, i: int) -> Row:
        return self._padded(np.log(rounded(np.exp(self.implied[i]))))

    def start(self, i: int, before: Row, model: LocalVol | None) -> Row:
        """The vols of `model` on these knots, or else those of the last expiry."""
        if model is None:
            if i == 0:  # local vol is steeper than implied vol
                return self._padded(1.5 * self.implied[0] - 0.5 * self.level)
            return self._from_before(i) @ before
        vols = np.asarray(model.vols)
        row = min(np.searchsorted(model.times, self.times[i] * (1 - 1e-6)), len(vols) - 1)
        strikes = np.broadcast_to(model.strikes, vols.shape)[row]
        return self._padded(np.interp(self.logs[i], np.log(strikes), np.log(vols[row])))

    def model(self, xs: Float[np.ndarray, "expiries knots"]) -> LocalVol:
        slots = [np.minimum(np.arange(max(self.counts)), count - 1) for count in self.counts]
        strikes = np.exp([logs[own] for logs, own in zip(self.logs, slots, strict=True)])
        return LocalVol(self.times, strikes, np.exp(np.take_along_axis(xs, np.array(slots), 1)))  # type: ignore[arg-type]

    def coordinates(self, vols: Float[np.ndarray, "expiries columns"]) -> list[Row]:
        return [self._padded(np.log(row[:n])) for row, n in zip(vols, self.counts, strict=True)]

    def gathered(self, i: int, slopes: Float[np.ndarray, " columns"]) -> Row:
        """Slopes in a row of the model as slopes in its coordinates: repeats join the last."""
        count = self.logs[i].size
        return self._padded(np.append(slopes[: count - 1], slopes[count - 1 :].sum()))
