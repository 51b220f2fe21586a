"""Dates on which something happens."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from opjax._fields import Rule, as_floats, increasing
from opjax.errors import LimitError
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

    def spec(self) -> int | str | list[float]:
        """What a user would write for this schedule."""
        if self.times is not None:
            return np.asarray(self.times).tolist()
        return self.count or "continuous"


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
    yield (
        isinstance(dates, Schedule) and (continuous or not dates.is_continuous),
        f"`{name}` must be {forms}" + (', or "continuous"' if continuous else ""),
    )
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


def accruals(dates: Schedule, end: Array, start: ArrayLike = 0.0) -> Float[Array, " dates"]:
    """The years before each date, from the one before it or from `start`."""
    return jnp.diff(dates.dates(end), prepend=start)
