import equinox as eqx
import numpy as np
import pytest

import opjax as ox
from opjax import plot
from opjax.black import black_vega
from tests.calibration import synthetic
from tests.calibration.synthetic import HESTON, bumped, from_vols, heston_vols, noise

slow = pytest.mark.validate
CALL = ox.European("call", 97.0, 0.8)


def by_fitting_again(model, quotes, contract, rows, step=1e-4, **options):
    def price(change):
        fit = ox.calibrate(model, bumped(quotes, change), **options)
        return float(ox.price(fit.model, contract, fit.market))

    units = np.eye(len(quotes))[rows]
    return np.array([(price(step * unit) - price(-step * unit)) / (2 * step) for unit in units])


def assert_within_a_percent(risk, expected):
    assert np.abs(np.asarray(risk) - expected).max() < 0.01 * np.abs(expected).max()


@pytest.fixture(scope="module")
def fit():
    return ox.calibrate(ox.LocalVol, from_vols(heston_vols(**HESTON)))


def test_a_quoted_option_has_its_black_vega_in_its_own_bucket(fit):
    q, at = fit.quotes, 10
    risk = ox.quote_risk(fit, ox.European("call", q.strike[at], q.expiry[at]))
    vega = black_vega(q.vol[at], q.forward[at], q.strike[at], q.expiry[at], q.discount[at])
    assert np.asarray(risk) == pytest.approx(float(vega) * np.eye(21)[at], abs=1e-3 * float(vega))


@pytest.mark.parametrize("half_spread", [None, 0.003])
def test_local_vol_risk_agrees_with_fitting_again(fit, half_spread):
    model, quotes, options = ox.LocalVol, fit.quotes, {}
    if half_spread:  # now the penalty matters, and the fit misses the quotes
        quotes = synthetic.with_spreads(bumped(quotes, noise(0.002)), half_spread)
        model, options = fit.model, {"weights": np.linspace(0.5, 2, 21), "smoothing": 3.0}
    risk = ox.quote_risk(ox.calibrate(model, quotes, **options), CALL)
    assert_within_a_percent(risk, by_fitting_again(model, quotes, CALL, slice(None), **options))


def test_a_book_adds_up_and_is_drawn(fit):
    other = ox.European("call", 110.0, 0.3)
    total = ox.quote_risk(fit, [ox.Trade(CALL, 2), ox.Trade(other, -3)])
    expected = 2 * ox.quote_risk(fit, CALL) - 3 * ox.quote_risk(fit, other)
    assert np.asarray(total) == pytest.approx(np.asarray(expected), abs=1e-8)
    cells = plot.vega_map(fit, total).axes[0].collections[0].get_array()
    assert cells.sum(axis=1).tolist() == pytest.approx((total.reshape(3, 7).sum(1) / 100).tolist())


@slow
def test_a_list_of_strikes_gives_a_row_for_each(fit):
    rows = ox.quote_risk(fit, ox.European("call", [90.0, 97.0], 0.8))
    assert rows.shape == (2, 21)
    assert_within_a_percent(rows[1], np.asarray(ox.quote_risk(fit, CALL)))


@slow
def test_an_american_under_a_market_surface(shared):
    quotes = ox.read_quotes(shared / "market" / "sx5e_2010-03-01_vols.csv")
    put = ox.American("put", 2600.0, 1.3)
    risk = np.asarray(ox.quote_risk(ox.calibrate(ox.LocalVol, quotes), put))
    rows = np.argsort(-np.abs(risk))[:8]
    assert_within_a_percent(risk[rows], by_fitting_again(ox.LocalVol, quotes, put, rows, 1e-5))


@slow
@pytest.mark.parametrize(
    "options", [{}, {"fixed": {"kappa": 1.5}, "loss": "soft_l1", "weights": np.linspace(1, 3, 21)}]
)
def test_heston_risk_agrees_with_fitting_again(options):
    quotes = from_vols(heston_vols(**HESTON) + noise(0.004))
    digital = ox.Digital("put", 80.0, 1.5)
    risk = ox.quote_risk(ox.calibrate(ox.Heston, quotes, **options), digital)
    expected = by_fitting_again(ox.Heston, quotes, digital, slice(None), 3e-4, **options)
    assert_within_a_percent(risk, expected)


@slow
def test_heston_risk_on_a_surface_that_it_fits_badly(shared):
    quotes = ox.read_quotes(shared / "market" / "dax_2002-07-05_vols_quantlib_weeks.csv")
    put, rows = ox.European("put", 4200.0, 0.6), slice(0, None, 9)
    risk = ox.quote_risk(ox.calibrate(ox.Heston, quotes), put)
    assert_within_a_percent(risk[rows], by_fitting_again(ox.Heston, quotes, put, rows, 1e-3))


def test_risk_to_a_price_is_the_ratio_of_the_vegas():
    market, quoted = ox.Market(spot=100.0), ox.European("call", 100.0, 1.0)
    fit = ox.calibrate(ox.BlackScholes, ox.Targets([quoted], [7.9656], market))
    expected = black_vega(0.2, 100.0, 97.0, 0.8) / black_vega(0.2, 100.0, 100.0, 1.0)
    assert ox.quote_risk(fit, CALL).tolist() == pytest.approx([float(expected)], rel=1e-4)


def test_bad_arguments_are_refused_and_a_poor_fit_warns(fit):
    for arguments, message in [
        ((fit.model, CALL), "`fit` must be"),
        ((fit, []), "is empty"),
        ((fit, [CALL, "put"]), "`trades` must hold"),
        ((fit, [ox.Trade(CALL, "ten")]), "`quantity` must be"),
        ((fit, [ox.Trade(CALL, model=fit.model)]), "its own model"),
        ((fit, [ox.FailedTrade("a", "why")]), "has failed"),
        ((fit, ox.CapFloor("cap", 0.03, [1.0, 2.0])), "cannot price CapFloor"),
    ]:
        with pytest.raises(ox.OpjaxError, match=message):
            ox.quote_risk(*arguments)
    with pytest.warns(UserWarning, match="has not converged"):
        short = ox.calibrate(ox.LocalVol, fit.quotes, max_steps=1)
    with pytest.warns(UserWarning, match="not to be trusted"):
        ox.quote_risk(eqx.tree_at(lambda f: f.model, short, fit.model), CALL)
