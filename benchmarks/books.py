"""A book with greeks on one fitted surface, in a fresh process, so with all compilation.

It holds equal numbers of Europeans, American puts and knock-outs, on 12 monthly expiries, 41 listed
strikes and 8 barriers. The last row draws every strike anew, so that no two trades are the same.
"""

import json
import sys
from importlib import resources

import numpy as np

import opjax as ox
from benchmarks.timing import in_fresh_process, peak_gigabytes, row, timed


def _book(count, is_listed):
    rng = np.random.default_rng(0)
    strikes = rng.integers(80, 121, count) if is_listed else rng.uniform(80, 120, count)
    expiries, gaps = rng.integers(1, 13, count) / 12, 5 * rng.integers(2, 6, count)
    for i, (strike, expiry, gap) in enumerate(zip(strikes, expiries, gaps, strict=True)):
        kind = ("call", "put")[i % 2]
        contract = (
            ox.European(kind, strike, expiry) if i % 3 else ox.American("put", strike, expiry)
        )
        if i % 3 == 2:
            barrier, direction = ((100 - gap, "down"), (100 + gap, "up"))[i % 2]
            contract = ox.Barrier(contract, barrier, direction, "out")
        yield ox.Trade(contract, int(rng.integers(-50, 50)))


def _measure(count, is_listed):
    quotes = ox.read_quotes(resources.files("opjax") / "data" / "synthetic_chain.csv")
    fit, book = ox.calibrate(ox.LocalVol, quotes), list(_book(count, is_listed))
    timing = timed(lambda: ox.price_book(book, fit.model, fit.market, greeks=True), repeats=0)
    error = max(answer["error"] for answer in timing.result.rows)
    job = f"{count:,} trades with greeks, {'listed' if is_listed else 'all different'} strikes"
    target = "60 s, 4 GB" if count == 10_000 else "12x the time of 10,000, 4 GB"
    return row(job, timing, error, None, None, target, note=f"peak {peak_gigabytes():.1f} GB")


def run() -> list[dict]:
    sizes = [(10_000, 1), (100_000, 1), (10_000, 0)]
    return [in_fresh_process("benchmarks.books", *size) for size in sizes]


if __name__ == "__main__":
    print(json.dumps(_measure(*map(int, sys.argv[1:]))))
