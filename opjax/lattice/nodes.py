"""Where the nodes go."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int


def uniform(lower: ArrayLike, upper: ArrayLike, cells: int) -> Float[Array, " nodes"]:
    """`cells + 1` evenly spaced nodes from `lower` to `upper`."""
    return jnp.linspace(lower, upper, cells + 1)


def stretched(
    lower: ArrayLike,
    upper: ArrayLike,
    cells: int,
    *,
    center: ArrayLike,
    width: ArrayLike,
    pins: Sequence[ArrayLike] = (),
    refine: int = 1,
    margin: int = 0,
) -> Float[Array, " nodes"]:
    """Nodes evenly spaced in asinh((x - center) / width): dense within `width` of `center`.

    Each of the increasing `pins`, which must lie in the range, falls on a node. Every cell is cut
    into `refine` parts, so lattices that differ only in `refine` are nested. `margin` adds that
    many nodes beyond each end.

    >>> nodes = stretched(-1.0, 2.0, 8, center=0.0, width=0.5, pins=[0.3], refine=2)
    >>> len(nodes), bool(jnp.abs(nodes - 0.3).min() < 1e-12)
    (17, True)
    """
    return pinned(lower, upper, cells, center, width, pins, refine, margin)[0]


def pinned(
    lower: ArrayLike,
    upper: ArrayLike,
    cells: int,
    center: ArrayLike,
    width: ArrayLike,
    pins: Sequence[ArrayLike],
    refine: int,
    margin: int,
    gap: int = 1,
) -> tuple[Float[Array, " nodes"], list[Int[Array, ""]]]:
    """The nodes of `stretched` and the index of each pin, kept `gap` unrefined cells apart."""
    first, last, *targets = (jnp.arcsinh((x - center) / width) for x in (lower, upper, *pins))  # type: ignore[operator]
    spacing = (last - first) / cells
    position = np.arange(-margin, cells * refine + margin + 1) / refine
    slots: list[Array] = []
    for rank, target in enumerate(targets):
        nearest = jax.lax.stop_gradient(jnp.round((target - first) / spacing))
        room = cells - gap * (len(targets) - 1 - rank)
        slots.append(jnp.clip(nearest, slots[-1] + gap if slots else 0, room))
    even = first + spacing * position
    if slots:
        # Between pins the cells stretch evenly; outside them they keep their size.
        even = targets[0] + spacing * jnp.minimum(position - slots[0], 0)
        even += spacing * jnp.maximum(position - slots[-1], 0)
        for i in range(len(slots) - 1):
            share = jnp.clip((position - slots[i]) / (slots[i + 1] - slots[i]), 0, 1)
            even += (targets[i + 1] - targets[i]) * share
    return jnp.sinh(even) * width + center, [slot.astype(int) * refine + margin for slot in slots]


def padded(nodes: Float[Array, " n"], size: int) -> Float[Array, " size"]:
    """`nodes`, filled up to `size` with nodes that crowd into one further cell."""
    shares = np.arange(1, size - nodes.size + 1) / max(size - nodes.size, 1)
    return jnp.append(nodes, nodes[-1] + (nodes[-1] - nodes[-2]) * shares) if shares.size else nodes


def crowded_at_ends(
    lower: Array, upper: Array, cells: int, width: Array, margin: int, ends: tuple[bool, bool]
) -> Float[Array, " nodes"]:
    """Nodes like those of `stretched` around 0, but ten times closer at the chosen `ends`."""

    def held_back(gap: Any) -> Any:
        return 0.9 * np.where(gap > 0, np.tanh(4 * gap) / 4, gap)

    def warped(share: Any) -> Any:
        return share - ends[0] * held_back(share) + ends[1] * held_back(1 - share)

    shares = warped(np.arange(-margin, cells + margin + 1) / cells) - warped(0.0)
    first, last = jnp.arcsinh(lower / width), jnp.arcsinh(upper / width)
    return width * jnp.sinh(first + (last - first) * (shares / (warped(1.0) - warped(0.0))))
