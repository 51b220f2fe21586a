"""HullWhite with a sigma for each period and a kappa of any sign."""

import json

import jax
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import opjax as ox
from opjax.pricing.padding import padded_model
from tests.hull_white import Gaussian, discount_on

slow = pytest.mark.validate
KNOTS, RATES = [0.4, 1.3, 2.0, 5.5, 10.0], [0.045, 0.03, 0.034, 0.038, 0.04]
MARKET, DISCOUNT = ox.Market(rate=ox.Curve(KNOTS, RATES)), discount_on(KNOTS, RATES)
SIGMA, TIMES = np.array([0.012, 0.005, 0.009]), [0.7, 2.5, 3.0]
PAYMENTS = np.arange(5.0, 11.0)
EUROPEAN = ox.Swaption("payer", 0.04, [4.0], PAYMENTS, 1.0)


def pair(kappa, sigma=SIGMA):
    return ox.HullWhite(kappa, sigma, TIMES), Gaussian(kappa, sigma, TIMES, DISCOUNT)


def assert_honest(result, expected, tolerance, precision=0.0):
    miss = abs(float(result.price) - expected)
    assert miss <= min(tolerance, 3 * float(result.error) + precision)


@pytest.mark.parametrize("kappa", [-0.08, 0.0, 0.4])
def test_swaptions_match_a_driftless_state(kappa):
    model, oracle = pair(kappa)
    assert_honest(ox.evaluate(model, EUROPEAN, MARKET), oracle.european(4.0, PAYMENTS, 0.04), 1e-7)
    bermudan = ox.Swaption("receiver", 0.04, PAYMENTS - 1, PAYMENTS, 1.0)
    expected = oracle.bermudan(PAYMENTS - 1, PAYMENTS, 0.04, -1)
    assert_honest(ox.evaluate(model, bermudan, MARKET), expected, 1e-6, precision=2e-7)


def test_an_outward_drift_is_followed_for_decades():
    model, oracle = pair(-0.08, [0.016, 0.006, 0.012])
    result = ox.evaluate(model, ox.Swaption("payer", 0.04, [20.0], [21.0, 22.0], 1.0), MARKET)
    assert_honest(result, oracle.european(20.0, [21.0, 22.0], 0.04), 2e-6)


@slow
@pytest.mark.parametrize("solver", [ox.Stepping(), ox.Squaring()], ids=["stepping", "squaring"])
@pytest.mark.parametrize("kappa", [-0.08, 0.0, 0.2])
def test_greeks_and_slopes_match_those_of_the_closed_form(kappa, solver):
    def value(reversion=0.0, sigma=0.0, rate=0.0, elapsed=0.0):
        """Time passes with the state at 0, which the bonds' convexity then shows."""
        today = Gaussian(kappa + reversion, SIGMA + sigma, TIMES, DISCOUNT)
        variance = SIGMA[0] ** 2 * elapsed

        def discount(t):
            loadings = np.vectorize(today.loading)(t)
            forward = DISCOUNT(t + elapsed) / DISCOUNT(elapsed)
            return forward * np.exp(-rate * t - variance * loadings**2 / 2)

        later = today._replace(times=np.subtract(TIMES, elapsed), discount=discount)
        return later.european(4.0 - elapsed, PAYMENTS - elapsed, 0.04)

    def slope(name, direction=1.0):
        return (value(**{name: 1e-6 * direction}) - value(**{name: -1e-6 * direction})) / 2e-6

    risk = ox.risk(pair(kappa)[0], EUROPEAN, MARKET, solver=solver)
    expected = {"vega": slope("sigma"), "rho": slope("rate")}
    expected["theta"] = (value(elapsed=1e-6) - value()) / 1e-6
    for name, exact in expected.items():
        miss = abs(getattr(risk, name) - exact)
        assert miss <= min(1e-4 * abs(exact), 3 * getattr(risk.errors, name) + 1e-7), name
    assert risk.model.kappa == pytest.approx(slope("reversion"), rel=1e-4)
    buckets = [slope("sigma", unit) for unit in np.eye(3)]
    assert risk.model.sigma.tolist() == pytest.approx(buckets, rel=1e-4)


@slow
@pytest.mark.parametrize("kappa", [-0.08, 0.2])
@pytest.mark.parametrize("observations", [[0.9, 2.7, 4.0, 6.0], "continuous"], ids=["4", "always"])
def test_the_observed_short_rate_has_its_law_under_the_payment_measure(kappa, observations):
    model, oracle = pair(kappa)

    def chance(time):
        forward = np.log(DISCOUNT(time - 1e-7) / DISCOUNT(time + 1e-7)) / 2e-7
        fade, variance = np.exp(-kappa * time), oracle.variance(time)
        mean = forward - fade * variance * (oracle.loading(6.0) - oracle.loading(time))
        return norm.cdf((0.04 - mean) / (fade * variance**0.5))

    if observations == "continuous":
        earned = quad(chance, 0, 6, points=[*KNOTS[:-1], *TIMES])[0]
    else:
        earned = np.diff(observations, prepend=0) @ [chance(time) for time in observations]
    note = ox.RangeAccrual(6.0, 0.05, upper=0.04, observations=observations, principal=False)
    assert_honest(ox.evaluate(model, note, MARKET), 0.05 * earned * DISCOUNT(6.0), 5e-5)


@slow
def test_a_ladder_shifts_every_sigma_and_stops_at_zero():
    shifts = [-0.007, 0.002]
    values = ox.ladder([EUROPEAN], pair(-0.03)[0], MARKET, vol_shifts=shifts).values
    moved = (pair(-0.03, np.maximum(SIGMA + shift, 0))[1] for shift in shifts)
    expected = [oracle.european(4.0, PAYMENTS, 0.04) for oracle in moved]
    assert np.ravel(values).tolist() == pytest.approx(expected, abs=1e-7)


def test_lists_of_any_length_share_their_shapes():
    one, other = (
        padded_model(ox.HullWhite(0.1, [0.01] * n, np.arange(1.0, n + 1))) for n in (2, 9)
    )
    assert jax.tree.map(np.shape, one) == jax.tree.map(np.shape, other)


def test_the_periods_are_saved_and_read_as_tenors(tmp_path):
    ox.save(pair(-0.02)[0], tmp_path / "model.json")
    model = ox.load(tmp_path / "model.json")
    assert (model.kappa, model.sigma.tolist(), model.times.tolist()) == (-0.02, [*SIGMA], TIMES)
    fields = {"type": "HullWhite", "kappa": 0, "sigma": [0.01, 0.02], "times": ["6M", "2Y"]}
    trade = {"model": fields, "contract": {"type": "ZeroBond", "maturity": 1}, "market": {}}
    (tmp_path / "book.jsonl").write_text(json.dumps(trade))
    assert ox.read_trades(tmp_path / "book.jsonl")[0].model.times.tolist() == [0.5, 2.0]


@pytest.mark.parametrize(
    ("sigma", "times", "message"),
    [
        ([0.01, 0.02], None, "as many `times`"),
        (0.01, [1.0], "as many `times`"),
        ([], [], "as many `times`"),
        ([0.01, 0.02], [2.0, 1.0], "must increase"),
        ([0.01, -0.02], [1.0, 2.0], "HullWhite.sigma must be"),
        ([0.01, 0.02], [0.0, 2.0], "HullWhite.times must be"),
    ],
)
def test_bad_periods_are_refused_by_name(sigma, times, message):
    with pytest.raises(ox.OpjaxError, match=message):
        ox.HullWhite(0.1, sigma, times)
