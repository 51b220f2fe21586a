"""Contracts by dates, in Python and in files, and the clock that they share with quotes."""

import datetime
import json
import random
import subprocess
import sys

import equinox as eqx
import numpy as np
import pandas as pd
import pytest

import opjax as ox
from opjax import Dates, TermSheet

QUARTERS = {"start": "2025-01-15", "end": "2026-01-15", "every": "3M"}
QUARTERS |= {"calendar": "NYSE", "roll": "following"}
NOTE = {"expiry": "2026-01-15", "strike": 100, "call_level": 110, "coupon_level": 90}
NOTE |= {"put_level": 70, "coupon": [0.01, 0.02, 0.03, 0.04], "memory": True, "payment_lag": "14D"}
FIXINGS = [["2025-04-15", 85.0], ["2025-07-15", 95.0]]


def read(tmp_path, *trades, **options):
    (tmp_path / "book").write_text("\n".join(map(json.dumps, trades)))
    return ox.read_trades(tmp_path / "book", **options)


def test_python_json_tables_and_frames_agree(tmp_path):
    sheet = TermSheet(ox.Autocallable, observations=Dates(**QUARTERS), **NOTE)
    wanted = sheet.on("2025-07-18", FIXINGS)
    assert wanted.unpaid.amounts == pytest.approx(0.03)
    dates = {"type": "Dates", **QUARTERS}
    trade = {"contract": {"type": "Autocallable", "observations": dates, **NOTE}}
    trades = (trade | {"past_fixings": past} for past in (FIXINGS, dict(FIXINGS)))
    found = read(tmp_path, *trades, valuation_date="2025-07-18")
    row = {"type": "Autocallable", "valuation_date": "2025-07-18", **NOTE}
    frame = pd.DataFrame([row | {"observations": Dates(**QUARTERS), "past_fixings": FIXINGS}])
    row["past_fixings"] = json.dumps(FIXINGS)
    dotted = {f"observations.{name}": value for name, value in dates.items()}
    table = pd.DataFrame([row | dotted, row | {"observations": json.dumps(dates)}])
    table.to_csv(tmp_path / "book.csv", index=False)
    found += ox.read_trades(frame) + ox.read_trades(tmp_path / "book.csv")
    series = pd.Series([85.0, 95.0], pd.to_datetime([day for day, _ in FIXINGS]))
    contracts = [trade.contract for trade in found] + [sheet.on("2025-07-18", series)]
    assert len(contracts) == 6 and all(eqx.tree_equal(own, wanted) for own in contracts)


@pytest.mark.filterwarnings("ignore:.*no fields of a trade")
def test_damaged_dated_trades_are_read_or_fail_alone(tmp_path):
    junk = [None, True, -1, 2.5, "", "x", "2025-02-03", "2026-06-01", [], [[1], 2], {}, [1, 2]]
    junk += [{"type": "Window", "start": "2025-01-02", "end": 0.1}, {"type": "Dates", **QUARTERS}]

    def damage(value):
        if not isinstance(value, dict) or chooser.random() < 0.1:
            return chooser.choice(junk)
        key = chooser.choice(list(value))
        return value | {key: damage(value[key])}

    chooser = random.Random(0)
    contract = {"type": "Autocallable", "observations": junk[-1], "knock_in": 60, **NOTE}
    trade = {"valuation_date": "2025-07-18", "past_fixings": dict(FIXINGS)}
    trades = [damage(trade | {"contract": contract}) for _ in range(50)]
    book = read(tmp_path, *trades, *(trade | {"contract": damage(contract)} for _ in range(150)))
    assert len(book) == 200 and {type(trade) for trade in book} == {ox.Trade, ox.FailedTrade}


def test_a_window_is_read_saved_and_loaded(tmp_path):
    touch = {"type": "Touch", "kind": "one_touch", "upper": 120, "expiry": "2026-01-01"}
    windows = [{"start": "2025-03-15", "end": "2026-01-01"}, {"start": 0.2, "end": "1Y"}]
    trades = ({"contract": touch | {"monitoring": {"type": "Window", **own}}} for own in windows)
    for trade in read(tmp_path, *trades, valuation_date="2025-01-01"):
        ox.save(trade.contract, tmp_path / "touch.json")
        assert eqx.tree_equal(ox.load(tmp_path / "touch.json").monitoring, ox.Window(0.2, 1.0))


@pytest.mark.parametrize(("roll", "days"), [("following", 367), ("preceding", 364)])
def test_an_expiry_on_a_holiday_rolls_with_its_schedule(roll, days):
    dates = Dates("2024-03-15", "2025-03-15", "6M", "TARGET", roll)
    put = TermSheet(ox.European, kind="put", strike=100, expiry="2025-03-15")
    terms = {"barrier": 80, "direction": "down", "knock": "out"}
    barrier = TermSheet(ox.Barrier, option=put, monitoring=dates, **terms).on("2024-03-15")
    assert barrier.option.expiry == barrier.monitoring.times[-1] == days / 365


def test_a_listed_date_stays_with_an_expiry_that_rolls():
    daily = Dates("2025-01-15", "2025-03-15", "1D", "TARGET", "following")
    terms = NOTE | {"expiry": "2025-03-15", "coupon": 0.01, "knock_in": 60, "monitoring": daily}
    note = TermSheet(ox.Autocallable, observations=["2025-02-15", "2025-03-15"], **terms)
    assert note.on("2025-01-15").observations.spec() == [31 / 365, 61 / 365]


def test_a_last_call_on_a_holiday_rolls_with_its_payment():
    dates = Dates("2024-03-15", "2026-03-15", "6M", "TARGET", "following")
    terms = {"first_coupon": 0.03, "spread": 0.01, "first_call": 0.0, "last_call": "2025-03-15"}
    note = TermSheet(ox.Snowball, maturity="2026-03-15", payments=dates, **terms).on("2024-03-15")
    assert note.last_call == note.payments.times[1] == 367 / 365


def test_accrual_keeps_its_own_day_count():
    dates = Dates("2025-01-31", "2026-01-31", "6M", "weekends", "none")
    terms = {"maturity": "2026-01-31", "coupon": 0.05, "accrual": "30/360", "notice": "30D"}
    sheet = TermSheet(ox.CallableBond, payments=dates, call_dates=["2025-07-31"], **terms)
    bond = sheet.on("2025-02-10", day_count="ACT/360")
    assert bond.accrual.tolist() == [0.5, 0.5]
    np.testing.assert_allclose([bond.notice, bond.accrual_start], [30 / 360, -10 / 360])
    np.testing.assert_allclose(bond.payments.times, [171 / 360, 355 / 360])


def test_a_standard_cds_accrues_through_its_last_day():
    dates = Dates("2024-12-20", "2025-09-20", "CDS", "weekends", "following")
    sheet = TermSheet(ox.CDS, expiry="2025-09-20", payment_dates=dates, accrual="ACT/360")
    swap = sheet.on("2025-04-01")
    np.testing.assert_allclose(swap.accrual, [92 / 360, 93 / 360])
    np.testing.assert_allclose([swap.accrual_start, swap.expiry], [-12 / 365, 172 / 365])


def test_a_start_in_the_future_is_honoured():
    dates, days = Dates(**QUARTERS), np.array([10.0, 100, 191, 283, 375])
    cap = TermSheet(ox.CapFloor, kind="cap", strike=0.03, dates=dates).on("2025-01-05")
    np.testing.assert_allclose(cap.dates, days / 365)
    terms = {"kind": "payer", "strike": 0.03, "exercise_dates": ["2025-01-13"]}
    sheet = TermSheet(ox.Swaption, payment_dates=dates, accrual="ACT/360", **terms)
    option = sheet.on("2025-01-05")
    np.testing.assert_allclose([option.start, *option.payment_dates], days / 365)
    np.testing.assert_allclose(option.accrual, np.diff(days) / 360)
    terms = {"expiry": "2026-01-15", "coupon": 0.05, "upper": 120}
    note = TermSheet(ox.RangeAccrual, observations=dates, **terms).on("2025-01-05")
    np.testing.assert_allclose(note.coupon * np.diff(days[1:], prepend=0), 0.05 * np.diff(days))


@pytest.mark.parametrize(
    ("kind", "name", "terms"),
    [
        (ox.Cliquet, "periods", {"expiry": "2026-01-15"}),
        (ox.VarianceSwap, "observations", {"expiry": "2026-01-15"}),
        (ox.Lookback, "monitoring", {"expiry": "2026-01-15", "kind": "call"}),
        (ox.ReturnPayoff, "dates", {"expiry": "2026-01-15", "payoff": abs, "term": max}),
        (ox.CallableBond, "payments", {"maturity": "2026-01-15", "coupon": 0.05}),
        (ox.RangeAccrual, "payments", {"expiry": "2026-01-15", "coupon": 0.05, "upper": 120}),
        (ox.CDS, "payment_dates", {"expiry": "2026-01-15"}),
    ],
)
def test_or_else_it_is_refused(kind, name, terms):
    sheet = TermSheet(kind, **{name: Dates(**QUARTERS)}, **terms)
    assert isinstance(sheet.on("2025-01-15"), kind)
    with pytest.raises(ox.OpjaxError, match=f"`{name}` start on 2025-01-15"):
        sheet.on("2025-01-05")


def listed_fit(tmp_path, stamp, roots):
    """A fit, written down, of a download with a call and a put for each root and expiry."""
    rows = [f"Date: {stamp}", "symbol,price"]
    for root in roots:
        for strike, call, put in ((4900, 160, 60), (5000, 100, 100), (5100, 58, 158)):
            rows += [f"{root}{side}0{strike}000,{p}" for side, p in (("C", call), ("P", put))]
    (tmp_path / "chain.csv").write_text("\n".join(rows))
    quotes = ox.read_quotes(tmp_path / "chain.csv", spot=5000.0, rate=0.0, dividend_yield=0.0)
    ones, model = np.ones(len(quotes)), ox.BlackScholes(quotes.vol[1])
    fit = ox.Fit(model, quotes, 0 * ones, quotes.price, True, {}, (), ones, "squares", 0, (), 1)
    ox.save(fit, tmp_path / "fit.json")
    return fit


def call(expiry):
    return {"kind": "call", "strike": 5000, "expiry": expiry}


@pytest.mark.parametrize(
    ("root", "expiry", "hours"),
    [("SPX240719", "2024-07-19", 16 * 24 - 1.75), ("SPXW240718", "2024-07-18", 15 * 24 + 4.75)],
)
def test_a_listed_option_has_the_time_of_its_quote(tmp_path, root, expiry, hours):
    fit = listed_fit(tmp_path, "2024-07-03 11:15", [root])
    assert fit.quotes.expiry[0] == pytest.approx(hours / 24 / 365, rel=1e-14)
    trade = {"contract": {"type": "European", **call(expiry)}}
    named = trade | {"model": "fit.json"}
    book = read(tmp_path, named, named | {"valuation_date": "2024-07-03"})
    book += read(tmp_path, trade, valuation_date=ox.load(tmp_path / "fit.json"))
    options = [own.contract for own in book] + [TermSheet(ox.European, **call(expiry)).on(fit)]
    assert [option.expiry for option in options] == [fit.quotes.expiry[0]] * 4


@pytest.mark.validate
def test_the_command_reprices_a_listed_option(tmp_path):
    listed_fit(tmp_path, "2024-07-03 11:15", ["SPX240719"])
    read(tmp_path, {"contract": {"type": "European", **call("2024-07-19")}})
    command = ["price", tmp_path / "book", "--fit", tmp_path / "fit.json", "--json"]
    done = subprocess.run(
        [sys.executable, "-c", "from opjax.cli import main; main()", *command],
        capture_output=True,
        check=True,
    )
    assert json.loads(done.stdout)["price"] == pytest.approx(100.0, rel=1e-5)


def test_two_settlements_on_one_day_need_a_time(tmp_path):
    fit = listed_fit(tmp_path, "2024-07-03 11:15", ["SPX240719", "SPXW240719"])
    morning, close = np.unique(fit.quotes.expiry)
    assert TermSheet(ox.European, **call("2024-07-19 09:30")).on(fit).expiry == morning
    with pytest.warns(UserWarning, match="09:30 and 16:00"):
        assert TermSheet(ox.European, **call("2024-07-19")).on(fit).expiry == close


def test_whole_days_remain_for_an_old_fit_another_day_or_no_fit(tmp_path):
    listed_fit(tmp_path, "2024-07-03 11:15", ["SPX240719"])
    saved = json.loads((tmp_path / "fit.json").read_text())
    del saved["quotes"]["time"]
    (tmp_path / "old.json").write_text(json.dumps(saved))
    trade = {"contract": {"type": "European", **call("2024-07-19")}}
    heads = [{"model": "old.json"}, {"model": "fit.json", "valuation_date": "2024-07-05"}]
    heads += [{"valuation_date": day} for day in ("2024-07-03", "2024-07-03T14:00Z")]
    with pytest.warns(UserWarning, match="is of 2024-07-03"):
        book = read(tmp_path, *(trade | head for head in heads))
    np.testing.assert_allclose([365 * own.contract.expiry for own in book], [16, 14, 16, 16.25])


@pytest.mark.parametrize("stamp", ["2024-07-04 11:15", "2024-07-05 08:00"])
def test_quotes_saved_on_a_holiday_are_of_the_last_close(tmp_path, stamp):
    quotes = listed_fit(tmp_path, stamp, ["SPXW240719"]).quotes
    assert (quotes.date, quotes.time) == (datetime.date(2024, 7, 3), datetime.time(16))
    assert quotes.expiry[0] == 16 / 365
