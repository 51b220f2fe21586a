import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql

import opjax as ox
from opjax.black import black_price, black_vega
from tests import catalogue
from tests.calibration import synthetic
from tests.calibration.synthetic import HESTON, cev_calls, heston_vols

slow = pytest.mark.validate
MARKET = ox.Market(synthetic.SPOT, synthetic.RATE, synthetic.YIELD)
EXPIRIES, STRIKES = synthetic.EXPIRIES[::7], synthetic.STRIKES.reshape(3, 7)
PAYING = ox.Market(100.0, ox.Curve([0.5, 2.0], [0.02, 0.04]), 0.0, [(0.3, 2.0), (0.6, 2.5)])
CEV = ox.CEV(2.0, 0.5)


def test_a_local_vol_against_schroders_formula():
    order = np.array([2, 0, 1])
    smiles = ox.surface(CEV, MARKET, EXPIRIES[order], STRIKES[order])
    exact = cev_calls(2.0, 0.5).reshape(3, 7)[order]
    assert np.all(abs(smiles.calls - exact) <= smiles.error) and smiles.error.max() < 1e-3
    forwards, times = synthetic.forward(EXPIRIES[order, None]), EXPIRIES[order, None]
    gains = (forwards - STRIKES[order]) * np.exp(-synthetic.RATE * times)
    np.testing.assert_allclose(smiles.calls - smiles.puts, gains, atol=1e-8)
    vols = synthetic.vols_of(cev_calls(2.0, 0.5)).reshape(3, 7)[order]
    np.testing.assert_allclose(smiles.vols, vols, atol=3e-6)
    assert smiles.solver == "stepping" and repr(smiles).startswith("Smiles(")


@pytest.mark.parametrize(
    "leverage", [pytest.param(None, marks=slow), ox.CEV(1.0, 1.0)], ids=["blocks", "sweep"]
)
def test_two_factors_against_quantlib(leverage):
    model = ox.Heston(**HESTON)
    model = model if leverage is None else ox.StochasticLocalVol(**HESTON, leverage=leverage)
    smiles, exact = ox.surface(model, MARKET, EXPIRIES, STRIKES), heston_vols(**HESTON)
    vega = black_vega(
        exact, synthetic.forward(synthetic.EXPIRIES), STRIKES.ravel(), synthetic.EXPIRIES
    )
    miss = abs(smiles.vols.ravel() - exact)
    assert np.all(miss <= smiles.error.ravel() / vega + 1e-8) and miss.max() < 1e-4


def test_bad_input_is_refused_by_name():
    for arguments, complaint in [
        ((CEV, EXPIRIES, STRIKES, MARKET), "the order is model, market"),
        ((ox.HullWhite(0.1, 0.01), MARKET, EXPIRIES, STRIKES), "a model of spot"),
        ((CEV, MARKET, [0.0, 1.0], [100.0]), "each of `expiries`"),
        ((CEV, MARKET, [], [100.0]), "`expiries` must be"),
        ((CEV, MARKET, [1.0], [100.0, np.nan]), "each of `strikes`"),
        ((CEV, MARKET, [1.0, 2.0], [[90.0], [90.0, 100.0]]), "repeat a strike"),
        ((CEV, MARKET, [1.0, 2.0], STRIKES), "3 rows for 2 expiries"),
    ]:
        with pytest.raises(ox.OpjaxError, match=complaint):
            ox.surface(*arguments)


def test_vols_that_the_lattice_cannot_tell_are_warned_of():
    with pytest.warns(UserWarning, match="worth less than their error"):
        ox.surface(CEV, MARKET, EXPIRIES, np.where(STRIKES > 120, 900.0, STRIKES))


@slow
def test_under_jit_vmap_and_grad():
    def calls(numbers):
        model, market = ox.CEV(*numbers[:2]), ox.Market(numbers[2], 0.03, 0.01)
        return ox.surface(model, market, EXPIRIES * numbers[3], STRIKES).calls.sum()

    def exact(numbers):
        scale = numbers[2] / 100
        sigma, times = numbers[0] * scale ** (numbers[1] - 1), synthetic.EXPIRIES * numbers[3]
        return scale * cev_calls(sigma, numbers[1], synthetic.STRIKES / scale, times).sum()

    at, steps = np.array([2.0, 0.5, 100.0, 1.0]), 1e-4 * np.eye(4)
    slopes = [(exact(at + step) - exact(at - step)) / 2e-4 for step in steps]
    np.testing.assert_allclose(jax.jit(jax.grad(calls))(at), slopes, rtol=1e-4)
    step = np.array([0, 0, 0.1, 0])
    gamma = (exact(at + step) - 2 * exact(at) + exact(at - step)) / 0.01
    assert float(jax.jit(jax.hessian(calls))(at)[2, 2]) == pytest.approx(gamma, rel=1e-3)
    other = np.array([1.0, 0.7, 103.0, 0.5])
    found = jax.vmap(calls)(np.stack([at, other, -at]))
    np.testing.assert_allclose(found, [exact(at), exact(other), np.nan], rtol=1e-5)


@slow
def test_a_vol_that_varies_in_time_and_its_gradient():
    def vols(decay):
        model = ox.Diffusion(jax.tree_util.Partial(lambda k, s, t: 0.3 * jnp.exp(-k * t), decay))
        return ox.surface(model, MARKET, EXPIRIES, [90.0, 100.0, 110.0]).vols

    def exact(decay):
        mean = -jnp.expm1(-2 * decay * EXPIRIES) / (2 * decay * EXPIRIES)
        return jnp.broadcast_to(0.3 * jnp.sqrt(mean)[:, None], (3, 3))

    np.testing.assert_allclose(vols(1.5), exact(1.5), atol=2e-6)
    np.testing.assert_allclose(jax.jacrev(vols)(1.5), jax.jacrev(exact)(1.5), atol=1e-5)


@slow
def test_cash_dividends_against_quantlibs_grid():
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    rates, yields = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (0.03, 0))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, days))
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(100.0)), yields, rates, vol
    )
    paid = ql.DividendVector([today + 146], [4.0])
    market = ox.Market(100.0, 0.03, 0.0, [(0.4, 4.0)])
    smiles = ox.surface(ox.BlackScholes(0.25), market, [0.2, 1.0], [80.0, 100.0, 120.0])
    for strike, put in zip([80.0, 100.0, 120.0], smiles.puts[1], strict=True):
        payoff = ql.PlainVanillaPayoff(ql.Option.Put, strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + 365))
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, paid, 1000, 2000))
        assert float(put) == pytest.approx(option.NPV(), abs=2e-4)
    before = black_price(
        0.25, 100 * np.exp(0.006), np.array([80.0, 100, 120]), 0.2, True, np.exp(-0.006)
    )
    np.testing.assert_allclose(smiles.calls[0], before, atol=2e-5)


@slow
@pytest.mark.filterwarnings("ignore:.*error")
@pytest.mark.parametrize("market", [MARKET, PAYING], ids=["yield", "cash"])
@pytest.mark.parametrize(
    "model", [*catalogue.SPOT_MODELS, catalogue.LATTICE], ids=lambda model: type(model).__name__
)
def test_every_spot_model_agrees_with_its_backward_prices(model, market):
    strikes = np.array([70.0, 92.0, 101.0, 125.0])
    smiles = ox.surface(model, market, [0.1, 0.6, 1.5], strikes)
    for row, expiry in [(1, 0.6), (2, 1.5)]:
        puts = ox.evaluate(model, ox.European("put", strikes, expiry), market, resolution=2)
        allowed = smiles.error[row] + puts.error + 1e-8
        assert np.all(abs(smiles.puts[row] - puts.price) <= allowed), (
            smiles.puts[row] - puts.price
        ) / allowed
    assert smiles.error.max() < 0.03
