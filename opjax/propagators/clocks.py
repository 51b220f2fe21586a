"""Bochner subordination: a chain run on any random clock with independent increments."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike

from opjax._fields import NON_NEGATIVE, POSITIVE, Domain
from opjax.generators.base import AbstractGenerator, Dense, GeneratorLike, from_rates
from opjax.generators.inputs import in_domain, require, state_values
from opjax.generators.levy import geometric_remainder
from opjax.generators.validity import one_real_generator
from opjax.propagators.exponential import exponential
from opjax.propagators.short_step import row_sums
from opjax.propagators.squaring import product

_PER_OCTAVE = 3  # The trapezoid rule in log s, with this many points to each doubling.
_OCTAVES_BELOW, _OCTAVES_ABOVE = 26, 50  # Around the chain's shortest mean holding time.
_INDEX = Domain("a number between 0 and 1", lower=0.0, upper=1.0, strict=True)


def subordinate(
    generator: GeneratorLike, density: Callable[[Array], Array], drift: ArrayLike = 0.0
) -> Dense:
    """The chain run on a clock that advances at `drift` and leaps s years at rate density(s) ds.

        -phi(-L) = drift L + integral of (exp(s L) - I) density(s) ds

    for the Bernstein function phi(x) = drift x + integral of (1 - exp(-s x)) density(s) ds.
    `density` must be smooth in log s; add `poisson_clock` for leaps of one size. No eigenvectors
    are used. A row that conserves probability is taken to go on doing so in derivatives.

    >>> gamma = lambda s: jnp.exp(-s) / s
    >>> round(float(subordinate([[-1.0, 1.0], [0.0, 0.0]], gamma).matrix[0, 1]), 9)  # log 2
    0.693147181
    """
    matrix = one_real_generator(generator)
    fastest = lax.stop_gradient(abs(matrix).max(initial=1))
    exponents = jnp.arange(-_OCTAVES_BELOW * _PER_OCTAVE, _OCTAVES_ABOVE * _PER_OCTAVE)
    leaps = 2 ** (exponents / _PER_OCTAVE) / fastest
    rates = in_domain("density", density(leaps), NON_NEGATIVE) * leaps * math.log(2) / _PER_OCTAVE
    # Shorter leaps act as drift, and longer ones find the chain at rest.
    short = geometric_remainder(leaps[1] * rates[1], leaps[0] * rates[0])
    long = geometric_remainder(rates[-2], rates[-1])
    complaint = "density must have a finite integral of min(s, 1) density(s); lighten its ends"
    valid = require(jnp.isfinite(short + long), complaint)
    jumps = _sum_over_leaps(matrix, leaps[:_PER_OCTAVE], rates.at[-1].add(long))
    return Dense(valid * ((in_domain("drift", drift, NON_NEGATIVE) + short) * matrix + jumps))


@jax.jit
def _sum_over_leaps(matrix: Array, shortest: Array, rates: Array) -> Array:
    """Doubles D = exp(s L) - I by D -> 2 D + D D, which keeps its precision while it is small."""

    def double(state: tuple[Array, Array, Array], rate: Array) -> tuple[tuple, None]:
        total, change, gain = state
        total = total + (rate[:, None, None] * change).sum(0)
        gain = 2 * gain + product(change, gain)
        change = from_rates(2 * change + product(change, change), -gain[..., 0]).matrix
        return (total, change, gain), None

    step, gain = (shortest[:, None, None] * x[None] for x in (matrix, row_sums(matrix)))
    first = step + product(step, step) / 2, gain + product(step, gain) / 2
    state = jnp.zeros_like(step[0]), *first
    return lax.scan(jax.checkpoint(double), state, rates.reshape(-1, _PER_OCTAVE))[0][0]


def stable_clock(generator: GeneratorLike, alpha: ArrayLike) -> Dense:
    """The fractional power -(-L)^alpha, for 0 < alpha < 1."""
    index = in_domain("alpha", alpha, _INDEX)
    return subordinate(
        generator, lambda s: index * jnp.exp(-gammaln(1 - index)) * s ** (-1 - index)
    )


def poisson_clock(generator: GeneratorLike, rate: ArrayLike, leap: ArrayLike) -> Dense:
    """rate (exp(leap L) - I): the clock leaps `leap` years, `rate` times a year on average."""
    matrix = one_real_generator(generator)
    # The border collects the killed mass exactly; 1 minus a row's sum would be mere round-off.
    bordered = jnp.pad(jnp.concatenate([matrix, -row_sums(matrix)], 1), ((0, 1), (0, 0)))
    kernel = exponential(bordered, in_domain("leap", leap, POSITIVE))
    leaps = from_rates(kernel[:-1, :-1], kernel[:-1, -1]).matrix
    return Dense(in_domain("rate", rate, NON_NEGATIVE) * leaps)


def clock_by_state(
    clock: Callable[[Array, Array], AbstractGenerator],
    generator: GeneratorLike,
    parameters: ArrayLike,
) -> Dense:
    """A clock that depends on the state: row y is that of `clock(generator, parameters[y])`."""
    matrix = one_real_generator(generator)
    values = state_values("parameters", parameters, matrix.shape[0])

    def row(state: Array) -> Array:
        return clock(matrix, values[state]).to_dense()[state]

    rows = lax.map(jax.checkpoint(row), jnp.arange(values.size))
    complaint = "parameters must all lie in the domain of the clock"
    return Dense(rows * require(jnp.isfinite(rows), complaint))
