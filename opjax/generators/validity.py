"""Whether a matrix is a Markov generator, and if not, where it fails."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from opjax._fields import is_traced
from opjax._promotion import broadcasting
from opjax.errors import OpjaxError, check_size
from opjax.generators.base import AbstractGenerator, Banded, GeneratorLike, as_generator

_ROUND_OFF = 32  # In units of the last place of a row's absolute sum.


def stored_rows(generator: AbstractGenerator, xp: Any) -> tuple[Any, Any]:
    """The stored entries of each row, and the column that each stands in."""
    states = xp.arange(generator.size)
    if isinstance(generator, Banded):
        offsets = xp.arange(-generator.width, generator.width + 1)
        return xp.swapaxes(xp.asarray(generator.bands), -1, -2), states[:, None] + offsets[None]
    return xp.asarray(generator.to_dense()), xp.broadcast_to(states, (states.size, states.size))


@broadcasting
def _faults(rates: Any, columns: Any, xp: Any) -> dict[str, Any]:
    """For each kind of fault, the entries that have it."""
    size = columns.shape[0]
    faults = {
        "is not finite; check the drift, volatility and nodes there": ~xp.isfinite(rates),
        "lies outside the matrix; set it to 0": ((columns < 0) | (columns >= size)) & (rates != 0),
    }
    if rates.dtype.kind == "c":
        return faults
    slack = _ROUND_OFF * xp.finfo(xp.result_type(rates, 1.0)).eps * abs(rates).sum(-1)[..., None]
    on_diagonal = columns == xp.arange(size)[:, None]
    return faults | {
        "is a negative rate; refine the nodes or add variance": ~on_diagonal & (rates < -slack),
        "makes its row sum to more than 0, which creates probability; set it to minus the sum of "
        "the row's other entries (rows are 'from', columns are 'to')": on_diagonal
        & (rates.sum(-1)[..., None] > slack),
    }


def is_generator(generator: GeneratorLike) -> Bool[Array, "*batch"]:
    """Whether rates are finite, non-negative off the diagonal, and sum to 0 or less by row.

    Works on traced values. A complex matrix, such as a Fourier block, need only be finite.
    """
    return _is_generator(jax.lax.stop_gradient(as_generator(generator)))


@jax.jit
def _is_generator(operator: AbstractGenerator) -> Array:
    rates, columns = stored_rows(operator, jnp)
    return ~jnp.stack(list(_faults(rates, columns, jnp).values())).any((0, -1, -2))


def check_generator(generator: GeneratorLike) -> None:
    """Raise an `OpjaxError` that names the first entry to fail `is_generator`, and the remedy."""
    operator = as_generator(generator)
    if is_traced(operator):
        raise OpjaxError("check_generator needs concrete rates; under jit use is_generator")
    rates, columns = stored_rows(operator, np)
    with np.errstate(invalid="ignore"):
        faults = _faults(rates, columns, np)
    for complaint, entries in faults.items():
        if entries.any():
            *batch, row, slot = position = np.argwhere(entries)[0].tolist()
            which = f"generator {batch}" if batch else "generator"
            raise OpjaxError(
                f"{which}: the entry {rates[tuple(position)]:g} in row {row}, "
                f"column {columns[row, slot]} {complaint}"
            )


def validity_factor(generator: AbstractGenerator) -> Any:
    """Check concrete rates. For traced ones, return a factor: 1 if valid, NaN if not."""
    if is_traced(generator):
        return jnp.where(is_generator(generator), 1.0, jnp.nan)
    check_generator(generator)
    return 1.0


def one_real_generator(generator: GeneratorLike) -> Float[Array, "n n"]:
    """The checked matrix of a single real generator; NaN if it is traced and invalid."""
    operator = as_generator(generator)
    check_size("the generator's matrix", (2, operator.size**2), "use fewer states")
    matrix = operator.to_dense()
    if matrix.ndim != 2 or jnp.iscomplexobj(matrix):
        raise OpjaxError(
            f"generator must be one real matrix, but is {matrix.dtype} of shape {matrix.shape}; "
            "use jax.vmap for a batch"
        )
    return matrix * validity_factor(operator)
