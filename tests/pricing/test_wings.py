"""Far wings of `surface`, against sums and integrals of positive terms, which cannot cancel."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from scipy import integrate, special, stats

import opjax as ox
from opjax.pricing.level import draft
from opjax.pricing.smile import time_values

STRIKES = np.array([0.5, 0.6, 0.8, 0.95, 1.001, 1.03, 1.1, 1.3, 1.8])
SIGNS, UNIT = np.where(STRIKES < 1, -1, 1), ox.Market(1.0)
EXPIRIES = [7 / 365, 30 / 365, 91 / 365]
HESTON = (0.01, 2.0, 0.04, 1.0, -0.6)


def black(variance, drift=0.0):
    """For a forward of exp(drift), with a last axis of strikes."""
    variance, drift = (np.asarray(x)[..., None] for x in (variance, drift))
    upper = (drift - np.log(STRIKES) + variance / 2) / np.sqrt(variance)
    share, bond = (special.ndtr(SIGNS * d) for d in (upper, upper - np.sqrt(variance)))
    return SIGNS * (np.exp(drift) * share - STRIKES * bond)


def mixed(function, lower, upper):
    """The integral of `function`, on panels that crowd at both ends."""
    ends = lower + (upper - lower) * special.expit(np.linspace(-30, 12, 400))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    halves = np.diff(np.r_[lower, ends, upper])[:, None] / 2
    points = np.r_[lower, ends][:, None] + halves * (nodes + 1)
    return (halves * weights).ravel() @ function(points.ravel())


def merton(time, vol=0.1, rate=0.5, mean=-0.04, std=0.03):
    counts, lift = np.arange(120), mean + std**2 / 2
    drifts = counts * lift - rate * time * np.expm1(lift)
    return stats.poisson.pmf(counts, rate * time) @ black(vol**2 * time + counts * std**2, drifts)


def kou(time, vol=0.1, rate=1.0, eta=40.0):
    """With jumps down only, whose sum has a gamma law."""
    drift, counts = rate * time / (eta + 1), np.arange(1, 40)[:, None]

    def jumped(fall):
        density = stats.poisson.pmf(counts, rate * time) * stats.gamma.pdf(fall, counts, 0, 1 / eta)
        return density.sum(axis=0)[:, None] * black(vol**2 * time, drift - fall)

    return np.exp(-rate * time) * black(vol**2 * time, drift) + mixed(jumped, 0, 3)


def on_a_clock(law, variance, tilt, drift):
    def given(clock):
        return law.pdf(clock)[:, None] * black(
            variance * clock, drift + (tilt + variance / 2) * clock
        )

    return mixed(given, 0, law.isf(1e-14) * 8)


def variance_gamma(time, sigma=0.12, nu=0.02, theta=-0.1):
    drift = time * np.log(1 - nu * (theta + sigma**2 / 2)) / nu
    return on_a_clock(stats.gamma(time / nu, 0, nu), sigma**2, theta, drift)


def nig(time, alpha=40.0, beta=-10.0, delta=0.5):
    gamma, scale = np.sqrt(alpha**2 - beta**2), delta * time
    drift = scale * (np.sqrt(alpha**2 - (beta + 1) ** 2) - gamma)
    return on_a_clock(stats.invgauss(1 / (gamma * scale), 0, scale**2), 1.0, beta, drift)


def regimes(time, calm=0.1, wild=0.25, rate=2.0):
    """The second regime is never left."""

    def switched(left):
        variance = wild**2 * left + calm**2 * (time - left)
        return rate * np.exp(-rate * (time - left))[:, None] * black(variance)

    return np.exp(-rate * time) * black(calm**2 * time) + mixed(switched, 0, time)


def heston(time, numbers=HESTON, jumps=lambda z: 0):
    """Each strike on the line where its integrand is least."""
    v0, kappa, theta, sigma, rho = numbers

    def log_term(z, k):
        b = kappa - rho * sigma * z
        d = np.sqrt(b**2 - sigma**2 * z * (z - 1) + 0j)
        g, fade = (b - d) / (b + d), np.exp(-d * time)
        level = kappa * theta * ((b - d) * time - 2 * np.log((1 - g * fade) / (1 - g)))
        cumulant = (level + v0 * (b - d) * (1 - fade) / (1 - g * fade)) / sigma**2
        return cumulant + time * jumps(z) + (1 - z) * k - np.log(z * (z - 1) + 0j)

    def price(k):
        tilts = 0.5 + np.sign(k) * np.geomspace(1, 2e3, 600)
        b = kappa - rho * sigma * tilts
        turning = np.sqrt(np.maximum(sigma**2 * tilts * (tilts - 1) - b**2, 0))
        tilts = tilts[turning * time < 1.96 * np.arctan2(turning + 1e-9, -b)]
        with np.errstate(over="ignore", invalid="ignore"):
            tilt = tilts[np.nanargmin(log_term(tilts, k).real)]
        waves = 3 * np.sinh(np.linspace(0, 9, 40_001))
        terms = np.exp(log_term(tilt + 1j * waves, k)).real * np.hypot(3, waves)
        return integrate.trapezoid(terms, dx=9 / 40_000) / np.pi

    return np.array([price(k) for k in np.log(STRIKES)])


def bates(time):
    def jumps(z):
        return 0.5 * (np.expm1(-0.04 * z + (0.03 * z) ** 2 / 2) - z * np.expm1(-0.04 + 0.03**2 / 2))

    return heston(time, jumps=jumps)


CASES = {
    "black": (ox.BlackScholes(0.2), lambda time: black(0.04 * time)),
    "merton": (ox.Merton(0.1, 0.5, -0.04, 0.03), merton),
    "kou": (ox.Kou(0.1, 1.0, 0.0, 500.0, 40.0), kou),
    "variance gamma": (ox.VarianceGamma(0.12, 0.02, -0.1), variance_gamma),
    "nig": (ox.NIG(40.0, -10.0, 0.5), nig),
    "regimes": (ox.RegimeSwitching([0.1, 0.25], [[-2.0, 2.0], [0.0, 0.0]]), regimes),
    "heston": (ox.Heston(*HESTON), heston),
    "bates": (ox.Bates(*HESTON, 0.5, -0.04, 0.03), bates),
    "piecewise": (ox.Piecewise([0.05, 1.0], [ox.Heston(*HESTON)] * 2), heston),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if name == "merton" else pytest.mark.validate) for name in CASES],
)
@pytest.mark.filterwarnings("ignore:.*worth less than their error")
def test_far_prices_are_right_to_a_share_of_their_size(name):
    model, oracle = CASES[name]
    truth, smiles = (
        np.array([oracle(t) for t in EXPIRIES]),
        ox.surface(model, UNIT, EXPIRIES, STRIKES),
    )
    values = np.where(SIGNS > 0, smiles.calls, smiles.puts)
    assert truth.min() < 1e-12
    assert np.all(abs(values - truth) <= smiles.error + 1e-300)
    assert np.all((smiles.error < 0.02 * truth)[truth > 1e-30])


@pytest.mark.validate
@pytest.mark.parametrize("name", CASES)
def test_a_draft_follows_the_wings_too(name):
    model, oracle = CASES[name]
    rough = jax.jit(lambda time: time_values(model, UNIT, time, jnp.asarray(STRIKES), [draft()])[0])
    for time in EXPIRIES:
        values, truth = np.asarray(rough(time)), oracle(time)
        assert values.min() > 0
        np.testing.assert_allclose(values[truth > 1e-20], truth[truth > 1e-20], rtol=0.05)


@pytest.mark.validate
def test_far_prices_have_gradients_under_jit_and_vmap():
    def logs(numbers):
        smiles = ox.surface(ox.Heston(*numbers), UNIT, EXPIRIES[1:2], STRIKES)
        return jnp.log(smiles.puts[0, 0]) + jnp.log(smiles.calls[0, -1])

    batch = np.array([HESTON, (0.005, 350.0, 0.013, 10.0, -0.57)])
    found = jax.jit(jax.vmap(jax.grad(logs)))(batch)
    for numbers, slopes in zip(batch, found, strict=True):
        up, down = (
            np.array([np.log(heston(EXPIRIES[1], row)[[0, -1]]).sum() for row in numbers * scales])
            for scales in (1 + 1e-4 * np.eye(5), 1 - 1e-4 * np.eye(5))
        )
        np.testing.assert_allclose(slopes * numbers, (up - down) / 2e-4, rtol=2e-3, atol=1e-4)


@pytest.mark.validate
def test_a_price_that_is_lost_in_noise_shows_no_vol():
    with pytest.warns(UserWarning, match="worth less than their error"):
        smiles = ox.surface(ox.Merton(0.0, 0.0, 0.0, 0.1), UNIT, EXPIRIES, STRIKES)
    assert not smiles.vols[:, [0, 1, -2, -1]].any()


def hard_smile():
    strikes = [60, 70, 80, 90, 95, 97.5, 100, 102.5, 105, 110, 120, 130]
    vols = [36.69, 30.82, 22.18, 17.99, 13.93, 11.56, 10.19, 9.23, 9.15, 10.86, 12.37, 13.6]
    frame = pd.DataFrame({"years": 30 / 360, "strike": strikes, "vol": vols})
    return ox.read_quotes(frame, spot=100.0, rate=0.04, dividend_yield=0.06, strike_unit="price")


@pytest.mark.validate
def test_heston_fits_a_steep_short_smile_as_scipy_does():
    quotes = hard_smile()
    fit = ox.calibrate(ox.Heston, quotes)
    assert fit.converged and np.sqrt(np.mean(fit.residuals**2)) < 0.0079
    today, model = ql.Settings.instance().evaluationDate, fit.model
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual360())) for r in (0.04, 0.06)
    )
    numbers = map(float, (model.v0, model.kappa, model.theta, model.vol_of_vol, model.rho))
    process = ql.HestonProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(100.0)), *numbers)
    put = ql.VanillaOption(ql.PlainVanillaPayoff(-1, 60.0), ql.EuropeanExercise(today + 30))
    put.setPricingEngine(ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-13, 100_000))
    assert fit.prices[0] == pytest.approx(put.NPV(), rel=1e-3)


@pytest.mark.validate
def test_quotes_that_are_priced_far_too_low_still_pull():
    quotes = hard_smile()
    weights = np.isin(quotes.strike, [60, 70, 130])
    fit = ox.calibrate(ox.BlackScholes(0.02), quotes, weights=weights)
    assert fit.model.vol == pytest.approx(float(quotes.vol[weights].mean()), abs=1e-5)
