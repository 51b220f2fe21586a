import json
import sys
import threading

import pytest

import opjax as ox
from opjax import cli
from opjax._programs import compiling
from opjax.cli import _price
from opjax.risk import books, progress

TRADE = {
    "model": {"type": "BlackScholes", "vol": 0.2},
    "contract": {"type": "European", "kind": "call", "strike": 100, "expiry": 1},
    "market": {"spot": 100},
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a book of five, whose trades finish as `places` yields them."""
    monkeypatch.setattr(_price, "configure_jax", lambda: None)
    (tmp_path / "book.jsonl").write_text("\n".join(json.dumps(TRADE | {"id": i}) for i in "abcde"))

    def run(places, *flags):
        figures = {"price": 1.0, "error": 0.0}
        monkeypatch.setattr(books, "run_book", lambda *_: (([i], figures) for i in places))
        with pytest.raises(SystemExit) as stopped:
            cli.main(["price", str(tmp_path / "book.jsonl"), *flags])
        return stopped.value.code

    return run


def ids(text):
    return "".join(json.loads(line)["id"] for line in text.splitlines())


def interrupted():
    yield from (3, 0)
    raise KeyboardInterrupt


def test_rows_appear_as_early_as_their_order_allows(run, capsys):
    seen = []

    def places():
        for place in (1, 0, 2, 4, 3):
            yield place
            seen.append(ids(capsys.readouterr().out))

    assert run(places(), "--json") == 0
    assert seen == ["", "ab", "c", "", "de"]


def test_an_interruption_keeps_the_finished_rows_and_writes_no_file(run, capsys, tmp_path):
    assert run(interrupted(), "--json", "--csv", str(tmp_path / "rows.csv")) == 130
    out, err = capsys.readouterr()
    assert ids(out) == "ad" and "2 of 5 trades" in err and not (tmp_path / "rows.csv").exists()
    assert run(interrupted()) == 130
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == ["id", "a", "d"]


def test_a_terminal_sees_a_bar_and_a_pipe_only_rows(run, capsys, monkeypatch):
    assert run(range(5), "--json") == 0 and not capsys.readouterr().err
    monkeypatch.setattr(progress, "_is_terminal", lambda stream: stream is sys.stderr)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("FORCE_COLOR", "1")
    job = ox.BlackScholes(0.2), ox.Barrier(ox.European("put", 1.0, 1.0), 2.0, "up", "out")
    monkeypatch.setitem(compiling._compiling, threading.get_ident(), job)
    assert run(range(5), "--json") == 0
    out, err = capsys.readouterr()
    assert ids(out) == "abcde" and "5 of 5 trades" in err and "compiling Barrier" in err
