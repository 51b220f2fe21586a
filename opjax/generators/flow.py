"""The derivative along which a Brownian motion carries a process, on its lattice."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from opjax.generators.product import across

# The weight of the second neighbours at which a difference, taken twice, agrees with the second
# difference to fourth order. A mixed derivative then adds no diffusion across the narrow ridge
# along which highly correlated processes move.
_MATCHED = 0.1

Blocks = Float[Array, "before m n after"]


class Flow(NamedTuple):
    """`speeds` times a central difference along n nodes, plus `coupling` across m regimes."""

    speeds: Float[Array, "m n"]
    coupling: Float[Array, "m m"] | None = None

    @classmethod
    def of(
        cls,
        nodes: Float[Array, " n"],
        noise: Float[Array, "m n"],
        coupling: Float[Array, "m m"] | None,
    ) -> "Flow":
        """That of `noise` d/dx, which stops at the two ends."""
        spans = _differences(nodes[:, None], far=_far(coupling), is_transposed=False)[:, 0]
        spans = jnp.where(_is_inner(nodes.size, 1), spans, np.inf)
        return cls(noise / spans[None], coupling)

    def stopped_outside(self, moves: Array) -> "Flow":
        return self._replace(speeds=jnp.where(moves[None], self.speeds, 0))

    def apply(self, values: Blocks) -> Blocks:
        change = _difference.bind(values, far=_far(self.coupling), is_transposed=False)
        moved = _scaled(self.speeds, change)
        if self.coupling is None:
            return moved
        return moved + jax.vmap(functools.partial(across, self.coupling))(values)


def _far(coupling: Array | None) -> float:
    """A second factor's own mixed derivative is of chords, and so must this be, to stay stable."""
    return _MATCHED if coupling is None else 0.0


def _is_inner(size: int, margin: int) -> np.ndarray:
    return (np.arange(size) >= margin) & (np.arange(size) < size - margin)


def _differences(values: Float[Array, "... n after"], *, far: float, is_transposed: bool) -> Array:
    """The difference across each node, less `far` of that across two, where there are two."""
    size = values.shape[-2]
    padded = jnp.pad(values, [(0, 0)] * (values.ndim - 2) + [(2, 2), (0, 0)])
    weights = np.pad(far * _is_inner(size, 2), 2).astype(values.dtype)
    weights = weights.reshape(*[1] * (values.ndim - 2), -1, 1)
    near, above, below = (
        padded[..., 3:-1, :] - padded[..., 1:-3, :],
        padded[..., 4:, :],
        padded[..., :-4, :],
    )
    if is_transposed:
        return weights[..., 4:, :] * above - weights[..., :-4, :] * below - near if far else -near
    return near - weights[..., 2:-2, :] * (above - below) if far else near


def _transpose(change: Array, _: Any, *, far: float, is_transposed: bool) -> list[Array]:
    return [_difference.bind(change, far=far, is_transposed=not is_transposed)]


def _batched(operands: tuple[Array], axes: tuple[int], **options: Any) -> tuple[Array, int]:
    return _difference.bind(jnp.moveaxis(operands[0], axes[0], 0), **options), 0


# A primitive, so that its transpose is a stencil too. JAX's own takes three times as long.
_difference = Primitive("opjax_central_difference")
_difference.def_impl(_differences)
_difference.def_abstract_eval(lambda values, **options: values)
mlir.register_lowering(_difference, mlir.lower_fun(_differences, multiple_results=False))
ad.deflinear2(_difference, _transpose)
batching.primitive_batchers[_difference] = _batched


@jax.custom_jvp
def _scaled(speeds: Float[Array, "m n"], values: Blocks) -> Blocks:
    return speeds[None, :, :, None] * values


@functools.partial(_scaled.defjvp, symbolic_zeros=True)
def _scaled_jvp(primals: tuple, tangents: tuple[Any, Any]) -> tuple[Blocks, Blocks]:
    """A change in the speeds is spread by a product, whose transpose is far quicker than a sum."""
    (speeds, values), (faster, change) = primals, tangents
    before, *_, after = values.shape
    terms = []
    if not isinstance(change, jax.custom_derivatives.SymbolicZero):
        terms.append(_scaled(speeds, change))
    if not isinstance(faster, jax.custom_derivatives.SymbolicZero):
        if after == 1:
            factors = jnp.ones((before, 1)), faster.reshape(1, -1)
        else:
            rows = jnp.broadcast_to(faster[None], values.shape[:-1])
            factors = rows.reshape(-1, 1), jnp.ones((1, after))
        terms.append(values * jnp.matmul(*factors, precision="highest").reshape(values.shape))
    return _scaled(speeds, values), functools.reduce(jnp.add, terms)
