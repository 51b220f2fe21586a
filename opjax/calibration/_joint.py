"""Fits all of a model's parameters at once, by defect correction.

The search runs on rough prices plus a correction, which is their gap to the accurate ones at the
last point where those were computed. So the costly prices are needed a few times, and never their
derivatives, and yet they are the ones fitted. An optax optimizer takes many small steps, between
which a correction would go stale, so it gets the accurate prices and their own gradient.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax._fields import is_valid
from opjax._programs import check_ahead, compile_ahead, compiled, small_job
from opjax.calibration._descent import descend
from opjax.calibration._objective import Objective
from opjax.calibration._optimize import (
    MAX_JACOBIAN_COLUMNS,
    Point,
    Problem,
    Search,
    gauss_newton,
    point_at,
)
from opjax.calibration._parameters import Parameters
from opjax.calibration._pricers import Pricer
from opjax.calibration._smiles import SmilePricer
from opjax.calibration._solution import Solution, Uncertainty
from opjax.errors import OpjaxError
from opjax.models.base import AbstractModel, with_parts
from opjax.pricing.fourier import has_blocks

_MOST_CORRECTIONS = 12
_SETTLED = 1e-3  # by how much a correction may be out of date, in errors
USUAL_RESOLUTION = 2  # up to which a fit is too small for an early check of its size to pay
_SCATTER = 0.7  # of further starts, in coordinates


class Joint(Problem):
    """The errors of the rough prices with a `correction`, or with None those of accurate ones."""

    parameters: Parameters
    pricer: Pricer | SmilePricer
    objective: Objective
    correction: Float[Array | np.ndarray, " quotes"] | None

    def errors(self, x: Float[Array, " free"]) -> tuple[Array, tuple[Array, AbstractModel, Any]]:
        model = self.parameters.model(x)
        correction: Any
        if self.correction is None:
            (prices, solver), correction = self.pricer.accurate(model), 0.0
        else:
            prices, solver, correction = self.pricer.rough(model), None, self.correction
        errors = self.objective.errors(self.pricer.quoted(prices) + correction)
        return jnp.where(is_valid(with_parts(model)), errors, jnp.nan), (prices, model, solver)

    @property
    def is_large(self) -> bool:
        """Whether it has too many parameters for a Jacobian."""
        return self.parameters.positions.size > MAX_JACOBIAN_COLUMNS

    @property
    def is_swept(self) -> bool:
        """Whether prices come from a sweep, whose three levels take far longer to compile than to
        run the few times that a search needs them."""
        is_smile = isinstance(self.pricer, SmilePricer)
        return is_smile and not has_blocks(self.parameters.template, self.pricer.market)

    def corrected(self, correction: Array | np.ndarray | None) -> "Joint":
        return Joint(self.parameters, self.pricer, self.objective, correction)


@compiled()
def _gaps(
    pricer: Pricer | SmilePricer, rough: Array, model: AbstractModel
) -> tuple[Array, Array, Any]:
    """The gap from the `rough` prices to the accurate ones, as prices and as quoted; the solver."""
    prices, solver = pricer.accurate(model)
    quoted = jax.vmap(pricer.quoted)(jnp.stack([prices, rough]))
    return prices - rough, quoted[0] - quoted[1], solver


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
    parameters, rough = problem.parameters, None if problem.is_large else problem
    if search.optimizer is None:
        # A fine lattice may not fit, which must be known before a long search on its draft.
        ahead = check_ahead if problem.pricer.resolution > USUAL_RESOLUTION else compile_ahead
        with small_job(problem.is_swept):
            ahead(_gaps, problem.pricer, problem.correction, parameters.template)
    ends = []
    for x in _starts(parameters, starts):
        if search.optimizer is not None:
            ends.append(descend(problem.corrected(None), x, search, rough))
        elif (point := point_at(problem, x)).cost < np.inf:
            ends.append(gauss_newton(problem, point, search, is_draft=True))
        search.finish_part()
    if not any(end.point.cost < np.inf for end in ends):
        raise _no_finite_price(parameters.template, "at the start")
    point, converged, _ = min(ends, key=lambda end: end.point.cost)
    gap, solver = 0.0, point.extras[2]
    if search.optimizer is None:
        point, (gap, solver), converged = _corrected(problem, point, search)
    prices, model, _ = point.extras
    names, uncertainty = [], Uncertainty(*np.zeros((3, 0)))
    if not problem.is_large:
        names = parameters.names()
        uncertainty = Uncertainty.of(point.jacobian, prices.size, parameters.slopes(point.x))
    return Solution(model, prices + gap, converged, names, uncertainty, solver and str(solver))


def _corrected(problem: Joint, point: Point, search: Search) -> tuple[Point, tuple, bool]:
    """Where the accurate prices fit best, their gap and solver, and if the search has converged."""
    checked: list[tuple[Point, tuple]] = []
    converged = is_spent = False
    while True:
        with small_job(problem.is_swept):
            gap, correction, solver = jax.device_get(_gaps(problem.pricer, *point.extras[:2]))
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
        point, converged, is_spent = gauss_newton(problem, anchor, search)
        # A correction goes stale at about the rate of the rough prices' relative error.
        sizes = np.abs(problem.objective.values) + 1e-300
        rate = min(10 * np.max(np.abs(correction) / sizes), 0.3)
        if rate * np.abs(point.errors - anchor.errors).max() < _SETTLED * max(1, _size(point)):
            return point, (gap, solver), converged


def _size(point: Point) -> float:
    return (point.cost / point.errors.size) ** 0.5
