"""Path-dependent contracts against jitted Monte Carlo with antithetic paths.

The simulation runs in float32 with the fewest steps that it could use. Its time is scaled by the
square-root law until three standard errors meet the stated error.
"""

import jax
import jax.numpy as jnp
import numpy as np

import opjax as ox
from benchmarks.timing import row, timed

RATE, VOL, HESTON = 0.03, 0.2, (0.04, 1.5, 0.04, 0.3, -0.7)
MARKET, PAIRS = ox.Market(100.0, RATE), 2**16


def _lognormal_returns(key, dates, steps=None):
    noise = jax.random.normal(key, (dates, PAIRS), jnp.float32)
    return (RATE - VOL**2 / 2) / dates + VOL / dates**0.5 * jnp.stack([noise, -noise], axis=1)


def _heston_returns(key, dates, steps=48):
    v0, kappa, theta, sigma, rho = HESTON
    substeps = -(-steps // dates)
    dt = 1 / (dates * substeps)

    def step(variance, key):
        noise = jax.random.normal(key, (2, PAIRS), jnp.float32)
        own, other = jnp.stack([noise, -noise], axis=1) * jnp.sqrt(jnp.maximum(variance, 0) * dt)
        kept = jnp.maximum(variance, 0)
        move = (RATE - kept / 2) * dt + rho * own + (1 - rho**2) ** 0.5 * other
        return variance + kappa * (theta - kept) * dt + sigma * own, move

    start = jnp.full((2, PAIRS), v0, jnp.float32)
    moves = jax.lax.scan(step, start, jax.random.split(key, dates * substeps))[1]
    return moves.reshape(dates, substeps, 2, PAIRS).sum(axis=1)


def _along(step, start, returns):
    """Fold `step(state, spot, discount)` over the dates; the state's first entry is the value."""

    def advance(carry, date):
        log = carry[0] + date[0]
        return (log, step(carry[1], 100 * jnp.exp(log), date[1])), None

    discounts = np.exp(-RATE * np.arange(1, len(returns) + 1) / len(returns)).astype(np.float32)
    zero = jnp.zeros_like(returns[0])
    return jax.lax.scan(advance, (zero, tuple(zero + x for x in start)), (returns, discounts))[0]


def _asian(returns):
    total = _along(lambda state, spot, _: (state[0] + spot,), [0], returns)[1][0]
    return np.exp(-RATE).item() * jnp.maximum(total / len(returns) - 100, 0)


def _cliquet(returns):
    total = jnp.clip(jnp.expm1(returns), -0.03, 0.04).sum(axis=0)
    return np.exp(-RATE).item() * jnp.clip(total, 0, 0.25)


def _capped_variance(returns):
    return np.exp(-RATE).item() * (jnp.minimum(jnp.sum(returns**2, axis=0), 0.1) - 0.04)


def _autocallable(returns):
    def step(state, spot, discount):
        value, alive, missed = state
        value += discount * alive * ((spot >= 80) * 0.01 * (1 + missed) + (spot >= 105))
        return value, alive * (spot < 105), (spot < 80) * (missed + 1)

    log, (value, alive, _) = _along(step, [0, 1, 0], returns)
    return value + np.exp(-RATE).item() * alive * jnp.where(log >= np.log(0.7), 1, jnp.exp(log))


def _tarn(returns):
    def step(state, spot, discount):
        value, left = state
        gain = jnp.minimum(jnp.maximum(spot - 98, 0), left)
        return value + discount * (gain + 2 * (left > 0) * jnp.minimum(spot - 98, 0)), left - gain

    return _along(step, [0, 30], returns)[1][0]


LOGNORMAL = ox.BlackScholes(VOL), _lognormal_returns
STOCHASTIC = ox.Heston(*HESTON), _heston_returns
JOBS = [
    ("Asian, 52 fixings", LOGNORMAL, ox.Asian("call", 100, expiry=1, fixings=52), _asian, 52, 1e-3),
    (
        "Heston cliquet, 12 periods",
        STOCHASTIC,
        ox.Cliquet(1, 12, -0.03, 0.04, 0, 0.25),
        _cliquet,
        12,
        1e-5,
    ),
    (
        "Heston capped variance swap, 52 dates",
        STOCHASTIC,
        ox.VarianceSwap(1, 52, 0.04, cap=2.5),
        _capped_variance,
        52,
        1e-5,
    ),
    (
        "autocallable, 12 dates",
        LOGNORMAL,
        ox.Autocallable(1, 12, 100, 105, 80, 70, 0.01, True),
        _autocallable,
        12,
        1e-4,
    ),
    ("TARN, 12 fixings", LOGNORMAL, ox.TARN("call", 98, 1, 12, 30, leverage=2), _tarn, 12, 1e-2),
]


def _against_paths(job, dynamics, contract, payoff, dates, tolerance):
    model, returns = dynamics
    simulate = jax.jit(lambda key: payoff(returns(key, dates)).mean(axis=0))
    paths = timed(simulate, jax.random.key(0))
    samples = np.asarray(paths.result, float)
    noise = 3 * samples.std() / PAIRS**0.5
    own = timed(ox.price, model, contract, MARKET)
    finer = timed(lambda: ox.price(model, contract, MARKET, resolution=2), repeats=0).result
    # The timed simulation is spared the steps that its bias would need; this check is not.
    check = jax.jit(lambda key: payoff(returns(key, dates, 768)).mean())(jax.random.key(1))
    if abs(check - own.result) > 2 * noise:
        raise AssertionError(f"{job}: the simulation gives {check}, opjax {own.result}")
    seconds, error = paths.best * (noise / tolerance) ** 2, abs(float(own.result - finer))
    line = [(noise, paths.best), (tolerance, seconds)]
    curves = {"opjax": [(error, own.best)], "Monte Carlo": line}
    target = f"100x faster, error {tolerance:.0e}"
    return row(job, own, error, "Monte Carlo", seconds, target, curves=curves)


def _growth():
    model = ox.BlackScholes(VOL)
    small, large = (
        timed(ox.price, model, ox.Asian("call", 100, expiry=1, fixings=n), MARKET)
        for n in (120, 1200)
    )
    yield row("Asian, 1,200 fixings", large, None, "120 fixings", small.best, "at most 10x slower")
    chain = ox.generators.diffusion(np.linspace(-1, 1, 48), drift=0.0, vol=0.3)
    integral = ox.paths.Integral(running=np.linspace(-1, 1, 48))
    transform = jax.jit(
        lambda p: ox.paths.characteristic_function(chain, integral, 1.0, p, start=24)
    )
    small, large = (timed(transform, np.linspace(0, 30, n), repeats=3) for n in (128, 1280))
    job = "lifting, 1,280 frequencies"
    yield row(job, large, None, "128 frequencies", small.best, "at most 10x slower")


def run():
    yield from (_against_paths(*job) for job in JOBS)
    yield from _growth()
