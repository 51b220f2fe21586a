"""Several assets, each with a fit of its own."""

import dataclasses
import datetime

import numpy as np
import pandas as pd
import pytest

import opjax as ox
from tests.calibration.synthetic import bumped
from tests.saved_fits import FIRST, SECOND, fit_of

SPREAD = ox.Basket("call", 45.0, 0.9, weights=[1.0, -1.0])
NOTE = ox.WorstOfAutocallable(1.0, 2, [100.0, 50.0], 1.0, 0.8, 0.7, 0.04, notional=100.0)


@pytest.mark.parametrize("rate", [None, 0.05, ox.Curve([0.3, 0.6], [0.0, 0.01])])
def test_each_asset_keeps_its_forward_under_one_rate(rate):
    markets = [FIRST, SECOND, ox.Market(10.0, 0.01, 0.03)]
    model, market = ox.correlate([fit_of(own) for own in markets], 0.6, rate=rate)
    times = np.array([0.1, 0.45, 0.8, 1.7, 30.0])
    forwards = np.stack([own.forward(times) for own in markets], axis=1)
    np.testing.assert_allclose(market.forward(times[:, None]), forwards, rtol=1e-13)
    discounting = FIRST if rate is None else ox.Market(rate=rate)
    np.testing.assert_array_equal(market.discount(times), discounting.discount(times))
    assert model.correlation == 0.6 and len(model.models) == 3


def test_loadings_come_with_the_fits_own_models():
    fits = [fit_of(FIRST, 0.2), fit_of(SECOND, 0.3)]
    given = ox.CorrelatedAssets([fit.model for fit in fits], loadings=[0.9, 0.5])
    assert ox.correlate(fits, given)[0] is given
    with pytest.raises(ox.OpjaxError, match="in the same order"):
        ox.correlate(fits[::-1], given)


def test_fits_that_do_not_go_together_are_refused():
    fit, later = fit_of(FIRST), fit_of(SECOND, date=datetime.date(2025, 1, 2))
    of_rates = dataclasses.replace(fit, model=ox.HullWhite(0.05, 0.01))
    for given, options, message in [
        ([fit, later], {"correlation": 0.5}, r"`fits\[0\]` is of 2025-01-01 and `fits\[1\]` is of"),
        ([fit, of_rates], {"correlation": 0.5}, r"`fits\[1\]` is a fit of HullWhite"),
        ([fit, fit.model], {"correlation": 0.5}, r"`fits\[1\]` must be what `calibrate` returns"),
        ([], {"correlation": 0.5}, "one fit for each asset"),
        ([fit, fit], {}, "give `correlation`"),
        ([fit, fit], {"correlation": 0.5, "rate": "high"}, "rate must be a finite number"),
        ([fit] * 3, {"correlation": 0.5}, "each of the 3 assets"),
        (fit, {"correlation": 0.5}, "go with a list of fits"),
    ]:
        with pytest.raises(ox.OpjaxError, match=message):
            ox.quote_risk(given, SPREAD, **options)


@pytest.fixture(scope="module")
def fits():
    """A local vol, and a flat vol that misses its quotes, under different rates."""
    frame = pd.DataFrame({"years": np.repeat([0.5, 1.0], 3), "strike": [85.0, 100.0, 115.0] * 2})
    frame["vol"] = [0.27, 0.24, 0.225, 0.265, 0.24, 0.225]
    first = ox.read_quotes(frame, spot=100.0, rate=0.03, dividend_yield=0.01, strike_unit="price")
    frame = frame.assign(strike=frame.strike / 2, vol=frame.vol + 0.06)
    second = ox.read_quotes(frame, spot=50.0, rate=0.02, dividends={0.4: 1.0}, strike_unit="price")
    return [ox.calibrate(ox.LocalVol, first), ox.calibrate(ox.BlackScholes, second)]


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore:BlackScholes misses its quotes")
@pytest.mark.parametrize("contract", [SPREAD, NOTE], ids=["basket", "autocallable"])
def test_risk_to_each_fit_agrees_with_fitting_again(fits, contract):
    def price(place, change):
        moved = list(fits)
        moved[place] = ox.calibrate(type(fits[place].model), bumped(fits[place].quotes, change))
        model, market = ox.correlate(moved, 0.6)
        return float(ox.price(model, contract, market))

    risks = ox.quote_risk(fits, [ox.Trade(contract, -2)], correlation=0.6)
    assert len(risks) == 2
    for place, risk in enumerate(risks):
        again = np.array([price(place, h) - price(place, -h) for h in 1e-4 * np.eye(6)]) / 2e-4
        assert np.abs(risk / -2 - again).max() < 0.01 * np.abs(again).max()
