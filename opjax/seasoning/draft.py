"""A contract's fields while its past is being worked out."""

import dataclasses
import datetime
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from opjax._fields import _check_field, as_floats, is_traced
from opjax.contracts import Payments
from opjax.contracts.schedule import Window
from opjax.errors import OpjaxError
from opjax.seasoning.fixings import Fixings
from opjax.seasoning.timelines import Point, Span, Timeline

INSTANT = 1e-9  # years: the round-off in a date plus a lag


class Draft:
    """The arguments of a contract of type `kind`, whose dated ones may reach into the past.

    A dated field holds a `Point`, a `Span` or a `Timeline`, and a contract inside it a `Draft`.
    """

    def __init__(
        self, kind: Any, given: dict[str, Any], today: datetime.date | None, fixings: Fixings
    ) -> None:
        self.kind, self.given, self.fixings = kind, given, fixings
        self.today = today or datetime.date.min
        self.fields = {field.name: field for field in dataclasses.fields(kind) if field.init}
        self.after_lag: Callable[[datetime.date], Point] | None = None  # if the lag is a tenor
        self._checked: dict[str, Any] = {}

    @property
    def is_dated(self) -> bool:
        """Whether there is a date or a fixing, and so anything for a rule to do."""
        return bool(self.fixings) or any(
            value.is_dated
            if isinstance(value, Draft)
            else isinstance(value, Point | Span | Timeline)
            for value in self.given.values()
        )

    def refuse(self, complaint: str) -> OpjaxError:
        return OpjaxError(f"{self.kind.__name__}: {complaint}")

    def raw(self, name: str) -> Any:
        """A field as it stands, or its default. None if the contract has no such field."""
        default = getattr(self.fields.get(name), "default", None)
        return self.given.get(name, None if default is dataclasses.MISSING else default)

    def __getitem__(self, name: str) -> Any:
        """A number or a choice. It is checked here, since an ended trade is never constructed."""
        if name not in self._checked:
            value, field = self.raw(name), self.fields.get(name)
            if is_traced(value):
                raise self.refuse(
                    f"`{name}` is traced, but decides what has happened so far; differentiate the "
                    "contract that `on` returns"
                )
            if field is not None and not isinstance(value, Point | Draft):
                value = as_floats(value) if "domain" in field.metadata else value
                _check_field(self.kind.__name__, field, value)
            value = value.years if isinstance(value, Point) else value
            is_array = isinstance(value, jax.Array)
            self._checked[name] = np.asarray(value, float)[()] if is_array else value
        return self._checked[name]

    def at(self, name: str, index: int) -> Any:
        """The entry for one date, of a field that may be one number for all, or None."""
        return self[name][index] if np.ndim(self[name]) else self[name]

    def set(self, **values: Any) -> None:
        self.given |= values
        self._checked |= {n: v.years if isinstance(v, Point) else v for n, v in values.items()}

    def reset(self, *names: str) -> None:
        for name in names:
            self.given.pop(name, None)
            self._checked.pop(name, None)

    def derive(self, **values: Any) -> None:
        """Set what follows from the dates and fixings, unless it was given otherwise by hand."""
        for name, value in values.items():
            stated, default = self[name], getattr(self.fields.get(name), "default", None)
            if stated is None or (default is not None and np.array_equal(stated, default)):
                continue
            found = value.years if isinstance(value, Point) else value
            is_number = not isinstance(found, Payments | None)
            is_alike = is_number and np.shape(found) == np.shape(stated)
            if not (is_alike and np.allclose(stated, found, rtol=1e-6, atol=0)):
                raise self.refuse(
                    f"`{name}` clashes with what its dates and `past_fixings` give; leave it out, "
                    "or list only the dates that are still to come"
                )
        self.set(**values)

    def as_a(self, kind: type, /, **given: Any) -> "Draft":
        """Another contract with the same expiry and lag."""
        kept = {name: self.raw(name) for name in ("expiry", "payment_lag")}
        other = Draft(kind, kept | given, self.today, self.fixings)
        other.after_lag = self.after_lag
        return other

    def timeline(self, name: str) -> Timeline | None:
        return dates if isinstance(dates := self.raw(name), Timeline) else None

    def point(self, name: str) -> Point:
        return when if isinstance(when := self.raw(name), Point) else Point(float(self[name]))

    def is_before(self, point: Point) -> bool:
        return point.day is not None and point.day < self.today

    def is_by_today(self, point: Point) -> bool:
        return point.day is not None and point.day <= self.today

    def has_closed(self, point: Point) -> bool:
        """Whether it is past to the hour, for a date on which spot decides something."""
        return self.is_by_today(point) and point.years <= 0

    def payment(self, fixed: Point) -> Point:
        """When an amount is paid. A tenor runs on the calendar, whatever the day count."""
        if self.after_lag and fixed.day:
            return self.after_lag(fixed.day)
        return Point(fixed.years + (self["payment_lag"] or 0.0))

    def still_waits(self, end: Point) -> bool:
        """Whether the coupon of a period that is over is paid after today."""
        paid = self.payment(end._replace(years=min(end.years, 0.0)))
        return not self.is_by_today(paid) if paid.day else paid.years > INSTANT

    def is_fixed(self, point: Point) -> bool:
        """A date on the valuation day is past if its fixing is given."""
        return self.is_before(point) or (point.day == self.today and point in self.fixings)

    def leading(self, name: str, is_past: Callable[[Point], bool]) -> list[Point]:
        """The past dates of a schedule, or of a field that is one date."""
        dates = self.raw(name)
        points = [dates] if isinstance(dates, Point) else getattr(dates, "points", [])
        past = list(itertools.takewhile(is_past, points))
        for other in self._by_date(name) if past else ():
            # What sets a note's later coupons has no entry for its first.
            sizes = len(points), len(points) - ("first_coupon" in self.fields)
            if np.ndim(self[other]) and len(self[other]) not in sizes:
                raise self.refuse(
                    f"`{other}` has {len(self[other])} entries, for {len(points)} of `{name}`; "
                    "give one number, or list the past ones too"
                )
        return past

    def fixed(self, name: str) -> list[Point]:
        """The dates of a field whose fixings are past."""
        self.fixings.place(past := self.leading(name, self.is_fixed))
        return past

    def level(self, name: str, point: Point, shape: tuple[int, ...] = ()) -> Any:
        """The fixing on one of the dates of the field `name`."""
        return self.fixings.on(point, f"{self.kind.__name__}.{name}", shape, self.kind.underlying)

    def _by_date(self, name: str) -> tuple[str, ...]:
        return getattr(self.kind, "_dated_fields", {}).get(name, ())

    def drop(self, name: str, count: int) -> bool:
        """Drop the first dates of a schedule, with their entries in lists. True if any is left."""
        dates = self.timeline(name)
        if dates is None or not count:
            return True
        self.set(
            **{name: dates._replace(points=dates.points[count:], start=dates.points[count - 1])}
        )
        for other in self._by_date(name):
            if np.ndim(entries := self[other]):
                self.set(**{other: entries[count:] if len(entries) > count else entries[-1]})
        return count < len(dates.points)

    def unpaid(self, flows: Iterable[tuple[Point, Any]]) -> Payments | None:
        """Of amounts that are fixed on these dates, those that are paid today or later."""
        due = dict[float, float]()
        for point, amount in flows:
            time = (paid := self.payment(point)).years
            if time > -INSTANT and not self.is_before(paid) and np.any(amount):
                if np.ndim(amount):
                    raise self.refuse("its payoff is fixed, so give one `strike`, not a list")
                due[max(time, 0.0)] = due.get(max(time, 0.0), 0.0) + float(amount)
        times = sorted(due)
        return Payments(times, [due[time] for time in times]) if due else None  # type: ignore[arg-type]

    def ended(self, *flows: tuple[Point, Any]) -> Payments:
        """What is left of a trade whose every amount is fixed."""
        if self["unpaid"] is not None:
            raise self.refuse(
                "`unpaid` clashes with what its dates give, as it has ended; leave it out"
            )
        return self.unpaid(flows) or Payments([0.0], [0.0])  # type: ignore[arg-type]

    def built(self) -> Any:
        """The contract in years. Any date that is still past is refused."""
        return self.kind(**{name: self._in_years(name, v) for name, v in self.given.items()})

    def _in_years(self, name: str, value: Any) -> Any:
        def years(point: Point) -> float:
            domain = self.fields[name].metadata.get("domain")
            if self.is_before(point) and not (domain and domain.lower < 0):
                raise OpjaxError(
                    f"{self.kind.__name__}.{name}: {point} is before the valuation date "
                    f"{self.today}, and this contract cannot allow for that; drop it"
                )
            return point.years

        if isinstance(value, Span) and self.is_before(value.start):
            raise self.refuse(
                f"`{name}` opened on {value.start}, and fixings cannot give its past; open it on "
                "the valuation date, and state that past in the contract's own fields"
            )
        if isinstance(value, Span):
            return Window(*map(years, value))
        if isinstance(value, Timeline):
            start = [value.start] if value.start and value.shows_start else []
            return [years(point) for point in (*start, *value.points)]
        return years(value) if isinstance(value, Point) else value
