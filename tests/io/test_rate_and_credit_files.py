import datetime

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import opjax as ox

OIS = {"3M": 3.8, "12M": 3.5, "18M": 3.4, "2Y": 3.3, "5Y": 3.35, "12Y": 3.75}
GRID = "expiry,1Y,2Y,5Y\n6M,{},{},{}\n1Y,{},{},{}\n2Y,{},{},{}\n"
NORMAL = np.array([95, 92, 88, 93, 90, 85, 91, 89, 83]) / 1e4
NAMES = "Name,5Y,10Y,Recovery\nA,40,60,0.4\nB,80,100,0.25\n"


@pytest.fixture
def written(tmp_path):
    def write(text, name="file.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def test_par_rates_give_the_curve_that_quantlib_bootstraps():
    """On its simple day count a month is a twelfth of a year, so ACT/360 only scales the rates."""
    today, days, calendar = ql.Date(15, 1, 2024), ql.SimpleDayCounter(), ql.NullCalendar()
    ql.Settings.instance().evaluationDate = today
    helpers = []
    for tenor, rate in OIS.items():
        terms = calendar, ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Backward, False
        dates = ql.Schedule(today, today + ql.Period(tenor), ql.Period("1Y"), *terms)
        par = ql.QuoteHandle(ql.SimpleQuote(100.0))
        helpers.append(
            ql.FixedRateBondHelper(
                par, 0, 100.0, dates, [rate / 100 * 365 / 360], days, ql.Unadjusted
            )
        )
    expected = ql.PiecewiseLogLinearDiscount(today, helpers, days)
    curve = ox.read_curve(pd.DataFrame({"Tenor": list(OIS), "OIS rate": list(OIS.values())}))
    times = [0.1, 0.25, 0.5, 1.5, 3.3, 8.0, 12.0]
    found = ox.Market(rate=curve).discount(np.array(times)).tolist()
    assert found == pytest.approx([expected.discount(time) for time in times], abs=1e-11)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("tenor,zero rate\n2Y,4\n1Y,3\n", {}),
        ("years,zero\n1,0.03\n2,0.04\n", {}),
        ("Maturity (months);Zero rate (bp)\n12;300,0\n24;400,0\n", {}),
        ("t,df\n0,1\n1,0.9704455335485082\n2,0.9231163463866358\n", {}),
        ("date,discount\n2025-01-01,1\n2026-01-01,0.9704455335485\n2027-01-01,0.9231163463866", {}),
        ("maturity,zero rate\n2026-01-01,3%\n2027-01-01,4%\n", {"date": "2025-01-01"}),
        ("tenor,zero rate (annual)\n12M,3.0454533953517\n2Y,4.0810774192388\n", {}),
        ("tenor,rate\n1Y,3\n1Y12M,4\n", {"curve_type": "zero"}),
        (
            "date,tenor,zero\n2025-01-01,1Y,9\n2025-01-02,1Y,3\n2025-01-02,2Y,4\n",
            {"date": "2025-01-02"},
        ),
    ],
)
def test_curves_are_read_in_each_spelling(written, text, options):
    curve = ox.read_curve(written(text), **options)
    assert [*curve.times, *curve.rates] == pytest.approx([1, 2, 0.03, 0.04], abs=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,tenor,zero\n2025-01-01,1Y,3\n2025-01-02,1Y,3\n", "set `date`"),
        ("tenor,zero\n1Y,0.2\n2Y,0.3\n", "set `curve_unit`"),
        ("tenor,zero\n1Y,3\n12M,4\n", "comes twice"),
        ("tenor,zero\n1Y,3\nlong,4\n", "row 3.*is no time"),
        ("maturity,zero\n2026-01-01,3\n", "give `date`"),
        ("tenor,discount\n1Y,97\n", "cannot have the discount factor"),
        ("tenor,zero,zero rate\n1Y,3,4\n", "keep one"),
        (GRID.format(*NORMAL), "holds swaption vols, not a curve"),
        ("a,b\n1,2\n", "not recognized as a curve"),
    ],
)
def test_unclear_curves_are_refused_by_name(written, text, message):
    with pytest.raises(ox.OpjaxError, match=message):
        ox.read_curve(written(text))


LONG = [(e, n) for e in ("6M", "1Y", "2Y") for n in (1, 2, 5)]


@pytest.mark.parametrize(
    "text",
    [
        GRID.format(*NORMAL),
        "Normal vols\n" + GRID.format(*100 * NORMAL),
        GRID.format(*1e4 * NORMAL).replace("expiry", "expiry (bp)"),
        "tenor\\expiry,6M,1Y,2Y\n1,{},{},{}\n2,{},{},{}\n5,{},{},{}".format(
            *NORMAL.reshape(3, 3).T.ravel()
        ),
        "Expiry,Tenor,Normal vol (bp)\n"
        + "".join([f"{e},{n},{1e4 * v}\n" for (e, n), v in zip(LONG, NORMAL, strict=True)][::-1]),
    ],
)
def test_swaptions_are_read_in_each_layout(written, text):
    targets = ox.read_swaptions(written(text), 0.03)
    assert targets.quoted_as == "normal_vol" and targets.values.tolist() == pytest.approx(NORMAL)
    swaption = targets.contracts[1]
    assert [*swaption.exercise_dates.times, *swaption.payment_dates] == [0.5, 1.5, 2.5]
    assert swaption.strike == pytest.approx(np.expm1(0.03))


@pytest.mark.parametrize(
    ("scale", "quoted_as", "size"),
    [(1e4, "normal_vol", 1), (30, "black_vol", 30), (3e3, "black_vol", 30)],
)
def test_a_reading_that_rests_on_size_alone_is_announced(written, scale, quoted_as, size):
    with pytest.warns(UserWarning, match="`vol_type`"):
        targets = ox.read_swaptions(written(GRID.format(*scale * NORMAL)), 0.03)
    assert (targets.quoted_as, targets.values[0]) == (quoted_as, pytest.approx(size * NORMAL[0]))


def test_a_strip_lies_between_the_tenors_beside_it(written):
    strip = ox.read_swaptions(written(GRID.format(*NORMAL)), 0.03, coterminal="5Y")
    assert [float(swaption.payment_dates[-1]) for swaption in strip.contracts] == [5, 5]
    assert strip.values.tolist() == pytest.approx([(90 - 5 * 2 / 3) / 1e4, 87e-4])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (GRID.format(*5e3 * NORMAL), {}, "could be lognormal in percent or normal in bp"),
        (GRID.format(*NORMAL), {"vol_unit": "bp"}, "not plausible"),
        (GRID.format(*NORMAL[:-1], 83), {}, "row 4.*no plausible vol"),
        (GRID.format(*NORMAL), {"coterminal": "40Y"}, "another `coterminal`"),
        (GRID.format(*NORMAL) + "24M,0.01,,\n", {}, "2Y into 1Y comes twice"),
        ("Shifted Black\n" + GRID.format(*30 * NORMAL), {}, "shifted lognormal"),
        ("expiry,tenor,strike,vol\n1Y,1Y,0.05,0.01\n1Y,2Y,0.05,0.01\n", {}, "not at the money"),
        ("expiry,90,100,110\n1Y,0.2,0.2,0.2\n", {}, "holds option quotes"),
        ("expiry,0.9,1,1.1\n1Y,0.2,0.2,0.2\n", {}, "holds option quotes"),
        (",6M,1Y\n0.9,0.2,0.2\n1.1,0.2,0.2\n", {}, "holds option quotes"),
        ("expiry,tenor,strike,vol\n2025-06-20,6M,90,0.2\n", {}, "holds option quotes"),
        ("strike,6M,1Y\n5,0.2,0.2\n6,0.2,0.2\n", {}, "holds option quotes"),
    ],
)
def test_unclear_swaptions_are_refused_by_name(written, text, options, message):
    with pytest.raises(ox.OpjaxError, match=message):
        ox.read_swaptions(written(text), 0.03, **options)


@pytest.mark.parametrize(
    "text",
    [
        "Tenor,0-3% upfront,3-7% spread,Index mid,Running\n5Y,30,230,55,500\n7Y,40,300,70,500\n",
        "attachment,detachment,upfront,spread\n0,3,30,500\n3,7,,230\n0,100,,55\n",
        "tranche,upfront,spread\n3-7%,0,0.023\n0-3%,0.3,0.05\nindex,,0.0055\n",
    ],
)
def test_tranches_come_with_a_pool_that_reprices_the_index(written, text):
    pool, targets = ox.read_tranches(written(text), written(NAMES, "names.csv"), 0.0, tenor="5Y")
    assert targets.units() == ("price", "par")
    assert targets.values.tolist() == pytest.approx([0.3, 0.023])
    terms = [(t.attachment, t.detachment, t.expiry, t.spread) for t in targets.contracts]
    assert np.allclose(terms, [(0, 0.03, 5, 0.05), (0.03, 0.07, 5, 0)])
    # Without interest, a name's spread is its hazard rate times its loss.
    hazards = np.asarray(pool.hazard_rates)
    spreads, annuities = hazards * [0.6, 0.75], -np.expm1(-5 * hazards) / hazards
    assert spreads[1] / spreads[0] == pytest.approx(2)
    assert spreads @ annuities / annuities.sum() == pytest.approx(0.0055)


def test_the_real_matrix_is_lognormal_in_decimals(shared):
    market = shared / "market"
    curve = ox.read_curve(market / "cdx_ig_nine_days_ois_rates.csv", date="2024-11-19")
    with pytest.warns(UserWarning, match="read as lognormal in decimal"):
        targets = ox.read_swaptions(market / "eur_swaption_atm_vols_2012-11-14.csv", curve)
    assert (curve.times.size, len(targets), targets.values.max()) == (32, 280, 1.81)


@pytest.mark.validate
@pytest.mark.parametrize(
    ("day", "message", "units"),
    [
        (datetime.date(2024, 11, 19), "perhaps coupons", ["par"] * 5),
        (datetime.date(2024, 11, 24), "well below the index", ["par"] * 5),
        (datetime.date(2024, 11, 25), "100 bp running", ["par", "price", "par"]),
        (datetime.date(2024, 12, 2), "may lack names", ["par", "price", "par", "par", "par"]),
    ],
)
def test_the_faults_of_the_real_tranche_files_are_announced(shared, day, message, units):
    names = "tranche_quotes", "constituent_spreads"
    files = (shared / "market" / f"cdx_ig_nine_days_{name}.csv" for name in names)
    with pytest.warns(UserWarning) as caught:
        pool, targets = ox.read_tranches(*files, 0.035, date=day)
    assert any(message in str(warning.message) for warning in caught)
    assert (list(targets.units()), targets.date, pool.recovery) == (units, day, 0.4)
