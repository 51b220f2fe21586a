import json
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import opjax as ox
from opjax import cli, plot
from opjax.cli import _calibrate, _demo, _price
from tests.calibration.synthetic import cev_calls

SAMPLE = Path(str(resources.files("opjax") / "data" / "synthetic_chain.csv"))
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in (_calibrate, _demo, _price):
        monkeypatch.setattr(command, "configure_jax", lambda: None)

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            cli.main(list(map(str, arguments)))
        return stopped.value.code, *capsys.readouterr()

    return run


def test_a_chain_is_fitted_saved_and_drawn(run):
    files = "--out", "fit.json", "--residuals", "rows.csv", "--plot", "fit.png"
    status, out, err = run("calibrate", SAMPLE, "--json", *files)
    figures, rows, fit = json.loads(out), pd.read_csv("rows.csv"), ox.load("fit.json")
    assert (status, err) == (0, "") and figures == fit.summary()
    assert ",".join(rows) == "expiry,strike,kind,bid,ask,market_vol,model_vol,model_price"
    misses = (rows.model_vol - rows.market_vol).abs()
    assert figures.pop("dropped") == {"in_the_money": len(rows)} and figures.pop("warnings") == []
    assert figures.pop("reading") == fit.quotes.reading == ox.read_quotes(SAMPLE).reading
    assert figures == pytest.approx(
        {
            "model": "LocalVol",
            "quotes": len(rows),
            "inside_spread": rows.model_price.between(rows.bid, rows.ask).mean(),
            "rmse_vol": (misses**2).mean() ** 0.5,
            "mean_vol_error": misses.mean(),
            "max_vol_error": misses.max(),
            "converged": True,
            "solver": "stepping",
        }
    )
    assert figures["inside_spread"] > 0.98 and imread("fit.png").std() > 0.1
    status, out, _ = run("calibrate", SAMPLE, "--model", "fit.json")
    assert status == 0 and 0 < out.index("at-the-money vols") < out.index("inside bid-ask")

    bid, ask, model = plot.smiles(fit, 1).axes[0].lines
    assert model.get_ydata() == pytest.approx(rows.model_vol[rows.expiry == rows.expiry[0]])
    assert np.all((bid.get_ydata() < model.get_ydata()) & (model.get_ydata() < ask.get_ydata()))
    mesh = plot.local_vol(fit.model).axes[0].collections[0]
    spots = mesh.get_coordinates()[0, :-1, 0].data
    assert mesh.get_array()[-1].data == pytest.approx(
        np.asarray(fit.model.local_vol(spots, 9.0)), rel=0.01
    )


def test_a_fit_and_trades_of_format_1_load_and_reprice(run):
    """The fit is to CEV quotes, so each trade has a price in closed form."""
    files = FIXTURES / "trades_v1.jsonl", "--fit", FIXTURES / "fit_v1.json"
    status, out, _ = run("price", *files, "--json")
    answers = {answer["id"]: answer for answer in map(json.loads, out.splitlines())}
    assert status == 0 and list(answers) == ["in-years", "dated"]
    assert answers["in-years"]["price"] == pytest.approx(cev_calls(2.0, 0.5, 93.0, 1.0), abs=1e-3)
    assert answers["dated"]["value"] == pytest.approx(-2 * cev_calls(2, 0.5, 106.0, 0.6), abs=5e-3)
    assert ox.load(FIXTURES / "fit_v1.json").summary()["converged"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--model", "Hestn"), "did you mean 'Heston'"),
        (("--model", "Composite"), "no starting guess"),
        (("--plot", "fit.bmp"), "--plot must end in"),
        (("--out", "absent/fit.json"), "does not exist"),
        (("--out", SAMPLE), "would be overwritten"),
        (("--rate", "4"), "--rate must be a decimal"),
        (("--model", "CEV", "--fixed", "beta"), "NAME=VALUE"),
        (("--model", "CEV", "--fixed", "beta=high"), "NAME=NUMBER"),
        (("--loss", "l1"), "--loss must be one of"),
    ],
)
def test_unusable_options_give_one_line_and_status_2(run, flags, message):
    status, out, err = run("calibrate", SAMPLE, "--json", *flags)
    assert status == 2 and not out and message in err and err.count("\n") == 1


@pytest.mark.validate
def test_the_demo_fits_prices_and_draws(run):
    status, out, _ = run("demo")
    assert status == 0 and "synthetic" in out and "vega" in out
    assert imread("opjax-demo.png").std() > 0.1
    # The sample is made by this model, and a fit to it must give a quoted put the same price.
    model = ox.Bates(0.03, 2.0, 0.04, 0.6, -0.7, 0.3, -0.1, 0.1)
    expected = ox.price(model, ox.European("put", 100.0, 1.0), ox.Market(100.0, 0.04, 0.015))
    row = next(line for line in out.splitlines() if line.startswith("100 in 1y"))
    assert float(row.split()[3]) == pytest.approx(float(expected), abs=0.03)
