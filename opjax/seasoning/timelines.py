"""Times that remember their dates."""

import datetime
from typing import NamedTuple


class Point(NamedTuple):
    """Years from the valuation time, and the date, unless it was written in years."""

    years: float
    day: datetime.date | None = None

    def __str__(self) -> str:
        return f"{self.years:g} years" if self.day is None else str(self.day)


class Span(NamedTuple):
    """A `Window` that may have opened, or closed, already."""

    start: Point
    end: Point


class Timeline(NamedTuple):
    """A list of dates.

    Attributes:
        start: That of the first period, if it is known.
        shows_start: Whether the contract's field lists `start` before the `points`.
        counts_last_day: Whether the last period accrues for its last day too, as in a standard CDS.
    """

    points: list[Point]
    start: Point | None = None
    shows_start: bool = False
    counts_last_day: bool = False

    def as_periods(self) -> "Timeline":
        """Without a date that only repeats the start."""
        return self._replace(points=self.points[self.points[0] == self.start :])
