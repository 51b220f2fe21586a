"""Error values, stand-ins for blanks, and columns of the user's own."""

import copy
import csv
import json
import pickle

import numpy as np
import pandas as pd
import pytest

import opjax as ox
from opjax.io._trades import Defaults, read_book

ROW = {"id": "A1", "quantity": "3", "type": "European", "kind": "call", "strike": "50"}
ROW |= {"expiry": "1", "model.type": "BlackScholes", "model.vol": "0.3"}
ROW |= {"market.spot": "52", "market.rate": "0.02"}
TRADE = {"id": "j", "contract": {"type": "ZeroBond", "maturity": 1}, "market": {"rate": 0.02}}


def read(source):
    trades, reading = read_book(source, Defaults(is_final=False))
    return trades[-1], " ".join(reading.warnings)


@pytest.fixture(params=["csv", "frame"])
def read_rows(request, tmp_path):
    """The last trade and the warnings, for rows that each change `ROW`. None drops a column."""

    def read_rows(*changes):
        rows = [{k: v for k, v in (ROW | change).items() if v is not None} for change in changes]
        frame = pd.DataFrame(rows)
        frame.to_csv(tmp_path / "book.csv", index=False)
        return read(frame if request.param == "frame" else tmp_path / "book.csv")

    return read_rows


@pytest.fixture
def read_line(tmp_path):
    def read_line(changes):
        (tmp_path / "book").write_text(json.dumps(TRADE | changes))
        return read(tmp_path / "book")

    return read_line


@pytest.mark.parametrize("value", ["#N/A", "#DIV/0!", "#WERT!", "Err:502", "#####"])
@pytest.mark.parametrize("column", ["quantity", "market.rate", "type", "payment_lag", "barrier"])
def test_an_error_value_fails_its_trade(read_rows, column, value):
    failed, _ = read_rows({column: value})
    assert failed.id == "A1" and f"{column!r} holds the error value {value!r}" in failed.reason


def test_an_error_value_fails_a_line_of_json(read_line):
    assert "`market.rate` holds the error" in read_line({"market": {"rate": "#REF!"}})[0].reason
    assert read_line({"desk": "#REF!"})[0].tags == {"desk": "#REF!"}


@pytest.mark.parametrize("text", ["N/A", "NaN", "null", "-", "None"])
def test_a_stand_in_is_blank_only_where_the_trade_has_no_such_field(read_rows, text):
    for column in ("quantity", "market.rate", "strike", "model.vol"):
        assert f"{column!r} holds {text!r}" in read_rows({column: text})[0].reason
    trade, warned = read_rows(dict.fromkeys(["barrier", "model.kappa", "option.strike"], text))
    assert isinstance(trade, ox.Trade) and not warned


def test_a_stand_in_where_nothing_is_a_value_is_warned_of(read_rows):
    trade, warned = read_rows({"payment_lag": "n/a", "market.dividend_yield": "-"})
    assert trade.contract.payment_lag is None and trade.market.dividend_yield == 0
    assert "'payment_lag'" in warned and "'market.dividend_yield'" in warned
    assert "no value" in read_rows({"market.dividend_yield": "N/A"})[0].reason


def test_none_is_a_roll(read_rows):
    dates = {"type": "Dates", "start": "2025-01-04", "end": "2025-03-04", "every": "1M"}
    dates |= {"calendar": "weekends", "roll": "none"}
    asian = {"type": "Asian", "expiry": "2025-03-04", "valuation_date": "2025-01-02"}
    trade, _ = read_rows(asian | {f"fixings.{name}": text for name, text in dates.items()})
    assert trade.contract.fixings.size == 2


@pytest.mark.parametrize("column", ["quantity", "market.rate"])
def test_a_gap_in_a_filled_column_is_warned_of(read_rows, column):
    trade, warned = read_rows({}, {"id": "A2", column: np.nan})
    assert isinstance(trade, ox.Trade) and f"`{column}` is blank" in warned and "'A2'" in warned


def test_a_market_that_is_only_a_blank_rate_is_warned_of(read_rows):
    _, warned = read_rows({"market.spot": None}, {"market.spot": None, "market.rate": ""})
    assert "`market.rate` is blank" in warned


def test_own_columns_are_carried_as_text_without_a_word(read_rows):
    own = {"Desk": "007", "Counterparty": "Total SA", "Notes": "#N/A", "Trade Date": "03/04/2024"}
    own |= {"ccy": "NA", "Name": "Acme", "Reference": "88", "Trade Type": "hedge", "Rating": "AA"}
    own |= {"Strike Ccy": "EUR", "Market Value": "1,5", "Market": "NYSE", "Unnamed: 0": "0"}
    own |= {"Side": "Buy", "Acct. No.": "1.000", "status": "", "user_rate": "4"}
    trade, warned = read_rows(own)
    assert isinstance(trade, ox.Trade) and trade.tags == own and not warned


@pytest.mark.parametrize(
    ("changes", "meant"),
    [
        ({"strike": None, "strik": "50"}, "strike"),
        ({"strike": None, "Strike Price": "50"}, "strike"),
        ({"expiry": None, "Maturity": "1"}, "expiry"),
        ({"payment_lg": "0.1"}, "payment_lag"),
        ({"Payment lag (years)": "0.1"}, "payment_lag"),
        ({"quantity": None, "Position": "3"}, "quantity"),
        ({"quantity": None, "qunatity": "3"}, "quantity"),
        ({"quantity": None, "Notional": "1000"}, "quantity"),
        ({"market.rate": None, "market.rat": "0.02"}, "rate"),
        ({"market.rate": None, "mkt.rate": "0.02"}, "market.rate"),
        ({"market.rate": None, "Rate (%)": "2"}, "market.rate"),
        ({"Div yield": "0.01"}, "market.dividend_yield"),
        ({"barrier": "40"}, "barrier"),
    ],
)
def test_a_field_that_would_be_left_out_fails_the_trade(read_rows, changes, meant):
    assert repr(meant) in read_rows(changes)[0].reason


@pytest.mark.parametrize(
    "changes",
    [
        {"vol": "0.4"},
        {"rate": "0.05"},
        {"market.spot": None, "market.rate": None, "Spot": "60"},
        {"barier": "40"},
        {"Notional": "1000"},
        {"Side": "Sell"},
        {"Multiplier": "100"},
        {"Style": "American"},
        {"As of": "2025-01-02"},
    ],
)
def test_a_column_that_might_be_expected_to_count_is_warned_of(read_rows, changes):
    trade, warned = read_rows(changes)
    assert isinstance(trade, ox.Trade) and f"{list(changes)[-1]!r} is carried" in warned


def test_plain_other_names_are_read(read_rows):
    dropped = dict.fromkeys(["id", "quantity", "market.rate"])
    trade, _ = read_rows(dropped | {"Trade ID": "X", "Qty": "8", "market_rate": "0.25"})
    assert (trade.id, trade.quantity, trade.market.rate, trade.tags) == ("X", 8, 0.25, {})


def test_json_fails_on_a_misspelt_key_and_warns_of_a_misplaced_one(read_line):
    assert "did you mean 'quantity'" in read_line({"qty": 2})[0].reason
    for key in ("position", "face", "spot"):
        trade, warned = read_line({key: 2})
        assert isinstance(trade, ox.Trade) and f"key {key!r} is carried" in warned


def test_tags_never_hide_a_figure_or_run_as_a_formula(read_line, tmp_path):
    own = {"price": 9, "Value": "x", "failed": "no", "user_price": "=1+1", "@cmd": "\ud800"}
    trade, _ = read_line(own)
    values = ox.price_book([trade])  # with no model it fails, and keeps its tags
    values.to_csv(tmp_path / "rows.csv")
    (row,) = csv.DictReader((tmp_path / "rows.csv").read_text().splitlines())
    assert "no model" in row.pop("failed")
    tags = {"user_price": "9", "user_Value": "x", "user_failed": "no", "user_user_price": "'=1+1"}
    assert row == {"id": "j", **tags, "'@cmd": "?"}
    assert values.to_frame().loc["j", "user_price"] == "9"


def test_a_trade_with_tags_is_the_same_tuple(read_line):
    failed, _ = read_line({"desk": "A", "quantity": "x"})
    label, _ = failed
    assert label == "j" and ox.Trade(None).tags == {}
    for same in (failed._replace(id=1), copy.deepcopy(failed), pickle.loads(pickle.dumps(failed))):
        assert same.tags == {"desk": "A"}
