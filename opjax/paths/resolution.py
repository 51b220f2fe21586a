"""The range and the number of frequencies with which to invert a transform."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from opjax._fields import POSITIVE, is_traced
from opjax._promotion import as_complex
from opjax.errors import check_size
from opjax.generators.inputs import in_domain, require, whole_number
from opjax.paths.inversion import Law, atomic_law, cosine_frequencies, invert

FIRST_COUNT, TRACED_COUNT, MAX_COUNT = 64, 256, 4096

Transform = Callable[[Complex[Array, " p"]], Complex[Array, "p n"]]
"""From frequencies p to E[exp(-i p X); end state]."""


class Extent(NamedTuple):
    """Bounds that X never passes (they may be infinite), and a rough upper bound on its spread."""

    least: Float[Array, ""]
    most: Float[Array, ""]
    scale: Float[Array, ""]


def safe_range(transform: Transform, extent: Extent) -> tuple[Array, Array]:
    """A range that holds all but a sliver of the mass, provably.

    For every tilt s > 0, P(X > b) <= E exp(s X) / exp(s b), and the transform gives that
    expectation at p = i s. The best bound from a ladder of tilts is taken on each side.
    """
    scale = lax.stop_gradient(jnp.where(extent.scale > 0, extent.scale, 1))
    ladder = 2 ** np.linspace(-3, 12.5, FIRST_COUNT // 2)
    tilts = jnp.asarray(np.concatenate([-ladder, ladder]), scale.dtype) / scale
    return _chernoff(tilts, lax.stop_gradient(transform(1j * as_complex(tilts))), extent, scale)


def _tail_mass(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** 0.8


@jax.jit
def _chernoff(tilts: Array, values: Array, extent: Extent, scale: Array) -> tuple[Array, Array]:
    means = values.real.sum(-1)
    usable = jnp.isfinite(means) & (means > jnp.finfo(means.dtype).tiny ** 0.5)
    bounds = (jnp.log(means) - np.log(_tail_mass(means)).item()) / tilts
    lower = jnp.where(usable & (tilts < 0), bounds, -jnp.inf).max()
    upper = jnp.where(usable & (tilts > 0), bounds, jnp.inf).min()
    lower = jnp.where(extent.least > lower, extent.least, lower)
    upper = jnp.where(extent.most < upper, extent.most, upper)
    # A constant has no range of its own.
    return lower, jnp.where(upper - lower < 1e-5 * scale, lower + scale, upper)


def resolve(
    transform: Transform,
    extent: Extent,
    atoms: tuple[Array, Array],
    frequencies: int | None,
    tolerance: ArrayLike,
) -> Law:
    """Invert with the given number of frequencies, or double it until `tolerance` is met."""
    wanted = in_domain("tolerance", tolerance, POSITIVE)
    lower, upper = safe_range(transform, extent)
    if frequencies is not None or is_traced((lower, upper, atoms, wanted)):
        count = TRACED_COUNT if frequencies is None else frequencies
        p = as_complex(cosine_frequencies(lower, upper, count))
        return invert(transform(p), lower, upper, atoms)

    # Batches of one size share one compiled program.
    batches = np.asarray(cosine_frequencies(lower, upper, MAX_COUNT)).reshape(-1, FIRST_COUNT) + 0j
    values = [transform(jnp.asarray(batches[0]))]
    while len(values) < len(batches) and _truncation(values, batches, atoms) > wanted:
        values += [transform(jnp.asarray(p)) for p in batches[len(values) : 2 * len(values)]]
    return invert(jnp.asarray(np.concatenate(values)), lower, upper, atoms)


def _truncation(values: list[Array], batches: np.ndarray, atoms: tuple[Array, Array]) -> float:
    """A bound on what the upper half of the terms adds to a call on X, as a share of the range."""
    p, (locations, masses) = batches[: len(values)].ravel(), map(np.asarray, atoms)
    rest = abs(np.concatenate(values) - np.exp(-1j * np.outer(p, locations)) @ masses).sum(-1)
    k = np.arange(p.size // 2, p.size)
    return float(np.sum(4 * rest[k] / (np.pi * k) ** 2))


def resolve_on_multiples(
    transform: Transform, extent: Extent, unit: Array, frequencies: int | None
) -> Law:
    """The exact law of a sum that moves in multiples of `unit`, by a discrete Fourier transform."""
    lower, upper = lax.stop_gradient(safe_range(transform, extent))
    first = lax.stop_gradient(jnp.floor(lower / unit + 1e-3))
    needed = lax.stop_gradient(jnp.ceil(upper / unit - 1e-3)) - first + 1
    if frequencies is not None:
        count = whole_number("frequencies", frequencies, 1)
    elif is_traced(needed):
        count = TRACED_COUNT
    else:
        count = FIRST_COUNT * int(np.ceil(needed / FIRST_COUNT))
    check_size("the law", (2, 64, count), "use a larger unit, or none")
    complaint = "frequencies are fewer than the multiples of unit in the sum's range; raise them"
    valid = require(needed <= count, complaint)
    values = transform(jnp.asarray(2 * np.pi * np.arange(count, dtype=complex) / count) / unit)
    return _law_on_multiples(values, first, unit, valid)


@jax.jit
def _law_on_multiples(values: Array, first: Array, unit: Array, valid: Array) -> Law:
    count = len(values)
    masses = valid * jnp.roll(jnp.fft.ifft(values, axis=0).real, -first.astype(int), 0)
    return atomic_law(
        (first + jnp.arange(count, dtype=first.dtype)) * unit, masses, _tail_mass(masses)
    )


def checked_unit(unit: ArrayLike, increments: Array) -> Array:
    size = in_domain("unit", unit, POSITIVE)
    multiples = increments / size
    whole = abs(multiples - multiples.round()) <= 64 * jnp.finfo(size.dtype).eps * abs(multiples)
    return size * require(whole, "every increment must be a multiple of unit; or give no unit")
