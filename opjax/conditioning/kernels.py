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

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax.generators.flow import Flow
from opjax.paths.induction import backward_induction
from opjax.propagators.squaring import product

# Horner's ratios for 1 + c + c^2/2 + c^3/6 + c^4/84. With the last term that small, the kernels
# damp every wave by about as much as the series can raise it, even if four chains move as one.
_SERIES = (1.0, 1 / 2, 1 / 3, 1 / 14)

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


def _carried(flow: Flow, values: Joint, chain: int) -> Joint:
    blocks = values.reshape(math.prod(values.shape[: chain + 1]), *flow.speeds.shape, -1)
    return flow.apply(blocks).reshape(values.shape)


def cross_term(
    flows: Sequence[Flow], correlations: Float[Array, "chains chains"], values: Joint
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
    flows: Sequence[Flow],
    correlations: Float[Array, "chains chains"],
    step: ArrayLike,
    count: int,
    values: Joint,
    checkpoint: bool = False,
) -> Joint:
    """`values` taken back by `count` of Strang's steps, from each chain's kernel for half a step.

    The error is of second order in the `step`. With `checkpoint`, a gradient keeps only the values
    between steps.
    """
    scaled = step * correlations
    whole = [product(half, half) for half in half_kernels] if count > 1 else half_kernels

    def back(values: Joint, is_last: Array) -> tuple[Joint, None]:
        def horner(term: Joint, ratio: Array) -> tuple[Joint, None]:
            return values + cross_term(flows, ratio * scaled, term), None

        tied = backward_induction(horner, values, jnp.array(_SERIES))[0]
        kernels = [jnp.where(is_last, *pair) for pair in zip(half_kernels, whole, strict=True)]
        return independently(kernels, tied), None

    values = independently(half_kernels, values)
    if count == 1:
        return back(values, jnp.array(True))[0]
    return backward_induction(back, values, jnp.arange(count) == 0, checkpoint)[0]
