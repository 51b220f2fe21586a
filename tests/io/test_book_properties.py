"""Random books read back the same from each layout, and damage to them never passes unseen."""

import csv
import datetime
import io
import json
import random

import openpyxl
import pandas as pd
import pytest

import opjax as ox
from opjax.errors import OpjaxError
from opjax.io._trades import Dating, Defaults, read_book

TODAY = datetime.date(2025, 1, 2)
DEFAULTS = Defaults(dating=Dating().overridden(TODAY, None), is_final=False)
IDS = ["T{}", "#{}", "# {}", "00{}", "{}e5", "TOTAL-{}", "Société {}", "NA", "Total"]
DESKS = ["flow", "007", "a, b; c", "N/A", "#REF!", "Total", "1.000", ""]
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y"]
DAMAGE = ["#N/A", "#VALUE!", "Err:502", "####", "N/A", "nan", "-", "", "see note", "Total", "# x"]
STRAY = [["Total"], ["# late, see desk"], ["Source: desk"], ["Page 2"], ["?", "?"], ['say "no']]


def random_book(chooser):
    rows = []
    for number in range(1, chooser.randint(3, 6)):
        kind = chooser.choice(["European", "American", "Digital"])
        row = {"id": chooser.choice(IDS).format(number), "type": kind}
        row |= {"quantity": chooser.choice([-1, 1]) * chooser.randint(2, 900)}
        row |= {"kind": chooser.choice(["call", "put"]), "strike": chooser.randint(200, 9000) / 4}
        row |= {"expiry": datetime.date(2026, chooser.randint(1, 12), chooser.randint(13, 28))}
        row |= {"cash": chooser.randint(2, 9) if kind == "Digital" else ""}
        row |= {"market.spot": chooser.randint(200, 900) / 2}
        row |= {"market.rate": chooser.randint(1, 9) / 64, "desk": chooser.choice(DESKS)}
        rows.append(row)
    order = chooser.sample(list(rows[0]), len(rows[0]))
    return [{name: row[name] for name in order} for row in rows]


def truth(row):
    years = round((row["expiry"] - TODAY).days / 365, 5)
    terms = row["type"], row["kind"], row["strike"], years, row["cash"]
    return row["quantity"], *terms, row["market.spot"], row["market.rate"]


def found(trade):
    contract, market = trade.contract, trade.market or ox.Market()
    cash = float(contract.cash) if hasattr(contract, "cash") else ""
    terms = contract.kind, float(contract.strike), round(float(contract.expiry), 5), cash
    spot = None if market.spot is None else float(market.spot)
    return trade.quantity, type(contract).__name__, *terms, spot, float(market.rate)


def nested(row):
    terms = {k: row[k] for k in ("type", "kind", "strike", "expiry", "cash") if row[k] != ""}
    market = {"spot": row["market.spot"], "rate": row["market.rate"]}
    return {k: row[k] for k in ("id", "quantity", "desk")} | {"contract": terms, "market": market}


def write_lines(rows, path, chooser):
    path.write_text("\n\n".join(json.dumps(nested(row), default=str) for row in rows))
    return path


def write_array(rows, path, chooser):
    path.write_text(json.dumps([*map(nested, rows)], default=str, indent=chooser.choice([None, 2])))
    return path


def grid(rows, chooser, stray):
    case = chooser.choice([str.lower, str.upper, str.title])
    header = [name if name == "desk" else case(name) for name in rows[0]]
    lines = [list(row.values()) for row in rows]
    for extra in ([], *stray):
        lines.insert(chooser.randint(0, len(lines)), extra)
    return [*chooser.choice([[], [["Positions by type"], []]]), header, *lines]


def write_text(rows, path, chooser, stray=()):
    delimiter, mark, spelling = (chooser.choice(options) for options in (",;\t|", ".,", DATES))

    def spelled(cell):
        if isinstance(cell, datetime.date):
            return cell.strftime(spelling)
        return str(cell).replace(".", mark) if isinstance(cell, float) else cell

    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=chooser.choice(["\n", "\r\n"]))
    writer.writerows(map(spelled, line) for line in grid(rows, chooser, stray))
    path.write_bytes(text.getvalue().encode(chooser.choice(["utf-8-sig", "utf-16", "cp1252"])))
    return path


def write_workbook(rows, path, chooser, stray=()):
    book = openpyxl.Workbook()
    for line in grid(rows, chooser, stray):
        book.active.append(line)
    book.save(path)
    return path


def write_frame(rows, path, chooser):
    return pd.DataFrame(rows)


WRITERS = [write_lines, write_array, write_text, write_workbook, write_frame]
RUNS = [range(6), pytest.param(range(6, 400), marks=pytest.mark.validate)]

pytestmark = pytest.mark.filterwarnings("ignore:.*Windows-1252")


@pytest.mark.parametrize("seeds", RUNS, ids=["few", "many"])
@pytest.mark.parametrize("write", WRITERS)
def test_a_book_reads_back_the_same(tmp_path, write, seeds):
    for seed in seeds:
        chooser = random.Random(seed)
        rows = random_book(chooser)
        trades, _ = read_book(write(rows, tmp_path / "book", chooser), DEFAULTS)
        assert not [trade for trade in trades if isinstance(trade, ox.FailedTrade)], seed
        expected = [(row["id"], {"desk": row["desk"]}, truth(row)) for row in rows]
        assert [(trade.id, trade.tags, found(trade)) for trade in trades] == expected, seed


def damaged(row, chooser):
    """With junk in some fields, or cut short after its third cell."""
    names = [name for name in row if name not in ("id", "desk")]
    if chooser.random() < 0.2:
        return row | dict.fromkeys(names[chooser.randint(3, len(names) - 1) :], "")
    return row | {name: chooser.choice(DAMAGE) for name in chooser.choices(names, k=2)}


@pytest.mark.parametrize("seeds", RUNS, ids=["few", "many"])
@pytest.mark.parametrize("write", WRITERS)
def test_damage_never_loses_or_alters_a_trade_unseen(tmp_path, write, seeds):
    for seed in (4 * start + step for start in seeds for step in range(4)):
        chooser = random.Random(seed)
        rows = [row | {"id": f"{row['id']}{at}"} for at, row in enumerate(random_book(chooser))]
        hurt = [rows[0], *(damaged(row, chooser) for row in rows[1:])]
        stray = [chooser.sample(STRAY, 2)] if write in (write_text, write_workbook) else []
        try:
            trades, reading = read_book(write(hurt, tmp_path / "book", chooser, *stray), DEFAULTS)
        except OpjaxError:
            continue
        by_id = {trade.id: trade for trade in trades}
        for row, written in zip(rows, hurt, strict=True):
            trade = by_id.get(row["id"])
            assert trade, (seed, written)
            if isinstance(trade, ox.Trade) and found(trade) != truth(row):
                # A cell that was emptied asks for its default.
                changed = {name: written[name] for name in row if written[name] != row[name]}
                changed = {name: cell for name, cell in changed.items() if row[name] != ""}
                allowed = {"cash", "market.spot", *([] if trade.market else ["market.rate"])}
                is_plain = set(changed.values()) == {""} and set(changed) <= allowed
                assert is_plain or reading.warnings, (seed, written)
                assert set(changed.values()) <= {"", "N/A", "nan", "-"}, (seed, written)
