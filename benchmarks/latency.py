"""Each method in a fresh process: its first call, its memory, and what a gradient costs."""

import json
import os
import subprocess
import sys
import tempfile

import jax
import numpy as np

import opjax as ox
from benchmarks.timing import in_fresh_process, peak_gigabytes, row, timed

MARKET = ox.Market(100.0, 0.03, 0.01)
BLACK, HESTON = ox.BlackScholes(0.2), ox.Heston(0.04, 1.5, 0.04, 0.5, -0.7)
SKEW = np.outer(np.linspace(0.22, 0.2, 8), np.linspace(1.5, 0.8, 24))
SURFACE = ox.LocalVol(np.linspace(0.25, 2, 8), np.linspace(60, 150, 24), SKEW)
CALL, PUT = ox.European("call", 100.0, 1.0), ox.American("put", 100.0, 1.0)
BARRIER = ox.Barrier(CALL, 85.0, "down", "out")
ONE, TWO, ANY = "20 ms; first call 3 s", "300 ms; first call 10 s", "first call 10 s"
JOBS = {
    "European": (BLACK, CALL, ONE),
    "American": (BLACK, PUT, ONE),
    "CEV barrier": (ox.CEV(2.0, 0.5), BARRIER, ONE),
    "local-vol American": (SURFACE, PUT, ONE),
    "Kou American": (ox.Kou(0.16, 1.0, 0.4, 12.0, 8.0), PUT, ONE),
    "Hull-White Bermudan swaption": (
        ox.HullWhite(0.1, 0.01),
        ox.Swaption("payer", 0.03, [1, 2, 3, 4], [2, 3, 4, 5], 1.0),
        ONE,
    ),
    "Heston European": (HESTON, CALL, TWO),
    "Heston American": (HESTON, PUT, TWO),
    "SABR barrier": (ox.SABR(2.0, 0.5, 0.4, -0.3), BARRIER, TWO),
    "Asian, 52 fixings": (BLACK, ox.Asian("call", 100.0, expiry=1.0, fixings=52), ANY),
    "Heston cliquet": (HESTON, ox.Cliquet(1.0, 12, -0.03, 0.04, 0.0, 0.25), ANY),
    "Heston capped variance swap": (HESTON, ox.VarianceSwap(1.0, 52, 0.04, cap=2.5), ANY),
    "CEV volatility swap": (ox.CEV(2.0, 0.5), ox.VolatilitySwap(1.0, 52), ANY),
    "callable snowball, 40 quarters": (
        ox.HullWhite(0.1, 0.01),
        ox.Snowball(10.0, 40, 0.03, 0.03, first_call=1.0),
        "gradient 2 s; first call 10 s",
    ),
}


def _measure(job):
    model, contract, target = JOBS[job]
    price = timed(ox.evaluate, model, contract, MARKET)
    alone = peak_gigabytes()
    gradient = jax.jit(jax.value_and_grad(ox.price, argnums=(0, 1, 2)))
    slopes = timed(gradient, model, contract, MARKET, repeats=5)
    note = (
        f"{alone:.1f} GB. Gradient: {slopes.best / price.best:.1f}x the price, "
        f"first call {slopes.first:.0f} s, {peak_gigabytes():.1f} GB"
    )
    return row(job, price, float(price.result.error), None, None, target, note=note)


def _snowball_risk():
    timing = timed(ox.risk, *JOBS["callable snowball, 40 quarters"][:2], MARKET)
    error, note = float(timing.result.error), f"{peak_gigabytes():.1f} GB"
    return row("that snowball through `risk`", timing, error, None, None, "2 s, 2 GB", note=note)


def _from_the_store():
    """Whole processes, so the import counts in both."""
    risk = (
        "import sys, opjax as ox; ox.cache_programs(sys.argv[1]);"
        "put, market = ox.American('put', 100.0, 1.0), ox.Market(100.0, 0.03, 0.01);"
        "print(ox.risk(ox.BlackScholes(0.2), put, market).error)"
    )
    with tempfile.TemporaryDirectory() as folder:

        def process(script):
            environment = os.environ | {"JAX_ENABLE_X64": "1"}
            return subprocess.check_output([sys.executable, "-c", script, folder], env=environment)

        timing, peer = (timed(process, script, repeats=5) for script in (risk, "import opjax"))
    job, target = "`risk` of an American, in a new process", "at most 2x slower"
    return row(job, timing, float(timing.result), "`import opjax`", peer.best, target)


def run():
    yield from (in_fresh_process("benchmarks.latency", job) for job in JOBS)
    yield in_fresh_process("benchmarks.latency")
    yield _from_the_store()


if __name__ == "__main__":
    print(json.dumps(_measure(sys.argv[1]) if sys.argv[1:] else _snowball_risk()))
