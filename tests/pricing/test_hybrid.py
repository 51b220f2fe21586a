"""Spot under a random short rate: formulas, parities, limits and refusals."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import poisson

import opjax as ox
from opjax import extend as ex
from tests.catalogue import CALL, CONTRACTS, MODELS, RATE_MODELS, SURFACE
from tests.gaussian_hybrid import GaussianHybrid

slow = pytest.mark.validate

MARKET = ox.Market(100.0, ox.Curve([1.0, 2.0, 5.0, 10.0], [0.03, 0.034, 0.038, 0.04]), 0.02)
RATES = ox.HullWhite(0.05, 0.012)
MODEL = ox.Hybrid(ox.BlackScholes(0.2), RATES, 0.4)
STRIKES = np.array([60.0, 120.0, 250.0])


def hybrid(vol, kappa, sigma, correlation):
    return ox.Hybrid(ox.BlackScholes(vol), ox.HullWhite(kappa, sigma), correlation)


def gaussian(*numbers, shift=0.0, spot=100.0):
    def bond(time):
        return float(MARKET.discount(time)) * np.exp(-shift * time)

    return GaussianHybrid(*numbers, bond, spot)


@slow
@pytest.mark.parametrize(
    ("numbers", "expiry", "accuracy"),
    [
        ((0.2, 0.05, 0.012, 0.4), 0.1, 1e-5),
        ((0.2, 0.05, 0.012, -0.6), 10.0, 1e-4),
        ((0.2, 0.05, 0.02, 1.0), 10.0, 1e-4),
        ((0.25, 0.03, 0.012, 0.5), 30.0, 1e-3),
        ((0.2, -0.03, 0.01, 0.3), 20.0, 3e-3),
        ((0.15, 0.0, 0.01, -0.5), 30.0, 0.1),
        ((0.0, 0.05, 0.015, 0.3), 10.0, 0.05),
    ],
)
@pytest.mark.filterwarnings("ignore:.*error estimate")
def test_calls_are_blacks_under_the_forward_measure(numbers, expiry, accuracy):
    result = ox.evaluate(hybrid(*numbers), ox.European("call", STRIKES, expiry), MARKET)
    miss = abs(result.price - gaussian(*numbers).call(STRIKES, expiry))
    assert np.all(miss <= 3 * result.error + 1e-12) and miss.max() < accuracy


@slow
def test_with_jumps_a_call_is_a_mixture_of_those():
    model = ox.Hybrid(ox.Merton(0.2, 0.3, -0.15, 0.0), RATES, -0.5)
    result = ox.evaluate(model, ox.European("call", 120.0, 10.0), MARKET)
    counts = np.arange(25)
    spots = 100 * np.exp(-0.15 * counts - 3 * np.expm1(-0.15))
    calls = gaussian(0.2, 0.05, 0.012, -0.5, spot=spots).call(120.0, 10.0)
    assert abs(result.price - poisson.pmf(counts, 3) @ calls) <= 3 * result.error < 0.02


@slow
@pytest.mark.parametrize("sigma", [0.012, 0.0])
def test_greeks_are_those_of_the_formula(sigma):
    numbers, step = np.array([0.2, 0.05, sigma, 0.4]), 1e-5

    def call(moves=(0, 0, 0, 0), time=0.0, **market):
        exact = gaussian(*(numbers + moves), **market)
        return exact.call(120.0, 10 - time, exact.spot, exact.later_bond(time, 10 - time, 0.0))

    report = ox.risk(hybrid(*numbers), ox.European("call", 120.0, 10.0), MARKET)
    slopes = [(call(step * unit) - call(-step * unit)) / (2 * step) for unit in np.eye(4)]
    greeks = {
        "delta": (call(spot=100.01) - call(spot=99.99)) / 0.02,
        "gamma": (call(spot=100.01) - 2 * call() + call(spot=99.99)) / 1e-4,
        "theta": (call(time=step) - call()) / step,
        "vega": slopes[0],
        "rho": (call(shift=step) - call(shift=-step)) / (2 * step),
    }
    for name, exact in greeks.items():
        miss = abs(getattr(report, name) - exact)
        assert miss <= min(3 * getattr(report.errors, name), 1e-3 * abs(exact)), name
    np.testing.assert_allclose(jax.tree.leaves(report.model), slopes, rtol=1e-3, atol=1e-4)


@slow
def test_a_forward_start_is_proportional_to_spot_and_earns_the_yield_until_it_starts():
    model = ox.Hybrid(ox.BlackScholes(0.2), ox.HullWhite(0.05, 0.0))
    (row,) = ox.price_book([ox.ForwardStart("call", 2.0, 5.0)], model, MARKET, greeks=True).rows
    assert row["delta"] == pytest.approx(row["price"] / 100, rel=1e-5)
    assert row["theta"] == pytest.approx(0.02 * row["price"], rel=1e-2)
    assert abs(row["gamma"]) < 1e-6


class DrivenByTheCurve(ex.AbstractRateModel):
    """A user's model that reads the forward rate, but is not fitted."""

    sigma: jax.Array = ex.number(ex.NON_NEGATIVE)

    def start_state(self):
        return jnp.zeros(())

    def nodes(self, horizon, focus, cells):
        return 6 * self.sigma * jnp.sqrt(horizon) * jnp.linspace(-1, 1, cells + 1)

    def motion(self, nodes):
        return 0 * nodes, jnp.full_like(nodes, self.sigma**2)

    def short_rate(self, state, time, forward):
        return state + forward


class Parity(ex.AbstractProduct):
    """A bond, and a call less a put."""

    def terms(self, market, detail):
        def final(state):
            call, put = (state.maximum(sign * (state.level - 120), 0.0) for sign in (1, -1))
            return jnp.hstack([jnp.ones_like(call), call - put])

        return ex.Terms(10.0, final, 2, read=lambda values, spot: values)


@slow
@pytest.mark.parametrize(
    "rates",
    [*RATE_MODELS, ox.HullWhite(-0.02, [0.015, 0.005], [3.0, 30.0]), DrivenByTheCurve(0.01)],
    ids=lambda rates: type(rates).__name__,
)
def test_bonds_are_the_rate_models_own_and_parity_holds(rates):
    if isinstance(rates, DrivenByTheCurve):
        bond = MARKET.discount(10.0) * np.exp(0.01**2 * 10**3 / 6)
    elif rates.fits_curve:
        bond = MARKET.discount(10.0)
    else:
        bond = ox.price(rates, ox.ZeroBond(10.0))
    found = ox.evaluate(ox.Hybrid(ox.CEV(2.0, 0.5), rates, -0.5), Parity(), MARKET)
    miss = abs(found.price - np.array([bond, 100 * np.exp(-0.2) - 120 * bond]))
    assert np.all(miss <= np.minimum(3 * found.error, [1e-4, 1e-2]))


def assert_as_without_rates(equity, contract, market):
    found = ox.evaluate(ox.Hybrid(equity, ox.HullWhite(0.1, 0.0), 0.3), contract, market)
    plain = ox.evaluate(equity, contract, market)
    assert abs(found.price - plain.price) <= 3 * (found.error + plain.error)
    assert found.error < 0.01 * abs(plain.price) + 1e-5


ON_SPOT = {name: c for name, c in CONTRACTS.items() if c.underlying in ("spot", "any")} | {
    "continuous Asian": ox.Asian("call", 100.0, expiry=1.0),
    "continuous Lookback": ox.Lookback("call", expiry=1.0),
    "continuous VarianceSwap": ox.VarianceSwap(1.0),
    "daily knock-in": ox.Autocallable(
        1.0, 4, 100.0, 105.0, 85.0, 90.0, 0.02, knock_in=75.0, monitoring=252, payment_lag=0.1
    ),
}


@slow
@pytest.mark.parametrize("name", ON_SPOT)
def test_a_rate_with_no_vol_changes_no_contract(name):
    market = ox.Market(100.0, ox.Curve([0.4, 1.0], [0.02, 0.04]), 0.01)
    assert_as_without_rates(ox.BlackScholes(0.2), ON_SPOT[name], market)


@slow
@pytest.mark.parametrize(
    ("equity", "contract"),
    [
        (SURFACE, "American"),
        (MODELS["Diffusion"], "ForwardStart"),
        (MODELS["Piecewise"], "Autocallable"),
        (MODELS["Kou"], "Digital"),
    ],
    ids=lambda part: part if isinstance(part, str) else type(part).__name__,
)
def test_nor_any_equity_model_with_dividends(equity, contract):
    yields = ox.Curve([0.3, 1.0], [0.0, 0.02])
    market = ox.Market(100.0, 0.03, yields, [(0.2, 2.0), (0.75, 1.5)])
    assert_as_without_rates(equity, CONTRACTS[contract], market)


@slow
def test_squaring_follows_a_fitted_rate():
    call, market = ox.European("call", 120.0, 5.0), ox.Market(100.0, 0.03, 0.02)
    result = ox.evaluate(MODEL, call, market, solver=ox.Squaring())
    exact = GaussianHybrid(0.2, 0.05, 0.012, 0.4, lambda time: np.exp(-0.03 * time))
    assert abs(result.price - exact.call(120.0, 5.0)) <= 3 * result.error < 0.02


@slow
def test_it_maps_over_models_and_gives_nan_outside_its_domain():
    call = ox.European("call", 120.0, 10.0)
    prices = jax.jit(jax.vmap(lambda rho: ox.price(hybrid(0.2, 0.05, 0.012, rho), call, MARKET)))
    exact = [gaussian(0.2, 0.05, 0.012, rho).call(120.0, 10.0) for rho in (-0.3, 0.6)]
    np.testing.assert_allclose(prices(jnp.array([-0.3, 0.6, 1.1])), [*exact, np.nan], atol=1e-4)


@slow
def test_risk_to_the_curve_lies_at_expiry():
    buckets = ox.curve_risk(MODEL, ox.European("call", 120.0, 5.0), MARKET, [2.0, 5.0, 10.0])
    up, down = (gaussian(0.2, 0.05, 0.012, 0.4, shift=x).call(120.0, 5.0) for x in (1e-5, -1e-5))
    np.testing.assert_allclose(buckets, [0, (up - down) / 2e-5, 0], atol=0.02)


@slow
def test_the_exercise_boundary_with_no_rate_vol_is_the_plain_one():
    put, equity = ox.Bermudan("put", 100.0, 2.0, 4), ox.BlackScholes(0.2)
    models = ox.Hybrid(equity, ox.HullWhite(0.1, 0.0)), equity
    found, plain = (ox.exercise_boundary(model, put, MARKET) for model in models)
    np.testing.assert_allclose(found, plain, rtol=1e-3)


@slow
def test_the_equity_is_fitted_to_targets():
    exact = gaussian(0.17, 0.05, 0.012, 0.4).call(120.0, 10.0)
    targets = ox.Targets([ox.European("call", 120.0, 10.0)], [exact], MARKET)
    fit = ox.calibrate(MODEL, targets, fixed=["rates", "correlation"])
    assert fit.model.equity.vol == pytest.approx(0.17, abs=1e-4)


def test_it_is_read_from_a_trade_and_saved(tmp_path):
    model = {
        "type": "Hybrid",
        "equity": {"type": "BlackScholes", "vol": 0.2},
        "rates": {"type": "HullWhite", "kappa": 0.05, "sigma": 0.012},
        "correlation": 0.4,
    }
    contract = {"type": "European", "kind": "put", "strike": 100, "expiry": 1}
    (tmp_path / "book.jsonl").write_text(json.dumps({"model": model, "contract": contract}))
    ox.save(MODEL, tmp_path / "model.json")
    assert eqx.tree_equal(ox.read_trades(tmp_path / "book.jsonl")[0].model, MODEL)
    assert eqx.tree_equal(ox.load(tmp_path / "model.json"), MODEL)


class ReadsTheCurve(ex.AbstractProduct):
    def terms(self, market, detail):
        return ex.Terms(
            1.0, lambda state: state.level * market.discount(2.0) / market.discount(1.0)
        )


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: ox.Hybrid(MODELS["Heston"], RATES), "Heston has a second; use"),
        (lambda: ox.Hybrid(MODELS["NIG"], RATES, 0.3), "NIG moves only by jumps"),
        (lambda: ox.Hybrid(RATES, RATES), "Hybrid.equity must be"),
        (lambda: ox.price(MODEL, CONTRACTS["Swaption"], MARKET), "Hybrid cannot price Swaption"),
        (lambda: ox.price(MODEL, ReadsTheCurve(), MARKET), r"use `state.discount\(lag\)`"),
        (lambda: ox.price(MODEL, CALL, MARKET, resolution=999), "GiB.*lower `resolution`"),
        (lambda: ox.surface(MODEL, MARKET, [1.0], [100.0]), "list of strikes"),
        (lambda: ox.calibrate(ox.Hybrid, ox.Targets([CALL], [9.0], MARKET)), "from an instance"),
        (lambda: ox.curve_risk(MODELS["Hybrid"], CALL, MARKET, [1.0]), "Vasicek makes its own"),
    ],
)
def test_refusals_name_the_remedy(attempt, words):
    with pytest.raises(ox.OpjaxError, match=words):
        attempt()
