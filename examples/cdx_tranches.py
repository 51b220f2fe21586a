"""Fit the shock model to one day's 5-year CDX tranches, beside the best Gaussian correlation.

    python examples/cdx_tranches.py FOLDER [DATE]

FOLDER holds the three `cdx_ig_nine_days_*.csv` files, which are `constituents_timeseries.csv`,
`cdx_timeseries.csv` and `ois_timeseries.csv` of github.com/MeiChenc/CDX-Tranche-Pricing.
"""

import dataclasses
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import opjax as ox


def fit_day(folder, date="2024-11-19"):
    """Quoted and fitted spreads in basis points, and the two fitted pools."""
    names = "ois_rates", "tranche_quotes", "constituent_spreads"
    rates, *files = (Path(folder, f"cdx_ig_nine_days_{name}.csv") for name in names)
    # The file's `Recovery` column holds coupons of 100 and 500.
    pool, targets = ox.read_tranches(
        *files, ox.read_curve(rates, date=date), date=date, recovery=0.4
    )
    starts = {
        "gaussian": dataclasses.replace(pool, correlation=0.5),
        "shocks": dataclasses.replace(pool, shocks=ox.Shocks(0.2, 2.0, 0.6, 0.5)),
    }
    quoted = np.asarray(targets.values)
    labels = [f"{t.attachment:.0%}-{t.detachment:.0%}" for t in targets.contracts]
    table = pd.DataFrame({"quoted": 1e4 * quoted}, labels)
    pools = {}
    for name, start in starts.items():
        fit = ox.calibrate(start, targets, fixed=["hazard_rates", "recovery"], weights=quoted**-2)
        pools[name] = fit.model
        table[name] = 1e4 * np.asarray(fit.prices)
        table[f"{name} misfit"] = table[name] - table["quoted"]
    return table, pools


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    jax.config.update("jax_enable_x64", True)
    table, pools = fit_day(*sys.argv[1:])
    print(f"5-year tranche quotes in basis points\n{table.round(1)}\n")
    for name in pools:
        relative = table[f"{name} misfit"] / table["quoted"]
        print(f"{name}: root mean square relative misfit {np.sqrt((relative**2).mean()):.1%}")
    shocks = pools["shocks"].shocks
    print(f"correlation {pools['gaussian'].correlation:.3f}")
    for field in ("size", "contagion", "loading", "catastrophe"):
        print(f"{field} {getattr(shocks, field):.3f}")
