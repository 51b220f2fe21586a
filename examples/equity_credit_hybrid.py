"""A put on a stock index that pays only if a credit pool has had few defaults.

    python examples/equity_credit_hybrid.py

A fair coin cannot carry credit and rare shocks cannot carry a diffusion, so the common node is a
pair: a count of coins and a count of shocks. Given both, the index and every name are independent.
The two counts share their quantile, so the index falls when credit does, yet keeps its own law.
"""

import jax
import jax.numpy as jnp
import numpy as np

import opjax as ox
from opjax import conditioning
from opjax.generators import diffusion
from opjax.lattice import extrapolate, smooth_step

SPOT, STRIKE, VOL, EXPIRY = 100.0, 90.0, 0.2, 3.0  # rates are zero
HAZARDS = np.linspace(0.005, 0.03, 25)
SHOCK_SIZE, CONTAGION, SHOCK_NODES = 0.1, 2.0, 32
MOST_DEFAULTS = 2
SIZES = (2, 3, 4)


def index_law(size):
    """Spots and their chances at expiry, from the generator of log spot."""
    logs = np.linspace(-2.0, 2.0, 48 * size + 1)
    kernel = ox.propagator(diffusion(logs, drift=-(VOL**2) / 2, vol=VOL), EXPIRY)
    return SPOT * np.exp(logs), kernel[24 * size]


def prices_on_level(size, loading):
    """The plain put and the hybrid. `loading` ties the index to the shocks."""
    hazards = HAZARDS * EXPIRY
    expected = hazards.mean() / SHOCK_SIZE
    shocks = conditioning.shock_kernel(0.0, expected, CONTAGION, SHOCK_NODES, rows=1)[0]
    given_shocks = conditioning.shock_table(hazards, 0.8 * hazards / expected, shocks)
    is_paid = conditioning.count_law(-jnp.expm1(-given_shocks), MOST_DEFAULTS + 1).sum(axis=0)

    tree = conditioning.QuantileTree((6 * size) ** 2, reach=6.0)
    spots = conditioning.quantile_means(*index_law(size), tree.edges[:-1], tree.edges[1:])
    put = tree.link(loading) @ ((STRIKE - spots) * smooth_step(STRIKE - spots))
    # The joint law of the two counts: the most shocks go with the fewest heads.
    joint = conditioning.coupling(tree.weights, shocks[::-1])[:, ::-1]
    return jnp.stack([put @ joint.sum(axis=1), put @ joint @ is_paid])


@jax.jit
def prices(loading):
    """The plain put and the hybrid, and their error estimates."""
    return extrapolate([prices_on_level(size, loading) for size in SIZES], SIZES)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"A put at {STRIKE:g}, void after more than {MOST_DEFAULTS} defaults of {HAZARDS.size}")
    for loading in (0.0, 0.4, 0.8):
        (plain, hybrid), errors = prices(loading)
        print(f"loading {loading}: plain {plain:.4f}, hybrid {hybrid:.4f} +- {errors[1]:.0e}")
