"""The general Abelian lifting: a second variable moved by operators that commute."""

import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import is_traced
from opjax._promotion import mixing_complex
from opjax.errors import OpjaxError
from opjax.generators.inputs import in_domain
from opjax.paths.blocks import propagate_blocks
from opjax.propagators.ordered import Dynamics, constant_pieces
from opjax.propagators.sampling import initial_law
from opjax.propagators.squaring import product


def condition_limit() -> float:
    """The condition number past which a change of basis loses more than 60% of the digits."""
    return float(jnp.finfo(jnp.result_type(float)).eps) ** -0.6


def abelian_law(
    generator: Dynamics,
    couplings: ArrayLike,
    operators: ArrayLike,
    t: ArrayLike,
    start: tuple[ArrayLike, ArrayLike],
    *,
    steps: int | None = None,
) -> Float[Array, "k n"]:
    """P(k_t = k, y_t = y) under the lifted generator L x I + sum_j couplings[j] x operators[j].

    `operators` (m, k, k) act on the second variable. They must be concrete, commute, and have a
    well conditioned basis of common eigenvectors; the lifting is then one n by n block for each.
    `couplings` has shape (m, n, n), or (periods, m, n, n). To apply the stochastic matrix T at a
    rate a(y), couple T - I with diag(a); to apply it on some moves, with those entries of L.
    `start` is the pair (k, y), and `t` is in years.
    """
    pieces = constant_pieces(generator, t, steps)
    size, periods = pieces.generators.size, jnp.size(jnp.asarray(t))
    spectra, basis, inverse = _common_eigenvectors(operators)
    weights, shape = in_domain("couplings", couplings), (spectra.shape[1], size, size)
    if weights.shape not in (shape, (periods, *shape)):
        raise OpjaxError(
            f"couplings must have shape {shape}, one for each operator, not {weights.shape}"
        )
    if not isinstance(start, tuple) or len(start) != 2:
        raise OpjaxError("start must be a pair: the second variable's state, then the chain's")
    weights = jnp.repeat(
        jnp.broadcast_to(weights, (periods, *shape)), pieces.durations.size // periods, 0
    )
    blocks = propagate_blocks(_block, spectra, pieces, weights, initial_law(start[1], size)[None])
    loadings = product(initial_law(start[0], len(basis)), basis)
    return product(inverse.T * loadings[None], blocks[:, 0]).real


@mixing_complex
def _block(matrix: Array, couplings: Array, eigenvalues: Array) -> Array:
    return matrix + (eigenvalues[:, None, None] * couplings).sum(0)


def _common_eigenvectors(operators: ArrayLike) -> tuple[Array, Array, Array]:
    """Each eigenvector's eigenvalues (k, m), the basis, and its inverse."""
    if is_traced(operators):
        raise OpjaxError("operators must be concrete: pass a NumPy array, and vary the couplings")
    family = np.asarray(operators, float)
    if family.ndim != 3 or family.shape[1] != family.shape[2] or not np.isfinite(family).all():
        raise OpjaxError(f"operators must be finite, of shape (m, k, k), not {family.shape}")
    units = [matrix / (abs(matrix).sum(1).max() or 1) for matrix in family]
    slack = 1 / condition_limit()
    for (i, a), (j, b) in itertools.combinations(enumerate(units), 2):
        if abs(a @ b - b @ a).max() > slack:
            raise OpjaxError(
                f"operators {i} and {j} do not commute, so the lifting is not Abelian; "
                "exponentiate the full lifted generator with `propagator` instead"
            )
    # A generic mixture has distinct eigenvalues wherever any member does.
    mixture = np.tensordot(np.random.default_rng(0).uniform(1, 2, len(units)), units, 1)
    basis = np.linalg.eig(mixture).eigenvectors.astype(complex)
    condition = np.linalg.cond(basis)
    if not condition < condition_limit():
        raise OpjaxError(
            f"the operators' eigenvectors have condition number {condition:.1e}, above the limit "
            f"of {condition_limit():.1e}; use shifts that wrap around, or `integral_law`"
        )
    inverse = np.linalg.inv(basis)
    spectra = np.diagonal(inverse @ family @ basis, axis1=1, axis2=2)
    if abs(basis * spectra[:, None, :] @ inverse - family).max() > 1e3 * slack * abs(family).max():
        raise OpjaxError(
            "the operators share no basis of eigenvectors; use shifts that wrap around"
        )
    return jnp.asarray(spectra.T), jnp.asarray(basis), jnp.asarray(inverse)
