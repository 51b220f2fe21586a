import json
import os
import subprocess
import sys

import pytest

from opjax import cli, models
from opjax.black import black_price, black_vega
from opjax.cli import _price
from opjax.io import save
from opjax.risk.trades import GREEKS

CALL = {
    "id": "call",
    "model": {"type": "BlackScholes", "vol": 0.2},
    "contract": {"type": "European", "kind": "call", "strike": 100, "expiry": 1},
    "market": {"spot": 100},
}
BAD = CALL | {"id": "bad\x1b[2J", "model": {"type": "BlackScholes", "vol": -0.2}}
TERMS = (0.2, 100.0, 100.0, 1.0)


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(_price, "configure_jax", lambda: None)

    def run(trades, *flags):
        text = trades if isinstance(trades, str) else "\n".join(map(json.dumps, trades))
        (tmp_path / "book.jsonl").write_text(text)
        with pytest.raises(SystemExit) as stopped:
            cli.main(["price", str(tmp_path / "book.jsonl"), *map(str, flags)])
        out, err = capsys.readouterr()
        lines = out.splitlines()
        return stopped.value.code, list(map(json.loads, lines)) if "--json" in flags else lines, err

    return run


def test_a_bad_trade_fails_alone_and_sets_the_status(run):
    status, (bad, good), err = run([BAD, CALL | {"quantity": -3}], "--json")
    assert status == 1 and "1 of 2 trades failed" in err
    assert list(bad) == ["id", "failed"] and "BlackScholes.vol" in bad["failed"]
    assert list(good) == ["id", "price", "error", "quantity", "value", "solver"]
    assert good["price"] == pytest.approx(float(black_price(*TERMS)), abs=1e-3)
    assert good["value"] == -3 * good["price"]


TABLE = """\
Closing positions
id,quantity,type,kind,strike,expiry,model.type,model.vol,market.spot,market.rate,Fund,price
#12,2,European,call,100,1,BlackScholes,0.2,100,0,007,=B2
# unwound at noon, see ticket
13,#VALUE!,European,call,100,1,BlackScholes,0.2,100,0,008,
14,5,European,call,100,1,BlackScholes,0.2,100,#N/A,009,
Sum,7
"""


def test_a_table_keeps_its_trades_and_columns_and_says_what_it_passed_over(run, tmp_path):
    status, (good, *bad), err = run(TABLE, "--json", "--csv", tmp_path / "rows.csv")
    assert status == 1 and good["price"] == pytest.approx(float(black_price(*TERMS)), abs=1e-3)
    assert (good["id"], good["Fund"], good["user_price"]) == ("#12", "007", "=B2")
    assert [(row["id"], row["Fund"]) for row in bad] == [("13", "008"), ("14", "009")]
    assert all("error value" in row["failed"] for row in bad)
    assert err.splitlines()[0] == (
        "passed over 1 title row, 1 comment row, 1 total row; "
        "carried as text: Fund, price as user_price"
    )
    assert (tmp_path / "rows.csv").read_text().splitlines()[1].endswith(",007,'=B2")
    header, first, second, *_ = run(TABLE)[1]
    assert header.split()[:4] == ["id", "Fund", "user_price", "price"]
    assert first.split()[:3] == ["#12", "007", "=B2"] and second.split()[1:3] == ["008", "failed:"]


def test_the_solver_is_chosen_by_name(run):
    assert run([CALL], "--json", "--solver", "squaring")[1][0]["solver"] == "squaring"
    status, _, err = run([CALL], "--solver", "euler")
    assert status == 2 and "--solver must be squaring or stepping" in err


def test_the_rows_never_overwrite_the_book(run, tmp_path):
    status, _, err = run([CALL], "--csv", tmp_path / "book.jsonl")
    assert status == 2 and "would be overwritten" in err
    assert json.loads((tmp_path / "book.jsonl").read_text()) == CALL


def test_the_table_shows_prices_and_escapes_ids(run):
    _, (header, good, bad), _ = run([CALL, BAD])
    assert header.split() == ["id", "price", "error"] and good.split()[1].startswith("7.96")
    assert bad.startswith("bad\\x1b[2J  failed: line 2")


@pytest.mark.validate
def test_risk_and_tolerance(run):
    status, (answer,), _ = run([CALL], "--json", "--risk", "--tolerance", 1e-6)
    errors = [f"{greek}_error" for greek in GREEKS]
    assert status == 0 and list(answer) == ["id", "price", "error", *GREEKS, "solver", *errors]
    assert answer["price"] == pytest.approx(float(black_price(*TERMS)), abs=1e-6)
    assert answer["vega"] == pytest.approx(float(black_vega(*TERMS)), rel=1e-3)


def test_fit_and_valuation_date_supply_what_trades_lack(run, tmp_path):
    save(models.BlackScholes(vol=0.2), tmp_path / "model.json")
    bare = {"contract": CALL["contract"] | {"expiry": "2026-01-01"}, "market": CALL["market"]}
    flags = ("--json", "--valuation-date", "2025-01-01")
    assert "--fit" in run([bare], *flags)[1][0]["failed"]
    status, (first, second), _ = run([bare, CALL], *flags, "--fit", tmp_path / "model.json")
    assert status == 0 and first["id"] == "line 1" and first["price"] == second["price"]


def test_a_price_that_is_not_finite_is_a_failure(run):
    status, (answer,), _ = run([CALL | {"market": {"spot": 100, "rate": 1e6}}], "--json")
    assert status == 1 and " is not finite" in answer["failed"]


@pytest.mark.parametrize(
    ("trades", "flags", "message"),
    [
        ([], (), "is empty"),
        ([CALL], ("--fit", "absent.json"), "cannot read absent.json"),
        ([CALL], ("--tolerance", "nan"), "--tolerance must be"),
        ([CALL], ("--day-count", "ACT/36"), "did you mean"),
    ],
)
def test_unusable_input_gives_one_line_and_status_2(run, trades, flags, message):
    status, lines, err = run(trades, *flags)
    assert status == 2 and not lines and message in err and err.count("\n") == 1


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["--help"], 0, "calibrate"),
        (["price", "--help"], 0, "--risk"),
        (["calibrate", "--help"], 0, "--plot"),
        (["price"], 2, "Missing argument"),
    ],
)
def test_the_commands_explain_themselves(capsys, words, status, message):
    with pytest.raises(SystemExit) as stopped:
        cli.main(words)
    assert stopped.value.code == status and message in "".join(capsys.readouterr())


@pytest.mark.validate
def test_a_fresh_process_works_in_float64_and_fills_the_cache(tmp_path):
    (tmp_path / "book.jsonl").write_text(json.dumps(CALL))
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    script = "import opjax.cli; opjax.cli.main()"
    done = subprocess.run(
        [sys.executable, "-c", script, "price", "book.jsonl", "--json", "--tolerance", "1e-7"],
        cwd=tmp_path,
        env=environment | {"XDG_CACHE_HOME": str(tmp_path)},
        capture_output=True,
        check=True,
    )
    assert json.loads(done.stdout)["price"] == pytest.approx(float(black_price(*TERMS)), abs=1e-7)
    assert any((tmp_path / "opjax").iterdir())
