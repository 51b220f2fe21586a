"""How the parameters of a joint fit follow its quotes, by the implicit function theorem."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax._programs import Effort, compiled
from opjax.calibration._joint import Joint
from opjax.calibration._parameters import Parameters
from opjax.errors import OpjaxError
from opjax.models.base import AbstractModel
from opjax.propagators.squaring import product

# Of the largest singular value. A direction that the quotes hold less firmly than this is one that
# a search by gradients would not have moved in.
_DAMPING = 1e-4
_MOST_DIRECTIONS, _SETTLED, _LAG = 400, 1e-3, 10


@compiled(effort=Effort.FULL)
def _optimality(problem: Joint, x: Array) -> tuple[Array, Array]:
    """The derivatives, in the coordinates and in the quotes, of the slope that a fit makes zero."""
    pricer = problem.pricer

    def gap(x: Array) -> tuple[Array, Array]:
        model = problem.parameters.model(x)
        correction = pricer.quoted(pricer.accurate(model)[0]) - pricer.quoted(pricer.rough(model))
        return correction, correction

    drift, correction = jax.jacfwd(gap, has_aux=True)(x)

    def cost(x: Array, correction: Array) -> Array:
        return jnp.sum(problem.corrected(correction).errors(x)[0] ** 2)

    # A quote enters the cost only as minus a correction does.
    own, mixed = jax.jacfwd(jax.grad(cost, (0, 1)))(x, correction)
    return own + product(mixed.T, drift), -mixed.T


@compiled(effort=Effort.FULL)
def _in_coordinates(parameters: Parameters, x: Array, slopes: AbstractModel) -> Array:
    return jax.vmap(jax.vjp(parameters.model, x)[1])(slopes)[0]


@compiled()
def _pushed(problem: Joint, x: Array, direction: Array) -> tuple[Array, Array]:
    """The Jacobian times `direction`, and each error's slope in its own quote."""
    change, (prices, _, _) = jax.jvp(problem.errors, (x,), (direction,), has_aux=True)[1:]
    fitted = problem.pricer.quoted(prices)
    return change, -jax.jvp(problem.objective.errors, (fitted,), (jnp.ones_like(fitted),))[1]


@compiled()
def _pulled(problem: Joint, x: Array, weights: Array) -> Array:
    return jax.vjp(problem.errors, x, has_aux=True)[1](weights)[0]


def _matrix_free(problem: Joint, x: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The hedge in quotes that best matches `exposure`, from products with the Jacobian alone.

    It is Golub and Kahan's bidiagonalization with each direction kept, as a network's Jacobian is
    too ill-conditioned for LSQR's short recurrence.
    """
    count, direction = np.size(problem.objective.values), exposure
    errors, coordinates, hedges = np.zeros((0, count)), np.zeros((0, x.size)), [np.zeros(count)]
    basis = np.zeros((0, x.size))
    for _ in range(min(count, _MOST_DIRECTIONS)):
        basis = np.vstack([basis, _orthonormal(direction, basis)])
        change, to_quotes = map(np.asarray, _pushed(problem, x, basis[-1]))
        errors = np.vstack([errors, _orthonormal(change, errors)])
        coordinates = np.vstack(
            [coordinates, direction := np.asarray(_pulled(problem, x, errors[-1]))]
        )
        squares, axes = np.linalg.eigh(coordinates @ coordinates.T)
        squares += _DAMPING**2 * squares[-1] + 1e-300
        hedges.append(-to_quotes * (axes @ (exposure @ coordinates.T @ axes / squares) @ errors))
        moved = abs(hedges[-1] - hedges[max(len(hedges) - 1 - _LAG, 0)]).sum()
        if len(errors) == count or moved <= _SETTLED * abs(hedges[-1]).sum():
            return hedges[-1]
    raise OpjaxError(
        f"the risk of {x.size:,} parameters to {count:,} quotes has not settled in "
        f"{_MOST_DIRECTIONS} directions; fit fewer quotes, or take the risk from a LocalVol's fit"
    )


def _orthonormal(vector: np.ndarray, rows: np.ndarray) -> np.ndarray:
    for _ in range(2):  # once leaves round-off along the rows
        vector = vector - rows @ vector @ rows
    return vector / (np.linalg.norm(vector) + 1e-300)


def joint_risk(problem: Joint, slopes: AbstractModel) -> Float[np.ndarray, "prices quotes"]:
    """Sensitivities to the quotes from `slopes`, a batch of those to the fitted model."""
    x = problem.parameters.start()
    exposure = np.asarray(_in_coordinates(problem.parameters, x, slopes))
    if problem.is_large:
        return np.array([_matrix_free(problem.corrected(None), x, row) for row in exposure])
    curvature, to_quotes = map(np.asarray, _optimality(problem, x))
    # What the quotes leave open, a search leaves where it was.
    return -exposure @ np.linalg.pinv(curvature, rtol=1e-11) @ to_quotes
