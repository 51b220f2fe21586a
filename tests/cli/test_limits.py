"""Requests that are too large, and outputs that cannot be written."""

import errno
import os
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import opjax as ox
from opjax._programs import compiled, memory
from opjax.calibration import _joint, fitting
from opjax.cli import main
from opjax.cli._setup import naming_system_errors
from opjax.pricing.dupire import todays_calls, todays_options

MARKET = ox.Market(200.0, 0.04)
HESTON = ox.Heston(0.05, 2.0, 0.05, 0.4, -0.5)
PUT = ox.European("put", 190.0, 0.75)
OPTIONS = ["calibrate", "smiles.csv", "--spot", "200", "--rate", "0.04"]
SWAPTIONS = ["calibrate", "swaptions.csv", "--rate", "0.04", "--model", "HullWhite"]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's limits")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("opjax.cli._setup.cache_programs", lambda: None)
    rows = [f"{t},{k},{0.24 - (k - 200) / 2e3}" for t in (0.4, 0.9) for k in range(170, 231, 15)]
    (tmp_path / "smiles.csv").write_text("\n".join(["years,strike,vol", *rows]))
    (tmp_path / "swaptions.csv").write_text("expiry,2Y,5Y\n1Y,0.0095,0.009\n3Y,0.009,0.0085\n")
    return tmp_path


def refusal(capsys, *arguments):
    with pytest.raises(SystemExit) as end:
        main(list(map(str, arguments)))
    assert end.value.code == 2
    return capsys.readouterr().err


def forbid(monkeypatch, module, name):
    monkeypatch.setattr(module, name, lambda *_, **__: pytest.fail("the search began"))


@pytest.mark.parametrize(
    ("model", "resolution", "more"),
    [
        ("LocalVol", 101, []),
        ("LocalVol", 5000, []),
        ("LocalVol", 10**30, []),
        ("LocalVol", 50, ["--solver", "squaring"]),
        ("BlackScholes", 5000, []),
        ("Merton", 2000, []),
        ("Heston", 1000, []),
        ("Bates", 50, ["--solver", "stepping"]),
        ("SABR", 200, []),
        ("StochasticLocalVol", 20, []),
    ],
)
def test_too_fine_a_fit_is_refused(capsys, model, resolution, more):
    said = refusal(capsys, *OPTIONS, "--model", model, "--resolution", resolution, *more)
    assert "--resolution" in said and "limit" in said


def test_too_fine_a_fit_of_rates_or_credit_is_refused(capsys):
    assert "--resolution" in refusal(capsys, *SWAPTIONS, "--resolution", 5000)
    pool = ox.CreditPool([0.02] * 10, 0.4, correlation=0.3)
    targets = ox.Targets([ox.Tranche(0.0, 0.1, expiry=3.0)], [0.1], ox.Market(), "par")
    with pytest.raises(ox.LimitError, match="`resolution`"):
        ox.calibrate(pool, targets, resolution=1000)


@pytest.mark.validate
def test_american_prices_are_sized_before_the_first_fit(monkeypatch):
    puts = {"years": 0.5, "strike": [180, 190, 200], "kind": "put", "price": [3.2, 5.9, 9.6]}
    quotes = ox.read_quotes(pd.DataFrame(puts), spot=200.0, rate=0.04, exercise="american")
    forbid(monkeypatch, fitting, "_search")
    with pytest.raises(ox.LimitError, match="`resolution`"):
        ox.calibrate(ox.Merton(0.2, 0.5, -0.1, 0.1), quotes, resolution=100)


@pytest.mark.parametrize(
    "call",
    [
        lambda: ox.price(HESTON, PUT, MARKET, resolution=1000),
        lambda: ox.risk(HESTON, PUT, MARKET, resolution=10_000),
        lambda: ox.surface(ox.BlackScholes(0.2), MARKET, [1.0], [200.0], resolution=10_000),
        lambda: ox.price(HESTON, ox.VarianceSwap(1.0, 12), MARKET, resolution=300),
        lambda: ox.price(HESTON, ox.Lookback("put", expiry=1.0), MARKET, resolution=10_000),
    ],
)
def test_too_fine_a_price_is_refused(call):
    with pytest.raises(ox.LimitError, match="`resolution`"):
        call()


def test_too_fine_a_trade_fails_by_name():
    [row] = ox.price_book([ox.Trade(PUT, id="p")], HESTON, MARKET, resolution=1000).rows
    assert row["id"] == "p" and "`resolution`" in row["failed"]


def test_a_program_that_would_not_fit_is_not_run(monkeypatch):
    monkeypatch.setattr(memory, "bytes_free", lambda: 2**27)
    table = compiled()(lambda x: x[:, None] * x[None])
    assert table(np.ones(10)).shape == (10, 10)
    with pytest.raises(ox.LimitError, match=r"only 0\.1 GiB is free; lower `resolution`"):
        table(np.ones(10_000))


@on_linux
def test_free_memory_is_known():
    assert 0 < memory.bytes_free() < 2**50


@pytest.mark.validate
def test_accurate_prices_are_sized_before_the_search_on_drafts(monkeypatch):
    monkeypatch.setattr(memory, "_SMALL", 0)
    monkeypatch.setattr(memory, "bytes_free", lambda: 2**20)
    forbid(monkeypatch, _joint, "point_at")
    quotes = ox.read_quotes("smiles.csv", spot=200.0, rate=0.04)
    with pytest.raises(ox.LimitError, match="is free"):
        ox.calibrate(ox.BlackScholes, quotes, resolution=20)


def test_the_first_calls_need_no_matrix():
    strikes = np.array([50.0, 80.0, 100.0, 115.0, 160.0])
    expected = todays_options(strikes, 1.0 * (strikes == 100))[:, 0]
    np.testing.assert_array_equal(todays_calls(strikes, 100.0), expected)


def test_too_many_starts_or_sigmas_are_refused(capsys):
    said = refusal(capsys, *OPTIONS, "--model", "Heston", "--starts", 10**12)
    assert "--starts is over the limit" in said
    times = ",".join(f"{day / 1000:.3f}" for day in range(1, 2000))
    assert "limit is 1,000" in refusal(capsys, *SWAPTIONS, "--sigma-times", times)


@pytest.mark.skipif(os.name != "posix", reason="it makes a link")
@pytest.mark.parametrize("flag", ["--out", "--residuals", "--plot"])
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("folder.png", "not a regular file"),
        ("x" * 300 + ".png", os.strerror(errno.ENAMETOOLONG)),
        ("loop.png", os.strerror(errno.ELOOP)),
        ("~no-such-user/fit.png", "folder does not exist"),
    ],
    ids=["folder", "long", "loop", "home"],
)
def test_a_bad_output_is_refused_before_the_fit(capsys, monkeypatch, folder, flag, name, cause):
    (folder / "folder.png").mkdir()
    (folder / "loop.png").symlink_to("loop.png")
    forbid(monkeypatch, ox, "calibrate")
    assert cause in refusal(capsys, *OPTIONS, flag, name)


@pytest.mark.skipif(os.name != "posix", reason="it makes a link")
@pytest.mark.parametrize("command", ["calibrate", "price"])
@pytest.mark.parametrize("name", ["loop.csv", "~no-such-user/a.csv"])
def test_an_input_that_leads_nowhere_is_named(capsys, folder, command, name):
    (folder / "loop.csv").symlink_to("loop.csv")
    assert f"cannot read {name}" in refusal(capsys, command, name)


@on_linux
def test_a_closed_pipe_is_quiet_and_a_full_disk_is_named(monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    for target, error, words in [(writer, SystemExit, "1"), ("/dev/full", ox.OpjaxError, "space")]:
        with open(target, "w") as output, monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", output)
            with pytest.raises(error, match=words), naming_system_errors():
                print("a row")


@pytest.mark.parametrize(
    "error", [MemoryError(), jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")]
)
def test_running_out_of_memory_is_named(error):
    with pytest.raises(ox.LimitError, match="out of memory"), naming_system_errors():
        raise error


@on_linux
@pytest.mark.validate
@pytest.mark.parametrize(
    ("flags", "status"),
    [("--resolution 5000", 2), ("--resolution 20 --solver squaring", 2), ("--resolution 100", 0)],
)
def test_a_fit_is_refused_or_keeps_within_four_gibibytes(folder, flags, status):
    script = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32)); "
        "from opjax.cli import main; main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, *OPTIONS, *flags.split()],
        capture_output=True,
        text=True,
        env=os.environ | {"XDG_CACHE_HOME": str(folder)},
    )
    assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
    assert not status or "--resolution" in done.stderr


def test_discount_factors_read_as_rates_are_warned_of():
    frame = pd.DataFrame({"tenor": ["1Y", "5Y"], "discount": [0.97, 0.85]})
    with pytest.warns(UserWarning, match="leave that out if it holds discount factors"):
        ox.read_curve(frame, curve_type="zero")


def test_too_high_a_recovery_is_named():
    tranches = pd.DataFrame({"tenor": ["5Y"], "Mezz_3_7_Spread": [120.0]})
    names = pd.DataFrame({"name": ["A", "B"], "Spread_5Y": [50.0, 80.0]})
    with pytest.raises(ox.OpjaxError, match="at a `recovery` of"):
        ox.read_tranches(tranches, names, rate=0.04, recovery=0.999999)
