import json
from pathlib import Path

import pytest

import opjax as ox
from opjax import cli
from opjax.cli import _inspect
from tests.io import layouts


@pytest.fixture
def inspect(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_inspect, "configure_jax", lambda: None)
    for name in ("calibrate", "price"):
        monkeypatch.setattr(ox, name, None)

    def inspect(text, *flags):
        Path("file.csv").write_text(text)
        with pytest.raises(SystemExit) as stopped:
            cli.main(["inspect", "file.csv", *map(str, flags)])
        return stopped.value.code, *capsys.readouterr()

    return inspect


def test_quotes_are_shown_as_they_were_read(inspect):
    rows, options, truth = layouts.sample(layouts.mirrored, 0)
    text, flags = layouts.text_of(rows), ("--date", options["date"], "--expiry", options["expiry"])
    status, out, err = inspect(text, *flags)
    lines = {line[:17].strip(): line[19:] for line in out.splitlines()}
    assert (status, err, lines["layout"]) == (0, "", "calls and puts side by side")
    assert "bid = BID" in lines["columns"] and lines["ignored"] == "OI, LTP, BID QTY"
    assert lines["valuation time"] == f"{options['date']} 16:00"
    assert lines["zero rates"] == f"{layouts.world(0).rate:.2%}"
    assert {"spot", "exercise", "units", "yields", "at-the-money vols"} < lines.keys()
    figures = json.loads(inspect(text, *flags, "--json")[1])
    counts = {"quotes": len(truth), "dropped": {"in_the_money": len(truth)}}
    assert figures == ox.read_quotes("file.csv", **options).reading | counts
    status, out, err = inspect(text, *flags[:2])
    assert (status, out) == (2, "") and "give --expiry" in err


def test_a_book_is_shown_without_a_model(inspect):
    text = "Desk A\nid,type,kind,strike,expiry,trader\n#1,European,call,90,1,a\nTotal\n"
    status, out, _ = inspect(text)
    assert status == 0 and "European" in out and "trader" in out
    status, out, _ = inspect(text + "T2,European,put,#N/A,1,b\n", "--json")
    figures = json.loads(out)
    assert (status, figures["trades"], figures["failed"]) == (1, 2, 1)
    status, _, err = inspect(text, "--spot", 100)
    assert status == 2 and "--spot does not apply" in err


def test_other_tables_are_named(inspect):
    status, out, _ = inspect("tenor,zero rate\n1Y,3%\n2Y,3.2%\n")
    assert status == 0 and "a curve" in out and "zero = zero rate" in out
    assert inspect("nothing, at all\n")[0] == 2
