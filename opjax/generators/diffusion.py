"""Nearest-neighbour generators that match the local mean and variance of a diffusion."""

import functools
from typing import Any, Literal, get_args, overload

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from opjax._fields import NON_NEGATIVE
from opjax._promotion import broadcasting, mixing_complex
from opjax.errors import OpjaxError, check_size
from opjax.generators.base import Banded, Dense, GeneratorLike, as_generator
from opjax.generators.inputs import Field, in_domain, increasing_array, on_nodes, state_values

End = Literal["absorbing", "reflecting", "linear"]


@overload
def diffusion(
    nodes: ArrayLike,
    drift: Field,
    vol: Field,
    boundary: End | tuple[End, End] = ...,
    killing: Field = ...,
    *,
    monotone: bool = ...,
) -> Banded: ...
@overload
def diffusion(
    nodes: ArrayLike,
    drift: Field,
    vol: Field,
    boundary: Literal["periodic"],
    killing: Field = ...,
    *,
    monotone: bool = ...,
) -> Dense: ...
def diffusion(
    nodes: ArrayLike,
    drift: Field,
    vol: Field,
    boundary: str | tuple[End, End] = "absorbing",
    killing: Field = 0.0,
    *,
    monotone: bool = True,
) -> Banded | Dense:
    """The chain on `nodes` that approximates dx = drift dt + vol dW, with t in years.

    With gaps u above and d below a node, the rates are

        up = (v + drift d) / (u (u + d)),    down = (v - drift u) / (d (u + d)),

    where v = max(vol^2, drift u, -drift d) is the least variance rate that keeps both
    non-negative. `monotone=False` keeps v = vol^2: second order everywhere, but rates may be
    negative. `drift`, `vol` and `killing` (a rate per year, taken off the diagonal) are numbers,
    arrays with the nodes on their last axis, or functions of the nodes.

    `boundary` is "absorbing", "reflecting", "linear" (values are a line there, so only the drift
    acts), a (lower, upper) pair of those, or "periodic", where the gap from the last node round to
    the first is the mean of the two end gaps.

    >>> diffusion(jnp.array([0.0, 1.0, 2.0]), drift=0.5, vol=1.0).to_dense()[1].tolist()
    [0.25, -1.0, 0.75]
    """
    x = increasing_array("nodes", nodes, at_least=3 if boundary == "periodic" else 2)
    mean = on_nodes("drift", drift, x)
    noise = on_nodes("vol", vol, x, NON_NEGATIVE)
    loss = on_nodes("killing", killing, x)
    if boundary == "periodic":
        check_size("a periodic generator", (2, x.size**2), "use fewer nodes")
        return _periodic(x, mean, noise, loss, monotone)
    return nearest_neighbours(x, mean, noise**2, checked_ends(boundary), monotone, loss)


@functools.partial(jax.jit, static_argnames="monotone")
def _periodic(x: Array, mean: Array, vol: Array, loss: Array, monotone: bool) -> Dense:
    gaps = jnp.diff(x)
    above = jnp.append(gaps, (gaps[0] + gaps[-1]) / 2)
    down, up = _central_rates(jnp.roll(above, 1), above, mean, vol**2, monotone)
    stay = jnp.eye(x.size, dtype=x.dtype)
    moves = down[..., None] * jnp.roll(stay, -1, 1) + up[..., None] * jnp.roll(stay, 1, 1)
    return Dense(moves - (down + up + loss)[..., None] * stay)


def checked_ends(boundary: str | tuple[End, End]) -> tuple[str, ...]:
    ends = tuple(boundary) if isinstance(boundary, tuple | list) else (boundary, boundary)
    if len(ends) != 2 or any(end not in get_args(End) for end in ends):
        raise OpjaxError(
            "boundary must be 'absorbing', 'reflecting', 'linear', a (lower, upper) pair of those "
            f"or, for a diffusion, 'periodic', but is {boundary!r}"
        )
    return ends


@functools.partial(jax.jit, static_argnames=("ends", "monotone"))
@broadcasting
def nearest_neighbours(
    nodes: Float[Array, " n"],
    drift: Float[ArrayLike, "*#batch #n"],
    variance: Float[ArrayLike, "*#batch #n"],
    ends: tuple[str, ...] = ("linear", "linear"),
    monotone: bool = False,
    killing: Float[ArrayLike, "*#batch #n"] = 0.0,
    top: ArrayLike | None = None,
) -> Banded:
    """The three-point stencil of drift d/dx + variance/2 d2/dx2: `diffusion` without its checks.

    Nodes after the index `top` are padding, which nothing enters or leaves.
    """
    gaps, index = jnp.diff(nodes), jnp.arange(nodes.size)
    first, last = index == 0, index >= (nodes.size - 1 if top is None else top)
    below, above = jnp.concatenate([gaps[:1], gaps]), jnp.concatenate([gaps, gaps[-1:]])
    above = above if top is None else jnp.where(last, below, above)
    down, up = _central_rates(below, above, drift, variance, monotone)

    def inward(end: str, inward_drift: ArrayLike) -> ArrayLike:
        if end == "reflecting":  # the mirrored outward move, and the drift where vol is 0
            return jnp.maximum(variance + inward_drift * above, 0) / above**2
        return inward_drift / above if end == "linear" else 0.0

    down = jnp.where(first, 0, jnp.where(last, inward(ends[1], jnp.negative(drift)), down))
    down = down if top is None else jnp.where(index > top, 0, down)
    up = jnp.where(last, 0, jnp.where(first, inward(ends[0], drift), up))
    return Banded(jnp.stack(jnp.broadcast_arrays(down, -(down + up) - killing, up), axis=-2))


def chord_slope(nodes: Float[Array, " n"], factor: Float[Array, "*batch n"]) -> Banded:
    """`factor` times d/dx, by the chord between each node's neighbours; 0 at the two ends.

    The chord's slope is a mean of the two that make the second difference. So a mixed derivative
    of chords stays stable at any correlation, however unevenly the nodes are spaced.
    """
    weights = factor * jnp.broadcast_to(jnp.pad(1 / (nodes[2:] - nodes[:-2]), 1), factor.shape)
    return Banded(jnp.stack([-weights, jnp.zeros_like(weights), weights], axis=-2))


def matched_slope(
    nodes: Float[Array, " n"], factor: Float[Array, "*batch n"], is_wide: Bool[ArrayLike, " n"]
) -> Banded:
    """`chord_slope`, on five points where `is_wide`, so that its square is the second difference.

    The two then agree to fourth order on a wave, and a mixed derivative adds no diffusion across
    the narrow ridge along which highly correlated processes move.
    """
    far = jnp.where(jnp.pad(jnp.asarray(is_wide)[2:-2], 2), -0.1, 0)
    spans = nodes[2:] - nodes[:-2] + far[1:-1] * jnp.pad(nodes[4:] - nodes[:-4], 1)
    near = factor * jnp.broadcast_to(jnp.pad(1 / spans, 1), factor.shape)
    far = near * jnp.broadcast_to(far, factor.shape)
    return Banded(jnp.stack([-far, -near, jnp.zeros_like(near), near, far], axis=-2))


def _central_rates(
    below: Array, above: Array, drift: Any, variance: Any, monotone: bool
) -> tuple[Array, Array]:
    down = (variance - drift * above) / (below * (below + above))
    up = (variance + drift * below) / (above * (below + above))
    if not monotone:
        return down, up
    return (
        jnp.where(down < 0, 0, jnp.where(up < 0, -drift / below, down)),
        jnp.where(up < 0, 0, jnp.where(down < 0, drift / above, up)),
    )


@broadcasting
@mixing_complex
def symbol(
    generator: GeneratorLike, nodes: ArrayLike, frequencies: ArrayLike
) -> Complex[Array, "*batch n p"]:
    """The symbol sum_y L(x, y) exp(i p (y - x)) at each node x and frequency p, per year."""
    operator = as_generator(generator)
    x = state_values("nodes", nodes, operator.size)
    waves = jnp.exp(1j * jnp.outer(x, in_domain("frequencies", frequencies)))
    return operator.apply(waves) / waves
