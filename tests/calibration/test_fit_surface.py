import numpy as np
import optax
import pandas as pd
import pytest
import QuantLib as ql

import opjax as ox
from tests.calibration import synthetic
from tests.calibration.synthetic import HESTON, cev_calls, from_vols, heston_vols, noise, vols_of

slow = pytest.mark.validate


@pytest.fixture(scope="module")
def fit():
    return ox.calibrate(ox.LocalVol, synthetic.cev_quotes())


def test_the_local_vol_that_made_the_quotes_is_recovered(fit):
    assert fit.converged and np.abs(fit.residuals).max() < 1e-6
    strikes, vols = np.asarray(fit.model.strikes), np.asarray(fit.model.vols)
    assert vols[:, 2:5] == pytest.approx(2 / strikes[:, 2:5] ** 0.5, rel=0.01)


def test_a_fit_holds_off_its_own_lattice_and_between_its_quotes(fit):
    quotes = from_vols(heston_vols(**HESTON))
    skewed = ox.calibrate(ox.LocalVol, quotes)
    terms = zip(synthetic.STRIKES, synthetic.EXPIRIES, strict=True)
    calls = [ox.price(skewed.model, ox.European("call", *term), fit.market) for term in terms]
    assert np.abs(vols_of(np.array(calls)) - quotes.vol).max() < 3e-5
    between = ox.price(fit.model, ox.European("call", 97.0, 0.8), fit.market)
    assert between == pytest.approx(cev_calls(2.0, 0.5, 97.0, 0.8), abs=5e-3)


def test_spreads_absorb_noise_that_exact_quotes_would_put_into_the_surface(fit):
    noisy = synthetic.bumped(fit.quotes, noise(0.001))

    def roughness(found):
        spots = np.linspace(88, 110, 12)
        return np.abs(found.model.local_vol(spots, 0.9) * spots**0.5 / 2 - 1).max()

    quotes = synthetic.with_spreads(noisy, 0.004)
    smooth, smoother = (ox.calibrate(ox.LocalVol, quotes, smoothing=s) for s in (1.0, 30.0))
    assert smooth.summary()["inside_spread"] == 1
    assert roughness(smoother) < roughness(smooth) < roughness(ox.calibrate(ox.LocalVol, noisy))


def test_strikes_near_the_money_give_a_skew_not_a_step():
    strikes = np.tile(np.linspace(99, 101, 7), 3)
    quotes = from_vols(vols_of(cev_calls(20.0, 0.0, strikes), strikes), strikes)
    model = ox.calibrate(ox.LocalVol, synthetic.with_spreads(quotes, 1e-4)).model
    spots = np.array([85.0, 95.0, 105.0])
    assert np.asarray(model.local_vol(spots, 0.9)) == pytest.approx(20 / spots, rel=0.04)


def test_an_arbitrage_is_missed_rather_than_met_by_an_absurd_vol(fit):
    spoilt = ox.calibrate(ox.LocalVol, synthetic.bumped(fit.quotes, 0.03 * (np.arange(21) == 17)))
    assert spoilt.residuals[17] < -1e-3 and np.abs(spoilt.residuals[:14]).max() < 1e-6
    assert spoilt.model.vols.min() > 0.01 and spoilt.model.vols.max() < 5


def test_a_warm_start_moves_to_the_new_days_expiries(fit):
    expiries = synthetic.EXPIRIES - 1 / 365
    later = from_vols(
        vols_of(cev_calls(2.02, 0.5, expiries=expiries), expiries=expiries), expiries=expiries
    )
    warm = ox.calibrate(fit, later, max_steps=3)
    assert warm.converged and warm.model.times.tolist() == np.unique(later.expiry).tolist()
    assert np.asarray(warm.model.vols) == pytest.approx(1.01 * np.asarray(fit.model.vols), rel=0.01)


def test_an_instance_keeps_its_knots(fit):
    start = ox.LocalVol(fit.model.times, [50.0, 100.0, 200.0], np.full((3, 3), 0.3))
    found = ox.calibrate(start, fit.quotes).model
    assert np.asarray(found.vols) == pytest.approx(2 / np.asarray(found.strikes) ** 0.5, rel=5e-3)
    assert np.asarray(found.strikes[0]) == pytest.approx([50, 100, 200])


def test_what_the_surface_cannot_take_is_refused(fit):
    with pytest.raises(ox.LimitError, match="pass its whole Fit"):
        ox.calibrate(ox.LocalVol([1.0], np.arange(1.0, 302), np.ones((1, 301))), fit.quotes)


@slow
def test_an_instance_with_other_times_is_fitted_at_once(fit):
    start = ox.LocalVol([2.0], [50.0, 200.0], [[0.3, 0.3]])
    found = ox.calibrate(start, fit.quotes).model
    assert found.vols[0].tolist() == pytest.approx([2 / 50**0.5, 2 / 200**0.5], rel=5e-3)


def test_optax_fits_a_surface(fit):
    quotes = synthetic.with_spreads(synthetic.bumped(fit.quotes, noise(0.001)), 0.002)
    found, expected = (
        ox.calibrate(ox.LocalVol, quotes, optimizer=o) for o in (optax.lbfgs(), None)
    )
    assert found.converged and np.abs(found.residuals - expected.residuals).max() < 2e-5


@slow
def test_american_quotes_are_fitted_with_the_models_own_premiums():
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (0.0, 0.08)]
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, days))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100.0)), *curves, vol)
    prices = []
    for day, strike in zip(synthetic.DAYS.tolist(), synthetic.STRIKES, strict=True):
        payoff = ql.PlainVanillaPayoff(ql.Option.Put if strike < 108 else ql.Option.Call, strike)
        option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + day))
        option.setPricingEngine(ql.QdFpAmericanEngine(process))
        prices.append(option.NPV())
    kinds = np.where(synthetic.STRIKES < 108, "put", "call")
    columns = {"years": synthetic.EXPIRIES, "strike": synthetic.STRIKES, "kind": kinds}
    market = {"spot": 100.0, "rate": 0.08, "dividend_yield": 0.0, "exercise": "american"}
    quotes = ox.read_quotes(pd.DataFrame(columns | {"price": prices}), **market)
    found = ox.calibrate(ox.LocalVol, quotes)
    assert np.asarray(found.prices) == pytest.approx(np.asarray(quotes.price), abs=1e-3)
    assert np.asarray(found.model.vols) == pytest.approx(0.25, abs=2e-3)
