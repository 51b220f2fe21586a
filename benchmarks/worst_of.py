"""A worst-of autocallable on skewed assets, with its risk, against quasi-random simulation."""

import functools
import itertools
import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import qmc

import opjax as ox
from benchmarks.timing import Timing, in_fresh_process, peak_gigabytes, row, timed

EXPIRY, DATES, RATE, CORRELATION = 3.0, 12, 0.02, 0.6
COUPON, BARRIER = 0.02, 0.6
# The local vol is its level times (spot / 100)^-SKEW, between the ends.
LEVELS, SKEW, ENDS = (0.2, 0.25, 0.3, 0.22), 1.2, (0.3, 2.0)
PRICE_ERROR, DELTA_ERROR = 2e-4, 0.01
SPOT_BUMP, OTHER_BUMP = 0.03, 0.01
BATCH_BITS, MOST_BITS, SCRAMBLES = 11, 22, 8


def trade(assets):
    strikes = np.array(ENDS)
    models = [ox.LocalVol([EXPIRY], 100 * strikes, [v * strikes**-SKEW]) for v in LEVELS[:assets]]
    note = ox.WorstOfAutocallable(EXPIRY, DATES, [100.0] * assets, 1.0, BARRIER, BARRIER, COUPON)
    return ox.CorrelatedAssets(models, CORRELATION), note, ox.Market([100.0] * assets, RATE)


def _bridge(steps):
    """The matrix from normals to Brownian increments: the end first, then each middle."""
    rows, gaps = {0: np.zeros(steps), steps: np.sqrt(steps) * np.eye(steps)[0]}, [(0, steps)]
    for unit in np.eye(steps)[1:]:
        low, high = gaps.pop(0)
        middle = (low + high) // 2
        share = (middle - low) / (high - low)
        rows[middle] = (1 - share) * rows[low] + share * rows[high]
        rows[middle] += np.sqrt(share * (high - middle)) * unit
        gaps += [gap for gap in ((low, middle), (middle, high)) if gap[1] - gap[0] > 1]
    return np.diff([rows[i] for i in range(steps + 1)], axis=0) * np.sqrt(EXPIRY / steps)


def _sobol(dimensions, bits, seed):
    """The first batch of scrambled points, and what turns it into each of the others by XOR."""
    engine = qmc.Sobol(dimensions, seed=seed)
    first = (engine.random_base2(BATCH_BITS) * 2**30).astype(np.uint32)
    turns = []
    for _ in range(2 ** (bits - BATCH_BITS) - 1):
        turns.append((engine.random(1)[0] * 2**30).astype(np.uint32) ^ first[0])
        engine.fast_forward(2**BATCH_BITS - 1)
    return first.T, np.array([0 * first[0], *turns])


def _step(logs, levels, shifts, move, time):
    """Milstein's scheme of weak order two. The vol is shifted as it is for a vega."""
    inside = jnp.clip(logs, *np.log(ENDS))
    own = levels * jnp.exp(-SKEW * inside)
    slope = jnp.where(inside == logs, -SKEW * own, 0)
    vol, bend = own + shifts, -SKEW * slope
    drift, drift_slope, drift_bend = RATE - vol**2 / 2, -vol * slope, -(slope**2) - vol * bend
    mixed = drift_slope * vol + drift * slope + bend * vol**2 / 2
    logs += drift * time + vol * move + vol * slope * (move**2 - time) / 2 + mixed * move * time / 2
    return logs + (drift * drift_slope + drift_bend * vol**2 / 2) * time**2 / 2


def _scenarios(assets):
    """Each distinct path of one asset, and which of them make up each scenario.

    The scenarios are today's, each spot up and down, each vol up, and each correlation up.
    """
    matrix = CORRELATION + (1 - CORRELATION) * np.eye(assets)
    units, nothing = np.eye(assets), np.zeros(assets)
    moves = [(nothing, nothing, matrix)]
    moves += [(np.log1p(s * SPOT_BUMP * unit), nothing, matrix) for s in (1, -1) for unit in units]
    moves += [(nothing, OTHER_BUMP * unit, matrix) for unit in units]
    for pair in itertools.combinations(units, 2):
        moves.append(
            (nothing, nothing, matrix + OTHER_BUMP * (np.outer(*pair) + np.outer(*pair).T))
        )
    paths = np.concatenate(
        [
            np.column_stack([LEVELS[:assets], starts, shifts, np.linalg.cholesky(correlations)])
            for starts, shifts, correlations in moves
        ]
    )
    distinct, places = np.unique(paths.round(12), axis=0, return_inverse=True)
    return distinct, places.reshape(-1, assets)


@functools.partial(jax.jit, static_argnames=("assets", "substeps"))
def simulated(first, turns, assets, substeps):
    """For each batch of paths, the mean payoff in each scenario, on common random numbers."""
    paths, places = _scenarios(assets)
    levels, starts, shifts, loadings = np.split(paths, [1, 2, 3], axis=1)
    steps = DATES * substeps

    def period(state, date):
        logs, is_alive, paid = state
        noises, discount = date

        def step(logs, noise):
            return _step(logs, levels, shifts, loadings @ noise, EXPIRY / steps), None

        logs = jax.lax.scan(step, logs, noises)[0]
        worst = functools.reduce(jnp.minimum, (logs[column] for column in places.T))
        paid += is_alive * discount * (COUPON * (worst >= np.log(BARRIER)) + (worst >= 0))
        return (logs, is_alive & (worst < 0), paid), None

    def batch(turn):
        normals = jax.scipy.special.ndtri(((first ^ turn[:, None]) + 0.5) / 2**30)
        noises = (_bridge(steps) @ normals.reshape(steps, -1)).reshape(DATES, substeps, assets, -1)
        shape = (len(places), first.shape[1])
        state = starts + jnp.zeros(first.shape[1]), jnp.ones(shape, bool), jnp.zeros(shape)
        discounts = np.exp(-RATE * EXPIRY * np.arange(1, DATES + 1) / DATES)
        logs, is_alive, paid = jax.lax.scan(period, state, (noises, discounts))[0]
        worst = jnp.exp(logs[places].min(axis=1))
        return (paid + is_alive * discounts[-1] * jnp.where(worst >= BARRIER, 1, worst)).mean(
            axis=1
        )

    return jax.lax.map(batch, turns)


def _misses(means, exact):
    """The root mean square miss in the price, and the worst one in a delta, over scrambles."""
    assets = exact.delta.size
    deltas = (means[:, 1 : 1 + assets] - means[:, 1 + assets : 1 + 2 * assets]) / (200 * SPOT_BUMP)
    relative = deltas / np.asarray(exact.delta) - 1
    return np.sqrt(np.mean((means[:, 0] - float(exact.price)) ** 2)), np.sqrt(
        (relative**2).mean(0)
    ).max()


def _least_work(exact):
    """The fewest steps to a period and bits of paths that meet both errors, and their misses."""
    for substeps in (2, 3, 4, 6, 8):
        points = [_sobol(3 * DATES * substeps, MOST_BITS, seed) for seed in range(SCRAMBLES)]
        means, done = np.zeros((SCRAMBLES, 0, len(_scenarios(3)[1]))), 0
        for bits in range(16, MOST_BITS + 1):
            due = slice(done, done := 2 ** (bits - BATCH_BITS))
            more = [simulated(first, turns[due], 3, substeps) for first, turns in points]
            means = np.concatenate([means, more], axis=1)
            misses, prices = _misses(means.mean(axis=1), exact), means[..., 0].mean(axis=1)
            if misses[0] <= PRICE_ERROR and misses[1] <= DELTA_ERROR:
                return substeps, bits, misses
            noise = 3 * prices.std(ddof=1) / np.sqrt(SCRAMBLES)
            if abs(prices.mean() - float(exact.price)) > PRICE_ERROR + noise:
                break  # no number of paths would mend the bias of so few steps
    raise RuntimeError("the simulation did not reach the errors")


def _own(assets):
    """opjax's figures, in a process that has done nothing else."""
    timing = timed(ox.risk, *trade(assets), repeats=5 if assets == 3 else 1)
    report = timing.result
    return {
        "first": timing.first,
        "best": timing.best,
        "price": float(report.price),
        "delta": report.delta.tolist(),
        "error": float(report.error),
        "gigabytes": peak_gigabytes(),
    }


def run():
    three, exact = in_fresh_process(__name__, 3), ox.risk(*trade(3), resolution=2)
    substeps, bits, misses = _least_work(exact)
    peer = timed(simulated, *_sobol(3 * DATES * substeps, bits, 0), 3, substeps, repeats=2)
    delta_miss = abs(np.array(three["delta"]) / exact.delta - 1).max()
    yield row(
        "worst-of autocallable on 3 local vols, with all risk",
        Timing(None, three["first"], three["best"]),
        abs(three["price"] - float(exact.price)),
        f"Sobol points, {2**bits:,} paths of {DATES * substeps} steps, missing by {misses[0]:.0e} "
        f"and {misses[1]:.1%}",
        peer.best,
        "10x faster at 2e-4 and 1% on deltas, in under 2 GB",
        note=f"deltas within {delta_miss:.2%}; {three['gigabytes']:.1f} GB",
    )
    four = in_fresh_process(__name__, 4)
    yield row(
        "the same on 4",
        Timing(None, four["first"], four["best"]),
        four["error"],
        None,
        None,
        "under 4 GB",
        note=f"the error is its own estimate; {four['gigabytes']:.1f} GB",
    )


if __name__ == "__main__":
    print(json.dumps(_own(int(sys.argv[1]))))
