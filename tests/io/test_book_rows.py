"""Every row of a book is a trade, a failure by name, or a counted title, comment or total."""

import io
import json

import openpyxl
import pandas as pd
import pytest

import opjax as ox
from opjax.cli._table import book_lines
from opjax.errors import LimitError, OpjaxError
from opjax.io import _book_entries
from opjax.io._book_reading import book_reading, holds_trades
from opjax.io._trades import Defaults, read_book

HEADER = "id,quantity,type,kind,strike,expiry"
FIRST, SECOND = "A1,3,European,call,50,1", "A2,-7,American,put,55,2"
TERMS = "4,European,put,45,0.5"
LINE = json.dumps({"id": "z", "contract": {"type": "ZeroBond", "maturity": 1}})


@pytest.fixture
def write(tmp_path):
    def write(*lines):
        (tmp_path / "book").write_text("\n".join(lines), encoding="utf-8")
        return tmp_path / "book"

    return write


def read(source):
    return read_book(source, Defaults(is_final=False))


def ids(trades, kind=ox.Trade):
    return [trade.id for trade in trades if isinstance(trade, kind)]


@pytest.mark.parametrize("is_first", [True, False])
def test_ids_are_kept_as_written(write, is_first):
    labels = ["#77", "# 17", "#a", "Total", "TOTAL-RETURN-1", "NA", "None", "-", "007", "1e5"]
    labels += ["1234567890123456789", "id", "type", "[1]", "{6F96-AB}", "// 4", "007"]
    rows = [f"{label},{TERMS}" if is_first else f"{TERMS},{label}" for label in labels]
    trades, reading = read(write(HEADER if is_first else f"{HEADER[3:]},id", *rows))
    assert ids(trades) == labels and not reading.passed_over
    assert is_first == any("ids that start with # are read" in w for w in reading.warnings)


def test_a_trade_that_is_commented_out_stays_out(write):
    trades, reading = read(write(HEADER, f"T1,{TERMS}", f"# T2,{TERMS}", f"#T3,{TERMS}"))
    assert ids(trades) == ["T1", "#T3"] and reading.passed_over == {"comment": 1}
    assert any("commented out" in warning for warning in reading.warnings)


@pytest.mark.parametrize("place", range(4))
@pytest.mark.parametrize(
    "comment",
    [
        "# booked late",
        "# hedges for March, June, and later, as agreed",
        "# strikes 40, 45, 50, 55",
        "# columns: id, quantity, type, kind, strike",
        "# id,type,kind,strike",
        "# note, mostly, European, call",
        "#1 priority: check the type",
        "# check this!",
        "########",
        "// from the desk",
    ],
)
def test_a_comment_stays_a_comment(write, comment, place):
    lines = [HEADER, FIRST, SECOND]
    trades, reading = read(write(*lines[:place], comment, *lines[place:]))
    assert ids(trades) == ["A1", "A2"] and len(trades) == 2
    assert reading.passed_over == {"comment": 1} and not reading.warnings


@pytest.mark.parametrize("comment", ["# long words, " * 9 + "; and more", "# just some words " * 9])
def test_comments_that_outnumber_the_trades_do_not_choose_the_delimiter(write, comment):
    (trade, failed), _ = read(write(*[comment] * 3, HEADER, FIRST, "A2,1"))
    assert trade.id == "A1" and failed.reason.startswith("row 6")


@pytest.mark.parametrize("header", [f"# {HEADER}", f"#{HEADER}"])
def test_a_header_may_be_written_as_a_comment(write, header):
    assert ids(read(write("# by type, strike", header, FIRST, SECOND))[0]) == ["A1", "A2"]


def test_a_trade_commented_out_before_a_field_is_left_out_with_a_warning(write):
    trades, reading = read(write(HEADER[3:], TERMS, f"#{TERMS}"))
    assert ids(trades) == ["row 2"] and len(trades) == 1
    assert "commented out" in reading.warnings[0] and "row 3" in reading.warnings[0]


@pytest.mark.parametrize(
    ("row", "kind"),
    [
        ("Total,-4,,,,", "total"),
        ("Grand Total,-4,,,105,3", "total"),
        ("Sub-total,3,European,,,", "total"),
        ("Rates desk total,#N/A", "total"),
        (",-4,SUM", "total"),
        (",,,,Total:,-4", "total"),
        (",-4,,,,", "total"),
        (",-4,,,105,", "total"),
        ("Yhteensa,-4", "total"),
        ("Source: front office, 2024", "title"),
        ("Generated,2024-05-06", "title"),
        ("Page 1 of 2", "title"),
        ("European", "title"),
        (",,Barrier", "title"),
        ("European options, by desk", "title"),
        ("-,-,-,-,-,-", "title"),
        (HEADER.upper(), "header"),
    ],
)
def test_totals_and_titles_are_counted(write, row, kind):
    trades, reading = read(write(HEADER, FIRST, SECOND, row))
    assert ids(trades) == ["A1", "A2"] and len(trades) == 2
    assert reading.passed_over == {kind: 1}


def test_python_callers_are_warned_of_a_total(write):
    with pytest.warns(UserWarning, match=r"totals: row 3 \('Total'\)"):
        assert len(ox.read_trades(write(HEADER, FIRST, "Total,3"))) == 1


@pytest.mark.parametrize(
    ("row", "label", "reason"),
    [
        ("A3,4,,put,45,0.5", "A3", "no `type`"),
        ("Total,4,,put,45,0.5", "Total", "no `type`"),
        ("TOTAL-RETURN-1,4", "TOTAL-RETURN-1", "no `type`"),
        ("hedge,3,,,45,0.5", "hedge", "no `type`"),
        ("A3,3", "A3", "no `type`"),
        ("A3", "A3", "no `type`"),
        (",11", "row 3", "no `type`"),
        ("#3,4,Europaen,put,45,0.5", "#3", "did you mean 'European'"),
        ("#x,4,,,45,0.5", "#x", "no `type`"),
        ("#3,4", "#3", "no `type`"),
        ("A3,4,call,,45,0.5", "A3", "under `kind`"),
        ("#REF!,#REF!,#REF!", "#REF!", "error value"),
        ("A3;4;European;put;45;1", "A3;4;European;put;45;1", "another delimiter"),
    ],
)
def test_a_damaged_trade_fails_by_name(write, row, label, reason):
    (_, failed, _), reading = read(write(HEADER, FIRST, row, SECOND))
    assert failed.id == label and reason in failed.reason and not reading.passed_over


def test_an_open_quotation_mark_hides_no_trade(write):
    (failed,), _ = read(write(f"{HEADER},memo", f'{FIRST},"see', SECOND))
    assert "quotation mark" in failed.reason


def test_a_trade_above_the_header_fails(write):
    (stray, trade), reading = read(write("Type:,Listed", SECOND, HEADER, FIRST))
    assert (stray.id, trade.id) == ("A2", "A1") and "above the header" in stray.reason
    assert reading.passed_over == {"title": 1}


def test_a_second_header_rules_the_rows_below_it(write):
    others = "type,maturity,id,desk", "ZeroBond,3,Z,rates", "id,kind,expiry,strike", "B,put,1,50"
    (_, bond, untyped), reading = read(write(HEADER, FIRST, *others))
    assert (bond.id, bond.contract.maturity, bond.tags) == ("Z", 3, {"desk": "rates"})
    assert "no `type`" in untyped.reason and reading.passed_over == {"header": 2}


def test_a_header_may_have_fields_named_like_contracts(write):
    bonds = "id,type,payments,maturity,coupon", "B,CallableBond,4,2,0.05"
    trades, reading = read(write(HEADER, FIRST, *bonds))
    assert ids(trades) == ["A1", "B"] and reading.passed_over == {"header": 1}


def test_every_sheet_of_a_workbook_is_read(tmp_path):
    book = openpyxl.Workbook()
    sheets = {"quotes": ["type,strike,bid", "call,50,2"], "a": [HEADER, FIRST]}
    sheets |= {"b": ["Late trades", HEADER, SECOND], "c": [f"A3,{TERMS}"]}
    for name, lines in sheets.items():
        sheet = book.create_sheet(name)
        for line in lines:
            sheet.append(line.split(","))
    book.save(tmp_path / "book.xlsx")
    trades, reading = read(tmp_path / "book.xlsx")
    assert ids(trades) == ["A1", "A2"] and ids(trades, ox.FailedTrade) == ["A3"]
    assert trades[2].reason.startswith("sheet 'c', row 1") and "'a', 'b'" in reading.warnings[0]
    assert "sheet 'quotes' is not read" in reading.warnings[1]


def test_a_frame_has_totals_and_hash_ids_too():
    text = "\n".join([HEADER, FIRST, f"#2,{TERMS}", "Total,7"])
    trades, reading = read(pd.read_csv(io.StringIO(text), index_col="id"))
    assert ids(trades) == ["A1", "#2"] and reading.passed_over == {"total": 1}


def test_a_reading_is_plain_json_and_needs_no_model(write):
    lines = "Close of business", f"{HEADER},Price", FIRST, "A2,1,American,put,#N/A,2025-06-02"
    reading = book_reading(write(*lines, "Total,4"), valuation_date="2025-01-02")
    assert json.loads(json.dumps(reading)) == reading
    shown = dict(book_lines(reading))
    assert shown["layout"] == "a table, delimited by commas"
    assert shown["carried"] == "Price as user_Price"
    assert shown["trades"] == "2: 1 European, 1 that cannot be read"
    assert shown["passed over"].startswith("1 title row, 1 total row")
    assert shown["valuation date"] == "2025-01-02" and shown["fails"].startswith("A2: row 4")


@pytest.mark.parametrize(
    ("lines", "is_book"),
    [
        ((HEADER, FIRST), True),
        (("# note", LINE), True),
        (("type,strike,expiry,bid,ask", "call,50,1,2,3"), False),
        (("type,strike,expiry,style", "call,50,1,American"), False),
        (('{"format": 1, "type": "BlackScholes", "vol": 0.2}',), False),
        (("\0",), False),
        ((), False),
    ],
)
def test_a_book_is_told_from_other_files(write, lines, is_book):
    assert holds_trades(write(*lines)) is is_book


def test_json_counts_its_comments_and_names_what_a_broken_line_costs(write):
    assert read(write("# one", LINE, f"// {LINE}"))[1].passed_over == {"comment": 2}
    (failed,), _ = read(write(f"[{LINE[:-1]}, {LINE}, {LINE}]"))
    assert "all 3 trades" in failed.reason
    (failed,), _ = read(write(f'{{"trades": [{LINE}]}}'))
    assert "wrapped in an object" in failed.reason


def test_endless_nesting_fails_alone(write):
    trades, _ = read(write(LINE, '{"id": "deep", "model": ' + "[" * 10**7, LINE))
    assert ids(trades) == ["z", "z"] and "nested beyond" in trades[1].reason


@pytest.mark.parametrize("lines", [[LINE] * 4, [HEADER, *[FIRST] * 4]])
def test_too_many_trades_are_refused_before_any_is_built(write, monkeypatch, lines):
    monkeypatch.setattr(_book_entries, "MAX_TRADES", 3)
    monkeypatch.setattr("opjax.io._trades._trade", None)
    with pytest.raises(LimitError, match="limit of 3 trades"):
        read(write(*lines))


@pytest.mark.parametrize("text", ["<html>", "[1, 2]", "[]", "just words"])
def test_other_files_hold_no_trades(write, text):
    with pytest.raises(OpjaxError, match="holds no trades"):
        read(write(text))


@pytest.mark.parametrize(
    "row",
    ["TOTAL_EQ,-4", "EQ-Total,-4", "Subtotal1,-4", "[Total],9", "--Total--,9", "Gross,10"],
)
def test_totals_with_other_labels(write, row):
    trades, reading = read(write(HEADER, FIRST, SECOND, row))
    assert ids(trades, tuple) == ["A1", "A2"] and reading.passed_over["total"] == 1


def test_a_total_may_have_a_count_and_a_model_but_a_trade_with_total_is_kept(write):
    head = "cpty,id,quantity,model.type,model.vol,type,maturity"
    first, model = "X,A1,3,BlackScholes,0.2,ZeroBond,1", "3,BlackScholes,0.2"
    assert ids(read(write(head, first, f"Total,1,{model}"))[0], tuple) == ["A1"]
    assert ids(read(write(head, first, f"Total,A2,{model}"))[0], ox.FailedTrade) == ["A2"]


def test_a_dated_title_may_name_a_contract(write):
    trades, reading = read(write("Desk,Asian,As of,2025-01-03", HEADER, FIRST))
    assert ids(trades, tuple) == ["A1"] and reading.passed_over["title"] == 1


def test_a_format_in_words_is_the_users_own(write):
    (trade,), _ = read(write(f"{HEADER},format", f"{FIRST},OTC"))
    assert isinstance(trade, ox.Trade) and trade.tags == {"format": "OTC"}


def test_a_formula_without_its_result_is_no_blank(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["id", "type", "maturity", "quantity", "pnl"])
    book.active.append(["a", "ZeroBond", 1, "=2*50"])
    book.active.append(["b", "ZeroBond", 1, 5, "=D3"])
    book.active.append(["Total", None, None, "=SUM(D2:D3)"])
    book.active.append([None, None, None, "=SUM(D2:D3)"])
    book.save(tmp_path / "book.xlsx")
    (failed, sound), _ = read(tmp_path / "book.xlsx")
    assert "formula '=2*50'" in failed.reason and sound.quantity == 5


def test_a_strike_in_percent_is_warned_of(write):
    _, reading = read(write(HEADER, FIRST, "A2,1,European,put,90%,1"))
    assert len(reading.warnings) == 1 and "not a share of spot" in reading.warnings[0]
