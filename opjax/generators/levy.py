"""The canonical generator of a drift, a volatility and a Levy measure."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import NON_NEGATIVE
from opjax._promotion import broadcasting
from opjax.errors import OpjaxError, check_size
from opjax.generators.base import Dense, from_rates
from opjax.generators.diffusion import End, checked_ends, nearest_neighbours
from opjax.generators.inputs import Field, in_domain, increasing_array, on_nodes, require
from opjax.lattice.interpolation import stencil

Density = Callable[[Array, Array], Array]

_POINTS = 6  # Gauss-Legendre points in each cell or octave.
_OCTAVES = 24


def levy_generator(
    nodes: ArrayLike,
    drift: Field,
    vol: Field,
    density: Density | None = None,
    *,
    atoms: tuple[ArrayLike, ArrayLike] | None = None,
    boundary: End | tuple[End, End] = "absorbing",
    monotone: bool = True,
) -> Dense:
    """The chain that jumps from x by z at rate density(x, z) dz per year, and diffuses at `vol`.

    `drift` is the whole mean rate of change, jumps included. The density may grow at 0 like any
    power above |z|^-3 (infinite activity). Each node two or more steps away takes the rate that
    matches the variance of the jumps into its cell; shorter jumps join the diffusion, and jumps
    past an end stop there. `atoms` is (sizes, rates) for jumps of fixed size, each shared between
    the two nodes around its target. With `monotone=False`, as in pricing, four nodes share it and
    one short of the next node joins the diffusion: more accurate, but rates may be negative.

    >>> x = jnp.linspace(-4.0, 4.0, 81)
    >>> chain = levy_generator(x, 0.0, 0.0, lambda x, z: jnp.exp(-5 * abs(z)) / abs(z))
    >>> round(float(chain.matrix[40] @ x**2), 6)  # 2 / 5^2
    0.08
    """
    x = increasing_array("nodes", nodes, at_least=3)
    check_size("the quadrature of the jumps", (2, _POINTS, x.size**2), "use fewer nodes")
    mean, variance = on_nodes("drift", drift, x), on_nodes("vol", vol, x, NON_NEGATIVE) ** 2
    jumps = jnp.zeros((x.size, x.size), x.dtype)
    if density is not None:
        z, weights = _quadrature(x)
        values = in_domain("density", density(x[:, None, None], z), NON_NEGATIVE)
        jumps, short_variance, finite = _from_density(x, z, weights, values)
        complaint = "density must have a finite integral of min(z^2, 1) density; lighten its ends"
        variance = (variance + short_variance) * require(finite, complaint)
    sizes, rates = (np.zeros(1), np.zeros(1)) if atoms is None else atoms
    sizes = jnp.atleast_1d(in_domain("the sizes in atoms", sizes))
    rates = jnp.atleast_1d(in_domain("the rates in atoms", rates, NON_NEGATIVE))
    if sizes.shape[-1] != rates.shape[-1]:
        raise OpjaxError(f"atoms has {sizes.shape[-1]} sizes but {rates.shape[-1]} rates")
    return jump_diffusion(x, mean, variance, sizes, rates, checked_ends(boundary), monotone, jumps)


@functools.partial(jax.jit, static_argnames=("ends", "monotone"), inline=True)
@broadcasting
def jump_diffusion(
    nodes: Float[Array, " n"],
    drift: Float[ArrayLike, "#n"],
    variance: Float[ArrayLike, "#n"],
    sizes: Float[Array, "*#n atoms"],
    rates: Float[Array, "*#n atoms"],
    ends: tuple[str, ...] = ("absorbing", "absorbing"),
    monotone: bool = False,
    jumps: Float[ArrayLike, "#n #n"] = 0.0,
) -> Dense:
    """`levy_generator` without its checks, from atoms and any further rates of `jumps`."""
    x, rows = nodes[:, None], np.arange(nodes.size)[:, None]
    targets = x + sizes
    if monotone:
        targets = jnp.clip(targets, nodes[0], nodes[-1])
    else:
        is_short = (targets > jnp.roll(x, 1)) & (targets < jnp.roll(x, -1))
        variance += jnp.sum(jnp.where(is_short, rates * sizes**2, 0), axis=1)
        rates = jnp.where(is_short, 0, rates)
    columns, shares = stencil(nodes, targets, 2 if monotone else min(4, nodes.size))
    jumps = jnp.broadcast_to(jnp.asarray(jumps, nodes.dtype), (nodes.size, nodes.size))
    jumps = jumps.at[rows[..., None], columns].add(rates[..., None] * shares)
    rest = drift - jnp.sum(jumps * (nodes - x), axis=1)
    total = jumps + nearest_neighbours(nodes, rest, variance, ends, monotone).to_dense()
    moves = np.ones((nodes.size, 1), bool)
    moves[0], moves[-1] = (end != "absorbing" for end in ends)
    return from_rates(jnp.where(moves, total, 0))


def geometric_remainder(before: Array, last: Array) -> Array:
    """The rest of a series that goes on in the ratio last / before; infinite if it diverges."""
    falling = last < before
    remainder = last * (last / jnp.where(falling, before - last, 1))
    return jnp.where(falling, remainder, jnp.where(last > 0, jnp.inf, 0))


@jax.jit
def _quadrature(x: Array) -> tuple[Float[Array, "n intervals points"], Array]:
    """Jump sizes and weights from each node: over every cell, then over four runs of octaves.

    Two runs close in on 0 from the edges of the node's own cell, which holds the singularity,
    and two go outward from the ends of the lattice.
    """
    state = jnp.arange(x.size)
    padded = jnp.concatenate([2 * x[:1] - x[1:2], x, 2 * x[-1:] - x[-2:-1]])
    edges = (padded[1:] + padded[:-1])[None, :] / 2 - x[:, None]
    origins = jnp.stack(
        [edges[state, state], edges[state, state + 1], edges[:, 0], edges[:, -1]], 1
    )
    ratios = np.array([0.5, 0.5, 2, 2])[:, None] ** np.arange(_OCTAVES + 1)
    cuts = origins[..., None] * ratios[None].astype(x.dtype)
    cell_starts = jnp.where(jnp.eye(x.size, dtype=bool), edges[:, 1:], edges[:, :-1])
    start = jnp.concatenate([cell_starts, cuts[..., :-1].reshape(x.size, -1)], 1)[..., None]
    end = jnp.concatenate([edges[:, 1:], cuts[..., 1:].reshape(x.size, -1)], 1)[..., None]
    roots, weights = (
        a[None, None].astype(x.dtype) for a in np.polynomial.legendre.leggauss(_POINTS)
    )
    return (start + end) / 2 + (end - start) / 2 * roots, abs(end - start) / 2 * weights


@jax.jit
def _from_density(x: Array, z: Array, weights: Array, values: Array) -> tuple[Array, Array, Array]:
    """The rates of long jumps, the variance rate of short ones, and whether both are finite."""
    beyond_ends = jnp.arange(z.shape[1])[:, None] >= x.size + 2 * _OCTAVES
    integrals = (jnp.where(beyond_ends, 1, z**2) * values * weights).sum(-1)
    cells, octaves = integrals[:, : x.size], integrals[:, x.size :].reshape(x.size, 4, -1)
    # Past the last octave the density is taken to follow a power law.
    runs = octaves.sum(-1) + geometric_remainder(octaves[..., -2], octaves[..., -1])
    far = abs(jnp.arange(x.size)[None, :] - jnp.arange(x.size)[:, None]) > 1
    jumps = jnp.where(far, cells, 0) / jnp.where(far, x[None, :] - x[:, None], 1) ** 2
    jumps = jumps.at[:, 0].add(runs[:, 2]).at[:, -1].add(runs[:, 3])
    short_variance = runs[:, 0] + runs[:, 1] + jnp.where(far, 0, cells).sum(-1)
    return jumps, short_variance, jnp.isfinite(runs).all()
