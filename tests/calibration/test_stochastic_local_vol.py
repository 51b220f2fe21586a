import equinox as eqx
import numpy as np
import pytest

import opjax as ox
from opjax import plot
from tests.calibration import synthetic
from tests.calibration.synthetic import HESTON, cev_calls, from_vols, heston_vols, vols_of
from tests.simulation import assert_within_noise, spot_paths

slow = pytest.mark.validate
BARRIER = ox.Barrier(ox.European("call", 100.0, 1.0), 125.0, "up", "out", monitoring=4)


@pytest.fixture(scope="module")
def fit():
    return ox.calibrate(ox.StochasticLocalVol, synthetic.cev_quotes(), fixed=HESTON, mixing=0.8)


def test_the_leverage_makes_up_for_a_heston_that_is_far_off(fit):
    assert fit.converged and np.abs(fit.residuals).max() < 3e-4
    assert float(fit.model.vol_of_vol) == pytest.approx(0.8 * HESTON["vol_of_vol"])
    assert float(fit.heston.vol_of_vol) == HESTON["vol_of_vol"] and not fit.standard_errors
    assert ("kappa", "1.8", "fixed") in fit.parameter_rows()


def test_it_saves_loads_and_plots(fit, tmp_path):
    ox.save(fit, tmp_path / "fit.json")
    assert eqx.tree_equal(ox.load(tmp_path / "fit.json"), fit)
    assert plot.local_vol(fit.model).axes[0].get_title().startswith("Leverage")
    assert any(axes.get_title().startswith("Leverage") for axes in plot.overview(fit).axes)


@slow
def test_with_no_vol_of_vol_leverage_is_local_vol_over_the_mean_variance(fit):
    found = ox.calibrate(fit, fit.quotes, fixed=list(HESTON), mixing=0.0).model.leverage
    middle = float(found.times[-2:].mean())
    variance = 0.04 + 0.01 * np.exp(-1.8 * middle)
    spots = np.array([85.0, 100.0, 115.0])
    expected = fit.local_vol.local_vol(spots, middle) / variance**0.5
    np.testing.assert_allclose(found.local_vol(spots, middle), expected, rtol=2e-3)


def test_options_that_do_not_apply_are_refused(fit):
    for model, options, complaint in [
        (ox.StochasticLocalVol, {"mixing": 50}, "from 0 to 1"),
        (ox.Heston, {"mixing": 0.5}, "is for a StochasticLocalVol"),
        (ox.StochasticLocalVol, {"fixed": ["kapa"]}, "did you mean 'kappa'"),
    ]:
        with pytest.raises(ox.OpjaxError, match=complaint):
            ox.calibrate(model, fit.quotes, **options)


@slow
def test_quotes_from_heston_need_next_to_no_leverage():
    fit = ox.calibrate(ox.StochasticLocalVol, from_vols(heston_vols(**HESTON)))
    assert float(fit.model.vol_of_vol) == pytest.approx(HESTON["vol_of_vol"], rel=1e-2)
    assert np.abs(fit.residuals).max() < 3e-4
    # A local vol that is constant between expiries is not Heston's own, so it is only near 1.
    leverage = fit.model.leverage.local_vol(np.array([80.0, 100.0, 110.0]), 0.8)
    np.testing.assert_allclose(leverage, 1, atol=0.1)


@slow
def test_a_barrier_and_a_forward_start_agree_with_simulation(fit):
    spots = spot_paths(fit.model, fit.market, 1.0, 4, substeps=100)
    discount, gains = np.exp(-synthetic.RATE), np.maximum(spots[-1] - 100, 0)
    knocked = discount * gains * (spots.max(axis=0) < 125)
    assert_within_noise(ox.evaluate(fit.model, BARRIER, fit.market), knocked)
    started = discount * np.maximum(spots[-1] - spots[2], 0)
    result = ox.evaluate(fit.model, ox.ForwardStart("call", 0.5, 1.0), fit.market)
    assert_within_noise(result, started)
    # The simulation can tell the model from the local vol that has the same options.
    local = ox.price(fit.local_vol, BARRIER, fit.market)
    assert abs(local - knocked.mean()) > 8 * knocked.std() / knocked.size**0.5


@slow
@pytest.mark.parametrize("fixed", [HESTON, {"kappa": 1.5}], ids=["held", "fitted"])
def test_risk_to_quotes_is_that_of_fitting_again(fixed):
    quotes = from_vols((heston_vols(**HESTON) + vols_of(cev_calls(2.0, 0.5))) / 2)

    def fitted(change):
        moved = synthetic.bumped(quotes, change)
        return ox.calibrate(ox.StochasticLocalVol, moved, fixed=fixed, mixing=0.7)

    risk = np.asarray(ox.quote_risk(fitted(0.0), BARRIER))
    for bump in (np.full(21, 2e-4), 2e-4 * (np.arange(21) == 19)):
        up, down = (ox.price(fitted(s * bump).model, BARRIER, quotes.market) for s in (1, -1))
        assert risk @ bump == pytest.approx(float(up - down) / 2, rel=0.02)


@slow
@pytest.mark.parametrize("model", [ox.LocalVol, ox.StochasticLocalVol])
def test_cash_dividends_are_honoured(model):
    market = ox.Market(100.0, 0.03, 0.0, [(0.1, 1.0), (0.6, 2.0), (0.7, 2.0), (3.0, 2.0)])
    times, strikes = synthetic.EXPIRIES, synthetic.STRIKES
    options = [ox.European("call", *terms) for terms in zip(strikes, times, strict=True)]
    calls = np.array([ox.price(ox.BlackScholes(0.22), option, market) for option in options])
    terms = market.forward(times), strikes, times, True, market.discount(times)
    vols = ox.black.implied_vol(calls, *terms)
    quotes = ox.Quotes(times, strikes, strikes > 0, calls, vols, terms[0], terms[-1], market)
    fit = ox.calibrate(model, quotes, fixed=HESTON if model is ox.StochasticLocalVol else ())
    np.testing.assert_allclose((fit.local_vol or fit.model).vols, 0.22, atol=1e-3)
    repriced = [ox.price(fit.model, option, fit.market) for option in options]
    np.testing.assert_allclose(ox.black.implied_vol(np.array(repriced), *terms), vols, atol=4e-4)


@slow
@pytest.mark.filterwarnings("ignore:the local vol is extreme")
def test_sx5e_repriced_by_price(shared):
    quotes = ox.read_quotes(shared / "market" / "sx5e_2010-03-01_vols.csv")
    fit = ox.calibrate(ox.StochasticLocalVol, quotes)
    times, strikes = np.asarray(quotes.expiry), np.asarray(quotes.strike)
    puts = []
    for time in np.unique(times):
        own = strikes[times == time]
        puts.extend(
            ox.price(fit.model, ox.European("put", np.resize(own, 16), time), fit.market)[
                : own.size
            ]
        )
    vols = ox.black.implied_vol(np.array(puts), quotes.forward, strikes, times, False)
    assert abs(vols - quotes.vol).mean() <= 5e-4 and fit.model.vol_of_vol > 0.3


@slow
@pytest.mark.filterwarnings("ignore")
def test_the_spx_chain(shared):
    quotes = ox.read_quotes(shared / "market" / "spx_cboe_2022-02-04.csv")
    assert ox.calibrate(ox.StochasticLocalVol, quotes).summary()["inside_spread"] >= 0.95


def test_a_leverage_that_falls_short_is_warned_of(fit):
    stuck = HESTON | {"kappa": 0.1, "vol_of_vol": 2.0, "rho": -0.9}
    with pytest.warns(UserWarning, match="Lower `mixing`"):
        ox.calibrate(ox.StochasticLocalVol, fit.quotes, fixed=stuck, mixing=fit.mixing)
