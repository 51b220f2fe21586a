"""All calls of a local-vol model at once, carried forward in time by Dupire's equation.

Undiscounted calls c(K) follow dc/dt = vol^2 K^2 c'' / 2 + drift (c - K c'), and so do puts. The
compact scheme is of fourth order, so one small lattice of strikes is close to the limit.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax.generators.compact import cell_points, compact_diffusion
from opjax.lattice.interpolation import interpolate
from opjax.models.base import AbstractDiffusion
from opjax.models.volatility import Diffusion
from opjax.solvers import AbstractSolver, Workload

Options = Float[Array, "strikes kinds"]
"""A column of calls, and perhaps one of puts."""

_VOLS = 1e-4, 1e2  # the scheme divides by the variance and by its inverse


def option_payoffs(levels: Any) -> Float[Array, "levels strikes 2"]:
    """What a call and a put struck on each of `levels` pay on each. NumPy gives NumPy."""
    gains = (levels[:, None] - levels[None])[..., None] * np.array([[[1, -1]]], levels.dtype)
    return (gains + abs(gains)) / 2


def _kinks(strikes: Any, weights: Any) -> Any:
    inner = np.arange(1, strikes.size - 1)[np.r_[0, : strikes.size - 2, -1]]
    return weights * (strikes[inner + 1] - strikes[inner - 1]) / 24


def todays_options(strikes: Any, weights: Any) -> Options:
    """The payoffs of a spot with these `weights` on the strikes, less the error of their kinks."""
    payoffs = (weights[:, None, None] * option_payoffs(strikes)).sum(axis=0)
    return payoffs + _kinks(strikes, weights)[:, None]


def todays_calls(strikes: Float[np.ndarray, " n"], spot: float) -> Float[np.ndarray, " n"]:
    """The calls of `todays_options` for a spot on one of the strikes, with no matrix of payoffs."""
    return np.maximum(spot - strikes, 0) + _kinks(strikes, strikes == spot)


def cell_slowness(
    diffusion: AbstractDiffusion, strikes: Float[Array, " n"], time: Array
) -> Float[Array, "points cells"]:
    """1 / vol^2 at the `cell_points`."""
    points = cell_points(strikes)
    if isinstance(diffusion, Diffusion):  # a network costs more than all the rest of a sweep
        vols = interpolate(strikes, diffusion.local_vol(strikes, time), points, 4)
    else:
        vols = diffusion.local_vol(points.ravel(), time).reshape(points.shape)
    return jnp.clip(vols, *_VOLS) ** -2


def later_options(
    strikes: Float[Array, " n"],
    options: Options,
    slowness: Float[Array, "points cells"],
    drift: Array,
    length: Array,
    solver: AbstractSolver,
    work: Workload,
) -> Options:
    """The options `length` years on, under 1 / vol^2 as given at the `cell_points` of `strikes`."""
    generator = compact_diffusion(strikes, -drift, slowness)
    return solver.propagator(generator, length, work)(options) * jnp.exp(drift * length)


def ex_dividend(strikes: Float[Array, " n"], options: Options, cash: Array) -> Options:
    """The options once spot has dropped by `cash`, but not below 0."""
    moved = interpolate(strikes, options, jnp.append(strikes, 0) + cash)
    is_put = np.arange(options.shape[1]) == 1
    return moved[:-1] - jnp.where(is_put, jnp.maximum(moved[-1], 0), 0)[None]
