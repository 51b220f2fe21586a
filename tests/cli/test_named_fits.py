"""Books whose trades name saved fits."""

import datetime
import json

import pytest

import opjax as ox
from opjax import cli
from opjax.cli import _price
from opjax.io import _named_fits
from tests.saved_fits import FIRST, SECOND, fit_of

FITS = {"a.json": fit_of(FIRST, 0.2), "fits/b.json": fit_of(SECOND, 0.3)}
CALL = {"type": "European", "kind": "call", "strike": 100, "expiry": "2026-01-01"}
SPREAD = CALL | {"type": "Basket", "strike": 50, "weights": [1, -1]}
TABLE = """\
id,model,model.type,model.models,model.correlation,type,kind,strike,expiry,weights
call,a.json,,,,European,call,100,2026-01-01,
spread,,CorrelatedAssets,"[""a.json"", ""fits/b.json""]",0.6,Basket,call,50,2026-01-01,"[1, -1]"
"""


def pair(*models):
    return {"type": "CorrelatedAssets", "models": models, "correlation": 0.6}


BOOK = [
    {"id": "call", "model": "a.json", "contract": CALL},
    {"id": "spread", "model": pair(*FITS), "contract": SPREAD},
]


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.setattr(_price, "configure_jax", lambda: None)
    (tmp_path / "fits").mkdir()
    later = fit_of(SECOND, date=datetime.date(2025, 7, 2))
    others = {"later.json": later, "model.json": ox.BlackScholes(0.1), "market.json": FIRST}
    for name, saved in (FITS | others).items():
        ox.save(saved, tmp_path / name)

    def write(book):
        text = book if isinstance(book, str) else "\n".join(map(json.dumps, book))
        (tmp_path / "book").write_text(text)
        return tmp_path / "book"

    return write


def run(capsys, *words):
    with pytest.raises(SystemExit) as stopped:
        cli.main(["price", "--json", *map(str, words)])
    out, err = capsys.readouterr()
    return stopped.value.code, list(map(json.loads, out.splitlines())), err


@pytest.mark.parametrize("book", [BOOK, TABLE], ids=["lines", "table"])
def test_fits_give_the_model_the_market_and_the_date(write, book, monkeypatch):
    opened = []
    monkeypatch.setattr(_named_fits, "load", lambda path: opened.append(path) or ox.load(path))
    call, spread = ox.read_trades(write(book))
    assert repr((call.model, call.market)) == repr((FITS["a.json"].model, FIRST))
    assert repr((spread.model, spread.market)) == repr(ox.correlate([*FITS.values()], 0.6))
    assert call.contract.expiry == spread.contract.expiry == 1.0
    assert len(opened) == 2


def test_what_a_trade_states_comes_before_its_fits(write):
    model = pair("a.json", {"type": "BlackScholes", "vol": 0.4})
    trade = BOOK[1] | {"model": model, "market": {"spot": [1, 2]}, "valuation_date": "2025-10-20"}
    with pytest.warns(UserWarning, match="'a.json' is of 2025-01-01"):
        [read] = ox.read_trades(write([trade]))
    assert read.market.spot.tolist() == [1, 2] and read.contract.expiry == 0.2
    assert [model.vol for model in read.model.models] == [0.2, 0.4]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("absent.json", "'absent.json', but there is no file"),
        ("fits", "there is no file"),
        ("a\0", "no path"),
        ("book", "cannot be loaded"),
        (pair("a.json", "market.json"), "'market.json', but that holds a Market"),
        (pair("a.json", "later.json"), "'a.json' is of 2025-01-01 and 'later.json' is of 2025-07"),
        (pair("a.json", "model.json"), "give the trade a `market`"),
    ],
)
def test_a_wrong_file_fails_its_trade_alone(write, model, message):
    bad, good = ox.read_trades(write([BOOK[1] | {"model": model}, BOOK[0]]))
    assert message in bad.reason and isinstance(good, ox.Trade)


def test_the_rows_never_overwrite_a_named_fit(write, capsys, tmp_path):
    status, _, err = run(capsys, write(BOOK), "--csv", tmp_path / "a.json")
    assert status == 2 and "would be overwritten" in err


@pytest.mark.validate
def test_the_command_prices_each_trade_as_of_its_own_fits(write, capsys, tmp_path):
    book = write([*BOOK, {"contract": CALL}, BOOK[0] | {"model": "absent.json"}])
    status, (call, spread, bare, bad), _ = run(capsys, book, "--fit", tmp_path / "later.json")
    assert status == 1 and "absent.json" in bad["failed"]
    model, market = ox.correlate([*FITS.values()], 0.6)
    for row, arguments in (
        (call, (ox.BlackScholes(0.2), ox.European("call", 100, 1), FIRST)),
        (spread, (model, ox.Basket("call", 50, 1, weights=[1, -1]), market)),
        (bare, (ox.BlackScholes(0.2), ox.European("call", 100, 183 / 365), SECOND)),
    ):
        assert row["price"] == pytest.approx(float(ox.price(*arguments)), rel=1e-6)
