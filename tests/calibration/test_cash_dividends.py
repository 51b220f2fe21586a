"""Chains on a stock that pays cash, against QuantLib's finite differences."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import opjax as ox
from opjax.errors import OpjaxError

DAY = datetime.date(2024, 3, 1)
QUARTERLY = {84: 0.6, 175: 0.6, 273: 0.6, 365: 0.6}


def american_chain(rate, dividends, vol, days=(29, 85, 176, 365)):
    """Penny quotes at spot 100, and the Black vol of each strike's European price."""
    today, count = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, count)) for r in (0.0, rate))
    vols = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), vol, count))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100.0)), *curves, vols)
    rows, truth = [], {}
    for day in days:
        paid = {when: cash for when, cash in dividends.items() if when <= day}
        schedule = ql.DividendVector([today + when for when in paid], list(paid.values()))
        engine, years = ql.FdBlackScholesVanillaEngine(process, schedule, 400, 240), day / 365
        worth = sum(cash * np.exp(-rate * when / 365) for when, cash in paid.items())
        discount = np.exp(-rate * years)
        forward = (100 - worth) / discount

        def value(sign, strike, exercise, engine=engine):
            option = ql.VanillaOption(ql.PlainVanillaPayoff(sign, strike), exercise)
            option.setPricingEngine(engine)
            return option.NPV()

        for strike in np.round(forward * np.exp(np.linspace(-1.5, 1.5, 11) * vol * years**0.5), 1):
            for kind, sign in (("call", 1), ("put", -1)):
                price = value(sign, strike, ql.AmericanExercise(today, today + day))
                bid = np.floor(100 * max(price, sign * (100 - strike)) + 1e-6) / 100
                rows.append((years, strike, kind, bid, bid + 0.01))
            call = value(1, strike, ql.EuropeanExercise(today + day))
            deviation = ql.blackFormulaImpliedStdDev(1, strike, forward, call, discount)
            truth[day, strike] = deviation / years**0.5
    return pd.DataFrame(rows, columns=["years", "strike", "kind", "bid", "ask"]), truth


def read_american(frame, dividends, **options):
    pairs = [(DAY + datetime.timedelta(day), cash) for day, cash in dividends.items()]
    return ox.read_quotes(
        frame, spot=100.0, date=DAY, exercise="american", dividends=pairs, **options
    )


def true_vols(quotes, truth):
    return [
        truth[round(365 * t), k]
        for t, k in zip(quotes.expiry.tolist(), quotes.strike.tolist(), strict=True)
    ]


def last_rate(quotes):
    return float(-np.log(quotes.discount[-1]) / quotes.expiry[-1])


@pytest.mark.validate
@pytest.mark.parametrize(
    ("rate", "dividends", "vol"),
    [
        (0.055, QUARTERLY, 0.15),
        (0.0, QUARTERLY, 0.25),
        (0.12, {40: 0.3}, 0.1),
        (0.04, {100: 8.0}, 0.3),
    ],
)
def test_known_dividends_give_the_rate_and_the_vols(rate, dividends, vol):
    frame, truth = american_chain(rate, dividends, vol)
    quotes = read_american(frame, dividends)
    assert len(quotes) == len(truth)
    assert last_rate(quotes) == pytest.approx(rate, abs=2e-3)
    np.testing.assert_allclose(quotes.vol, true_vols(quotes, truth), atol=2e-3)


@pytest.mark.validate
@pytest.mark.parametrize("kind", ["call", "put"])
def test_one_side_keeps_only_the_quotes_that_have_a_vol(kind):
    frame, truth = american_chain(0.055, QUARTERLY, 0.15)
    quotes = read_american(frame[frame.kind == kind], QUARTERLY, rate=0.055)
    assert set(quotes.dropped) == ({"exercised"} if kind == "put" else set())
    assert len(quotes) >= 0.75 * len(truth)
    np.testing.assert_allclose(quotes.vol, true_vols(quotes, truth), atol=3e-3)


@pytest.mark.validate
def test_the_shared_chain_is_read_with_and_without_its_dividends(shared):
    path, lines = (
        shared / "files" / "american_cash_dividends.csv",
        shared / "files" / "expected.jsonl",
    )
    cases = map(json.loads, lines.read_text().splitlines())
    case = next(case for case in cases if case["file"] == path.name and "quotes" in case)
    market = {"date": "2023-09-21", "spot": 431.27}
    unaided = ox.read_quotes(path, **market)
    assert float(unaided.market.rate.integral(1.0)) == pytest.approx(0.055, abs=4e-3)
    dividends = [flag.split("=") for flag in case["flags"] if "=" in flag]
    quotes = ox.read_quotes(path, dividends=dividends, **market)
    np.testing.assert_allclose(quotes.vol, np.array(case["quotes"])[:, 2], atol=1e-3)


def european_chain(market):
    axes = np.meshgrid([0.2, 0.6, 1.0], np.arange(80.0, 120.0, 4), [True, False], indexing="ij")
    years, strike, is_call = (axis.ravel() for axis in axes)
    terms = market.forward(years), strike, years, is_call, market.discount(years)
    price, kind = np.asarray(ox.black.black_price(0.25, *terms)), np.where(is_call, "call", "put")
    return pd.DataFrame({"years": years, "strike": strike, "kind": kind, "price": price})


@pytest.mark.parametrize("spot", [100.0, None])
def test_the_yield_is_what_the_forwards_imply_beyond_the_cash(spot):
    dividends = [(0.1, 2.0), (0.6, 1.0), (0.9, 7.0), (1.5, 1.0)]
    frame = european_chain(ox.Market(100.0, 0.04, 0.005, dividends))
    quotes = ox.read_quotes(frame, spot=spot, dividends=dividends[::-1], strike_unit="price")
    market = quotes.market
    np.testing.assert_array_equal(market.dividends, dividends)
    np.testing.assert_allclose(market.dividend_yield.rates, 0.005, atol=1e-4 if spot else 1e-3)
    np.testing.assert_allclose(market.forward(quotes.expiry), quotes.forward, rtol=1e-13)
    np.testing.assert_allclose(market.discount(quotes.expiry), quotes.discount, rtol=1e-13)
    np.testing.assert_allclose(quotes.vol, 0.25, rtol=1e-5)


def read_surface(dividends, date=DAY, expiry="2024-12-20"):
    frame = pd.DataFrame({"expiry": expiry, "strike": [90.0, 110.0], "vol": 0.2})
    return ox.read_quotes(frame, spot=100.0, rate=0.0, date=date, dividends=dividends)


@pytest.mark.parametrize(
    "when",
    [
        "2024-05-13",
        "13 May 2024",
        datetime.date(2024, 5, 13),
        pd.Timestamp("2024-05-13"),
        0.2,
        "0.2",
    ],
)
def test_an_ex_date_may_be_written_in_many_ways(when):
    quotes = read_surface({"2023-12-14": 9.0, DAY: 9.0, when: 1.5})
    np.testing.assert_allclose(quotes.market.dividends, [[0.2, 1.5]])
    np.testing.assert_allclose(quotes.forward, 98.5)


def test_a_share_opens_without_its_dividend():
    dividends = {DAY: 9.0, "2024-12-20": 1.0}
    quotes = read_surface(dividends, date="2024-03-01 10:00", expiry="2024-12-20 09:30")
    np.testing.assert_allclose(quotes.forward, 99.0)


@pytest.mark.parametrize(
    ("dividends", "message"),
    [
        (1.5, "pairs or a mapping"),
        (["2024-05-13", 1.5], "pairs or a mapping"),
        ([("2024-05-13", 1.0), ("13 May 2024", 1.0)], "twice"),
        ({"2024-05-13": -1.0}, "0 or more"),
        ({"2024-05-13": float("nan")}, "0 or more"),
        ({"soon": 1.0}, "not an ex-date"),
        ({"05/06/2024": 1.0}, "day or the month"),
        ({"2024-05-13": 60.0, "2025-05-13": 60.0}, "more than the spot"),
    ],
)
def test_bad_dividends_are_refused_by_name(dividends, message):
    with pytest.raises(OpjaxError, match=f"`dividends`.*{message}"):
        read_surface(dividends)


def test_doubtful_dividends_are_not_passed_over():
    with pytest.raises(OpjaxError, match="give `date`"):
        read_surface({"2024-05-13": 1.0}, date=None, expiry="1Y")
    with pytest.warns(UserWarning, match="none is used"):
        assert read_surface({"2023-05-13": 1.0}).market.dividends is None
    frame = european_chain(ox.Market(100.0, 0.04, 0.0, [(0.5, 0.5)]))
    with pytest.warns(UserWarning, match="check their dates and amounts"):
        ox.read_quotes(frame, spot=100.0, dividends={0.5: 5.0})
