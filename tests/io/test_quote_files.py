import datetime
import random
import re

import numpy as np
import pandas as pd
import pytest

from opjax import _files
from opjax.black import black_price
from opjax.errors import LimitError, OpjaxError
from opjax.io import _sheets, read_quotes

TODAY = datetime.date(2024, 3, 1)
EXPIRIES = [datetime.date(2024, 6, 21), datetime.date(2024, 9, 20)]
STRIKES = [950, 1000, 1050]
MARKET = dict(spot=1000.0, rate=0.03, date=TODAY)


def mid(expiry, strike, kind):
    years = (expiry - TODAY).days / 365
    forward, discount = 1000 * np.exp(0.03 * years), np.exp(-0.03 * years)
    return float(black_price(0.2, forward, float(strike), years, kind == "call", discount))


def spread(*terms):
    return f"{mid(*terms) - 0.5:.4f},{mid(*terms) + 0.5:.4f}"


def tidy():
    rows = [
        f"{TODAY},{expiry},{strike:.1f},{kind},{spread(expiry, strike, kind)},1000.0"
        for expiry in EXPIRIES
        for strike in STRIKES
        for kind in ("call", "put")
    ]
    return "\n".join(["date,expiry,strike,kind,bid,ask,spot", *rows]) + "\n"


def cboe(titles, root="SPXW", oldest=False):
    def symbol(expiry, strike, kind):
        if not oldest:
            return f"{root}{expiry:%y%m%d}{kind[0].upper()}{strike * 1000:08d}"
        letter = chr(ord("A" if kind == "call" else "M") + expiry.month - 1)
        saturday = expiry + datetime.timedelta(1)
        return f"{expiry:%y %b} {strike}.00 ({root}{saturday:%y%d}{letter}{strike}-E)"

    rows = [
        ",".join(f"{symbol(e, k, kind)},0,{spread(e, k, kind)},7" for kind in ("call", "put"))
        for e in EXPIRIES
        for k in STRIKES
    ]
    return "\n".join([titles, "Calls,Last Sale,Bid,Ask,Vol,Puts,Last Sale,Bid,Ask,Vol", *rows])


def grid():
    return "strike,2024-06-21,2024-09-20\n" + "".join(f"{k},0.2,0.2\n" for k in STRIKES)


def assert_is_the_surface(quotes):
    assert quotes.date == TODAY and quotes.market.spot == 1000.0
    np.testing.assert_allclose(quotes.strike, STRIKES * 2)
    np.testing.assert_allclose(quotes.expiry, np.repeat([112, 203], 3) / 365)
    np.testing.assert_allclose(quotes.vol, 0.2, rtol=2e-3)


def dates_as(pattern):
    def respell(found):
        return datetime.date.fromisoformat(found[0]).strftime(pattern)

    return lambda text: re.sub(r"\d{4}-\d\d-\d\d", respell, text)


def european(text):
    return text.replace(",", ";").replace(".", ",")


SAVED_AGAIN = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: ("Börse\n" + text).encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(",", "\t"),
    "decimal commas": european,
    "thousands points": lambda text: european(text).replace(";10", ";1.0"),
    "thousands commas": lambda text: re.sub(r",1(0\d0\.0)", r',"1,\1"', text),
    "upper case": str.upper,
    "padding": lambda text: text.replace(",", " , "),
    "titles and totals": lambda text: f"My quotes\n\n,,,\n{text}\nTotal,,,,5\nSource: desk\n",
    "month first": dates_as("%m/%d/%Y"),
    "day first": dates_as("%d/%m/%y"),
    "dots": dates_as("%d.%m.%Y"),
    "named month": dates_as('"%a, %B %d, %Y"'),
    "compact": dates_as("%Y%m%d"),
}


@pytest.mark.parametrize("change", SAVED_AGAIN)
def test_a_file_saved_another_way_reads_the_same(read, change):
    quotes = read(SAVED_AGAIN[change](tidy()))
    assert_is_the_surface(quotes)
    assert quotes.to_frame().equals(read(tidy()).to_frame())
    assert quotes.dropped == {"in_the_money": 6}


@pytest.mark.parametrize(
    "titles",
    [
        '\nIndex,Last: 1000.0,Change:  2\n"Date: March 2 2024, 8:09 PM EST",Bid: 1,Ask: 2',
        "Index,Last: 1000,Change: 2\nDate: March 1, 2024 at 5:09 PM EST,Bid: 1",
        "Index,Last: 1000,Change: 2\nDate: 4 March 2024 at 11:34 GMT+1,Bid: 1",
        "^SPX (Index),1000.00,-4.5\nMar 03 2024 @ 18:24 ET,Bid,1,Ask,2",
    ],
)
def test_cboe_stamps_roll_back_to_the_last_close(read, titles):
    assert_is_the_surface(read(cboe(titles)))


def test_symbols_give_the_hour_of_settlement_and_the_exercise_style(read):
    titles = "SPX (INDEX),1000.00,+7.24,\nMar 01 2024 @ 14:00 ET,"
    morning = read(cboe(titles, "SPX", oldest=True))
    assert morning.expiry[0] == pytest.approx((112 - 4.5 / 24) / 365)
    assert morning.exercise == "european"
    assert read(cboe(titles, "ACME")).exercise == "american"
    assert read(cboe(titles, "ACME"), exercise="european").exercise == "european"
    with pytest.raises(OpjaxError, match="several underlyings"):
        read(cboe(titles).replace("SPXW", "ACME", 1))


def test_a_grid_without_row_labels_is_refused(read):
    with pytest.raises(OpjaxError, match="no labels in its first column"):
        read(",950,1000,1050\n,0.22,0.21,0.2\n,0.23,0.22,0.21\n", **MARKET)


def test_grids_frames_workbooks_and_mapped_columns(read, tmp_path):
    surface = pd.DataFrame(0.2, index=STRIKES, columns=pd.to_datetime(EXPIRIES))
    for frame in (surface, surface.T, 100 * surface):
        assert_is_the_surface(read_quotes(frame, **MARKET))
        frame.to_excel(tmp_path / "grid.xlsx", startrow=2, startcol=1)
        assert_is_the_surface(read_quotes(tmp_path / "grid.xlsx", **MARKET))
    assert_is_the_surface(read(grid().replace("0.2", "20%"), **MARKET))
    assert_is_the_surface(read("Spot: 1000\nDate: 1 March 2024\n" + grid(), rate=0.03))
    renamed = tidy().replace("strike", "Basis").replace("bid", "Geld")
    assert_is_the_surface(read(renamed, columns={"strike": "basis", "bid": "Geld"}))
    rows = [(e, k, mid(e, k, "call"), mid(e, k, "put")) for e in EXPIRIES for k in STRIKES]
    wide = pd.DataFrame(rows, columns=["Expiry", "Strike", "Call Price", "Put Price"])
    assert_is_the_surface(read_quotes(wide, spot=1000.0, date="2024-03-01"))


@pytest.mark.parametrize(
    ("header", "rows", "option", "column", "expected"),
    [
        ("expiry,strike,vol", "03/04/2024,1000,0.2", {"day_first": True}, "expiry", 33 / 365),
        ("expiry,strike,vol", "30,1000,0.2", {"expiry_unit": "days"}, "expiry", 30 / 365),
        ("TTM,strike,vol", "30,1000,0.2", {"expiry_unit": "days"}, "expiry", 30 / 365),
        ("expiry,strike,type,last,vol", "1Y,1000,p,65,31", {"vol_unit": "percent"}, "vol", 0.31),
        ("expiry,strike,vol", "1Y,1000,3", {"vol_unit": "percent"}, "vol", 0.03),
        ("expiry,strike,vol", "1Y,95,0.2", {"strike_unit": "percent"}, "strike", 950),
        ("expiry,strike,vol", "1Y,950000,0.2", {"strike_unit": "thousandths"}, "strike", 950),
        ("expiry;strike;vol", "1Y;1.050;20", {"decimal": ","}, "strike", 1050),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(
    read, header, rows, option, column, expected
):
    with pytest.raises(OpjaxError, match=f"`{next(iter(option))}`"):
        read(f"{header}\n{rows}", **MARKET)
    quotes = read(f"{header}\n{rows}", **MARKET, **option)
    assert getattr(quotes, column)[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "Expiry (months),Strike,IV,Rate (bp)\n6,950,0.2,50\n6,1000,0.2,50",
        "T [m],Strike,IV,Rate\n6,950,0.2,0.5%\n6,1000,0.2,0.5%",
        "Months,950,1000\n6,0.2,0.2",
        "Strike (%)/Months,6,12\n95,0.2,0.2\n100,0.2,0.2",
    ],
)
def test_units_in_headers_are_read(read, text):
    quotes = read(text, spot=1000.0, rate=None if "Rate" in text else 0.005)
    assert (quotes.expiry[0], quotes.strike[0]) == pytest.approx((0.5, 950))
    assert quotes.discount[0] == pytest.approx(np.exp(-0.0025))


def test_what_could_be_misread_is_refused_or_reported(read):
    for text, message in [
        ("expiry,strike,vol,rate,q\n1Y,55,0.2,4.5,0.015", "could be a decimal or percent"),
        ("expiry,strike,vol (bp),rate\n1Y,55,80,0", "normal vols"),
    ]:
        with pytest.raises(OpjaxError, match=message):
            read(text, spot=55.0)
    for text in ("expiry,strike,vol,dividend\n1Y,1000,0.2,2%", "Dividend yield: 2%\n" + grid()):
        with pytest.warns(UserWarning, match="is not read, so the yield is 0"):
            read(text, **MARKET)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: "", "is empty"),
        (lambda text: text.split("\n")[0], "no quotes below"),
        (lambda text: text.replace("950.0", "abc", 1), "row 2, column 'strike': 'abc'"),
        (lambda text: text.replace("1050.0", "1,050.0", 1), "row 6 has 8 cells"),
        (lambda text: text.replace("call", '"call', 1), "row 2 opens a quotation mark"),
        (lambda text: text.replace("strike", "basis"), "no column for a strike"),
        (lambda text: text.replace("2024-03-01", "2024-02-29", 1), "of 2 days"),
        (lambda text: text.replace("2024-03-01", "2025-03-03"), "expired: 12"),
        (lambda text: b"PK\x03\x04" + text.encode(), "not a readable xlsx"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(read, change, message):
    with pytest.raises(OpjaxError, match=message):
        read(change(tidy()))


@pytest.mark.parametrize(("module", "limit"), [(_files, "MAX_FILE_BYTES"), (_sheets, "MAX_ROWS")])
def test_limits(read, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 10)
    with pytest.raises(LimitError, match="limit"):
        read(tidy())


DEBRIS = ["", ",", ";", '"', "\n", "-", "0", "9", ".", "e9", "1e-300", "%", "nan", "put", "é", "1Y"]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("runs", [150, pytest.param(5000, marks=pytest.mark.validate)])
def test_damaged_files_give_quotes_or_an_opjax_error(read, runs):
    chooser = random.Random(runs)
    samples = [(tidy(), {}), (grid(), MARKET), (cboe("I (I),1000,1\nMar 01 2024 @ 16:00 ET"), {})]
    read_count = 0
    for _ in range(runs):
        text, options = chooser.choice(samples)
        for _ in range(chooser.randint(1, 3)):
            start = chooser.randrange(len(text))
            text = text[:start] + chooser.choice(DEBRIS) + text[start + chooser.choice([0, 1, 5]) :]
        try:
            quotes = read(text, **options)
        except OpjaxError:
            continue
        read_count += 1
        assert np.isfinite(quotes.to_frame()[["price", "vol", "forward"]]).all(axis=None), text
    assert 0 < read_count < runs
