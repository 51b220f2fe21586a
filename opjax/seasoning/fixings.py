"""The levels that a trade has seen."""

import datetime
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from opjax.errors import OpjaxError
from opjax.seasoning.timelines import Point


def reached(level: Any, mark: Any) -> Any:
    """Whether `level` is at or above `mark`. A tie is not left to round-off."""
    return level >= mark - 4 * float(jnp.finfo(jnp.result_type(float)).eps) * abs(mark)


class Fixings:
    """Levels by date. It notes which of them the trade has a place for, to refuse the rest."""

    def __init__(self, levels: dict[Point, np.ndarray]) -> None:
        self._levels = {point.day: level for point, level in levels.items()}
        self._points = sorted(levels)
        self._placed: set[datetime.date | None] = set()

    def __len__(self) -> int:
        return len(self._points)

    def __contains__(self, point: Point) -> bool:
        return point.day in self._levels

    def place(self, points: Iterable[Point]) -> None:
        self._placed.update(point.day for point in points)

    def between(self, first: datetime.date | None, last: datetime.date | None) -> list[Point]:
        """The dates that have a fixing, from `first` to `last`, either of which may be open."""
        low, high = first or datetime.date.min, last or datetime.date.max
        return [point for point in self._points if point.day and low <= point.day <= high]

    def on(self, point: Point, where: str, shape: tuple[int, ...], underlying: str) -> Any:
        if point not in self:
            raise OpjaxError(
                f"{where} needs the fixing of {point}, which is on or before the valuation date; "
                "add it to `past_fixings`"
            )
        self.place([point])
        level = self._levels[point.day]
        if level.shape != shape:
            wanted = f"a list of {shape[0]} levels, one for each asset" if shape else "one level"
            raise OpjaxError(f"`past_fixings` must have {wanted} on {point}")
        if underlying in ("spot", "assets") and not np.all(level > 0):
            raise OpjaxError(f"`past_fixings` must be above 0, but has {level} on {point}")
        if underlying == "rate" and abs(level) > 1:
            raise OpjaxError(
                f"`past_fixings` has the rate {level} on {point}; write a decimal, 0.03 for 3%"
            )
        return level[()]

    def shape(self) -> tuple[int, ...]:
        """That of one fixing."""
        return next(iter(self._levels.values()), np.zeros(())).shape

    def check_all_placed(self, owner: str) -> None:
        if spare := [point for point in self._points if point.day not in self._placed]:
            more = f" and {len(spare) - 1:,} more" if spare[1:] else ""
            raise OpjaxError(
                f"`past_fixings` has {spare[0]}{more}, on which this {owner} has no fixing; drop "
                "what it does not observe, or write its schedule by dates that include it"
            )
