"""Chains that each move by their own kernel, tied by the correlation of their Brownian motions.

Let D_i be the flow along which chain i's Brownian motion carries it. Given the common factors'
moves, the chains are independent, and each is carried by exp(z_i D_i). Averaged over the normal
z, what that adds to their own kernels over a time t is exp(t C), with

    C = sum over pairs of correlation_ij D_i D_j,

so the factors need no quadrature, and any matrix costs the same. C is zero on a function of one
chain, which therefore keeps its own law of paths whatever the step.

Values have the columns first, then one axis of states for each chain.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax.generators.product import Product
from opjax.propagators.squaring import product

_SERIES = (1 / 14, 1 / 3, 1 / 2, 1)
Joint = Float[Array, "columns *axes"]


def along(matrix: Float[Array, "k n"], values: Joint, chain: int) -> Joint:
    """`matrix` applied along the axis of one `chain`."""
    before, after = values.shape[: chain + 1], values.shape[chain + 2 :]
    blocks = values.reshape(math.prod(before), matrix.shape[1], -1)
    # No form here transposes the values, which would take as long as the product.
    if not after:
        moved = product(blocks[..., 0], matrix.T)
    elif len(blocks) == 1:
        moved = product(matrix, blocks[0])
    else:
        moved = product(jnp.broadcast_to(matrix, (len(blocks), *matrix.shape)), blocks)
    return moved.reshape(*before, len(matrix), *after)


def independently(matrices: Sequence[Float[Array, "k n"]], values: Joint) -> Joint:
    """The Kronecker product of one of `matrices` for each chain, applied to `values`."""
    for chain, matrix in enumerate(matrices):
        values = along(matrix, values, chain)
    return values


def _carried(flow: Product, values: Joint, chain: int) -> Joint:
    """D along one `chain`. It is a chord along the lattice, and any matrix across regimes."""
    nodes, shape = flow.within.size, values.shape
    blocks = values.reshape(math.prod(shape[: chain + 1]), flow.regimes, nodes, -1)
    padded = jnp.pad(blocks, ((0, 0), (0, 0), (2, 2), (0, 0)))
    near, far = (flow.within.bands[None, :, j, :, None] for j in (3, 4))  # type: ignore[union-attr]
    moved = near * (padded[:, :, 3:-1] - padded[:, :, 1:-3])
    moved = (moved + far * (padded[:, :, 4:] - padded[:, :, :-4])).reshape(shape)
    if flow.switching is None:
        return moved
    return moved + along(flow.switching, blocks.reshape(*blocks.shape[:2], -1), 0).reshape(shape)


def cross_term(
    flows: Sequence[Product], correlations: Float[Array, "chains chains"], values: Joint
) -> Joint:
    """C applied to `values`."""
    later = {j: _carried(flows[j], values, j) for j in range(1, len(flows))}
    total = jnp.zeros_like(values)
    for i, flow in enumerate(flows[:-1]):
        mixed = sum(correlations[i, j] * later[j] for j in later if j > i)
        total += _carried(flow, jnp.asarray(mixed), i)
    return total


def conditioned(
    half_kernels: Sequence[Float[Array, "n n"]],
    flows: Sequence[Product],
    correlations: Float[Array, "chains chains"],
    step: ArrayLike,
    count: int,
    values: Joint,
) -> Joint:
    """`values` taken back by `count` of Strang's steps, from each chain's kernel for half a step.

    The error is of second order in the `step`. So is the series for exp(t C), whose growth on
    short waves the kernels on either side of it then outweigh.
    """
    scaled = step * correlations
    whole = [product(half, half) for half in half_kernels] if count > 1 else half_kernels

    def back(values: Joint, is_last: Array) -> tuple[Joint, None]:
        term = values
        for ratio in _SERIES:
            term = values + cross_term(flows, ratio * scaled, term)
        values = term
        kernels = [jnp.where(is_last, *pair) for pair in zip(half_kernels, whole, strict=True)]
        return independently(kernels, values), None

    values = independently(half_kernels, values)
    if count == 1:
        return back(values, jnp.array(True))[0]
    return jax.lax.scan(back, values, jnp.arange(count) == count - 1)[0]
