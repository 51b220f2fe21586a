"""Writes the synthetic option chain that `opjax demo` fits: Bates prices, with spreads and noise.

Usage: python examples/make_synthetic_chain.py opjax/data/synthetic_chain.csv
"""

import datetime
import sys
from pathlib import Path

import jax
import numpy as np

import opjax as ox

TODAY = datetime.date(2025, 1, 17)
DAYS = (14, 35, 63, 91, 182, 273, 364, 728)
TICK = 0.01


def chain() -> str:
    model = ox.Bates(0.03, 2.0, 0.04, 0.6, -0.7, jump_rate=0.3, jump_mean=-0.1, jump_std=0.1)
    market = ox.Market(spot=100.0, rate=0.04, dividend_yield=0.015)
    noise = np.random.default_rng(7)
    lines = [
        "Synthetic option chain made by a Bates model. Not market data.",
        "Spot: 100",
        f"Date: {TODAY}",
        "expiry,strike,kind,bid,ask",
    ]
    for days in DAYS:
        expiry, step = days / 365, 0.5 if days < 60 else 1.0 if days < 200 else 2.5
        strikes = step * np.round(100 * np.exp(expiry**0.5 * np.linspace(-0.65, 0.3, 32)) / step)
        for kind in ("call", "put"):
            prices = np.asarray(ox.price(model, ox.European(kind, strikes, expiry), market))
            half = 0.008 + 0.012 * np.sqrt(prices)
            mid = prices + half * noise.uniform(-0.5, 0.5, prices.size)
            bids = np.maximum(np.floor((mid - half) / TICK), 0) * TICK
            asks = np.ceil((mid + half) / TICK) * TICK
            date = TODAY + datetime.timedelta(days)
            for i in np.unique(strikes, return_index=True)[1]:
                lines.append(f"{date},{strikes[i]:g},{kind},{bids[i]:.2f},{asks[i]:.2f}")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) > 1:
        Path(sys.argv[1]).write_text(chain())
    else:
        print(chain(), end="")
