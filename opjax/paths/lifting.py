"""The law of an integral along the path, from one block of the lifted generator per frequency."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from opjax._fields import Checked, number
from opjax._promotion import as_complex, mixing_complex
from opjax.errors import OpjaxError
from opjax.generators.base import diagonal_matrix, off_diagonal
from opjax.generators.inputs import as_inexact, require
from opjax.paths.blocks import propagate_blocks
from opjax.paths.inversion import Law
from opjax.paths.resolution import Extent, Transform, checked_unit, resolve, resolve_on_multiples
from opjax.propagators.ordered import Dynamics, Pieces, constant_pieces
from opjax.propagators.sampling import initial_law


class Integral(Checked):
    """I = integral of running(y_s) ds + sum over moves from y to y' of jumps(y, y').

    `running` is per year, of shape (n,); `jumps` has shape (n, n), and its diagonal is ignored.
    Either may have a leading axis with one entry for each period. The Ito integral of f against
    x(y) has jumps f(y) (x(y') - x(y)).
    """

    running: Array = number(ndim=(0, 1, 2), default=0.0)
    jumps: Array = number(ndim=(0, 2, 3), default=0.0)


class Terms(NamedTuple):
    """Several integrals, spread over the pieces of the dynamics."""

    running: Float[Array, "pieces integrals n"]
    jumps: Float[Array, "pieces integrals n n"]


def prepare(
    generator: Dynamics, integrals: Integral | Sequence[Integral], t: ArrayLike, steps: int | None
) -> tuple[Pieces, Terms]:
    pieces = constant_pieces(generator, t, steps)
    size, periods = pieces.generators.size, jnp.size(jnp.asarray(t))
    several = integrals if isinstance(integrals, tuple | list) else [integrals]
    if not several or not all(isinstance(integral, Integral) for integral in several):
        raise OpjaxError("integral must be an Integral(running=..., jumps=...), or a tuple of them")

    def spread(name: str, shape: tuple[int, ...]) -> Array:
        values = [getattr(integral, name) for integral in several]
        for value in values:
            if value.shape not in ((), shape, (periods, *shape)):
                raise OpjaxError(
                    f"Integral.{name} must have shape {shape} or {(periods, *shape)} to fit the "
                    f"generator, but has shape {value.shape}"
                )
        stacked = jnp.stack([jnp.broadcast_to(value, (periods, *shape)) for value in values], 1)
        return jnp.repeat(stacked, pieces.durations.size // periods, 0)

    return pieces, Terms(spread("running", (size,)), off_diagonal(spread("jumps", (size, size))))


@mixing_complex
def fourier_block(matrix: Array, terms: Terms, p: Complex[Array, " integrals"]) -> Array:
    """L * exp(-i p jumps) - i p diag(running)."""
    # A move that cannot happen must not overflow under a real tilt, as 0 * inf is NaN.
    exponent = -1j * (p[:, None, None] * terms.jumps).sum(0)
    exponent = jnp.where((matrix == 0) & (exponent.real > 50), 0, exponent)
    return matrix * jnp.exp(exponent) - 1j * diagonal_matrix((p[:, None] * terms.running).sum(0))


def characteristic_function(
    generator: Dynamics,
    integral: Integral | Sequence[Integral],
    t: ArrayLike,
    frequencies: ArrayLike,
    *,
    start: ArrayLike | None = None,
    steps: int | None = None,
) -> Complex[Array, "..."]:
    """E[exp(-i p I); y_t = y' | y_0 = y] = exp(t (L * exp(-i p jumps) - i p diag(running))).

    The result has the axes of `frequencies`, then y unless `start` is given, then y'. For a tuple
    of integrals, the last axis of `frequencies` has one entry for each. Frequencies may be
    complex: p = -i gives the Feynman-Kac kernel E[exp(-I); ...].
    `generator`, `t` (years, or the dates that end
    each period) and `steps` are as in `path_ordered`.

    >>> flips, count = [[-1.0, 1.0], [1.0, -1.0]], Integral(jumps=1.0)
    >>> round(float(characteristic_function(flips, count, 1.0, jnp.pi, start=0).sum().real), 6)
    0.135335
    """
    pieces, terms = prepare(generator, integral, t, steps)
    p, size = as_inexact("frequencies", frequencies), pieces.generators.size
    p = as_complex(p * require(jnp.isfinite(p), "frequencies must be finite"))
    p = p[..., None] if isinstance(integral, Integral) else p
    if p.shape[-1:] != terms.running.shape[1:2]:
        raise OpjaxError(f"frequencies must end in one entry for each integral, not {p.shape}")
    rows = jnp.eye(size) if start is None else initial_law(start, size)[None]
    values = propagate_blocks(fourier_block, p.reshape(-1, p.shape[-1]), pieces, terms, rows)
    return values.reshape(*p.shape[:-1], *([size] if start is None else []), size)


def integral_law(
    generator: Dynamics,
    integral: Integral,
    t: ArrayLike,
    start: ArrayLike,
    *,
    steps: int | None = None,
    frequencies: int | None = None,
    tolerance: ArrayLike = 1e-6,
    unit: ArrayLike | None = None,
) -> Law:
    """The joint law of the integral over `t` years and the end state, from `start`.

    The range comes from tail bounds. The frequencies double, up to 4,096, until calls on I are
    within `tolerance` times the range; under tracing there are 256 unless `frequencies` says
    otherwise. Paths on which I only ever grows at its first rate form atoms, kept exactly. If I
    is a sum of jumps that are multiples of `unit`, the whole law is exact.

    >>> decay, first = [[-1.0, 1.0], [0.0, 0.0]], Integral(running=[1.0, 0.0])
    >>> stay = integral_law(decay, first, 1.0, start=0).marginal()
    >>> round(float(1 - stay.cdf(0.99999)), 4)  # It never leaves, with probability exp(-1).
    0.3679
    """
    if not isinstance(integral, Integral):
        raise OpjaxError("integral must be one Integral; for two use pair_law")
    pieces, terms = prepare(generator, integral, t, steps)
    law = initial_law(start, pieces.generators.size)
    transform, extent = transform_of(pieces, terms, law), extent_of(pieces, terms)
    if unit is None:
        atoms = _steady_paths(pieces, terms, law, bool(jnp.ndim(jnp.asarray(start))))
        return resolve(transform, extent, atoms, frequencies, tolerance)
    valid = require(terms.running == 0, "unit needs an Integral with no running part")
    increments = jnp.where(pieces.generators.to_dense() != 0, terms.jumps[:, 0], 0)
    step = valid * checked_unit(unit, increments)
    return resolve_on_multiples(transform, extent, step, frequencies)


def transform_of(pieces: Pieces, terms: Terms, law: Array) -> Transform:
    return lambda p: propagate_blocks(fourier_block, p[:, None], pieces, terms, law[None])[:, 0]


@jax.jit
def extent_of(pieces: Pieces, terms: Terms) -> Extent:
    rates, dt = off_diagonal(pieces.generators.to_dense()), pieces.durations
    running, jumps = terms.running[:, 0], jnp.where(rates > 0, terms.jumps[:, 0], 0)
    least = jnp.where((jumps < 0).any(), -jnp.inf, (dt * running.min(-1)).sum())
    most = jnp.where((jumps > 0).any(), jnp.inf, (dt * running.max(-1)).sum())
    trend = (dt * abs(running + (rates * jumps).sum(-1)).max(-1)).sum()
    noise = jnp.sqrt((dt * (rates * jumps**2).sum(-1).max(-1)).sum())
    return Extent(least, most, lax.stop_gradient(trend + noise + abs(jumps).max()))


def _steady_block(matrix: Array, terms: Terms, _: Array) -> Array:
    running, jumps = terms.running[0], terms.jumps[0]
    return jnp.where((running[:, None] == running[None, :]) & (jumps == 0), matrix, 0)


@functools.partial(jax.jit, static_argnames="spread")
def _steady_paths(pieces: Pieces, terms: Terms, law: Array, spread: bool) -> tuple[Array, Array]:
    """The atoms made by paths that keep their first running rate and make no counted move."""
    origins = jnp.arange(law.size) if spread else law.argmax()[None]
    running = terms.running[:, 0]
    masses = propagate_blocks(_steady_block, jnp.zeros(1), pieces, terms, jnp.diag(law)[origins])[0]
    # The atom is one point only if states that share a rate share it in every period.
    same = running[:, :, None] == running[:, None, :]
    consistent = (same == same[:1]).all((0, 2))[origins].astype(masses.dtype)
    return (pieces.durations[:, None] * running[:, origins]).sum(0), masses * consistent[:, None]
