import json
import random

import numpy as np
import pandas as pd
import pytest

import opjax as ox
from opjax.errors import OpjaxError
from opjax.io._trades import Defaults, FailedTrade, Trade, read_trades

PUT = {"type": "European", "kind": "put", "strike": 100, "expiry": 1}
TRADE = {
    "id": "é",
    "model": {"type": "BlackScholes", "vol": 0.2},
    "contract": PUT,
    "market": {"spot": 100, "rate": {"type": "Curve", "times": [1, 2], "rates": [0.03, 0.04]}},
}
LINE = json.dumps(TRADE, ensure_ascii=False)
BERMUDAN = PUT | {"type": "Bermudan"}

pytestmark = pytest.mark.filterwarnings("ignore:.* is blank", "ignore:key .* is carried")


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "book").write_bytes(text.encode(encoding))
        return read_trades(tmp_path / "book", Defaults())

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (f"{LINE}\n\n# note\n{LINE}", "utf-8-sig"),
        (f"{LINE}\r\n{LINE}\r\n", "utf-16"),
        (f"{LINE}\n{LINE}".replace('"vol": 0.2', '"Vol": "0.2"').replace("put", "PUT"), "utf-8"),
        (json.dumps([TRADE] * 2), "utf-8"),
        (json.dumps([TRADE] * 2, indent=2), "utf-8"),
        (json.dumps([TRADE] * 2, indent=0), "utf-8"),
        (2 * (json.dumps(TRADE, indent=2) + "\n"), "utf-8"),
    ],
)
def test_every_spelling_gives_the_same_book(read, text, encoding):
    book = read(text, encoding)
    assert [(t.id, float(t.model.vol), t.contract.kind) for t in book] == [("é", 0.2, "put")] * 2
    np.testing.assert_array_equal(book[1].market.rate.rates, [0.03, 0.04])


def test_a_guessed_encoding_is_reported_and_unknown_keys_are_carried(read):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read(LINE, "cp1252")[0].id == "é"
    (trade,) = read(json.dumps(TRADE | {"desk": "A", "cost": 1.5, "legs": [1], "memo": None}))
    assert trade.tags == {"desk": "A", "cost": "1.5", "legs": "[1]", "memo": ""}


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (LINE[:60], "not valid JSON"),
        (LINE + "}", "not valid JSON"),
        ("hello", "not valid JSON"),
        ("3", "a trade is an object"),
        ('{"a":' * 500, "nested beyond the limit"),
        (LINE.replace("BlackScholes", "BlackSholes"), "did you mean 'BlackScholes'"),
        (LINE.replace("strike", "strke"), "did you mean 'strike'"),
        (LINE.replace("market", "markt"), "did you mean 'market'"),
        (LINE.replace('"vol": 0.2', '"vol": 0.2, "vol": 0.3'), "given twice"),
        (LINE.replace("0.2", "NaN"), "BlackScholes.vol"),
        (LINE.replace("0.04", "true"), "must hold numbers"),
        (LINE.replace(', "vol": 0.2', ""), "needs vol"),
        (json.dumps(TRADE | {"model": PUT}), "put a model there"),
        (json.dumps(TRADE | {"model": {"type": "os.system"}}), "there is no type"),
        (json.dumps(TRADE | {"format": 2}), "reads format 1"),
        (json.dumps(TRADE | {"quantity": "ten"}), "quantity must be"),
        (json.dumps(TRADE | {"quantity": "1,000"}), "or a thousands separator"),
        (json.dumps(TRADE | {"contract": PUT | {"expiry": 45646}}), "looks like a date"),
        (json.dumps(TRADE | {"contract": PUT | {"expiry": "2025-01-01"}}), "give `valuation_date`"),
        (json.dumps(TRADE | {"valuation_date": "01/02/2024"}), "day or the month first"),
        (json.dumps(TRADE | {"contract": BERMUDAN | {"exercise_dates": 10**12}}), "limit"),
    ],
    ids=lambda text: text[-25:],
)
def test_a_bad_line_fails_alone(read, bad, reason):
    before, failed, after = read(f"{LINE}\n{bad}\n{LINE}\n")
    assert isinstance(before, Trade) and isinstance(after, Trade)
    assert failed.reason.startswith("line 2: ") and reason in failed.reason


@pytest.mark.parametrize(
    ("day_count", "years"),
    [
        ("ACT/365F", [182 / 365, 366 / 365]),
        ("act/360", [182 / 360, 366 / 360]),
        ("ACT/365.25", [182 / 365.25, 366 / 365.25]),
        ("30/360", [0.5, 1.0]),
    ],
)
def test_dates_become_years(read, day_count, years):
    dates = ["2024-07-31", "2025-01-31"]
    dated = {
        "valuation_date": "2024-01-31",
        "day_count": day_count,
        "contract": BERMUDAN | {"expiry": dates[1], "exercise_dates": dates},
        "market": {"spot": 100, "dividends": [[dates[0], 1.5]]},
    }
    (trade,) = read(json.dumps(TRADE | dated))
    assert trade.contract.expiry == years[1]
    np.testing.assert_array_equal(trade.contract.exercise_dates.spec(), years)
    np.testing.assert_array_equal(trade.market.dividends, [[years[0], 1.5]])


def test_accrual_may_start_before_the_valuation_date(read):
    bond = {"type": "CallableBond", "maturity": "2Y", "coupon": "5%", "payments": 4}
    bond |= {"call_dates": [1], "accrual_start": "2023-12-01"}
    (trade,) = read(json.dumps(TRADE | {"contract": bond, "valuation_date": "2024-01-01"}))
    found = trade.contract.maturity, trade.contract.coupon, trade.contract.accrual_start
    assert found == (2, 0.05, -31 / 365)


TABLE = """ID,Type,Kind,Strike,Expiry,Exercise dates,Quantity
007,European,C,1000.5,2024-07-19,,-2000
b,Bermudan,put,950,1Y,"[0.5]",
"""


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        "\ufeffMy book\n\n" + TABLE.replace("-2000", '"-2,000"') + ",,,\n",
        TABLE.replace(",", ";").replace("1000.5", "1.000,5").replace("-2000", "-2.000"),
        TABLE.replace(",", "\t").replace("2024-07-19", "19/07/2024"),
        TABLE.replace("-2000", "2000-"),
        None,
    ],
)
def test_a_table_of_trades_reads_the_same_however_it_is_saved(tmp_path, text):
    path = tmp_path / "book.xlsx"
    path.write_text(text or TABLE, encoding="utf-8")
    if text is None:
        pd.read_csv(path, dtype={"ID": str}).to_excel(path, index=False)
    call, put = ox.read_trades(path, valuation_date="2024-01-01")
    assert (call.id, call.quantity, call.contract.kind) == ("007", -2000, "call")
    assert (call.contract.strike, call.contract.expiry) == (1000.5, 200 / 365)
    assert (put.quantity, put.contract.exercise_dates.spec()) == (None, [0.5])


def test_an_unclear_row_of_a_table_fails_alone(read):
    unclear, long = read("type;maturity;quantity\nZeroBond;1;1.000\nZeroBond;1;2;3")
    assert "or a thousands separator" in unclear.reason and "more cells" in long.reason


def test_a_file_without_trades_is_refused(read):
    with pytest.raises(OpjaxError, match="holds no trades"):
        read("id,strike\na,100\n")


JUNK = [None, True, -1, 1e400, 10**400, 2.5, "", "x", "2024-01-01", [], [[1], 2], {}, PUT, [PUT]]


def damage(value, chooser):
    if not isinstance(value, dict) or chooser.random() < 0.1:
        return chooser.choice(JUNK)
    key = chooser.choice(list(value))
    return value | {key: damage(value[key], chooser)}


def test_damaged_trades_are_read_or_fail_alone(read):
    chooser = random.Random(0)
    barrier = {"type": "Barrier", "option": PUT, "barrier": 80, "direction": "down", "knock": "out"}
    whole = TRADE | {"contract": barrier | {"monitoring": 4}, "quantity": 2, "day_count": "30/360"}
    whole |= {"valuation_date": "2023-01-01", "market": TRADE["market"] | {"dividends": [[1, 1]]}}
    lines = [json.dumps(damage(whole, chooser)) for _ in range(400)]
    book = read("\n".join([json.dumps(whole), *lines]))
    assert len(book) == 401 and isinstance(book[0], Trade)
    assert {type(trade) for trade in book[1:]} == {Trade, FailedTrade}
