"""What could be misread is read right, warned of by name, or refused with its cause."""

import contextlib
import datetime
import math
import re

import jax
import numpy as np
import openpyxl
import pytest
import QuantLib as ql

import opjax as ox
from opjax.errors import LimitError, OpjaxError
from opjax.io import _layouts, _sheets
from tests.io import layouts
from tests.io.layouts import occ, spread, text_of, world

pytestmark = pytest.mark.filterwarnings("error")

W = world(1)
FUTURES = world(2, curve=-0.2)
STOCK = world(3, american=True, spot=180.0, paid=0.0)


def table(w, extra=None, rows=None):
    """A quote a row, with a column for each function of the option and its kind in `extra`."""
    extra = extra or {}
    body = [
        [o.end, o.strike, k, *spread(o, k), *(cell(o, k) for cell in extra.values())]
        for o, k in w.both()
        if rows is None or rows(o, k)
    ]
    return [["expiry", "strike", "type", "bid", "ask", *extra], *body]


def scaled(rows, columns, factor):
    body = [[c * factor if at in columns else c for at, c in enumerate(row)] for row in rows[1:]]
    return [rows[0], *body]


def out_of_the_money(option, kind):
    return (kind == "C") == (option.strike >= option.forward)


def assert_is(quotes, w, atol=1e-5):
    np.testing.assert_allclose(quotes.strike, [o.strike for o in w.options])
    np.testing.assert_allclose(quotes.vol, [o.vol for o in w.options], atol=atol)
    np.testing.assert_allclose(quotes.forward, [o.forward for o in w.options], rtol=atol)


def test_the_reading_is_kept_saved_and_no_part_of_the_tree(read, tmp_path):
    rows = table(W, {"spot": lambda o, k: W.spot, "close": lambda o, k: 1.5, "oi": lambda o, k: 3})
    quotes = read(rows, date=W.today)
    reading, vols = quotes.reading, [o.vol for o in W.options]
    assert reading["columns"]["kind"] == ["type"] and reading["ignored"] == ["close", "oi"]
    assert reading["valuation_time"] == f"{W.today} 16:00"
    assert (reading["spot"], reading["spot_from"]) == (W.spot, "column 'spot'")
    assert (reading["exercise"], reading["exercise_from"]) == ("european", "assumed")
    assert reading["units"] == {"expiry": "dates", "strike": "price", "price": "currency"}
    assert reading["rates"] + reading["yields"] == pytest.approx([W.rate] * 2 + [W.paid] * 2, 1e-4)
    assert min(vols) < reading["atm_vols"][0] < reading["atm_vols"][1] < max(vols)
    ox.save(quotes, tmp_path / "quotes.json")
    assert ox.load(tmp_path / "quotes.json").reading == reading
    other = read(table(W), date=W.today, spot=W.spot)
    assert other.reading != reading and jax.tree.structure(other) == jax.tree.structure(quotes)


@pytest.mark.parametrize("carry", [{}, {"rate": W.rate}, {"rate": W.rate, "spot": W.spot}])
def test_units_are_checked_however_the_carry_is_found(read, carry):
    rows, options = table(W), dict(date=W.today, **carry)
    assert_is(read(scaled(rows, [1], 1000), **options), W)
    with pytest.raises(OpjaxError, match="`price_unit`"):
        read(scaled(rows, [3, 4], 100), **options)
    assert_is(read(scaled(rows, [3, 4], 100), price_unit="cents", **options), W)
    with pytest.raises(OpjaxError, match="different units"):
        read(rows, price_unit="cents", **options)
    with pytest.raises(OpjaxError, match="swapped"):
        read(text_of(rows).translate(str.maketrans("CP", "PC")), **options)


def test_units_are_checked_without_pairs(read):
    rows = table(W, rows=out_of_the_money)
    market = dict(date=W.today, spot=W.spot, rate=W.rate, dividend_yield=W.paid)
    assert_is(read(scaled(rows, [1], 1000), **market), W)
    with pytest.raises(OpjaxError, match="`price_unit` to 'coin'"):
        read(scaled(rows, [3, 4], 1 / W.spot), **market)
    with pytest.warns(UserWarning, match=r"vol of 0.2.% is hard to believe"):
        vols = ([o.years, o.strike, o.vol / 100] for o in W.options)
        read([["T", "K", "IV"], *vols], **market)
    puts = [[row[0], row[1], *row[3:]] for row in table(W, rows=lambda o, k: k == "P")]
    with pytest.raises(OpjaxError, match="as those of puts do"):
        read(puts, kind="call", **market)


def test_prices_in_coin_need_no_symbol_or_forward(read):
    rows, options, _ = layouts.coin(FUTURES)
    assert_is(read(rows, **options), FUTURES)
    assert_is(read([row[:3] for row in rows], **options), FUTURES)
    with pytest.warns(UserWarning, match="no interest rate"):
        assert_is(read(rows, date=FUTURES.today), FUTURES)
    bare = [[*own[:3], *row[1:3]] for own, row in zip(table(FUTURES), rows, strict=True)]
    with pytest.warns(UserWarning, match="units of the underlying"):
        assert_is(read(bare, **options), FUTURES)
    timed = read(rows, rate=0.0, date=f"{FUTURES.today} 02:00 UTC")
    assert 365 * timed.expiry[0] == pytest.approx(91 + 6 / 24, abs=1.01 / 24)  # summer time aside


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (dict(rate=W.rate + 0.06), "break parity"),
        (dict(spot=W.spot, rate=W.rate, dividend_yield=W.paid + 0.015), "break parity"),
        (dict(date=W.today + datetime.timedelta(85), spot=W.spot, rate=0.5), "hard to believe"),
    ],
)
def test_a_carry_that_is_given_is_compared_with_parity(read, given, message):
    with pytest.warns(UserWarning) as said:
        read(table(W), **{"date": W.today} | given)
    assert any(message in str(warning.message) for warning in said)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (out_of_the_money, "step by up to"),
        (lambda o, k: k == "P", "below their intrinsic value"),
    ],
)
def test_a_wrong_spot_shows_without_pairs(read, rows, message):
    spot = W.spot * (0.985 if rows is out_of_the_money else 0.88)
    with pytest.warns(UserWarning) as said:
        read(table(W, rows=rows), date=W.today, spot=spot, rate=W.rate, dividend_yield=W.paid)
    assert any(message in str(warning.message) for warning in said)


def test_a_stated_forward_and_a_missing_one_are_checked(read):
    with pytest.warns(UserWarning, match="break parity"):
        read(table(W, {"fwd": lambda o, k: 1.01 * o.forward}), date=W.today)
    with pytest.warns(UserWarning, match="no strike has both a call and a put from 0.997"):
        read(table(W, rows=lambda o, k: o.years < 0.6 or out_of_the_money(o, k)), date=W.today)


@pytest.mark.parametrize(
    "extra",
    [
        {"exercise_style": lambda o, k: "A"},
        {"ExerType": lambda o, k: "a"},
        {"Class": lambda o, k: "American"},
        {"Name": lambda o, k: occ(o, k, "ACME  ")},
        {"underlying_symbol": lambda o, k: "ACME", "root": lambda o, k: "ACME"},
    ],
    ids=",".join,
)
def test_american_quotes_are_known_by_any_mark(read, extra):
    quotes = read(table(STOCK, extra), date=STOCK.today, spot=STOCK.spot)
    assert quotes.exercise == "american"
    assert_is(quotes, STOCK, atol=2e-3)


@pytest.mark.validate
def test_cash_dividends_leave_the_rate_of_an_american_chain_near_its_own(read):
    today, rate = ql.Date(24, 1, 2024), 0.05
    ql.Settings.instance().evaluationDate = today

    def flat(level):
        return ql.YieldTermStructureHandle(ql.FlatForward(today, level, ql.Actual365Fixed()))

    vol = ql.BlackConstantVol(today, ql.NullCalendar(), 0.18, ql.Actual365Fixed())
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(300.0)),
        flat(0.0),
        flat(rate),
        ql.BlackVolTermStructureHandle(vol),
    )
    ex_dates, rows = [today + 50 + 91 * n for n in range(4)], [["symbol", "bid", "ask"]]
    for end in (today + 91, today + 182, today + 365):
        paid = [day for day in ex_dates if day < end]
        engine = ql.FdBlackScholesVanillaEngine(
            process, ql.DividendVector(paid, [1.0] * len(paid)), 200, 200
        )
        for strike, (kind, side) in (
            (k, s) for k in range(270, 331, 10) for s in zip("CP", (1, -1), strict=True)
        ):
            option = ql.VanillaOption(
                ql.PlainVanillaPayoff(side, strike), ql.AmericanExercise(today, end)
            )
            option.setPricingEngine(engine)
            bid = math.floor(100 * option.NPV()) / 100
            rows.append([f"ETF{end.to_date():%y%m%d}{kind}{strike:05d}000", bid, bid + 0.01])
    for dividends, within in ((None, 0.004), ({day.to_date(): 1.0 for day in ex_dates}, 0.0015)):
        quotes = read(rows, date=today.to_date(), spot=300.0, dividends=dividends)
        assert -math.log(quotes.discount[-1]) == pytest.approx(rate, abs=within)


@pytest.mark.parametrize("given", [{}, {"rate": STOCK.rate}, {"spot": STOCK.spot}])
def test_american_quotes_without_a_mark_are_warned_of(read, given):
    with pytest.warns(UserWarning) as said:
        read(table(STOCK), date=STOCK.today, **given)
    assert any("look American" in str(warning.message) for warning in said)


def test_two_styles_are_refused_until_one_is_chosen(read):
    rows = table(W, {"style": lambda o, k: "E"})
    rows += [[*row[:3], 2 * row[3], 2 * row[4], "A"] for row in rows[1:]]
    with pytest.raises(OpjaxError, match=r"column 'style'.*`exercise`"):
        read(rows, date=W.today)
    quotes = read(rows, date=W.today, exercise="european")
    assert_is(quotes, W)
    assert quotes.dropped["other_exercise"] == 42


def test_futures_are_told_from_a_spot_that_moved(read):
    column = {"underlying_price": lambda o, k: o.forward}
    options = dict(date=FUTURES.today, rate=FUTURES.rate)
    assert_is(read(table(FUTURES, column), **options), FUTURES)
    with pytest.warns(UserWarning, match="each expiry's future"):
        assert_is(read(table(FUTURES, column, out_of_the_money), **options), FUTURES)
    named = table(FUTURES, {"Futures Price": lambda o, k: o.forward}, out_of_the_money)
    assert_is(read(named, **options), FUTURES)
    moved = table(W, {"underlying_price": lambda o, k: W.spot + 20 * (o.years - 0.5)})
    quotes = read(moved, date=W.today)
    assert not quotes.reading["on_futures"]
    assert_is(quotes, W)


def test_american_options_on_futures_are_exercised_into_their_own(read):
    w = world(2, american=True, curve=-0.2)
    rows, options, _ = layouts.futures(w)
    quotes = read(rows, exercise="american", **options)
    assert (quotes.exercise, quotes.reading["exercise"]) == ("european", "american")
    assert_is(quotes, w, atol=3e-4)
    premiums = [
        min(a.call, a.put) - min(e.call, e.put)
        for a, e in zip(w.options, FUTURES.options, strict=True)
    ]
    assert max(premiums) / (0.4 * w.spot) > 1e-3, "early exercise must matter here"


@pytest.mark.parametrize(
    "extra", [{"symbol": lambda o, k: occ(o, k, "VIXW")}, {"ticker": lambda o, k: "^VIX"}]
)
def test_options_on_vix_are_warned_of(read, extra):
    w = world(4, curve=0.6, spot=14.0)
    with pytest.warns(UserWarning, match="VIX"):
        read(table(w, extra), date=w.today, spot=w.spot)


NEXT_DAY = world(1, spot=0.97 * W.spot, today=W.today + datetime.timedelta(1))


@pytest.mark.parametrize("header", ["snapshot", "Captured", "COB", "xyz", "dte"])
def test_a_second_day_is_found_under_any_header(read, header):
    def day(w):
        return table(
            w, {header: lambda o, k: (o.end - w.today).days if header == "dte" else w.today}
        )

    rows = day(W) + day(NEXT_DAY)[1:]
    with pytest.raises(OpjaxError, match=f"'{header}'.* of 2 days.*`date`"):
        read(rows)
    quotes = read(rows, date=NEXT_DAY.today)
    assert_is(quotes, NEXT_DAY)
    assert quotes.dropped["other_day"] == 42


def test_of_several_times_of_day_the_last_is_read(read):
    def at(hour):
        return {"date": lambda o, k: W.today, "quote_time": lambda o, k: f"{W.today} {hour}:00"}

    rows = table(W, at(16)) + table(world(1, spot=W.spot + 9), at(11))[1:]
    with pytest.warns(UserWarning, match="2 times of day"):
        assert_is(read(rows), W)
    assert read(rows, date=f"{W.today} 12:30").reading["valuation_time"].endswith("11:00")


@pytest.mark.parametrize("ratio", [0.1, 1.02])
def test_a_second_underlying_is_named(read, ratio):
    def both(header):
        other = table(world(1, spot=ratio * W.spot), {header: lambda o, k: "^XYZ1"})
        return table(W, {header: lambda o, k: "^ABC1"}) + other[1:]

    with pytest.raises(OpjaxError, match=r"'Ticker'.*several underlyings"):
        read(both("Ticker"), date=W.today)
    with pytest.warns(UserWarning) as said, contextlib.suppress(OpjaxError):
        read(both("Group"), date=W.today)
    assert any("'Group' splits the rows" in str(warning.message) for warning in said)


def test_rival_quotes_that_no_column_explains_are_warned_of(read):
    with pytest.warns(UserWarning, match="repeat another's option"):
        read(table(W) + scaled(table(W), [3, 4], 1.001)[1:], date=W.today)


def test_an_ignored_column_that_looks_better_is_named(read):
    rows = table(W, {"close": lambda o, k: o.price(k)})
    rows[0][3:5] = "our_bid_level", "our_ask_level"
    with pytest.warns(UserWarning, match=r"'our_(bid|ask)_level' is ignored in favour of 'close'"):
        read(rows, date=W.today)
    assert_is(read(rows, date=W.today, columns={"bid": rows[0][3], "ask": rows[0][4]}), W)
    vols = [["T", "K", "IV", "Fwd Pts"], *([o.years, o.strike, o.vol, 12.5] for o in W.options)]
    with pytest.warns(UserWarning, match="'Fwd Pts' is ignored"):
        read(vols, spot=W.spot, rate=W.rate)


def test_two_snapshots_in_a_row_are_not_mixed(read):
    extra = {"ask_eod": lambda o, k: spread(o, k)[1], "bid_eod": lambda o, k: spread(o, k)[0]}
    rows = scaled(table(W, extra | {"date": lambda o, k: W.today}), [3, 4], 1.001)
    rows[0][3:5] = "bid_1545", "ask_1545"
    assert_is(read(rows), W)
    reading = read(rows, columns={"bid": "bid_1545"}).reading
    assert reading["columns"]["ask"] == ["ask_1545"] and reading["valuation_time"].endswith("15:45")


def test_an_error_value_is_never_a_blank(read):
    def surface(rate):
        return [["T", "K", "IV", "r"], *([o.years, o.strike, o.vol, rate(o)] for o in W.options)]

    with pytest.raises(OpjaxError, match="row 2, column 'r': '#N/A' is a spreadsheet's error"):
        read(surface(lambda o: "#N/A"), spot=W.spot)
    with pytest.warns(UserWarning, match="'#REF!'"):
        quotes = read(surface(lambda o: "#REF!" if o.years > 0.6 else 0.03), spot=W.spot)
    assert quotes.dropped == {"error_value": 7}
    assert not read(surface(lambda o: "#NV" if o is W.options[3] else 0.03), spot=W.spot).dropped
    assert not read(surface(lambda o: "#N/A"), spot=W.spot, rate=0.03).dropped


def test_expiry_gives_a_file_its_own_or_picks_one(read):
    rows, options, _ = layouts.mirrored(W)
    with pytest.raises(OpjaxError, match="give `expiry`"):
        read(rows, date=W.today)
    for expiry in ("91D", 91 / 365, f"{W.ends[0]:%d %B %Y}"):
        np.testing.assert_allclose(read(rows, **options | {"expiry": expiry}).expiry, 91 / 365)
    quotes = read(table(W), date=W.today, expiry=W.ends[1])
    assert (len(quotes), quotes.dropped["other_expiry"]) == (7, 28)
    with pytest.raises(OpjaxError, match=f"such as {W.ends[0]}"):
        read(table(W), date=W.today, expiry="5Y")


def test_a_brokers_blocks_tell_style_hour_and_deliverable(read):
    text = text_of(layouts.thinkorswim(STOCK, "ACME").rows)
    assert_is(read(text), STOCK, atol=2e-3)
    text = text_of(layouts.thinkorswim(W).rows).replace("100 (WEEKLYS)", "100 AM", 1)
    assert 365 * read(text).expiry[0] == pytest.approx(91 - 6.5 / 24)
    assert read(text.replace("100 (WEEKLYS)", "10 (Mini)", 1)).dropped["adjusted"] == 14
    with pytest.raises(OpjaxError, match="does not say when it expires"):
        read(re.sub(r".*WEEKLYS.*", "the next", text, count=1))


@pytest.mark.parametrize(
    ("delta_type", "theirs"),
    [
        ("spot", "Spot"),
        ("forward", "Fwd"),
        ("spot_premium", "PaSpot"),
        ("forward_premium", "PaFwd"),
    ],
)
def test_delta_conventions_agree_with_quantlib(read, delta_type, theirs):
    rows, market, _ = layouts.reversals_and_butterflies(W)
    for atm_type, at in (("straddle", "AtmDeltaNeutral"), ("forward", "AtmFwd")):
        quotes = read(rows, **market, delta_type=delta_type, atm_type=atm_type)
        deltas = [-0.1, -0.25, 0, 0.25, 0.1] * 3
        for years, vol, strike, delta in zip(
            *(np.asarray(c).tolist() for c in (quotes.expiry, quotes.vol, quotes.strike)),
            deltas,
            strict=True,
        ):
            terms = W.spot, math.exp(-W.rate * years), math.exp(-W.paid * years), vol * years**0.5
            peer = ql.BlackDeltaCalculator(
                1 if delta >= 0 else -1, getattr(ql.DeltaVolQuote, theirs), *terms
            )
            truth = (
                peer.strikeFromDelta(delta)
                if delta
                else peer.atmStrike(getattr(ql.DeltaVolQuote, at))
            )
            assert strike == pytest.approx(truth, rel=1e-8)


def test_deltas_that_could_be_misread_are_warned_of(read):
    market = dict(spot=1.1, rate=0.03, dividend_yield=0.01)
    with pytest.warns(UserWarning, match="those of calls"):
        calls = read("Delta,3M,6M\n25,9,9\n50,10,10\n75,11,11", **market)
    puts = read("Put delta,3M,6M\n25,11,11\n50,10,10\n75,9,9", **market)
    np.testing.assert_allclose(calls.strike, puts.strike, rtol=2e-3)
    text = "Tenor,ATM Bid,ATM Ask,25RR,25BF\n6M,3.9,4.1,-0.4,0.2\n1Y,3.9,4.1,-0.4,0.2\n"
    np.testing.assert_allclose(read(text, **market).vol[:3], [0.044, 0.04, 0.04])
    with pytest.warns(UserWarning, match="`delta_type`"):
        read("USDJPY\n" + text, **market)
    with pytest.warns(UserWarning, match="foreign rate"):
        read(text, spot=1.1, rate=0.03)
    with pytest.raises(OpjaxError, match="both a risk reversal and a butterfly"):
        read(text.replace("25BF", "10BF"), **market)


def test_moneyness_is_of_spot_or_of_the_forward(read):
    text = "Expiry,Forward,90%,ATM,110%\n6M,1010,22,20,19\n1Y,1020,22,20,19"
    np.testing.assert_allclose(read(text, spot=1000.0, rate=0.03).strike[:3], [900, 1000, 1100])
    quotes = read("Strikes in % of forward\n" + text, rate=0.03)
    np.testing.assert_allclose(quotes.strike[:3], [909, 1010, 1111])


def test_limits_come_before_the_cells_are_made(read, monkeypatch):
    monkeypatch.setattr(_sheets, "_rows", None)
    for limit in ("MAX_ROWS", "MAX_CELLS"):
        with monkeypatch.context() as patch, pytest.raises(LimitError):
            patch.setattr(_sheets, limit, 30)
            read(table(W))
    monkeypatch.undo()
    with pytest.raises(LimitError, match="cells"):
        read("strike," * (_layouts.MAX_COLUMNS + 1))


@pytest.mark.parametrize(
    "option",
    [
        dict(spot="100"),
        dict(spot=math.nan),
        dict(spot=10**400),
        dict(expiry="soon"),
        dict(expiry=-1),
        dict(expiry=[1]),
        dict(rate=np.ones(2)),
        dict(kind=np.ones(2)),
        dict(columns=["strike"]),
        dict(sheet="Quotes"),
        dict(price_unit="btc"),
        dict(delta_type="spot"),
    ],
    ids=str,
)
def test_a_bad_option_is_named(read, option):
    with pytest.raises(OpjaxError, match=f"`{next(iter(option))}`"):
        read(table(W), date=W.today, **option)


@pytest.mark.parametrize("form", ["{}3", "{}_1", "{}...7", "{}_duplicated_0", "{} (2)"])
def test_a_repeated_header_may_be_renamed_by_any_program(read, form):
    rows, options, _ = layouts.renamed_by_pandas(W)
    rows[0][-2:] = form.format("Bid"), form.format("Ask")
    assert_is(read(rows, **options), W)


@pytest.mark.parametrize("form", ["close_{}", "{}_15:45", "{}1Price", "PX_{}", "{} (USD)"])
def test_bids_in_any_spelling_come_before_a_stale_close(read, form):
    rows = table(W, {"close": layouts.stale, "CVOL": lambda o, k: 7})
    rows[0][3:5] = form.format("bid"), form.format("ask")
    assert_is(read(rows, date=W.today), W)


def test_other_dates_are_not_taken_for_the_quotes(read):
    def earlier(option, kind):
        return W.today - datetime.timedelta((kind == "P") + int(option.strike) % 3)

    with pytest.warns(UserWarning, match=r"'Time' has . dates"):
        assert_is(read(table(W, {"Time": earlier}), date=W.today), W)
    with pytest.raises(OpjaxError, match="give `date`"):
        read(table(W, {"record_date": lambda o, k: W.today - datetime.timedelta(20)}))
    assert_is(read(table(W, {"delivery": lambda o, k: o.end}), date=W.today), W)
    rows = [["Date:", W.today], *table(W), ["Date:", NEXT_DAY.today], *table(NEXT_DAY)]
    assert_is(read(rows, date=NEXT_DAY.today), NEXT_DAY)


def test_one_future_is_known_by_its_name(read):
    def is_read(option, kind):
        return kind == "P" and option.end == FUTURES.ends[2]

    rows = table(
        FUTURES, {"underlying": lambda o, k: "CLF4", "und_px": lambda o, k: o.forward}, is_read
    )
    quotes = read(rows, date=FUTURES.today, rate=FUTURES.rate)
    assert_is(quotes, FUTURES._replace(options=FUTURES.at(FUTURES.ends[2])))


def test_a_cheap_coin_is_not_taken_for_dollars(read):
    w = world(2, curve=0.05, spot=21.0)
    rows, options, _ = layouts.coin(w)
    kept = [row for row, own in zip(rows[1:], w.both(), strict=True) if out_of_the_money(*own)]
    assert_is(read([rows[0], *kept], **options), w)


def test_a_rate_a_few_points_off_is_compared_with_parity(read):
    rows = scaled(scaled(table(W), [3], 0.98), [4], 1.02)
    with pytest.warns(UserWarning, match=f"parity implies {W.rate:.1%}"):
        read(rows, date=W.today, rate=W.rate - 0.025)


@pytest.mark.parametrize(
    "text",
    [
        "Tenor,Fwd,-10%,+0%,+10%\n6M,1010,22,20,19\n1Y,1020,22,20,19",
        "Tenor,ATMF,90% (900),100% (1000),110% (1100)\n6M,1010,22,20,19\n1Y,1020,22,20,19",
        "Tenor,Fwd,90,100,110\n6M,1010,22,20,19\n,,900,1000,1100\n1Y,1020,22,20,19\n,,900,1000,1100",
        "110%,100%,90%,Fwd,Tenor\n19,20,22,1010,6M\n19,20,22,1020,1Y",
    ],
)
def test_grids_state_their_strikes_in_many_ways(read, text):
    quotes = read(text, spot=1000.0, rate=0.03)
    np.testing.assert_allclose(quotes.strike, [900, 1000, 1100] * 2)
    np.testing.assert_allclose(quotes.vol, [0.22, 0.2, 0.19] * 2)
    np.testing.assert_allclose(quotes.forward, np.repeat([1010, 1020], 3))


def test_currency_sheets_with_two_rows_of_headers_or_a_peg(read):
    market = dict(spot=1.1, rate=0.03, dividend_yield=0.01)
    text = "Exp,ATM,,25D R/R,,BF (25D),\n,Bid,Ask,Bid,Ask,Bid,Ask\n6M,7,9,-2,0,0,1\n1Y,7,9,-2,0,0,1"
    np.testing.assert_allclose(read(text, **market).vol[:3], [0.09, 0.08, 0.08])
    with pytest.raises(OpjaxError, match="`vol_unit`"):
        read("Tenor,ATM,25RR,25BF\n6M,1.2,-0.4,0.2\n1Y,1.4,-0.4,0.2", **market)


def test_a_formula_without_its_result_is_no_blank(tmp_path):
    book = openpyxl.Workbook()
    for row in (["T", "K", "IV", "r"], [1, 90, 0.2, "=1/20"], [1, 110, 0.2, "=1/20"]):
        book.active.append(row)
    book.save(tmp_path / "quotes.xlsx")
    with pytest.raises(OpjaxError, match="column 'r': '#FORMULA NOT CALCULATED"):
        ox.read_quotes(tmp_path / "quotes.xlsx", spot=100.0)
