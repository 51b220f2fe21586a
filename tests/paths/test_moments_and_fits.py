import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from opjax.errors import OpjaxError
from opjax.paths import (
    ChiSquareFit,
    Integral,
    LognormalFit,
    PearsonFit,
    bridge_moments,
    characteristic_function,
    dyson_moments,
    ratio_fit,
)

L3 = np.array([[-1, 0.7, 0.3], [0.5, -1.5, 1], [0.2, 0.8, -1]])
STATES = np.arange(3.0)
DISTANCE, RISES = abs(STATES - STATES[:, None]), np.triu(np.ones((3, 3)), 1)


def test_mixed_moments_are_derivatives_of_the_characteristic_function():
    pair = Integral(STATES, DISTANCE), Integral(jumps=RISES)
    circle = 0.4 * np.exp(2j * np.pi * np.arange(32) / 32)
    grid = np.stack(np.meshgrid(circle, circle, indexing="ij"), -1)
    moments, values = jax.jit(
        lambda: (
            dyson_moments(L3, pair, 1.0, (3, 2)),
            characteristic_function(L3, pair, 1.0, 1j * grid),
        )
    )()
    series = np.fft.fft2(values, axes=(0, 1)).real / 32**2  # Cauchy's formula.
    for j, k in itertools.product(range(4), range(3)):
        derivative = series[j, k] * special.factorial(j) * special.factorial(k) / 0.4 ** (j + k)
        assert_allclose(moments[j, k], derivative, rtol=1e-10)
    assert_allclose(moments[:, 0, 0, 2], [0.2539899613, 0.8433266346, 3.0514612378, 12.2435790725])
    assert_allclose(moments[1, 1, 0, 2], 1.4380234242)


def test_bridge_moments_and_their_gradient():
    def mean_stay(rate):
        decay = rate * jnp.array([[-1.0, 1, 0], [0, 0, 0], [0, 0, 0]])
        weights, moments = bridge_moments(decay, Integral([1e6, 0, 0]), 1.0, 1, start=0)
        return weights @ moments[1] / 1e6, moments[1] / 1e6

    slope, stays = jax.jit(jax.grad(mean_stay, has_aux=True))(1.0)
    assert_allclose(stays, [1, 1 - 1 / np.expm1(1), 0], rtol=1e-12)
    assert_allclose(slope, 2 / np.e - 1, rtol=1e-12)


@pytest.mark.parametrize(
    ("fit", "law"),
    [
        (ChiSquareFit, stats.gamma(4, scale=0.01)),
        (LognormalFit, stats.lognorm(0.5, scale=0.04)),
        (PearsonFit, stats.pearson3(1.5, 0.04, 0.02)),
        (PearsonFit, stats.pearson3(-0.6, 0.045, 0.004)),
    ],
)
def test_capped_expectations_equal_quadrature(fit, law):
    fitted = fit(*(law.moment(k) for k in range(1, 4 if fit is PearsonFit else 3)))
    low = max(law.ppf(1e-15), 0)
    mean = low + integrate.quad(law.sf, low, 0.05, epsabs=1e-13)[0]
    root = low**0.5 + integrate.quad(lambda u: law.sf(u * u), low**0.5, 0.05**0.5, epsabs=1e-13)[0]
    assert_allclose([fitted.capped_mean(0.05), fitted.capped_root(0.05)], [mean, root], rtol=1e-8)
    assert_allclose(fitted.capped_mean(), law.mean(), rtol=1e-10)


@pytest.mark.parametrize(
    "fit", [ChiSquareFit, LognormalFit, pytest.param(PearsonFit, marks=pytest.mark.validate)]
)
def test_constant_and_empty_bridges_have_finite_gradients(fit):
    def value(mean):
        return (
            fit(*(mean**k for k in range(1, 4 if fit is PearsonFit else 3))).capped_root(0.05).sum()
        )

    total, slopes = jax.jit(jax.value_and_grad(value))(np.array([0.0, 0.04, 0.09]))
    assert_allclose(total, 0.2 + 0.05**0.5)
    assert_allclose(slopes, [0, 2.5, 0], atol=1e-12)


def test_ratio_of_two_integrals():
    fit = ratio_fit([[1, 0.6, 0.4], [0.03, 0.02, 0], [0.0012, 0, 0]])
    assert_allclose([fit.m1, fit.m2, fit.capped_mean(0.06)], [0.05, 0.003, 0.0448821729])


def test_a_central_moment_is_refused():
    with pytest.raises(OpjaxError, match="raw moments"):
        ChiSquareFit(0.04, 0.0004)
