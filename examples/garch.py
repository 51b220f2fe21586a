"""A GARCH(1,1) option price by the state-dependent factorization, beside simulation.

The memory is next day's variance. Each of its values has a kernel of its own, so a day costs one
product for each, and the lifted matrix is never formed.
"""

import jax
import jax.numpy as jnp
import numpy as np

from opjax import generators, paths, propagator
from opjax.lattice import interpolate, smooth_step

jax.config.update("jax_enable_x64", True)
DAYS, OMEGA, BETA, START, STRIKE = 20, 8e-6, 0.85, 1.6e-4, 1.0
LOGS = jnp.linspace(-0.35, 0.35, 281)
VARIANCES = jnp.geomspace(4e-5, 4e-3, 24)


@jax.jit
def put_price(alpha):
    def day(variance):
        return propagator(generators.diffusion(LOGS, -variance / 2, jnp.sqrt(variance)), 1.0)

    kernels = jax.vmap(day)(VARIANCES)
    moves = LOGS[None, None, :] - LOGS[None, :, None] + VARIANCES[:, None, None] / 2
    following = OMEGA + BETA * VARIANCES[:, None, None] + alpha * moves**2

    # The new variance depends on the move, so its interpolation is folded into the kernels: one
    # kernel for each variance today and each of the few grid variances that it can lead to.
    def weights(column):
        hat = jnp.arange(VARIANCES.size) == column
        return kernels * interpolate(VARIANCES, 1.0 * hat, following, points=4)

    by_target = jax.lax.map(weights, jnp.arange(VARIANCES.size))

    def back(values, _):
        spread = jnp.broadcast_to(values.T[..., None], (VARIANCES.size, *values.shape))
        return jax.vmap(paths.apply_by_memory)(by_target, spread).sum(axis=0), None

    gain = STRIKE - jnp.exp(LOGS)
    payoff = jnp.tile((smooth_step(gain) * gain)[:, None], VARIANCES.size)
    values = paths.backward_induction(back, payoff, jnp.arange(DAYS))[0]
    return interpolate(VARIANCES, values[LOGS.size // 2], START)


def simulated(alpha, count=1_000_000):
    rng, log, variance = np.random.default_rng(0), 0.0, START
    for _ in range(DAYS):
        shock = np.sqrt(variance) * rng.standard_normal(count)
        log, variance = log + shock - variance / 2, OMEGA + BETA * variance + alpha * shock**2
    payoffs = np.maximum(STRIKE - np.exp(log), 0)
    return payoffs.mean(), payoffs.std() / count**0.5


price, slope = jax.jvp(put_price, (0.1,), (1.0,))
mean, noise = simulated(0.1)
print(f"lattice {price:.5f} (slope in alpha {slope:.4f}), simulated {mean:.5f} +- {noise:.5f}")
assert abs(price - mean) < 4 * noise
