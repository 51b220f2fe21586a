import numpy as np
import pytest

from opjax.errors import OpjaxError
from opjax.io import read_quotes

slow = pytest.mark.validate


@pytest.mark.parametrize(
    ("name", "in_file", "at_least", "date", "rates"),
    [
        ("spx_cboe_2022-02-04.csv", 20514, 8500, "2022-02-04", (0.0, 0.025)),
        ("spx_cboe_2026-03-13_near_money.csv", 1944, 900, "2026-03-13", (0.03, 0.05)),
        ("spx_cboe_2011-01-24_oldest_layout.csv", 1920, 750, "2011-01-24", (0.0, 0.02)),
        pytest.param(
            "aapl_cboe_2019-08-23_quotedata.dat", 1398, 550, "2019-08-23", (0.01, 0.03), marks=slow
        ),
        ("dax_2002-07-05_vols_quantlib_weeks.csv", 104, 104, "None", (0.034, 0.041)),
        ("sx5e_2010-03-01_vols.csv", 155, 155, "None", (0.0, 0.0)),
        pytest.param(
            "spx_cboe_2020-03-20_quotedata.dat", 19000, 7500, "2020-03-20", (0.0, 0.02), marks=slow
        ),
        pytest.param(
            "spx_yfinance_2026-01-30.csv", 17107, 9500, "2026-01-30", (0.03, 0.05), marks=slow
        ),
    ],
)
def test_real_files_are_read_whole(shared, name, in_file, at_least, date, rates):
    quotes = read_quotes(shared / "market" / name)
    assert len(quotes) >= at_least
    assert len(quotes) + sum(quotes.dropped.values()) == in_file
    assert str(quotes.date) == date
    assert (quotes.exercise == "american") == name.startswith("aapl")
    zero_rates = np.asarray(quotes.market.rate.rates)
    assert rates[0] <= zero_rates.min() and zero_rates.max() <= rates[1]


@slow
@pytest.mark.filterwarnings("ignore:sheets")
def test_strikes_in_percent_of_spot_are_not_taken_for_prices(shared):
    path = shared / "market" / "amzn_vol_grid_2024-09-30.xlsx"
    grid = dict(sheet="Vol_Matrix", spot=186.33, rate=0.04)
    for options, count in (({}, 534), (grid, 483)):
        with pytest.raises(OpjaxError, match="`strike_unit` to 'percent'"):
            read_quotes(path, **options)
        quotes = read_quotes(path, strike_unit="percent", **options)
        assert len(quotes) == count and quotes.strike.max() == pytest.approx(1.5 * 186.33)


def test_a_swaption_matrix_is_not_taken_for_a_surface(shared):
    with pytest.raises(OpjaxError, match="swaption"):
        read_quotes(shared / "market" / "eur_swaption_atm_vols_2012-11-14.csv", spot=1.0)
