"""Calendars, day counts, schedules of dates, and the clock that turns a date into years."""

from opjax.dates.schedules import Dates

__all__ = ["Dates"]
