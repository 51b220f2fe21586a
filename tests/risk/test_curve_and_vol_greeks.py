import numpy as np
import pytest

import opjax as ox
from opjax.black import black_price, black_vega

MODEL, CALL = ox.BlackScholes(0.25), ox.European("call", 110.0, 1.5)


@pytest.mark.validate
def test_vanna_and_volga_are_blacks():
    report = ox.risk(MODEL, CALL, ox.Market(spot=100.0), second_order=True)
    deviation, vega = 0.25 * 1.5**0.5, float(black_vega(0.25, 100.0, 110.0, 1.5))
    d1 = np.log(100 / 110) / deviation + deviation / 2
    assert report.vanna == pytest.approx(vega / 100 * (1 - d1 / deviation), rel=1e-3)
    assert report.volga == pytest.approx(vega * d1 * (d1 - deviation) / 0.25, rel=1e-2)


@pytest.mark.validate
def test_curve_risk_falls_on_the_buckets_around_the_expiry():
    market = ox.Market(spot=100.0, rate=ox.Curve([0.7, 1.5, 3.0], [0.02, 0.03, 0.035]))
    risk = ox.curve_risk(MODEL, CALL, market, [0.5, 1.0, 3.0, 10.0])

    def price(rate):
        growth = np.exp(1.5 * rate)
        return float(black_price(0.25, 100 * growth, 110.0, 1.5, True, 1 / growth))

    rho = (price(0.0301) - price(0.0299)) / 2e-4
    assert risk.tolist() == pytest.approx([0, 0.75 * rho, 0.25 * rho, 0], abs=1e-4 * rho)


@pytest.mark.validate
def test_a_swaptions_buckets_add_up_to_rho():
    swaption = ox.Swaption("payer", 0.03, [1.0, 2.0], [2.0, 3.0, 4.0], 1.0)
    model, market = ox.HullWhite(0.05, 0.01), ox.Market(rate=0.03)
    risk = ox.curve_risk(model, swaption, market, [1.0, 2.0, 4.0])
    up, down = (ox.price(model, swaption, ox.Market(rate=0.03 + h)) for h in (1e-4, -1e-4))
    assert risk.sum() == pytest.approx(float(up - down) / 2e-4, rel=2e-3)
    assert risk[0] < 0 < risk[2]


def test_a_model_that_ignores_the_curve_has_no_curve_risk():
    with pytest.raises(ox.OpjaxError, match="makes its own curve"):
        ox.curve_risk(ox.Vasicek(0.03, 0.3, 0.04, 0.01), ox.ZeroBond(2.0), ox.Market(), [1.0])


@pytest.mark.parametrize("times", [[], [2.0, 1.0], [0.0, 1.0], 1.0, ["1Y"], [np.nan]])
def test_bad_buckets_are_refused(times):
    with pytest.raises(ox.OpjaxError, match="`times` must be increasing"):
        ox.curve_risk(MODEL, CALL, ox.Market(spot=100.0), times)
