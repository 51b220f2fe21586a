"""Sums over dates: J = psi_1(y_0, y_1) + psi_2(y_1, y_2) + ..."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from opjax._promotion import as_complex, mixing_complex
from opjax.errors import OpjaxError
from opjax.generators.inputs import as_inexact, in_domain, require, whole_number
from opjax.paths.algebra import Decays, lifted
from opjax.paths.blocks import map_in_chunks
from opjax.paths.inversion import Law
from opjax.paths.resolution import Extent, checked_unit, resolve, resolve_on_multiples
from opjax.propagators.sampling import checked_kernels, initial_law
from opjax.propagators.squaring import product


def checked_schedule(
    kernels: ArrayLike, increments: ArrayLike, periods: int | None
) -> tuple[Float[Array, "#periods n n"], Float[Array, "#periods n n"], int]:
    """Kernels and increments, each with a leading axis of length 1 or the number of periods."""
    given = as_inexact("kernels", kernels)
    stack = checked_kernels(given[None] if given.ndim == 2 else given)
    psi = in_domain("increments", increments)
    psi = psi[None] if psi.ndim == 2 else psi
    if psi.shape[1:] != stack.shape[1:]:
        raise OpjaxError(f"increments must end in the shape {stack.shape[1:]}, not {psi.shape}")
    count = max(len(stack), len(psi)) if periods is None else whole_number("periods", periods, 1)
    if not {len(stack), len(psi)} <= {1, count}:
        raise OpjaxError(
            f"kernels ({len(stack)}) and increments ({len(psi)}) must each be one matrix, "
            f"or one for each of the {count} periods"
        )
    return stack, psi, count


def in_period(stack: Array, period: Array) -> Array:
    return stack[0] if len(stack) == 1 else stack[period]


def carried_forward(
    kernels: Array, factors: Callable[[Array], Array], law: Array, periods: int
) -> Inexact[Array, " n"]:
    """E[the product of each period's `factors`; end state]: the lifting, transposed."""
    algebra = Decays(jnp.ones(1))

    def advance(column: Array, period: Array) -> tuple[Array, None]:
        kernel = in_period(kernels, period).T[None]
        return lifted(kernel, factors(period).T[..., None], algebra)(column), None

    dtype = mixing_complex(jnp.result_type)(law, jax.eval_shape(factors, 0))
    start = law.astype(dtype)[None, :, None]
    step = jax.checkpoint(advance, prevent_cse=False)
    return lax.scan(step, start, jnp.arange(periods))[0][0, :, 0]


@functools.partial(jax.jit, static_argnums=3)
def _transform(kernels: Array, psi: Array, law: Array, periods: int, p: Array) -> Array:
    @mixing_complex
    def waves(frequency: Array, period: Array) -> Array:
        exponent = -1j * frequency * in_period(psi, period)
        cannot_happen = (in_period(kernels, period) == 0) & (exponent.real > 50)
        return jnp.exp(jnp.where(cannot_happen, 0, exponent))

    def one(frequency: Array) -> Array:
        return carried_forward(kernels, functools.partial(waves, frequency), law, periods)

    return map_in_chunks(one, p, law.size**2)


def sum_characteristic_function(
    kernels: ArrayLike,
    increments: ArrayLike,
    frequencies: ArrayLike,
    start: ArrayLike,
    *,
    periods: int | None = None,
) -> Complex[Array, "*frequencies n"]:
    """E[exp(-i p J); end state]: the ordered product of the matrices U_i * exp(-i p psi_i)."""
    stack, psi, count = checked_schedule(kernels, increments, periods)
    p = as_inexact("frequencies", frequencies)
    p = as_complex(p * require(jnp.isfinite(p), "frequencies must be finite"))
    values = _transform(stack, psi, initial_law(start, stack.shape[-1]), count, p.ravel())
    return values.reshape(*p.shape, -1)


def sum_law(
    kernels: ArrayLike,
    increments: ArrayLike,
    start: ArrayLike,
    *,
    periods: int | None = None,
    frequencies: int | None = None,
    tolerance: ArrayLike = 1e-6,
    unit: ArrayLike | None = None,
) -> Law:
    """The joint law of the sum of `increments[y_prev, y_next]` and the end state.

    `kernels` and `increments` are each one matrix, used `periods` times, or one for each period.
    The atoms made by a floor and a cap on the increments are kept exactly. The other options are
    those of `integral_law`.

    >>> coin, heads = jnp.full((2, 2), 0.5), jnp.array([[0.0, 1.0], [0.0, 1.0]])
    >>> round(float(sum_law(coin, heads, 0, periods=4, unit=1.0).marginal().cdf(1.0)), 9)
    0.3125
    """
    stack, psi, count = checked_schedule(kernels, increments, periods)
    law = initial_law(start, stack.shape[-1])
    transform = functools.partial(_transform, stack, psi, law, count)
    least, most = count * psi.min((1, 2)).mean(), count * psi.max((1, 2)).mean()
    extent = Extent(least, most, count * abs(psi).max())
    if unit is not None:
        return resolve_on_multiples(transform, extent, checked_unit(unit, psi), frequencies)
    return resolve(
        transform, extent, _extreme_paths(stack, psi, law, count), frequencies, tolerance
    )


@functools.partial(jax.jit, static_argnums=3)
def _extreme_paths(kernels: Array, psi: Array, law: Array, periods: int) -> tuple[Array, Array]:
    """The atoms of paths whose every increment is the least or the greatest, by count of those."""
    floor, cap = psi.min(), psi.max()

    def advance(masses: Array, period: Array) -> tuple[Array, None]:
        kernel, step = in_period(kernels, period), in_period(psi, period)
        capped = product(masses, jnp.where((step == cap) & (cap > floor), kernel, 0))
        floored = product(masses, jnp.where(step == floor, kernel, 0))
        return floored + jnp.roll(capped, 1, 0), None

    caps = jnp.arange(periods + 1, dtype=psi.dtype)
    masses = lax.scan(advance, jnp.where(caps[:, None] == 0, law[None], 0), jnp.arange(periods))[0]
    return periods * floor + caps * (cap - floor), masses
