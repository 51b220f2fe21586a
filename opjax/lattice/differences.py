"""Three-point derivatives on uneven nodes, in band storage."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def central_bands(
    nodes: Float[Array, " n"],
    drift: Float[ArrayLike, "*#batch #n"],
    variance: Float[ArrayLike, "*#batch #n"],
) -> Float[Array, "*batch 3 n"]:
    """Bands of drift d/dx + variance/2 d2/dx2, exact on quadratics whatever the rates' signs.

    At the two ends values are taken to be linear, so only the drift acts there.
    """
    steps = jnp.diff(nodes)
    below = jnp.concatenate([steps[:1], steps])
    above = jnp.concatenate([steps, steps[-1:]])
    position = jnp.arange(nodes.size)
    is_first, is_last = position == 0, position == nodes.size - 1
    down = (variance - drift * above) / (below * (below + above))
    up = (variance + drift * below) / (above * (below + above))
    down = jnp.where(is_first, 0, jnp.where(is_last, -(drift / below), down))
    up = jnp.where(is_last, 0, jnp.where(is_first, drift / above, up))
    return jnp.stack([down, -(down + up), up], axis=-2)
