"""`python -m benchmarks.reading`: how the time and memory to read a chain grow with its size."""

import itertools
import tempfile
import time
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import opjax as ox

EXPIRIES, STRIKES = 54, 160  # as many quotes as a day's SPX chain


def write_chain(path, expiries, strikes):
    terms = itertools.product(np.linspace(0.05, 3, expiries), np.linspace(80, 125, strikes), (1, 0))
    years, strike, is_call = np.array(list(terms)).T
    forward, discount = 100 * np.exp(0.02 * years), np.exp(-0.04 * years)
    price = np.asarray(ox.black.black_price(0.25, forward, strike, years, is_call > 0, discount))
    columns = {"years": years, "strike": strike, "kind": np.where(is_call, "call", "put")}
    pd.DataFrame(columns | {"bid": 0.99 * price, "ask": 1.01 * price}).to_csv(path, index=False)


def cost(path):
    """Seconds and peak bytes of Python and NumPy, after a first call has compiled."""
    ox.read_quotes(path)
    start = time.perf_counter()
    ox.read_quotes(path)
    seconds = time.perf_counter() - start
    tracemalloc.start()
    ox.read_quotes(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder:
        costs = []
        for size in ((EXPIRIES, STRIKES), (10 * EXPIRIES, STRIKES), (EXPIRIES, 10 * STRIKES)):
            write_chain(path := Path(folder, "chain.csv"), *size)
            costs.append(cost(path))
            (seconds, peak), (slower, larger) = costs[-1], costs[-1] / costs[0]
            print(
                f"{size[0]:,} expiries of {2 * size[1]:,} quotes: {seconds:.2f} s ({slower:.1f}x), "
                f"{peak / 2**20:.0f} MiB ({larger:.1f}x)"
            )
