"""Which listed options hedge a small book? Its vega to each quote, through the calibration."""

from importlib import resources

import jax

import opjax as ox
from opjax import plot

jax.config.update("jax_enable_x64", True)

quotes = ox.read_quotes(str(resources.files("opjax") / "data" / "synthetic_chain.csv"))
fit = ox.calibrate(ox.LocalVol, quotes)

book = [
    ox.Trade(ox.Barrier(ox.European("put", 100.0, expiry), barrier, "down", "out"), quantity)
    for expiry, barrier, quantity in ((0.5, 85.0, 100), (1.0, 75.0, 250))
]
risk = ox.quote_risk(fit, book)

table = quotes.to_frame()[["expiry", "strike", "kind"]].assign(per_vol_point=risk / 100)
print(table.loc[table.per_vol_point.abs().nlargest(8).index].round(3).to_string(index=False))
print(f"All quotes up a vol point: {table.per_vol_point.sum():.2f}")

plot.vega_map(fit, risk).savefig("vega.png")
print("The heat map is in vega.png")
