import numpy as np
import pytest

import opjax as ox
from opjax.black import implied_vol

slow = pytest.mark.validate
DAX = "dax_2002-07-05_vols_quantlib_weeks.csv"


def fitted(shared, model, name):
    return ox.calibrate(model, ox.read_quotes(shared / "market" / name))


def repriced(fit, rows, contract=ox.European):
    frame = fit.to_frame().iloc[rows]
    terms = frame[["kind", "strike", "expiry"]].itertuples(index=False)
    return frame.assign(price=[float(ox.price(fit.model, contract(*t), fit.market)) for t in terms])


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("spx_cboe_2022-02-04.csv", 0.98),
        pytest.param("spx_cboe_2020-03-20_quotedata.dat", 0.98, marks=slow),
        pytest.param("spx_cboe_2026-03-13_near_money.csv", 0.98, marks=slow),
        pytest.param("spx_cboe_2011-01-24_oldest_layout.csv", 0.98, marks=slow),
        pytest.param("spx_yfinance_2026-01-30.csv", 0.9, marks=slow),
        pytest.param("aapl_cboe_2019-08-23_quotedata.dat", 0.95, marks=slow),
    ],
)
def test_whole_chains_are_fitted_and_repriced_inside_their_spreads(shared, name, least):
    fit = fitted(shared, ox.LocalVol, name)
    assert fit.converged and fit.summary()["inside_spread"] >= least
    rows = np.random.default_rng(0).choice(len(fit.quotes), 100, replace=False)
    sample = repriced(fit, rows, ox.American if name.startswith("aapl") else ox.European)
    assert sample.price.between(sample.bid, sample.ask).mean() >= 0.95


@slow
def test_sx5e_is_fitted_on_the_fits_lattice_and_on_the_pricers(shared):
    fit = fitted(shared, ox.LocalVol, "sx5e_2010-03-01_vols.csv")
    q, prices = fit.quotes, repriced(fit, slice(None)).price.to_numpy()
    vols = implied_vol(prices, q.forward, q.strike, q.expiry, q.is_call, q.discount)
    assert fit.converged and fit.summary()["mean_vol_error"] <= 5e-5
    assert np.abs(vols - q.vol).mean() <= 5e-5


@slow
@pytest.mark.parametrize(
    ("model", "low", "high"),
    [(ox.Heston, 176.2, 178.2), (ox.Bates, 34.1, 39.5), (ox.GammaRegimes, 0.0, 39.5)],
)
def test_dax_reaches_the_published_errors_from_the_models_own_guess(shared, model, low, high):
    fit = fitted(shared, model, DAX)
    assert fit.converged and low <= np.sum((100 * np.asarray(fit.residuals)) ** 2) <= high
