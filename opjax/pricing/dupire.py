"""All calls of a local-vol model at once, carried forward in time by Dupire's equation.

Undiscounted calls c(K) follow dc/dt = vol^2 K^2 c'' / 2 + drift (c - K c'). The compact scheme is
of fourth order, so one small lattice of strikes gives the limit that `price` extrapolates to.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax.generators.compact import compact_diffusion
from opjax.solvers import AbstractSolver, Workload


def todays_calls(strikes: Float[np.ndarray, " n"], spot: float) -> Float[np.ndarray, " n"]:
    """The payoffs, less the error of sampling their kink, which must be on a node."""
    calls, at = np.maximum(spot - strikes, 0), np.argmin(np.abs(strikes - spot))
    calls[at] += (strikes[at + 1] - strikes[at - 1]) / 24
    return calls


def period_workload(nodes: int) -> Workload:
    return Workload(size=1, resolution=1, nodes=nodes)


def later_calls(
    strikes: Float[Array, " n"],
    calls: Float[Array, " n"],
    slowness: Float[Array, "points cells"],
    drift: Array,
    length: Array,
    solver: AbstractSolver,
) -> Float[Array, " n"]:
    """The calls `length` years on, under 1 / vol^2 as given at the `cell_points` of `strikes`."""
    generator = compact_diffusion(strikes, -drift, slowness)
    advance = solver.propagator(generator, length, period_workload(strikes.size))
    return advance(calls[:, None])[:, 0] * jnp.exp(drift * length)
