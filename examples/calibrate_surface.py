"""Fits a local-vol surface and Heston's model to a chain, and prices a barrier option on each.

Usage: python examples/calibrate_surface.py [QUOTES.csv]. The default is the synthetic sample.
"""

import sys
from importlib import resources

import jax

import opjax as ox
from opjax import plot

jax.config.update("jax_enable_x64", True)

sample = resources.files("opjax") / "data" / "synthetic_chain.csv"
quotes = ox.read_quotes(sys.argv[1] if len(sys.argv) > 1 else str(sample))
surface, heston = ox.calibrate(ox.LocalVol, quotes), ox.calibrate(ox.Heston, quotes)

for name, error in heston.standard_errors.items():
    print(f"{name:>10} {getattr(heston.model, name):8.4f} +/- {error:.4f}")

# The two nearly agree on vanillas, and need not on a barrier.
spot = quotes.market.spot
call = ox.European("call", strike=spot, expiry=1.0)
knock_out = ox.Barrier(option=call, barrier=1.2 * spot, direction="up", knock="out")
for fit in (surface, heston):
    prices = [ox.price(fit.model, contract, fit.market) for contract in (call, knock_out)]
    print(fit, "\n    call {:.4f}, up-and-out call {:.4f}".format(*prices))

plot.overview(surface).savefig("surface.png")
print("The smiles and the surface are in surface.png")
