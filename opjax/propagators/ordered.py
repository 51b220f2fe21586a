"""Path-ordered products of kernels, for generators that change with time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact

from opjax._fields import NON_NEGATIVE
from opjax.errors import OpjaxError, check_size
from opjax.generators.base import AbstractGenerator, GeneratorLike, as_generator
from opjax.generators.inputs import in_domain, whole_number
from opjax.generators.validity import validity_factor
from opjax.propagators.exponential import batch_shape, exponential
from opjax.propagators.squaring import product

Dynamics = GeneratorLike | Callable[[Array], GeneratorLike]
"""One generator, a stack with one for each period, or a function from time to a generator."""


class Pieces(NamedTuple):
    """Generators stacked in time order, and the years for which each holds."""

    generators: AbstractGenerator
    durations: Float[Array, " pieces"]


def constant_pieces(dynamics: Dynamics, dates: ArrayLike, steps: int | None) -> Pieces:
    """Check the dynamics and freeze them between dates, from time 0.

    A function of time is sampled at the midpoints of `steps` equal parts of each period.
    """
    ends = jnp.atleast_1d(in_domain("dates", dates, NON_NEGATIVE))
    if ends.ndim != 1 or ends.size == 0:
        raise OpjaxError(f"dates must be one time or a list of times, not of shape {ends.shape}")
    durations = in_domain("the gap between dates", jnp.diff(ends, prepend=0), NON_NEGATIVE)
    if callable(dynamics):
        parts = whole_number("steps, for a generator that is a function of time,", steps, 1)
        fractions = (jnp.arange(parts, dtype=ends.dtype) + 0.5) / parts
        midpoints = ends[:, None] - durations[:, None] * (1 - fractions[None])
        generators = jax.vmap(lambda time: as_generator(dynamics(time)))(midpoints.ravel())
        durations = jnp.repeat(durations / parts, parts)
    else:
        generators = as_generator(dynamics)
    check_size("the kernel", (2, generators.size**2), "use fewer states")
    durations = durations * validity_factor(generators)
    if batch_shape(generators) == ():
        generators = jax.tree.map(lambda a: jnp.repeat(a[None], ends.size, 0), generators)
    if batch_shape(generators) != durations.shape:
        raise OpjaxError(
            f"generator must be one matrix or one for each of the {durations.size} periods, "
            f"but is a batch of shape {batch_shape(generators)}"
        )
    return Pieces(generators, durations)


def path_ordered(
    generator: Dynamics,
    dates: ArrayLike,
    *,
    mappings: ArrayLike | None = None,
    steps: int | None = None,
) -> Inexact[Array, "n n"]:
    """The kernel U_1 M_1 U_2 M_2 ... from time 0 to the last of `dates`, in years.

    U_i is the kernel over the period that ends at `dates[i]`, and M_i = `mappings[i]` is a matrix
    that moves the state at that date. `generator` is one generator, a stack with one for each
    period, or a function of time. A function is frozen at the midpoints of `steps` parts of each
    period: every factor is then a true kernel, and the error is O(1 / steps^2).

    >>> decay = lambda t: jnp.array([[-2 * t, 2 * t], [0.0, 0.0]])
    >>> round(float(path_ordered(decay, 1.0, steps=4)[0, 0]), 6)  # exp(-1)
    0.367879
    """
    pieces = constant_pieces(generator, dates, steps)
    periods, size = jnp.size(jnp.asarray(dates)), pieces.generators.size
    maps = None if mappings is None else in_domain("mappings", mappings)
    if maps is not None and maps.shape != (periods, size, size):
        raise OpjaxError(f"mappings must have shape {(periods, size, size)}, not {maps.shape}")
    by_period = jax.tree.map(lambda a: a.reshape(periods, -1, *a.shape[1:]), pieces)
    return _multiply(by_period, maps)


@jax.jit
def _multiply(by_period: Pieces, mappings: Array | None) -> Array:
    def piece(kernel: Array, part: Pieces) -> tuple[Array, None]:
        return product(kernel, exponential(*part)), None

    def period(kernel: Array, given: tuple[Pieces, Array | None]) -> tuple[Array, None]:
        kernel = lax.scan(piece, kernel, given[0])[0]
        return kernel if given[1] is None else product(kernel, given[1]), None

    dtype = jnp.result_type(*jax.tree.leaves((by_period, mappings)))
    identity = jnp.eye(by_period.generators.size, dtype=dtype)
    return lax.scan(period, identity, (by_period, mappings))[0]
