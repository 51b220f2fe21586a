"""Fits all of a model's parameters at once, by defect correction.

The search runs on rough prices plus a correction, which is their gap to the accurate ones at the
last point where those were computed. So the costly prices are needed a few times, and never their
derivatives, and yet they are the ones fitted.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax._compile import compiled
from opjax._fields import is_valid
from opjax.calibration._objective import Objective
from opjax.calibration._optimize import Point, Problem, Search, deviations, minimize, point_at
from opjax.calibration._parameters import Parameters
from opjax.calibration._pricers import Pricer
from opjax.errors import OpjaxError
from opjax.models.base import AbstractModel, AbstractSpotModel

_MOST_CORRECTIONS = 12
_SETTLED = 3e-3  # a change in the errors so small leaves the correction as good as new
_SCATTER = 0.7  # of further starts, in coordinates


class Solution(NamedTuple):
    """A fitted model. `deviations` are the standard errors of the coordinates of the numbers in
    `names`, for errors of unit variance, and `slopes` turn them into those of the numbers."""

    model: AbstractModel
    prices: Float[np.ndarray, " quotes"]
    converged: bool
    names: list[str]
    deviations: Float[np.ndarray, " free"]
    slopes: Float[np.ndarray, " free"]


class Joint(Problem):
    parameters: Parameters
    pricer: Pricer
    objective: Objective
    correction: Float[Array | np.ndarray, " quotes"]

    def errors(self, x: Float[Array, " free"]) -> tuple[Array, tuple[Array, AbstractModel]]:
        model = self.parameters.model(x)
        rough = self.pricer.rough(model)
        errors = self.objective.errors(self.pricer.quoted(rough + self.correction))
        parts = model.parts(0.0) if isinstance(model, AbstractSpotModel) else None
        return jnp.where(is_valid((model, parts)), errors, jnp.nan), (rough, model)

    def corrected(self, correction: Array | np.ndarray) -> "Joint":
        return Joint(self.parameters, self.pricer, self.objective, correction)


@compiled()
def _accurate(pricer: Pricer, model: AbstractModel) -> Array:
    return pricer.accurate(model)


def _starts(parameters: Parameters, count: int) -> list[np.ndarray]:
    """The given start, then seeded ones around it."""
    x = parameters.start()
    is_bounded = np.isfinite(parameters.lower) | np.isfinite(parameters.upper)
    scatter = _SCATTER * np.where(is_bounded, 1, np.maximum(np.abs(x), 0.05))
    return [x, *(x + scatter * np.random.default_rng(0).normal(size=(count - 1, x.size)))]


def _no_finite_price(model: AbstractModel, where: str) -> OpjaxError:
    return OpjaxError(
        f"{type(model).__name__} gives no finite price or vol for some quote {where}; start from "
        "a model nearer the quotes, and check that its functions are finite and its vols positive"
    )


def fit_jointly(problem: Joint, search: Search, starts: int) -> Solution:
    parameters = problem.parameters
    ends = []
    for x in _starts(parameters, starts):
        if (point := point_at(problem, x)).cost < np.inf:
            ends.append(minimize(problem, point, search))
        search.finish_part()
    if not ends:
        raise _no_finite_price(parameters.template, "at the start")
    point, converged = min(ends, key=lambda end: end[0].cost)

    def correct(point: Point) -> tuple[Joint, Point]:
        rough, model = point.extras
        better = problem.corrected(np.asarray(_accurate(problem.pricer, model)) - rough)
        return better, point_at(better, point.x)

    best = None
    for done in range(_MOST_CORRECTIONS + 1):
        problem, anchor = correct(point)
        if best is not None and not anchor.cost < best[1].cost * (1 + 1e-3):
            # The rough lattice has led astray, so the last point that was checked stands.
            (problem, point), converged = best, False
            break
        if anchor.cost == np.inf:
            raise _no_finite_price(parameters.template, "at the end of the search")
        best = problem, anchor
        if done == _MOST_CORRECTIONS or (done > 0 and not converged):
            point, converged = anchor, False
            break
        point, converged = minimize(problem, anchor, search)
        if np.abs(point.errors - anchor.errors).max() < _SETTLED * max(1, _size(point)):
            break
    rough, model = point.extras
    spreads = deviations(point.jacobian), parameters.slopes(point.x)
    return Solution(model, rough + problem.correction, converged, parameters.names(), *spreads)


def _size(point: Point) -> float:
    return (point.cost / point.errors.size) ** 0.5


@compiled()
def _optimality(problem: Joint, x: Array) -> tuple[Array, Array]:
    """The derivatives, in the coordinates and in the quotes, of the slope that a fit makes zero."""

    def gap(x: Array) -> tuple[Array, Array]:
        model = problem.parameters.model(x)
        correction = problem.pricer.accurate(model) - problem.pricer.rough(model)
        return correction, correction

    drift, correction = jax.jacfwd(gap, has_aux=True)(x)

    def along(direction: Array) -> tuple[Array, Array]:
        def slopes(x: Array, correction: Array) -> tuple[Array, Array]:
            def cost(x: Array, values: Array) -> Array:
                moved = eqx.tree_at(lambda p: p.objective.values, problem, values)
                return moved.corrected(correction).cost(x)

            return jax.grad(cost, (0, 1))(x, problem.objective.values)

        at = x, correction
        own, to_quotes = jax.jvp(slopes, at, (direction, jnp.zeros_like(correction)))[1]
        return own + jax.jvp(slopes, at, (jnp.zeros_like(x), drift @ direction))[1][0], to_quotes

    return jax.vmap(along, out_axes=(1, 0))(jnp.eye(x.size))


@compiled()
def _in_coordinates(parameters: Parameters, x: Array, slopes: AbstractModel) -> Array:
    return jax.vmap(jax.vjp(parameters.model, x)[1])(slopes)[0]


def joint_risk(problem: Joint, slopes: AbstractModel) -> Float[np.ndarray, "prices quotes"]:
    """Sensitivities to the quotes from `slopes`, a batch of those to the fitted model."""
    x = problem.parameters.start()
    curvature, to_quotes = map(np.asarray, _optimality(problem, x))
    exposure = np.asarray(_in_coordinates(problem.parameters, x, slopes))
    # What the quotes leave open, a search leaves where it was.
    return -exposure @ np.linalg.pinv(curvature, rtol=1e-11) @ to_quotes
