import warnings

import numpy as np
import pandas as pd
import pytest

import opjax as ox
from tests.calibration import synthetic


def fitted(*arguments, **options):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        fit = ox.calibrate(*arguments, **options)
    assert [str(warning.message) for warning in heard] == fit.summary()["warnings"]
    return fit, " ".join(fit.summary()["warnings"])


def test_a_converged_fit_that_misses_badly_says_so():
    skewed = synthetic.from_vols(synthetic.heston_vols(**synthetic.HESTON))
    flat = ox.LocalVol([0.2, 0.6, 1.0], [100.0], np.full((3, 1), 0.2))
    fit, said = fitted(flat, skewed)
    assert fit.converged and "misses its quotes badly" in said and "MISSES BADLY" in repr(fit)
    _, said = fitted(flat, synthetic.with_spreads(skewed, 0.1))
    assert not said  # every price is inside its spread


def test_a_fit_that_hits_its_quotes_has_converged_whatever_its_steps():
    quotes = synthetic.cev_quotes()
    fit, said = fitted(ox.LocalVol, quotes)
    assert not said
    again, said = fitted(fit, synthetic.bumped(quotes, 2e-3), max_steps=1)
    assert again.converged and not said and np.abs(again.residuals).max() > 1e-7
    far, said = fitted(fit, synthetic.bumped(quotes, 0.2), max_steps=1)
    assert not far.converged and "has not converged" in said


def test_a_local_vol_driven_to_extremes_is_warned_of():
    butterfly = synthetic.bumped(synthetic.cev_quotes(), 0.025 * (np.arange(21) == 10))
    _, said = fitted(ox.LocalVol, butterfly)
    assert "local vol is extreme" in said and "arbitrage" in said and "expiry 0.6" in said


@pytest.mark.validate
def test_targets_that_are_missed_badly():
    calls = [ox.European("call", strike, 1.0) for strike in (90.0, 110.0)]
    _, said = fitted(ox.BlackScholes, ox.Targets(calls, [16.0, 2.5], ox.Market(100.0)))
    assert "misses its targets badly" in said


@pytest.mark.validate
def test_forwards_that_a_skew_has_spoilt_are_warned_of():
    spots, strikes = np.geomspace(30, 250, 40), np.arange(80.0, 127, 3)
    skewed = ox.LocalVol([2.0], spots, [np.clip(0.15 * (spots / 100) ** -1.5, 0.06, 0.6)])
    rows = []
    for expiry, kind in [(t, kind) for t in (0.5, 1.0, 2.0) for kind in ("call", "put")]:
        options = ox.American(kind, strikes, expiry)
        prices = np.asarray(ox.price(skewed, options, ox.Market(100.0, 0.055)))
        sides = {"bid": np.maximum(prices - 0.005, 0), "ask": prices + 0.005}
        rows.append(pd.DataFrame({"expiry": expiry, "strike": strikes, "kind": kind, **sides}))
    chain, terms = pd.concat(rows), {"spot": 100.0, "exercise": "american"}
    assert "puts and calls disagree" in fitted(ox.LocalVol, ox.read_quotes(chain, **terms))[1]
    given = ox.read_quotes(chain, rate=0.055, dividend_yield=0.0, **terms)
    assert not fitted(ox.LocalVol, given)[1]
