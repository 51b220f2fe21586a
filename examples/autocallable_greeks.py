"""An autocallable's delta and gamma across its barriers, beside bumped Monte Carlo."""

from importlib import resources

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import opjax as ox

jax.config.update("jax_enable_x64", True)
quotes = ox.read_quotes(resources.files("opjax") / "data" / "synthetic_chain.csv")
fit = ox.calibrate(ox.LocalVol, quotes)
DATES, CALL, COUPON, PUT = np.array([0.04, 0.29, 0.54]), 105.0, 90.0, 75.0
note = ox.Autocallable(DATES[-1], DATES, 100.0, CALL, COUPON, PUT, 0.03, True, notional=100.0)


def at(spot):
    return eqx.tree_at(lambda market: market.spot, fit.market, jnp.float64(spot))


@jax.jit
def simulated(spot, paths=20_000, steps=54):
    times = DATES[-1] * np.arange(steps + 1) / steps

    def step(level, inputs):
        start, end, key = inputs
        deviation = fit.model.local_vol(level, (start + end) / 2) * jnp.sqrt(end - start)
        carry = fit.market.carry(end) - fit.market.carry(start)
        level *= jnp.exp(carry + deviation * jax.random.normal(key, (paths,)) - deviation**2 / 2)
        return level, level

    keys = jax.random.split(jax.random.key(0), steps)
    levels = jax.lax.scan(step, jnp.full(paths, spot), (times[:-1], times[1:], keys))[1]
    value, alive, missed = 0.0, 1.0, 0.0
    for date, level in zip(DATES, levels[np.rint(100 * DATES).astype(int) - 1], strict=True):
        paid = (level >= COUPON) * 3 * (1 + missed) + (level >= CALL) * 100
        value += alive * paid * fit.market.discount(date)
        alive, missed = alive * (level < CALL), (level < COUPON) * (missed + 1)
    return jnp.mean(value + alive * jnp.where(level >= PUT, 100, level) * fit.market.discount(date))


spots, bump = np.arange(70.0, 116.0), 0.5
reports = [ox.risk(fit.model, note, at(spot)) for spot in spots]
low, middle, high = (np.array([simulated(s) for s in spots + k * bump]) for k in (-1, 0, 1))
bumped = {"delta": (high - low) / (2 * bump), "gamma": (high - 2 * middle + low) / bump**2}

figure = Figure(figsize=(10, 4), layout="constrained")
for axes, (greek, noisy) in zip(figure.subplots(1, 2), bumped.items(), strict=True):
    axes.plot(spots, noisy, ".", color="tab:orange", label="20,000 paths, bumped")
    axes.plot(spots, [getattr(report, greek) for report in reports], label="opjax")
    for level in (PUT, COUPON, CALL):
        axes.axvline(level, color="grey", linewidth=0.5)
    axes.set(xlabel="spot (lines: put, coupon and call levels)", ylabel=greek)
    axes.legend()
figure.suptitle("An autocallable two weeks from an observation, on a fitted synthetic surface")
figure.savefig("autocallable-greeks.png", dpi=90)
print("drawn in autocallable-greeks.png")
