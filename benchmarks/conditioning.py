"""Tranches of large pools and their sensitivities, and a 50-asset basket against Monte Carlo."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import opjax as ox
from benchmarks.timing import row, timed

BOUNDS = np.array([0.0, 0.03, 0.07, 0.10, 0.15, 1.0])
EXPIRY, RATE, CORRELATION = 5.0, 0.04, 0.3
BASKET_ERROR = 0.01  # 1e-4 of spot
PAIRS_PER_BATCH = 4096


def _tranche_prices(names):
    """All five tranches as a function of the CDS spreads of unequal names, and those spreads."""
    random = np.random.default_rng(0)
    spreads = random.lognormal(np.log(0.006), 0.6, names)
    recovery, notionals = random.uniform(0.2, 0.6, names), random.uniform(0.5, 1.5, names)
    market = ox.Market(rate=RATE)
    tranches = ox.Tranche(BOUNDS[:-1], BOUNDS[1:], expiry=EXPIRY, spread=0.01)

    def prices(spreads, resolution=1):
        hazards = ox.bootstrap_hazards(spreads, EXPIRY, recovery, market)
        pool = ox.CreditPool(hazards, recovery, CORRELATION, notionals=notionals)
        return ox.price(pool, tranches, market, resolution=resolution)

    return prices, spreads


def _pool_timing(prices, spreads):
    """The timing, and the largest gap to prices at twice the resolution, per unit notional."""
    timing = timed(prices, spreads)
    return timing, float(abs(timing.result - prices(spreads, 2)).max())


def _pools():
    prices, spreads = _tranche_prices(125)
    timing, error = _pool_timing(prices, spreads)
    base, peer = timing.best, "the price of 125 names"
    yield row(
        "5 tranches from 125 unequal names' spreads", timing, error, None, None, "under 100 ms"
    )

    def mezzanine(spreads):
        return prices(spreads)[1]

    timing = timed(jax.jit(jax.grad(mezzanine)), spreads)
    bump = 1e-4 * spreads
    difference = (mezzanine(spreads + bump) - mezzanine(spreads - bump)) / 2
    error = float(abs(timing.result @ bump / difference - 1))
    yield row("a tranche's 125 spread sensitivities", timing, error, peer, base, "at most 5x")

    prices, spreads = _tranche_prices(1250)
    timing, error = _pool_timing(prices, spreads)
    memory = jax.jit(prices).lower(spreads).compile().memory_analysis().temp_size_in_bytes
    target, note = "at most 15x, in under 4 GB", f"its arrays take {memory / 1e9:.2f} GB"
    yield row(
        "5 tranches from 1,250 unequal names' spreads", timing, error, peer, base, target, note=note
    )


@functools.partial(jax.jit, static_argnames="batches")
def _simulated_call(key, vols, correlation, batches):
    """An at-the-money one-year call on the mean of lognormal assets, and its standard error.

    Terminal spots are sampled exactly, in antithetic pairs.
    """

    def batch(key):
        normals = jax.random.normal(key, (PAIRS_PER_BATCH, vols.size + 1))
        scores = jnp.sqrt(correlation) * normals[:, :1] + jnp.sqrt(1 - correlation) * normals[:, 1:]
        growth, forwards = jnp.exp(vols * scores), 100 * jnp.exp(RATE - vols**2 / 2) / vols.size
        payoffs = sum(jnp.maximum(side @ forwards - 100, 0) for side in (growth, 1 / growth)) / 2
        return jnp.stack([payoffs.mean(), payoffs.var()])

    mean, variance = jax.lax.map(batch, jax.random.split(key, batches)).mean(axis=0)
    return jnp.exp(-RATE) * jnp.stack([mean, jnp.sqrt(variance / (batches * PAIRS_PER_BATCH))])


def _basket():
    vols, key = np.random.default_rng(0).uniform(0.15, 0.45, 50), jax.random.key(0)
    model = ox.CorrelatedAssets([ox.BlackScholes(vol) for vol in vols], 0.5)
    call = ox.Basket("call", 100.0, 1.0, weights=np.full(50, 1 / 50))
    timing = timed(ox.price, model, call, ox.Market([100.0] * 50, RATE), repeats=15)
    pilot_error = _simulated_call(key, vols, 0.5, 16)[1]
    batches = int(np.ceil(16 * (pilot_error / BASKET_ERROR) ** 2))
    peer_seconds = timed(_simulated_call, key, vols, 0.5, batches, repeats=3).best
    reference = _simulated_call(jax.random.key(1), vols, 0.5, 16 * batches)[0]
    yield row(
        "call on a basket of 50 assets",
        timing,
        float(abs(timing.result - reference)),
        f"jitted antithetic Monte Carlo, {2 * batches * PAIRS_PER_BATCH:,} paths",
        peer_seconds,
        "20x faster at an error of 0.01 (the reference's own is 0.0025)",
    )


def run() -> list[dict]:
    with jax.enable_x64(True):
        return [*_pools(), *_basket()]
