import jax
import mpmath
import numpy as np
import pytest

from opjax.black import black_price, black_vega, implied_vol


def exact_price(vol, forward, strike, expiry, is_call):
    with mpmath.workdps(60):
        deviation, sign = vol * mpmath.sqrt(expiry), 1 if is_call else -1
        up = mpmath.log(mpmath.mpf(forward) / strike) / deviation + deviation / 2
        legs = forward * mpmath.ncdf(sign * up) - strike * mpmath.ncdf(sign * (up - deviation))
        return float(sign * legs)


@pytest.mark.parametrize("is_call", [True, False])
def test_price_has_small_relative_error_far_into_the_wings(is_call):
    strikes = np.array([20.0, 70.0, 100.0, 130.0, 600.0])
    expected = [0.9 * exact_price(0.2, 100.0, strike, 0.5, is_call) for strike in strikes]
    np.testing.assert_allclose(black_price(0.2, 100.0, strikes, 0.5, is_call, 0.9), expected, 1e-11)


@pytest.mark.parametrize(
    ("dtype", "floor", "rtol"), [("float64", 1e-250, 1e-9), ("float32", 1e-20, 2e-3)]
)
def test_implied_vol_inverts_prices_of_any_size(dtype, floor, rtol):
    random = np.random.default_rng(0)
    vol = np.exp(random.uniform(np.log(0.01), np.log(2.0), 5000)).astype(dtype)
    expiry = np.exp(random.uniform(np.log(0.002), np.log(10.0), 5000)).astype(dtype)
    strike = (100 * np.exp(random.normal(0, 0.5, 5000))).astype(dtype)
    with jax.numpy_dtype_promotion("standard"):  # the strikes keep their own type
        price = np.asarray(
            black_price(vol.astype(float), 100.0, strike, expiry.astype(float), strike > 100)
        )
    found = np.asarray(implied_vol(price.astype(dtype), 100.0, strike, expiry, strike > 100))
    assert found.dtype == dtype and np.mean(price > floor) > 0.4
    np.testing.assert_allclose(found[price > floor], vol[price > floor], rtol)


def test_outside_the_bounds_is_nan_and_spoils_no_other_gradient():
    prices = np.array([9.0, 100.0, np.nan, 10.0, 14.0])
    vols = np.asarray(implied_vol(prices, 100.0, 90.0, 1.0))
    assert np.isnan(vols[:3]).all() and vols[3] == 0 and vols[4] > 0
    last = jax.jit(lambda forward: implied_vol(np.nan_to_num(prices), forward, 90.0, 1.0)[4])
    assert jax.jit(jax.grad(last))(100.0) == pytest.approx(
        float(last(100.001) - last(99.999)) / 0.002
    )
    assert np.isnan(black_price(-0.2, 100.0, 90.0, 1.0))
    assert black_price(0.2, 100.0, 90.0, 0.0) == 10.0


def test_derivatives_of_the_round_trip_are_those_of_the_identity():
    def round_trip(inputs):
        vol, forward, strike, expiry, discount = inputs
        price = black_price(vol, forward, strike, expiry, False, discount)
        return implied_vol(price, forward, strike, expiry, False, discount)

    derivatives = jax.jit(lambda inputs: jax.jvp(jax.grad(round_trip), (inputs,), (inputs,)))
    for strike in (85.0, 100.0, 120.0):
        first, second = derivatives(np.array([0.3, 100.0, strike, 2.0, 0.9]))
        np.testing.assert_allclose(first, [1, 0, 0, 0, 0], atol=1e-11)
        np.testing.assert_allclose(second, 0, atol=1e-10)


def test_vega_and_delta_at_the_money():
    terms = (0.2, 100.0, 100.0, 1.0)
    vega, delta = jax.grad(black_price, (0, 1))(*terms)
    assert black_vega(*terms) == pytest.approx(float(vega), rel=1e-12)
    assert delta == pytest.approx(float(mpmath.ncdf(0.1)), rel=1e-12)
