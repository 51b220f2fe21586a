import json
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from scipy.optimize import fsolve

import opjax as ox
from benchmarks.rates import Peer
from opjax import cli
from opjax.cli import _calibrate, _price
from tests.hull_white import Gaussian, discount_on

slow = pytest.mark.validate
CHAIN = Path(str(resources.files("opjax") / "data" / "synthetic_chain.csv"))
EXPIRIES, TENORS = [0.25, 1.0, 2.0, 3.0, 4.0], [1, 2, 3, 4, 10]
TRUTH = Gaussian(
    -0.02,
    [0.012, 0.01, 0.007, 0.009, 0.008],
    EXPIRIES,
    discount_on([1, 3, 10], [0.03, 0.035, 0.04]),
)
RATES = "matrix.csv", "--model", "HullWhite", "--curve", "curve.csv"
CREDIT = "tranches.csv", "--model", "CreditPool", "--constituents", "names.csv", "--rate", 0.03
OUTPUTS = "--out", "fit.json", "--residuals", "rows.csv", "--plot", "fit.png"


def vol(model, expiry, tenor):
    return model.normal_vol(expiry, expiry + np.arange(1.0, tenor + 1))


MATRIX = pd.DataFrame({f"{n}Y": [vol(TRUTH, e, n) for e in EXPIRIES] for n in TENORS}, EXPIRIES)


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in (_calibrate, _price):
        monkeypatch.setattr(command, "configure_jax", lambda: None)
    MATRIX.to_csv("matrix.csv", index_label="expiry")
    Path("curve.csv").write_text("Date: 2025-01-02\ntenor,zero rate\n1Y,3\n3Y,3.5\n10Y,4\n")
    Path("tranches.csv").write_text("tenor,0-10% spread,10-30% spread\n5Y,900,150\n")
    Path("names.csv").write_text(
        "name,5Y,recovery\n" + "".join(f"n{i},{90 + i},40\n" for i in range(20))
    )

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            cli.main(list(map(str, arguments)))
        return stopped.value.code, *capsys.readouterr()

    return run


@slow
def test_a_whole_matrix_gives_back_its_model(run):
    status, out, err = run("calibrate", *RATES, *OUTPUTS, "--json")
    figures, fit, rows = json.loads(out), ox.load("fit.json"), pd.read_csv("rows.csv")
    assert (status, err, figures["quotes"], figures["converged"]) == (0, "", 25, True)
    assert fit.model.kappa == pytest.approx(TRUTH.kappa, abs=1e-5)
    assert fit.model.sigma.tolist() == pytest.approx(TRUTH.sigma, rel=1e-4)
    expected = [vol(TRUTH, expiry, tenor) for expiry, tenor in rows[["expiry", "tenor"]].values]
    assert rows.model.tolist() == pytest.approx(expected, abs=1e-6)
    assert imread("fit.png").std() > 0.05


@slow
def test_a_strip_is_exact_and_its_bermudan_has_a_vega_to_each_swaption(run):
    status, out, err = run("calibrate", *RATES, "--coterminal", "5Y", *OUTPUTS)
    assert (status, err) == (0, "") and "1Yx4Y, 2Yx3Y, 3Yx2Y, 4Yx1Y" in out and "held" in out
    fit, years = ox.load("fit.json"), np.arange(1.0, 5.0)
    quoted = np.array([vol(TRUTH, expiry, 5 - expiry) for expiry in years])

    def model(sigma):
        return TRUTH._replace(kappa=0.03, sigma=sigma, times=years)

    def vols(sigma):
        return np.array([vol(model(sigma), expiry, 5 - expiry) for expiry in years])

    def refitted(quotes):
        sigma = fsolve(lambda sigma: vols(sigma) - quotes, quotes, xtol=1e-12)
        return model(sigma).bermudan(years, years + 1, 0.04)

    assert vols(np.asarray(fit.model.sigma)) == pytest.approx(quoted, abs=1e-7)
    dates = [f"{year}-01-02" for year in range(2026, 2031)]
    terms = {"kind": "payer", "strike": 0.04, "exercise_dates": dates[:-1], "accrual": 1}
    trade = {"contract": {"type": "Swaption", "payment_dates": dates[1:], **terms}}
    Path("book.jsonl").write_text(json.dumps(trade))
    status, out, _ = run(
        "price", "book.jsonl", "--fit", "fit.json", "--day-count", "30/360", "--json"
    )
    expected = Peer(fit.market, 5).bermudan(0.03, fit.model.sigma.tolist(), 0.04, 512)
    assert status == 0 and json.loads(out)["price"] == pytest.approx(expected, abs=5e-7)
    vegas = ox.quote_risk(fit, ox.Swaption("payer", 0.04, years, years + 1, 1.0))
    bumped = [(refitted(quoted + h) - refitted(quoted - h)) / 1e-4 for h in 5e-5 * np.eye(4)]
    assert vegas.tolist() == pytest.approx(bumped, abs=2e-3)


@slow
def test_a_strip_that_no_sigma_can_fit_is_announced(run):
    Path("matrix.csv").write_text("expiry,tenor,vol\n1Y,2Y,0.012\n2Y,1Y,0.006\n")
    status, _, err = run("calibrate", *RATES)
    assert status == 0 and "not fitted exactly" in err


@slow
def test_swaptions_that_share_a_lattice_keep_their_own_terms():
    """Two rows of unequal length, and one swaption whose dates fit neither."""
    terms = [(1, [2, 3, 4], 0.03, 1), (1, [2], 0.045, 1), (1, [2, 3], 0.04, 1), (1, [3], 0.04, 1)]
    terms += [(2, [3], 0.035, -1), (2, [3, 4, 5, 6], 0.04, -1), (1, [2], 0.04, -1)]
    swaptions = [
        ox.Swaption("payer" if side > 0 else "receiver", k, [e], dates, np.diff([e, *dates]), 1 + k)
        for e, dates, k, side in terms
    ]
    prices = [(1 + row[2]) * TRUTH.european(*row) for row in terms]
    market = ox.Market(rate=ox.Curve([1, 3, 10], [0.03, 0.035, 0.04]))
    start = ox.HullWhite(0.05, TRUTH.sigma, EXPIRIES)
    fit = ox.calibrate(start, ox.Targets(swaptions, prices, market), fixed=["sigma"])
    assert fit.prices.tolist() == pytest.approx(prices, rel=1e-5)


@slow
def test_a_correlation_is_found_again_from_files(run):
    pool, targets = ox.read_tranches("tranches.csv", "names.csv", 0.03)
    pool = ox.CreditPool(pool.hazard_rates, 0.4, correlation=0.25)
    junior = ox.price(pool, ox.Tranche(0.0, 0.1, expiry=5.0, spread=0.05), targets.market)
    senior = float(ox.par(pool, targets.contracts[1], targets.market))
    Path("tranches.csv").write_text(f"tenor,0-10 upfront,10-30 spread\n5Y,{junior:%},{senior:%}\n")
    flags = "--dependence", "gaussian", "--running", 0.05
    status, out, err = run("calibrate", *CREDIT, *flags, *OUTPUTS)
    assert (status, err) == (0, "") and "1 by spread, 1 by upfront" in out
    assert ox.load("fit.json").model.correlation == pytest.approx(0.25, abs=1e-4)
    assert pd.read_csv("rows.csv").detachment.tolist() == [0.1, 0.3]
    assert imread("fit.png").std() > 0.05
    trade = {"contract": {"type": "Tranche", "attachment": 0.1, "detachment": 0.3, "expiry": "5Y"}}
    Path("book.jsonl").write_text(json.dumps(trade))
    out = run("price", "book.jsonl", "--fit", "fit.json", "--json")[1]
    assert json.loads(out)["par"] == pytest.approx(senior, rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("matrix.csv",), "holds swaption vols, but LocalVol is fitted to option quotes"),
        (("matrix.csv", "--model", "Heston", "--curve", "curve.csv"), "--model HullWhite"),
        (("matrix.csv", *CREDIT[1:]), "holds swaption vols, but CreditPool"),
        ((CHAIN, *RATES[1:]), "holds option quotes, but HullWhite"),
        ((CHAIN, "--model", "CreditPool"), "holds option quotes, but CreditPool"),
        (("curve.csv", "--model", "Vasicek"), "give it as --curve"),
        (("tranches.csv", "--model", "HullWhite"), "choose --model CreditPool"),
        (("tranches.csv",), "holds tranche quotes, but LocalVol"),
        (("names.csv", "--model", "CreditPool"), "give it as --constituents"),
        ((*RATES[:-1], "names.csv"), "names.csv: the table holds constituent spreads, not a curve"),
        (RATES[:3], "give either --curve"),
        ((*RATES, "--rate", 0.03), "give either --curve"),
        ((*RATES, "--spot", 0), "--spot does not apply to HullWhite"),
        ((*RATES, "--mixing", 0.5), "--mixing does not apply"),
        ((*RATES, "--recovery", 0.4), "--recovery does not apply"),
        ((*RATES, "--out", "curve.csv"), "would be overwritten"),
        ((*RATES, "--coterminal", "soon"), "--coterminal must be a tenor"),
        ((*RATES, "--coterminal", "5Y", "--sigma-times", "1Y"), "leave --sigma-times out"),
        ((*RATES, "--sigma-times", "1Y,9Y,10Y"), "no swaption expires after 9Y"),
        ((*RATES, "--model", "CIR", "--sigma-times", "1Y"), "needs --model HullWhite"),
        ((*RATES, "--curve-day-count", "ACT/360"), "--curve-day-count is for par rates"),
        ((*RATES, "--fixed", "kappa=nan"), "HullWhite.kappa must be"),
        ((CHAIN, "--coterminal", "5Y"), "--coterminal does not apply to LocalVol"),
        ((CHAIN, "--curve-unit", "bp"), "describes a --curve"),
        ((CHAIN, "--dividend", "2025-01-02=much"), "DATE=CASH"),
        ((*CREDIT, "--solver", "stepping"), "--solver does not apply to CreditPool"),
        ((*CREDIT, "--tenor", "7Y"), "set --tenor to one of 5Y"),
        ((*CREDIT, "--recovery", 40), "--recovery must be a decimal"),
        ((*CREDIT, "--fixed", "recovery=0.3"), "use --recovery"),
        ((*CREDIT[:3], "--rate", 0.03), "give --constituents"),
    ],
)
def test_a_wrong_file_or_flag_gives_one_line_and_status_2(run, arguments, message):
    status, out, err = run("calibrate", *arguments)
    assert status == 2 and not out and message in err and err.count("\n") == 1


def test_dividends_and_mixing_are_passed_on_only_when_given(run, monkeypatch):
    seen = []

    def calibrate(model, quotes, **options):
        seen.append((quotes.get("dividends", "absent"), options.get("mixing", "absent")))
        raise ox.OpjaxError("far enough")

    monkeypatch.setattr(ox, "read_quotes", lambda file, **options: options)
    monkeypatch.setattr(ox, "calibrate", calibrate)
    run("calibrate", CHAIN, "--json")
    run(
        "calibrate",
        CHAIN,
        "--json",
        "--mixing",
        0,
        "--dividend",
        "3M=1.5",
        "--dividend",
        "2025-06-20=2",
    )
    assert seen == [("absent", "absent"), ([("3M", 1.5), ("2025-06-20", 2.0)], 0.0)]
