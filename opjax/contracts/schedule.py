"""Dates on which something happens."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from opjax._display import short
from opjax._fields import Rule, as_floats, increasing, is_traced
from opjax.errors import LimitError, OpjaxError
from opjax.market import NEVER

MAX_DATES = 20_000


class Schedule(eqx.Module):
    """A list of `times` in years, or `count` even dates up to expiry, or, with neither, always."""

    times: Float[Array, " dates"] | None = None
    count: int | None = eqx.field(static=True, default=None)

    @property
    def is_continuous(self) -> bool:
        return self.times is None and self.count is None

    @property
    def size(self) -> int:
        return self.count or (0 if self.times is None else self.times.size)

    def dates(self, expiry: ArrayLike) -> Float[Array, " dates"]:
        if self.times is not None:
            return self.times
        return jnp.multiply(expiry, np.arange(1, self.size + 1) / max(self.size, 1))

    def last(self, expiry: Array) -> Array:
        return expiry if self.times is None else self.times[-1]

    def spec(self) -> Any:
        """What a user would write for this schedule."""
        if self.times is not None:
            return np.asarray(self.times).tolist()
        return self.count or "continuous"


class Window(Schedule):
    """Every instant from `start` to `end`, in years. It can stand wherever "continuous" can.

    >>> import opjax as ox
    >>> ox.Touch("one_touch", 1.0, upper=120.0, monitoring=ox.Window(0.25, 0.5)).monitoring
    Window(start=0.25, end=0.5)
    """

    start: Float[Array, ""] = eqx.field(kw_only=True)
    end: Float[Array, ""] = eqx.field(kw_only=True)

    def __init__(self, start: ArrayLike, end: ArrayLike) -> None:
        self.start, self.end = as_floats(start), as_floats(end)

    def __check_init__(self) -> None:
        for name, time in (("start", self.start), ("end", self.end)):
            if not (isinstance(time, jax.Array) and time.ndim == 0):
                raise OpjaxError(
                    f"Window.{name} must be one time in years, but is {time!r:.80}; for dates, "
                    "use a TermSheet"
                )
        if not is_traced(self) and not 0 <= float(self.start) < float(self.end) < NEVER:
            raise OpjaxError(f"{self} needs a `start` of 0 or more, and a later `end`")

    def __repr__(self) -> str:
        return f"Window(start={short(self.start)}, end={short(self.end)})"

    def last(self, expiry: Array) -> Array:
        return self.end

    def spec(self) -> Any:
        return {"type": "Window", "start": float(self.start), "end": float(self.end)}


def opening(dates: Schedule) -> Any:
    """When a continuous schedule begins, and otherwise today."""
    return dates.start if isinstance(dates, Window) else 0.0


def round_off(horizon: Array) -> Array:
    """The gap within which two dates up to `horizon` are the same."""
    return jax.lax.stop_gradient(horizon) * max(4 * float(jnp.finfo(horizon.dtype).eps), 1e-10)


def is_open(dates: Schedule | None, time: ArrayLike) -> Any:
    """Whether `time` lies in `dates`, if they are a window. Anything else is always open."""
    if not isinstance(dates, Window):
        return True
    return (dates.start - round_off(dates.end) <= time) & (time <= dates.end + round_off(dates.end))


class PaddedSchedule(Schedule):
    """Listed times, of which those after the first `used` only repeat the last."""

    used: Int[ArrayLike, ""] = eqx.field(kw_only=True)


def length_of(dates: Schedule) -> Any:
    """The number of dates, padding apart. Unlike `Schedule.size`, it may be traced."""
    return dates.used if isinstance(dates, PaddedSchedule) else dates.size


def listed(times: Float[Array, " dates"] | Schedule) -> Schedule:
    """A field that is a plain list of times, or a schedule once it is padded, as a schedule."""
    return times if isinstance(times, Schedule) else Schedule(times)


def all_but_last(dates: Schedule) -> Schedule:
    times = dates.dates(0.0)[:-1]
    if not isinstance(dates, PaddedSchedule):
        return Schedule(times)
    return PaddedSchedule(jnp.minimum(times, times[dates.used - 2]), used=dates.used - 1)


def brought_forward(dates: Schedule, lead: Array, expiry: Array) -> Schedule:
    """Each date `lead` years earlier. Any that would be past falls on today."""

    def earlier(times: ArrayLike) -> Array:
        return jnp.where(times < lead, 0.0, times - lead)

    if dates.is_continuous:
        return Window(earlier(opening(dates)), earlier(dates.last(expiry)))
    times = earlier(dates.dates(expiry))
    return PaddedSchedule(times, used=dates.used) if hasattr(dates, "used") else Schedule(times)


def due_dates(dates: Schedule, expiry: ArrayLike) -> Float[Array, " dates"]:
    """The dates, with any padding put off for ever."""
    if not isinstance(dates, PaddedSchedule):
        return dates.dates(expiry)
    return jnp.where(np.arange(dates.size) < dates.used, dates.dates(expiry), NEVER)


def increasing_dates(name: str, dates: Schedule) -> Rule:
    holds, complaint = increasing(f"`{name}`", dates.times)
    return holds | (np.arange(1, dates.size) >= length_of(dates)), complaint


def as_schedule(value: Any) -> Any:
    """Convert what can be converted. The rest passes, for `schedule_rules` to refuse by name."""
    if isinstance(value, str) and value == "continuous":
        return Schedule()
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        converted = Schedule(count=int(value)) if value > 0 else value
    else:
        times = as_floats(value)
        is_list = isinstance(times, jax.Array) and times.ndim == 1 and times.size > 0
        converted = Schedule(times) if is_list else value
    if isinstance(converted, Schedule) and converted.size > MAX_DATES:
        raise LimitError(
            f"a schedule has {converted.size:,} dates and the limit is {MAX_DATES:,}; "
            'use fewer, or "continuous"'
        )
    return converted


def schedule(*, default: Any = dataclasses.MISSING) -> Any:
    """A field given as a list of times, a count of even dates, or "continuous"."""
    return eqx.field(converter=as_schedule, default=default, metadata={"schedule": True})


def schedule_rules(
    name: str, dates: Schedule, expiry: Array, *, continuous: bool = True
) -> Iterator[Rule]:
    forms = "a list of times in years or a whole number of even dates"
    forms += ', "continuous" or a Window' if continuous else ""
    advice = "" if isinstance(dates, Schedule) else "; for dates, use a TermSheet or `Dates.years`"
    yield (
        isinstance(dates, Schedule) and (continuous or not dates.is_continuous),
        f"`{name}` must be {forms}{advice}",
    )
    if isinstance(dates, Window):
        yield (dates.start >= 0) & (dates.start < dates.end), f"`{name}` must open, then close"
        yield dates.end <= expiry * (1 + 1e-7), f"`{name}` must not pass the end of the contract"
    if dates.times is not None:
        yield dates.times >= 0, f"`{name}` must be times from today on; drop past ones"
        yield increasing_dates(name, dates)
        yield dates.times <= expiry * (1 + 1e-7), f"`{name}` must not pass the end of the contract"


def payment_rules(name: str, dates: Schedule, end: Array) -> Iterator[Rule]:
    """The rules for dates that cut the time up to `end` into periods."""
    yield from schedule_rules(name, dates, end, continuous=False)
    yield end > 0, "the contract must end after today"
    if dates.times is not None:
        yield dates.times[0] > 0, f"`{name}` must be after today; drop past ones"
        yield dates.times[-1] >= end * (1 - 1e-7), f"the last of `{name}` must end the contract"


def by_date_rules(contract: Any) -> Iterator[Rule]:
    """The rules for the numbers that, by `_dated_fields`, may differ from date to date."""
    for name, by_date in contract._dated_fields.items():
        if (dates := getattr(contract, name)) is None:
            continue
        for other in by_date:
            yield (
                np.shape(getattr(contract, other)) in ((), (dates.size or None,)),
                f"`{other}` must be one number, or one for each of `{name}` if those are dates",
            )


def on_date(numbers: Any, index: ArrayLike) -> Any:
    """The entry for one date, of a field that may be one number for all dates, or None."""
    return numbers[index] if np.ndim(numbers) else numbers


def accruals(
    dates: Schedule, end: Array, start: ArrayLike = 0.0, given: Array | None = None
) -> Float[Array, " dates"]:
    """Each period's year fraction: as `given`, or else from the date before it or from `start`."""
    if given is not None:
        return jnp.broadcast_to(given, (dates.size,))
    return jnp.diff(dates.dates(end), prepend=start)
