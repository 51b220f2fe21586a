"""Fit the shock model to one day's 5-year CDX tranches, beside the best Gaussian correlation.

    python examples/cdx_tranches.py FOLDER [DATE]

FOLDER holds the three `cdx_ig_nine_days_*.csv` files, which are `constituents_timeseries.csv`,
`cdx_timeseries.csv` and `ois_timeseries.csv` of github.com/MeiChenc/CDX-Tranche-Pricing.
"""

import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import opjax as ox

EXPIRY = 5.0
RECOVERY = 0.4  # the file's `Recovery` column holds coupons of 100 and 500, which opjax refuses
TRANCHES = {
    "Equity_0_3_Spread": (0.0, 0.03),
    "Mezz_3_7_Spread": (0.03, 0.07),
    "Mezz_7_10_Spread": (0.07, 0.10),
    "Senior_10_15_Spread": (0.10, 0.15),
    "SuperSenior_15_100_Spread": (0.15, 1.0),
}


def read_day(folder, date):
    """The names' 5-year spreads, the 5-year row of index quotes, and the market."""

    def table(name):
        rows = pd.read_csv(Path(folder, f"cdx_ig_nine_days_{name}.csv"), thousands=",")
        return rows[rows["Date"] == date]

    spreads = table("constituent_spreads").set_index("Company")["Spread_5Y"] / 1e4
    quotes = table("tranche_quotes").set_index("Tenor").loc["5Y"]
    swaps = table("ois_rates").set_index("Tenor")["OIS_Rate"] / 100
    discounts = []
    for tenor in ("12M", "2Y", "3Y", "4Y", "5Y"):  # yearly coupons, ACT/360
        coupon = swaps[tenor] * 365 / 360
        discounts.append((1 - coupon * sum(discounts)) / (1 + coupon))
    years = np.arange(1.0, 6.0)
    return spreads, quotes, ox.Market(rate=ox.Curve(years, -np.log(discounts) / years))


def hazards_at_index(spreads, index_spread, market):
    """Hazard rates from the spreads, all scaled alike so that the pool reprices the index."""
    scale = 1.0
    for _ in range(4):
        hazards = ox.bootstrap_hazards(scale * spreads, EXPIRY, RECOVERY, market)
        index = ox.par(ox.CreditPool(hazards, RECOVERY), ox.CDSIndex(expiry=EXPIRY), market)
        scale *= index_spread / float(index)
    return hazards


def fit_day(folder, date="2024-11-19"):
    """Quoted and fitted spreads in basis points, and the two fitted pools."""
    spreads, quotes, market = read_day(folder, date)
    hazards = hazards_at_index(
        spreads.to_numpy(), float(quotes["Index_0_100_Spread"]) / 1e4, market
    )
    quoted = quotes[list(TRANCHES)].to_numpy(float) / 1e4
    tranches = [ox.Tranche(*bounds, expiry=EXPIRY) for bounds in TRANCHES.values()]
    targets = ox.Targets(tranches, quoted, market, quoted_as="par")
    starts = {
        "gaussian": ox.CreditPool(hazards, RECOVERY, correlation=0.5),
        "shocks": ox.CreditPool(hazards, RECOVERY, shocks=ox.Shocks(0.2, 2.0, 0.6, 0.5)),
    }
    table = pd.DataFrame(
        {"quoted": 1e4 * quoted}, [f"{a:.0%}-{d:.0%}" for a, d in TRANCHES.values()]
    )
    pools = {}
    for name, start in starts.items():
        fit = ox.calibrate(start, targets, fixed=["hazard_rates", "recovery"], weights=quoted**-2)
        pools[name] = fit.model
        table[name] = [1e4 * float(ox.par(fit.model, tranche, market)) for tranche in tranches]
        table[f"{name} misfit"] = table[name] - table["quoted"]
    return table, pools


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    jax.config.update("jax_enable_x64", True)
    table, pools = fit_day(*sys.argv[1:])
    print(f"5-year tranche spreads in basis points\n{table.round(1)}\n")
    for name in pools:
        relative = table[f"{name} misfit"] / table["quoted"]
        print(f"{name}: root mean square relative misfit {np.sqrt((relative**2).mean()):.1%}")
    shocks = pools["shocks"].shocks
    print(f"correlation {pools['gaussian'].correlation:.3f}")
    for field in ("size", "contagion", "loading", "catastrophe"):
        print(f"{field} {getattr(shocks, field):.3f}")
