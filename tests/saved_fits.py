"""Fits that are written down, for tests that need no search."""

import datetime

import opjax as ox

FIRST = ox.Market(100.0, ox.Curve([0.5, 2.0], [0.02, 0.03]), ox.Curve([0.25, 1.0], [0.0, 0.02]))
SECOND = ox.Market(50.0, ox.Curve([0.5, 0.7, 1.5], [0.04, 0.035, 0.03]), 0.01, [(0.4, 1.0)])


def fit_of(market, vol=0.2, date=datetime.date(2025, 1, 1)):
    targets = ox.Targets([ox.European("call", 100.0, 1.0)], [8.0], market, date=date)
    return ox.Fit(
        ox.BlackScholes(vol), targets, [0.0], [8.0], True, {}, (), [1.0], "squares", 0, (), 1
    )
