"""Inputs at which a law has a fat tail, a cusp or a free boundary, beside independent values.

SABR's are from a Mellin transform, checked by a second method; the forward start's and the pure
jumps' from characteristic functions by quadrature; the American's from QuantLib's fixed point; the
swaptions' from Jamshidian's decomposition; the convertible's from Gaussian steps on a fine grid.
"""

import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import gamma

import opjax as ox

slow = pytest.mark.validate
FORWARD = ox.Market(100.0)


def assert_right(value, error, exact, tolerance, precision=0.0):
    """Accurate, with an estimate that holds and is of use."""
    miss = abs(float(value) - exact)
    assert miss <= tolerance + precision
    assert miss <= 3 * float(error) + precision
    assert float(error) <= 5 * tolerance


@slow
@pytest.mark.parametrize(
    ("rho", "expiry", "exact", "precision"),
    [(-0.7, 2.0, 1.803223, 1e-4), (-0.3, 5.0, 3.007052, 1e-4), (-0.95, 10.0, 2.044582, 1.2e-3)],
)
def test_sabr_with_a_wild_vol(rho, expiry, exact, precision):
    result = ox.evaluate(ox.SABR(0.3, 0.5, 1.5, rho), ox.European("call", 100.0, expiry), FORWARD)
    assert_right(result.price, result.error, exact, 5e-3, precision)


@slow
def test_a_short_option_that_starts_late():
    model = ox.Heston(0.1389, 0.9932, 0.1385, 0.9167, -0.5916)
    result = ox.evaluate(
        model, ox.ForwardStart("call", 3.821, 3.9363, 1.01), ox.Market(100.0, 0.0397, 0.05494)
    )
    assert_right(result.price, result.error, 2.0117179, 5e-3)


@pytest.mark.parametrize(
    ("model", "option", "market", "exact"),
    [
        (
            ox.VarianceGamma(0.1457, 0.1259, -0.3032),
            ox.European("call", 100.25, 0.005479),
            ox.Market(100.0, 0.03943, 0.004119),
            0.430739,
        ),
        pytest.param(
            ox.CGMY(6.517, 11.86, 7.627, 0.1347),
            ox.European("put", 100.24, 0.002956),
            ox.Market(100.0, 0.05057, 0.02909),
            0.0861728,
            marks=slow,
        ),
    ],
)
def test_gamma_beside_the_cusp_of_pure_jumps(model, option, market, exact):
    (row,) = ox.price_book([option], model, market, greeks=True).rows
    assert_right(row["gamma"], row["gamma_error"], exact, 1e-3 * exact, precision=1e-3 * exact)


@slow
@pytest.mark.parametrize("pays", ["cash", "asset"])
def test_digitals_beside_that_cusp(pays):
    """Given the gamma clock spot is lognormal, so the price is an integral over the clock."""
    sigma, nu, theta, expiry = 0.1457, 0.1259, -0.3032, 2 / 365
    strikes = np.array([99.0, 100.1, 100.15, 100.17, 100.25])
    clock = gamma.ppf((np.arange(400_000) + 0.5) / 400_000, expiry / nu, scale=nu)[:, None] + 1e-300
    mean = expiry / nu * np.log1p(-nu * (theta + sigma**2 / 2)) + theta * clock
    tilt = (pays == "asset") * sigma**2 * clock
    amounts = 100 * np.exp(mean + tilt / 2) if pays == "asset" else 100
    exact = np.mean(amounts * ndtr((np.log(100 / strikes) + mean + tilt) / sigma / clock**0.5), 0)
    digitals = ox.Digital("call", strikes, expiry, pays, 100.0)
    result = ox.evaluate(ox.VarianceGamma(sigma, nu, theta), digitals, FORWARD)
    for found in zip(result.price, result.error, exact, strict=True):
        assert_right(*found, 1e-3, precision=3e-4)


def test_theta_beside_an_exercise_boundary():
    put, market = ox.American("put", 100.86, 2 / 365), ox.Market(100.0, 0.03458)
    (row,) = ox.price_book([put], ox.BlackScholes(0.06035), market, greeks=True).rows
    assert_right(row["theta"], row["theta_error"], -0.1015, 0.05, precision=1e-3)


@pytest.mark.parametrize(
    ("model", "kind", "strike", "expiry", "years", "rate", "exact"),
    [
        (ox.HullWhite(0.04595, 0.11868), "receiver", 0.05, 10.0, 10, 0.05, 38.5711765),
        pytest.param(
            ox.HullWhite(0.01493, 0.008708),
            "payer",
            0.02505,
            0.003304,
            30,
            0.02438,
            0.09440908,
            marks=slow,
        ),
    ],
    ids=["a sigma of 12%", "a day into thirty years"],
)
def test_swaptions_at_extreme_scales(model, kind, strike, expiry, years, rate, exact):
    swaption = ox.Swaption(kind, strike, [expiry], expiry + np.arange(1, years + 1), 1.0, 100.0)
    result = ox.evaluate(model, swaption, ox.Market(rate=rate))
    assert_right(result.price, result.error, exact, 1e-3)
    if expiry == 10:
        assert result.error < 30 * abs(result.price - exact)


@slow
def test_a_convertible_called_where_it_converts():
    bond = ox.Convertible(5.0, 0.03, 10, 0.9, 60, 100.0, call_price=1.1, first_call=1.0)
    result = ox.evaluate(ox.BlackScholes(0.3), bond, ox.Market(100.0, 0.05, 0.02))
    assert_right(result.price, result.error, 106.8539, 2e-3, precision=5e-5)


@slow
@pytest.mark.parametrize("lower", [80.0, 97.0, 99.8, 100.5])
def test_daily_corridor_variance(lower):
    vol, rate, count, upper = 0.25, 0.03, 252, 120.0
    drift, starts = rate - vol**2 / 2, np.arange(count) / count + 1e-30
    below = [ndtr((np.log(k / 100) - drift * starts) / vol / starts**0.5) for k in (lower, upper)]
    exact = np.sum(below[1] - below[0]) * (vol**2 / count + (drift / count) ** 2)
    swap = ox.VarianceSwap(1.0, count, lower=lower, upper=upper)
    result = ox.evaluate(ox.BlackScholes(vol), swap, ox.Market(100.0, rate))
    assert_right(result.par, result.par_error, exact, 1e-5)


@slow
def test_a_barrier_that_the_drift_outruns_owns_up():
    """Its layer is thinner than any cell, so no level resolves it."""
    vol, rate, barrier = 0.004, 0.06, 99.93
    exact = (barrier / 100) ** (2 * rate / vol**2 - 1)  # the chance ever to touch, all but at once
    touch = ox.Barrier(ox.Digital("call", 50.0, 2.0), barrier, "down", "in")
    with pytest.warns(UserWarning, match="over 1% of the price"):
        result = ox.evaluate(ox.BlackScholes(vol), touch, ox.Market(100.0, rate))
    assert abs(result.price - np.exp(-2 * rate) * exact) <= 3 * result.error
