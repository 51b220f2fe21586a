"""Markets in which each of several assets has its own cash dividends and yield curve."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import opjax as ox
from opjax.pricing.marginals import asset_market

SPOTS, RATE = [100.0, 50.0, 80.0], ox.Curve([0.5, 2.0], [0.02, 0.03])
YIELDS = [ox.Curve([0.3, 1.0], [0.0, 0.02]), 0.01, ox.Curve([0.2, 0.7, 3.0], [0.04, 0.01, 0.02])]
PAID = [[(0.5, 3.0)], [], [(0.4, 2.0), (0.9, 2.0)]]
MARKET = ox.Market(SPOTS, RATE, YIELDS, PAID)
ALONE = [ox.Market(s, RATE, q, d) for s, q, d in zip(SPOTS, YIELDS, PAID, strict=True)]
TIMES = np.array([0.1, 0.4, 0.95, 4.0])


def pair_market(cash=3.0):
    return ox.Market([100.0, 80.0], RATE, [YIELDS[0], 0.01], [[(0.5, cash)], PAID[2]])


def test_each_asset_has_the_market_that_it_would_have_alone():
    forwards = np.stack([own.forward(TIMES) for own in ALONE], axis=1)
    np.testing.assert_allclose(MARKET.forward(TIMES[:, None]), forwards, rtol=1e-14)
    np.testing.assert_allclose(MARKET.forward(0.95), forwards[2], rtol=1e-14)
    traced = jax.jit(jax.vmap(lambda i: asset_market(MARKET, i).forward(TIMES)))(jnp.arange(3))
    np.testing.assert_allclose(traced.T, forwards, rtol=1e-14)
    assert [repr(asset_market(MARKET, i)) for i in range(3)] == list(map(repr, ALONE))
    assert sorted(MARKET.breaks().tolist()) == [0.2, 0.3, 0.5, 0.7]


def test_such_a_market_is_saved_and_read_from_a_trade_file(tmp_path):
    ox.save(MARKET, tmp_path / "market.json")
    assert repr(ox.load(tmp_path / "market.json")) == repr(MARKET)
    market = {
        "spot": [100, 50],
        "dividend_yield": [{"times": ["1Y"], "rates": [0.02]}, "0.01"],
        "dividends": [[], [["2025-03-15", 1.5]]],
    }
    contract = {"type": "Basket", "kind": "put", "strike": 1, "expiry": 1, "payoff": "min"}
    (tmp_path / "book.jsonl").write_text(json.dumps({"contract": contract, "market": market}))
    [trade] = ox.read_trades(tmp_path / "book.jsonl", valuation_date="2025-01-01")
    wanted = ox.Market([100, 50], 0.0, [ox.Curve([1.0], [0.02]), 0.01], [[], [(0.2, 1.5)]])
    assert repr(trade.market) == repr(wanted)


@pytest.mark.parametrize(
    ("fields", "complaint"),
    [
        ({"dividends": PAID[:2]}, "`dividends` has an entry for each of 2"),
        ({"dividend_yield": YIELDS[:2]}, "`dividend_yield` has an entry for each of 2"),
        ({"dividends": [[], (0.5, 1.0), []]}, r"`dividends\[1\]` must be pairs"),
        ({"dividends": [[], [(0.5, 1.0), (0.7,)], []]}, r"`dividends\[1\]` must be pairs"),
        ({"dividends": [[], [], [(0.0, 1.0)]]}, r"`dividends\[2\]` must go ex after today"),
        ({"dividends": [[(1.0, np.inf)], [], []]}, r"`dividends\[0\]` must hold finite"),
        ({"dividend_yield": [RATE, np.nan, 0.0]}, r"`dividend_yield\[1\]` must be a finite"),
        ({"dividend_yield": [RATE, 0.0, "high"]}, r"`dividend_yield\[2\]` must be a finite"),
        ({"dividends": [(0.5, 1.0)]}, "give a list of pairs for each of the 3 assets"),
    ],
)
def test_a_bad_entry_is_refused_by_name(fields, complaint):
    model = ox.CorrelatedAssets([ox.BlackScholes(0.2)] * 3, 0.5)
    with pytest.raises(ox.OpjaxError, match=complaint):
        ox.price(model, ox.Basket("call", 50.0, 1.0, "min"), ox.Market(SPOTS, **fields))


def assert_as_alone(models, market, position, expiry=1.0):
    own = asset_market(market, position)
    strikes = float(own.spot) * np.array([0.7, 0.95, 1.2])
    basket = ox.Basket("put", strikes, expiry, weights=np.eye(len(models))[position])
    result = ox.evaluate(ox.CorrelatedAssets(models, 0.6), basket, market)
    alone = ox.evaluate(models[position], ox.European("put", strikes, expiry), own, resolution=2)
    assert np.all(abs(result.price - alone.price) <= 3 * result.error + alone.error)
    np.testing.assert_allclose(result.price, alone.price, atol=5e-5 * own.spot)


@pytest.mark.validate
@pytest.mark.parametrize("position", range(3))
@pytest.mark.parametrize("expiry", [0.4, 0.501, 1.0])
def test_a_basket_of_one_asset_is_its_european(position, expiry):
    assert_as_alone([ox.BlackScholes(vol) for vol in (0.3, 0.2, 0.25)], MARKET, position, expiry)


@pytest.mark.validate
@pytest.mark.parametrize(("vol", "cash"), [(0.35, 4.0), (0.5, 10.0)])
def test_likewise_where_dividends_can_empty_the_share(vol, cash):
    market = ox.Market([100.0, 100.0], 0.03, 0.0, [[(t, cash) for t in (1, 2, 3, 4)], []])
    assert_as_alone([ox.BlackScholes(vol)] * 2, market, 0, expiry=5.0)


@pytest.mark.validate
def test_likewise_under_stochastic_vol():
    heston = ox.Heston(v0=0.04, kappa=1.5, theta=0.05, vol_of_vol=0.5, rho=-0.6)
    market = ox.Market(SPOTS[:2], RATE, YIELDS[:2], PAID[:2])
    for position in range(2):
        assert_as_alone([heston, heston], market, position)


@pytest.mark.validate
def test_a_spread_with_dividends_matches_simulation():
    vols, rho, market = np.array([0.3, 0.2]), 0.6, pair_market()
    random, spots, now = np.random.default_rng(0), np.array([100.0, 80.0]), 0.0
    for date, cash in ((0.4, [0, 2]), (0.5, [3, 0]), (0.9, [0, 2]), (1.0, [0, 0])):
        moves = random.multivariate_normal([0, 0], [[1, rho], [rho, 1]], 2_000_000)
        drift = np.asarray(market.carry(date) - market.carry(now)) - vols**2 / 2 * (date - now)
        spots, now = spots * np.exp(drift + vols * (date - now) ** 0.5 * moves) - cash, date
    paid = float(market.discount(1.0)) * np.maximum(spots[:, 0] - spots[:, 1] - 20, 0)
    model = ox.CorrelatedAssets([ox.BlackScholes(vol) for vol in vols], rho)
    price = ox.price(model, ox.Basket("call", 20.0, 1.0, weights=[1.0, -1.0]), market)
    assert abs(price - paid.mean()) < 4 * paid.std() / paid.size**0.5


@pytest.mark.validate
def test_risk_to_an_assets_own_dividend_and_curve_is_that_of_its_european():
    models = [ox.BlackScholes(0.3), ox.BlackScholes(0.2)]
    model, basket = ox.CorrelatedAssets(models, 0.6), ox.Basket("call", 95.0, 1.0, weights=[1, 0])
    joint = ox.risk(model, basket, pair_market())
    alone = ox.risk(models[0], ox.European("call", 95.0, 1.0), ALONE[0])
    for found, wanted in (
        (joint.delta, [alone.delta, 0]),
        (joint.gamma[0, 0], alone.gamma),
        (joint.theta, alone.theta),
        (joint.market.dividends[0][:, 1], alone.market.dividends[:, 1]),
        (joint.market.dividend_yield[0].rates, alone.market.dividend_yield.rates),
    ):
        np.testing.assert_allclose(found, wanted, rtol=5e-3, atol=1e-4)
    slope = jax.jit(jax.grad(lambda cash: ox.price(model, basket, pair_market(cash))))
    np.testing.assert_allclose(slope(3.0), joint.market.dividends[0][0, 1], rtol=1e-6)
    assert np.isnan(slope(-1.0))
