"""`Dates` by hand, and what it refuses."""

import datetime

import numpy as np
import pandas as pd
import pytest

import opjax as ox
from opjax.dates import Dates

QUARTERS = {"start": "2025-01-15", "end": "2025-11-28", "every": "3M"}
QUARTERS |= {"calendar": "NYSE", "roll": "following"}


@pytest.mark.parametrize(
    ("changes", "days"),
    [
        ({}, "04-15 07-15 10-15 11-28"),
        ({"stub": "long_back"}, "04-15 07-15 11-28"),
        ({"stub": "short_front"}, "02-28 05-28 08-28 11-28"),
        ({"stub": "Long Front"}, "05-28 08-28 11-28"),
        ({"stub": "short_front", "month_end": True}, "02-28 06-02 09-02 11-28"),
        ({"include_start": True, "shift": -1}, "01-14 04-14 07-14 10-14 11-26"),
        ({"every": "cds", "end": "2025-09-20", "calendar": "weekends"}, "03-20 06-20 09-20"),
        ({"start": "2025-11-22", "every": "1D"}, "11-24 11-25 11-26 11-28"),
        ({"start": "2025-11-22", "every": "1D", "include_start": True}, "11-24 11-25 11-26 11-28"),
        ({"start": "2025-10-27", "every": "1M", "roll": "unadjusted"}, "11-27 11-28"),
        ({"start": np.datetime64("2025-08-28"), "end": pd.Timestamp("2025-11-28")}, "11-28"),
    ],
)
def test_dates(changes, days):
    assert [f"{day:%m-%d}" for day in Dates(**QUARTERS | changes)] == days.split()


def test_a_roll_sees_the_holidays_of_the_next_year():
    dates = Dates("2024-06-28", "2024-12-31", "1Y", "Tokyo", "following")
    assert list(dates) == [datetime.date(2025, 1, 6)]


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"calendar": "NYSE+Paris"}, "no `calendar` 'Paris'"),
        ({"roll": "nearest"}, "no `roll`"),
        ({"every": "0M"}, "Dates.every must be a tenor"),
        ({"end": "2025-01-15"}, "`end` must be after `start`"),
        ({"start": "15/01/2025"}, "YYYY-MM-DD"),
        ({"start": "2025-01-15 09:30"}, "no time of day"),
        ({"every": "CDS"}, "must be the 20th"),
        ({"every": "1W", "month_end": True}, "`month_end` needs months"),
        ({"shift": 0.5}, "whole number"),
        ({"calendar": "TARGET", "start": "1990-01-15"}, "not in 1990"),
        ({"end": "2150-01-15"}, "not in 2101"),
    ],
)
def test_bad_dates_are_refused(changes, complaint):
    with pytest.raises(ox.OpjaxError, match=complaint):
        Dates(**QUARTERS | changes)


def test_a_contract_says_what_to_do_with_dates():
    with pytest.raises(ox.OpjaxError, match="TermSheet"):
        ox.Asian("call", 100.0, expiry=1.0, fixings=Dates(**QUARTERS))
