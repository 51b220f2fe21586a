import dataclasses

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

from opjax.black import black_price
from opjax.errors import OpjaxError
from opjax.io import read_quotes

RATE, YIELD = 0.04, 0.015


def chain(noise=0.0):
    expiry, strike, is_call = (
        axis.ravel()
        for axis in np.meshgrid(
            [0.25, 0.5, 1.0, 2.0], np.arange(84.0, 120.0, 2), [True, False], indexing="ij"
        )
    )
    forward, discount = 100 * np.exp((RATE - YIELD) * expiry), np.exp(-RATE * expiry)
    mid = np.asarray(black_price(0.25, forward, strike, expiry, is_call, discount))
    mid = mid + noise * np.random.default_rng(1).uniform(-1, 1, mid.size)
    kind = np.where(is_call, "call", "put")
    columns = dict(expiry=expiry, strike=strike, kind=kind, bid=mid - 0.02, ask=mid + 0.02)
    return pd.DataFrame(columns)


def at(frame, expiry, strike, kind):
    return (frame.expiry == expiry) & (frame.strike == strike) & (frame.kind == kind)


def test_parity_recovers_the_market_and_the_curves_reproduce_it():
    quotes = read_quotes(chain().sample(frac=1, random_state=0), spot=100.0)
    np.testing.assert_allclose(quotes.discount, np.exp(-RATE * quotes.expiry), rtol=1e-6)
    np.testing.assert_allclose(quotes.vol, 0.25, rtol=1e-5)
    np.testing.assert_allclose(quotes.market.forward(quotes.expiry), quotes.forward, rtol=1e-14)
    np.testing.assert_allclose(quotes.market.discount(quotes.expiry), quotes.discount, rtol=1e-14)
    frame = quotes.to_frame()
    assert frame.equals(frame.sort_values(["expiry", "strike"]))
    assert ((frame.kind == "call") == (frame.strike >= frame.forward)).all()


def test_stale_quotes_near_the_money_do_not_move_the_carry():
    frame = chain(noise=0.01)
    frame.loc[(frame.kind == "call") & frame.strike.isin([88, 92, 96]), ["bid", "ask"]] += 3.0
    quotes = read_quotes(frame, spot=100.0)
    np.testing.assert_allclose(quotes.forward, 100 * np.exp(0.025 * quotes.expiry), atol=0.01)
    # Three standard errors of a slope through ten pairs with this noise.
    np.testing.assert_allclose(quotes.discount, np.exp(-RATE * quotes.expiry), atol=1e-3)


def test_each_bad_quote_is_dropped_once_under_its_reason():
    frame = chain().assign(lastTradeDate="2024-03-01")
    frame.loc[at(frame, 0.5, 84, "put"), "bid"] = 0.0
    frame.loc[at(frame, 0.5, 86, "put"), "ask"] = 0.0
    frame.loc[at(frame, 0.5, 88, "put"), "bid"] += 1.0
    frame.loc[at(frame, 1.0, 110, "call"), ["bid", "ask"]] += 1.0
    frame.loc[at(frame, 2.0, 90, "put"), ["bid", "ask"]] -= 2.0
    frame.loc[at(frame, 2.0, 90, "put"), "lastTradeDate"] = "2024-01-15"
    one = frame[:1]
    frame = pd.concat([frame, one, one.assign(expiry=0.0), one.assign(strike=np.nan)])
    quotes = read_quotes(frame, spot=100.0)
    reasons = [
        "no_bid",
        "no_ask",
        "crossed",
        "arbitrage",
        "stale",
        "duplicate",
        "expired",
        "missing",
    ]
    assert quotes.dropped == dict.fromkeys(reasons, 1) | {"in_the_money": 72}
    assert len(quotes) + sum(quotes.dropped.values()) == len(frame)
    np.testing.assert_allclose(quotes.vol, 0.25, rtol=1e-5)


def test_a_calendar_arbitrage_is_dropped():
    frame = pd.DataFrame({"expiry": [1.0] * 3 + [1.1], "strike": [99, 100, 101, 100]})
    quotes = read_quotes(frame.assign(vol=[0.3, 0.3, 0.3, 0.2]), spot=100.0, rate=0.0)
    assert quotes.dropped == {"arbitrage": 1}
    np.testing.assert_array_equal(quotes.vol, 0.3)


def test_calls_alone_need_a_rate_and_then_cover_the_smile():
    calls = chain().query("kind == 'call'").drop(columns="kind")
    with pytest.raises(OpjaxError, match="give `kind`"):
        read_quotes(calls, spot=100.0)
    with pytest.raises(OpjaxError, match="give `rate`"):
        read_quotes(calls, spot=100.0, kind="call")
    quotes = read_quotes(calls, spot=100.0, kind="call", rate=RATE, dividend_yield=YIELD)
    assert len(quotes) == len(calls)
    np.testing.assert_allclose(quotes.vol, 0.25, rtol=1e-9)


def test_american_quotes_give_the_carry_and_vol_that_made_them():
    today = ql.Settings.instance().evaluationDate
    rates, yields = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, level, ql.Actual360()))
        for level in (RATE, YIELD)
    )
    vols = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, ql.Actual360())
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(100.0))
    engine = ql.QdFpAmericanEngine(ql.BlackScholesMertonProcess(spot, yields, rates, vols))
    frame = chain()
    for row in frame.itertuples():
        payoff = ql.PlainVanillaPayoff(1 if row.kind == "call" else -1, row.strike)
        option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + int(360 * row.expiry)))
        option.setPricingEngine(engine)
        frame.loc[row.Index, ["bid", "ask"]] = option.NPV() - 0.02, option.NPV() + 0.02
    quotes = read_quotes(frame, spot=100.0, exercise="american")
    np.testing.assert_allclose(-np.log(quotes.discount) / quotes.expiry, RATE, atol=2e-3)
    np.testing.assert_allclose(quotes.forward, 100 * np.exp(0.025 * quotes.expiry), rtol=1e-3)
    np.testing.assert_allclose(quotes.vol, 0.25, atol=1e-3)
    assert read_quotes(frame, spot=100.0).discount[-1] > np.exp(-2 * RATE) + 0.02


def test_quotes_built_by_hand_are_checked():
    quotes = read_quotes(chain(), spot=100.0)
    with pytest.raises(OpjaxError, match="sort the quotes"):
        dataclasses.replace(quotes, strike=quotes.strike[::-1])
    with pytest.raises(OpjaxError, match="one `vol` for each"):
        dataclasses.replace(quotes, vol=[0.2])
