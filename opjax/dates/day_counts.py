"""The years between two dates."""

import calendar
import datetime

from opjax.dates.calendars import one_of

DAYS_IN_YEAR = {
    "ACT/365F": 365.0,
    "ACT/360": 360.0,
    "ACT/365.25": 365.25,
    "ACT/ACT": 365.25,  # on average
    "30/360": 360.0,
    "30E/360": 360.0,
}


def day_count_name(name: object, what: str = "`day_count`") -> str:
    return one_of(name, DAYS_IN_YEAR, what)


def _share_of_its_year(day: datetime.date) -> float:
    return (day.timetuple().tm_yday - 1) / (365 + calendar.isleap(day.year))


def year_fraction(start: datetime.date, end: datetime.date, day_count: str) -> float:
    """Negative if `end` comes first. ACT/ACT is ISDA's, and 30/360 is the bond basis."""
    if day_count == "ACT/ACT":
        return end.year - start.year + (_share_of_its_year(end) - _share_of_its_year(start))
    days = (end - start).days
    if day_count.startswith("30"):
        first = min(start.day, 30)
        last = min(end.day, 30) if first == 30 or day_count == "30E/360" else end.day
        days = 360 * (end.year - start.year) + 30 * (end.month - start.month) + last - first
    return days / DAYS_IN_YEAR[day_count]
