"""Fits all of a model's parameters at once, by defect correction.

The search runs on rough prices plus a correction, which is their gap to the accurate ones at the
last point where those were computed. So the costly prices are needed a few times, and never their
derivatives, and yet they are the ones fitted.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax._fields import is_valid
from opjax._programs import Effort, compiled
from opjax.calibration._objective import Objective
from opjax.calibration._optimize import Point, Problem, Search, minimize, point_at
from opjax.calibration._parameters import Parameters
from opjax.calibration._pricers import Pricer
from opjax.calibration._solution import Solution, Uncertainty
from opjax.errors import OpjaxError
from opjax.models.base import AbstractModel, AbstractSpotModel
from opjax.propagators.squaring import product

_MOST_CORRECTIONS = 12
_SETTLED = 1e-3  # by how much a correction may be out of date, in errors
_SCATTER = 0.7  # of further starts, in coordinates


class Joint(Problem):
    parameters: Parameters
    pricer: Pricer
    objective: Objective
    correction: Float[Array | np.ndarray, " quotes"]

    def errors(self, x: Float[Array, " free"]) -> tuple[Array, tuple[Array, AbstractModel]]:
        model = self.parameters.model(x)
        rough = self.pricer.rough(model)
        errors = self.objective.errors(self.pricer.quoted(rough) + self.correction)
        parts = model.parts(0.0) if isinstance(model, AbstractSpotModel) else None
        return jnp.where(is_valid((model, parts)), errors, jnp.nan), (rough, model)

    def corrected(self, correction: Array | np.ndarray) -> "Joint":
        return Joint(self.parameters, self.pricer, self.objective, correction)


@compiled(effort=Effort.FULL)
def _gaps(pricer: Pricer, rough: Array, model: AbstractModel) -> tuple[Array, Array, Any]:
    """The gap from the `rough` prices to the accurate ones, as prices and as quoted; the solver."""
    prices, solver = pricer.accurate(model)
    return prices - rough, pricer.quoted(prices) - pricer.quoted(rough), solver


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
            ends.append(minimize(problem, point, search, is_draft=True).point)
        search.finish_part()
    if not ends:
        raise _no_finite_price(parameters.template, "at the start")
    point, (gap, solver), converged = _corrected(
        problem, min(ends, key=lambda end: end.cost), search
    )
    rough, model = point.extras
    uncertainty = Uncertainty.of(point.jacobian, rough.size, parameters.slopes(point.x))
    return Solution(
        model, rough + gap, converged, parameters.names(), uncertainty, solver and str(solver)
    )


def _corrected(problem: Joint, point: Point, search: Search) -> tuple[Point, tuple, bool]:
    """Where the accurate prices fit best, their gap and solver, and if the search has converged."""
    checked: list[tuple[Point, tuple]] = []
    converged = is_spent = False
    while True:
        gap, correction, solver = jax.device_get(_gaps(problem.pricer, *point.extras))
        problem = problem.corrected(correction)
        anchor = point_at(problem, point.x)
        if anchor.cost == np.inf and not checked:
            raise _no_finite_price(problem.parameters.template, "at the end of the search")
        before = checked[-1][0].cost if checked else np.inf
        is_hopeless = not anchor.cost < (1.01 if converged else 0.99) * before
        is_hopeless |= is_spent and not converged
        checked.append((anchor, (gap, solver)))
        if is_hopeless or len(checked) > _MOST_CORRECTIONS:
            return *min(checked, key=lambda found: found[0].cost), False
        point, converged, is_spent = minimize(problem, anchor, search, is_draft=len(checked) == 1)
        # A correction goes stale at about the rate of the rough prices' relative error.
        sizes = np.abs(problem.objective.values) + 1e-300
        rate = min(10 * np.max(np.abs(correction) / sizes), 0.3)
        if rate * np.abs(point.errors - anchor.errors).max() < _SETTLED * max(1, _size(point)):
            if len(checked) == 1:
                point, converged, _ = minimize(problem, point, search)
            return point, (gap, solver), converged


def _size(point: Point) -> float:
    return (point.cost / point.errors.size) ** 0.5


@compiled(effort=Effort.FULL)
def _optimality(problem: Joint, x: Array) -> tuple[Array, Array]:
    """The derivatives, in the coordinates and in the quotes, of the slope that a fit makes zero."""

    def gap(x: Array) -> tuple[Array, Array]:
        model = problem.parameters.model(x)
        correction = _gaps(problem.pricer, problem.pricer.rough(model), model)[1]
        return correction, correction

    drift, correction = jax.jacfwd(gap, has_aux=True)(x)

    def cost(x: Array, correction: Array) -> Array:
        return problem.corrected(correction).cost(x)

    # A quote enters the cost only as minus a correction does.
    own, mixed = jax.jacfwd(jax.grad(cost, (0, 1)))(x, correction)
    return own + product(mixed.T, drift), -mixed.T


@compiled(effort=Effort.FULL)
def _in_coordinates(parameters: Parameters, x: Array, slopes: AbstractModel) -> Array:
    return jax.vmap(jax.vjp(parameters.model, x)[1])(slopes)[0]


def joint_risk(problem: Joint, slopes: AbstractModel) -> Float[np.ndarray, "prices quotes"]:
    """Sensitivities to the quotes from `slopes`, a batch of those to the fitted model."""
    x = problem.parameters.start()
    curvature, to_quotes = map(np.asarray, _optimality(problem, x))
    exposure = np.asarray(_in_coordinates(problem.parameters, x, slopes))
    # What the quotes leave open, a search leaves where it was.
    return -exposure @ np.linalg.pinv(curvature, rtol=1e-11) @ to_quotes
