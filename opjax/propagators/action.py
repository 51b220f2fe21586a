"""The action of a kernel on vectors: values go backward in time, laws go forward."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Inexact

from opjax._fields import NON_NEGATIVE
from opjax.errors import OpjaxError
from opjax.generators.base import AbstractGenerator, Banded, GeneratorLike, as_generator
from opjax.generators.inputs import as_inexact, in_domain, require, whole_number
from opjax.generators.validity import validity_factor
from opjax.propagators.exponential import propagator
from opjax.propagators.squaring import product

_REACH, _DEGREE = 16.0, 60  # A Poisson count of mean 16 passes 60 with probability 1e-17.


def backward(
    generator: GeneratorLike, values: ArrayLike, t: ArrayLike, *, steps: int | None = None
) -> Inexact[Array, "..."]:
    """exp(t L) v: from each state, the expectation of `values` after `t` years.

    `values` has shape (n,) or (n, k). With `steps`, the kernel is never formed: each of that many
    steps applies L 60 times, in memory linear in n. It takes steps >= t max|L_ii| / 16.

    >>> backward([[-1.0, 1.0], [0.0, 0.0]], [4.0, 0.0], jnp.log(4.0)).round(12).tolist()
    [1.0, 0.0]
    """
    return _act(generator, "values", values, t, steps, transposed=False)


def forward(
    generator: GeneratorLike, law: ArrayLike, t: ArrayLike, *, steps: int | None = None
) -> Inexact[Array, "..."]:
    """p exp(t L): the law after `t` years. Shapes and `steps` are as in `backward`."""
    return _act(generator, "law", law, t, steps, transposed=True)


def _act(
    generator: GeneratorLike,
    name: str,
    vectors: ArrayLike,
    t: ArrayLike,
    steps: int | None,
    transposed: bool,
) -> Array:
    operator, given = as_generator(generator), as_inexact(name, vectors)
    if given.ndim not in (1, 2) or given.shape[0] != operator.size:
        raise OpjaxError(f"{name} must have {operator.size} rows, but has shape {given.shape}")
    columns = given.reshape(operator.size, -1)
    if steps is None:
        kernel = propagator(operator, t)
        result = product(kernel.mT if transposed else kernel, columns)
    else:
        step = in_domain("t", t, NON_NEGATIVE) / whole_number("steps", steps, 1)
        stored = operator.bands if isinstance(operator, Banded) else operator.to_dense()
        if stored.ndim > 2 or step.ndim:
            raise OpjaxError("steps takes one generator and one time; use jax.vmap for a batch")
        # A row's other entries sum to no more than its diagonal, so this is the largest of those.
        shift = lax.stop_gradient(step * abs(stored).max())
        enough = require(shift <= _REACH, f"steps must be t max|L_ii| / 16 or more, not {steps}")
        step = step * enough * validity_factor(operator)
        result = _uniformized(operator, columns, step, shift, steps, transposed)
    return result[..., 0] if given.ndim == 1 else result


@functools.partial(jax.jit, static_argnames=("steps", "transposed"))
def _uniformized(
    operator: AbstractGenerator,
    columns: Array,
    dt: Array,
    shift: Array,
    steps: int,
    transposed: bool,
) -> Array:
    columns = columns.astype(jnp.result_type(columns, dt, *jax.tree.leaves(operator)))

    def apply(v: Array) -> Array:
        return jax.linear_transpose(operator.apply, v)(v)[0] if transposed else operator.apply(v)

    @jax.checkpoint
    def advance(start: Array, _: None) -> tuple[Array, None]:
        def horner(k: Array, series: Array) -> Array:
            return start + (dt * apply(series) + shift * series) / (_DEGREE - k)

        return jnp.exp(-shift) * lax.fori_loop(0, _DEGREE, horner, start), None

    return lax.scan(advance, columns, length=steps)[0]
