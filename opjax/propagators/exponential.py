"""Fast exponentiation: exp(t L) as a short step squared again and again."""

import functools
import math
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from opjax._fields import NON_NEGATIVE, is_traced
from opjax.errors import LimitError, OpjaxError, check_size
from opjax.generators.base import AbstractGenerator, Banded, Dense, GeneratorLike, as_generator
from opjax.generators.inputs import in_domain
from opjax.generators.validity import validity_factor
from opjax.propagators.short_step import euler_step, taylor_step
from opjax.propagators.squaring import MAX_SQUARINGS, square_repeatedly

Start = Literal["taylor", "euler"]

_STEPS = {"taylor": taylor_step, "euler": euler_step}
_MAX_NORM = 2.0 ** (MAX_SQUARINGS - 2)


def propagator(
    generator: GeneratorLike, t: ArrayLike, *, start: Start = "taylor", check: bool = True
) -> Inexact[Array, "*batch n n"]:
    """The kernel exp(t L): entry (i, j) is the probability of going from i to j in `t` years.

    `generator` is a generator module or a square array, real or complex. Its leading axes are a
    batch, and broadcast against those of `t`. The kernel over dt = t / 2^k is squared k times.
    That first kernel is a Taylor series, exact to round-off, or with `start="euler"` the paper's
    I + dt L, whose error is O(dt).

    An invalid generator raises `OpjaxError`, or gives NaN if it is traced. `check=False` admits
    any matrix, such as one that discounts at a negative rate.

    >>> propagator([[-1.0, 1.0], [0.0, 0.0]], jnp.log(4.0)).round(12).tolist()
    [[0.25, 0.75], [0.0, 1.0]]
    """
    if start not in _STEPS:
        raise OpjaxError(f"start must be 'taylor' or 'euler', but is {start!r}")
    # Without this, jit would hide constant rates from the checks.
    with jax.ensure_compile_time_eval():
        operator, time = as_generator(generator), in_domain("t", t, NON_NEGATIVE)
    check_size(
        "the kernel",
        (2, _kernel_count(operator, time), operator.size**2),
        "use fewer states or a smaller batch, or `backward` or `forward` with steps",
    )
    if check:
        time = time * validity_factor(operator)
    if not is_traced((operator, time)):
        _refuse_huge_norm(operator, time)
        operator = _banded_if_tridiagonal(operator)
    return exponential(operator, time, start)


@functools.partial(jax.jit, static_argnames="start")
def exponential(
    matrix: AbstractGenerator | Array, t: ArrayLike, start: Start = "taylor"
) -> Inexact[Array, "*batch n n"]:
    """exp(t A) for any matrix, unchecked. NaN where t A is not finite or its norm passes 1e19."""
    operator = matrix if isinstance(matrix, AbstractGenerator) else Dense(matrix)
    dtype = jnp.result_type(*jax.tree.leaves(operator), 1.0)
    operator = jax.tree.map(lambda rates: rates.astype(dtype), operator)
    time = jnp.asarray(t, jnp.finfo(dtype).dtype)[..., None, None]
    return square_repeatedly(*_STEPS[start](operator, time))


def batch_shape(operator: AbstractGenerator) -> tuple[int, ...]:
    if isinstance(operator, Banded):
        return operator.bands.shape[:-2]
    return jax.eval_shape(type(operator).to_dense, operator).shape[:-2]


def _kernel_count(operator: AbstractGenerator, time: Array) -> int:
    try:
        return math.prod(np.broadcast_shapes(batch_shape(operator), time.shape))
    except ValueError:
        raise OpjaxError(
            f"t has shape {time.shape}, which does not broadcast against the generator's batch "
            f"of shape {batch_shape(operator)}"
        ) from None


def _refuse_huge_norm(operator: AbstractGenerator, time: Array) -> None:
    if isinstance(operator, Banded):
        rows = abs(np.asarray(operator.bands)).sum(-2)
    else:
        rows = abs(np.asarray(operator.to_dense())).sum(-1)
    norm = np.max(rows.max(-1) * np.asarray(time), initial=0)
    if norm > _MAX_NORM:
        raise LimitError(
            f"t times the generator has norm {norm:.3g}, but the limit is {_MAX_NORM:.3g}; "
            "use a shorter time or coarser nodes"
        )


def _banded_if_tridiagonal(operator: AbstractGenerator) -> AbstractGenerator:
    """Band storage makes the first step much cheaper."""
    if not isinstance(operator, Dense) or operator.matrix.ndim > 2 or operator.size < 64:
        return operator
    matrix = np.asarray(operator.matrix)
    down, stay, up = (np.diagonal(matrix, offset) for offset in (-1, 0, 1))
    bands = np.stack([np.pad(down, (1, 0)), stay, np.pad(up, (0, 1))])
    return (
        Banded(jnp.asarray(bands))
        if np.count_nonzero(bands) == np.count_nonzero(matrix)
        else operator
    )
