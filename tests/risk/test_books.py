import csv
import datetime

import jax
import numpy as np
import pandas as pd
import pytest

import opjax as ox
from opjax.risk.trades import GREEKS
from tests.catalogue import CONTRACTS, MODELS, market_for
from tests.oracles import black_scholes

MODEL, MARKET = ox.BlackScholes(0.2), ox.Market(100.0, 0.03)
TERMS = [(95.0, 1.0), (100.0, 0.5), (105.0, 1.0), (95.0, 1.0), (120.0, 1.0), (90.0, 0.5)]
QUANTITIES = np.array([1.0, -2, 3, 4, -5, 6])
CALLS = [ox.Trade(ox.European("call", *t), q) for t, q in zip(TERMS, QUANTITIES, strict=True)]


def exact(spot=100.0, vol=0.2, rate=0.03, elapsed=0.0):
    strikes, expiries = np.transpose(TERMS)
    return black_scholes(1, spot, strikes, expiries - elapsed, vol, rate)


def test_strips_give_each_trade_its_own_price_and_greeks():
    values = ox.price_book(CALLS, MODEL, MARKET, greeks=True)
    frame = values.to_frame()
    np.testing.assert_allclose(frame.price, exact(), atol=1e-5)
    bumped = {
        "delta": ("spot", 100),
        "vega": ("vol", 0.2),
        "rho": ("rate", 0.03),
        "theta": ("elapsed", 0),
    }
    for greek, (name, at) in bumped.items():
        slope = (exact(**{name: at + 1e-5}) - exact(**{name: at - 1e-5})) / 2e-5
        np.testing.assert_allclose(frame[greek], slope, rtol=1e-4)
    gamma = (exact(100.01) - 2 * exact() + exact(99.99)) / 1e-4
    np.testing.assert_allclose(frame.gamma, gamma, rtol=1e-3)
    assert values.totals["value"] == pytest.approx(QUANTITIES @ exact(), abs=1e-4)
    assert values.totals["gamma"] == pytest.approx(QUANTITIES @ gamma, rel=1e-3)


@pytest.mark.validate
@pytest.mark.parametrize(
    ("model", "contract"),
    [
        ("LocalVol", "Barrier"),
        ("HullWhite", "Swaption"),
        ("Heston", "VarianceSwap"),
        ("CorrelatedAssets", "Basket"),
        ("CreditPool", "Tranche"),
    ],
)
def test_a_books_greeks_are_those_of_risk(model, contract):
    model, contract, market = MODELS[model], CONTRACTS[contract], market_for(MODELS[model])
    (row,), report = (
        ox.price_book([contract], model, market, greeks=True).rows,
        ox.risk(model, contract, market),
    )
    for name in ("price", *GREEKS):
        np.testing.assert_allclose(row[name], getattr(report, name), rtol=1e-6, atol=1e-10)


def test_bad_trades_fail_alone_and_formulas_stay_text(tmp_path):
    book = [
        *CALLS,
        ox.Trade(CONTRACTS["Swaption"], id="=1+1"),
        ox.Trade(CALLS[0].contract, np.nan, "@sum"),
        ox.Trade(CALLS[0].contract, id="-2", market=ox.Market(100.0, 1e6)),
        ox.Trade(CALLS[0].contract, -1, "+own", ox.BlackScholes(0.3)),
    ]
    values = ox.price_book(book, MODEL, MARKET, greeks=True)
    reasons = [row["failed"] for row in values.rows[6:9]]
    assert "cannot price" in reasons[0] and "quantity" in reasons[1] and "finite" in reasons[2]
    total = QUANTITIES @ exact() - exact(vol=0.3)[0]
    assert values.totals["value"] == pytest.approx(total, abs=1e-4) and values.totals["failed"] == 3
    values.to_csv(tmp_path / "book.csv")
    rows = list(csv.DictReader((tmp_path / "book.csv").read_text().splitlines()))
    assert [row["id"] for row in rows[5:]] == ["5", "'=1+1", "'@sum", "'-2", "'+own"]
    assert float(rows[-1]["value"]) == pytest.approx(-exact(vol=0.3)[0], abs=1e-4)


def test_a_ladder_is_the_book_priced_in_each_scenario():
    spots, vols = [-0.3, 0.0, 0.1], [-0.1, 0.0, 0.3]
    ladder = ox.ladder(CALLS, MODEL, MARKET, spot_shifts=spots, vol_shifts=vols)
    expected = [[QUANTITIES @ exact(100 * (1 + s), 0.2 + v) for v in vols] for s in spots]
    np.testing.assert_allclose(ladder.to_frame(), expected, atol=2e-3)
    assert np.all(np.abs(ladder.values - expected) <= 3 * ladder.errors)


@pytest.mark.validate
def test_a_running_extreme_follows_a_scenarios_spot():
    def lookback(extreme):
        return ox.Lookback("put", expiry=1.0, monitoring=4, running_max=extreme)

    ladder = ox.ladder([lookback(105.0)], MODEL, MARKET, spot_shifts=[0.0, 0.1])
    pairs = (105.0, 100.0), (110.0, 110.0)
    expected = [ox.price(MODEL, lookback(high), ox.Market(spot, 0.03)) for high, spot in pairs]
    np.testing.assert_allclose(ladder.values[:, 0], expected, rtol=1e-6)


def test_a_market_that_drops_the_books_rate_is_reported():
    with pytest.warns(UserWarning, match="has no `rate`"):
        book = [trade._replace(market=ox.Market(100.0)) for trade in CALLS]
        values = ox.price_book(book, MODEL, MARKET, greeks=True)
    np.testing.assert_allclose(values.to_frame().price, exact(rate=0.0), atol=1e-5)


def test_a_frame_with_dates_and_nested_fields():
    frame = pd.DataFrame(
        [
            {
                "id": "a",
                "type": "European",
                "kind": "Put",
                "strike": 95,
                "expiry": pd.Timestamp("2025-07-02"),
            },
            {
                "id": "b",
                "type": "Barrier",
                "barrier": 80,
                "direction": "down",
                "knock": "out",
                "monitoring": 4,
            }
            | {
                "option.type": "American",
                "option.kind": "put",
                "option.strike": 90,
                "option.expiry": 1,
            }
            | {"quantity": -3, "market.spot": 50},
            {
                "id": "c",
                "type": "European",
                "kind": "put",
                "strik": 95,
                "expiry": datetime.date(2026, 1, 1),
            },
        ]
    )
    put, barrier, bad = ox.read_trades(frame, valuation_date="2025-01-01", day_count="ACT/360")
    assert put.contract.expiry == 182 / 360 and put.model is put.market is None
    assert (barrier.contract.monitoring.count, barrier.quantity, barrier.market.spot) == (4, -3, 50)
    assert bad.id == "c" and "row 3" in bad.reason and "did you mean 'strike'" in bad.reason
    assert jax.tree.leaves(barrier.contract.option) == [90, 1]


def test_two_columns_that_give_one_field_fail_only_their_row():
    frame = pd.DataFrame({"type": "ZeroBond", "maturity": [1, 2], "maturity.years": [3, None]})
    clash, bond = ox.read_trades(frame)
    assert "two columns" in clash.reason and bond.contract.maturity == 2
