"""Least squares by Levenberg-Marquardt, and the test of convergence that every search shares."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from opjax._programs import Effort, compiled
from opjax.errors import LimitError

Vector = Float[np.ndarray, " free"]

MAX_JACOBIAN_COLUMNS = 2_000
_LONGEST_STEP, _RUNNING = 1.5, 0.3  # in any coordinate, which is mostly a logarithm
# The share of the cost that one more step may still promise: where a search stops by itself, and
# where one that has stalled or run out of steps still counts as converged.
_TIGHT, _LOOSE = 1e-11, 1e-4
_NEGLIGIBLE_ERROR = 3e-6
_BLUR, _SLOW = 0.03, 0.02  # of the cost


class Problem(eqx.Module):
    """Errors of the order of 1, whose squares are summed."""

    first_damping: ClassVar[float] = 0.03
    effort: ClassVar[Effort] = Effort.LIGHT

    @abc.abstractmethod
    def errors(self, x: Float[Array, " free"]) -> tuple[Float[Array, " errors"], Any]:
        """The errors at `x`, NaN where it is not allowed, and by-products."""


class Search(NamedTuple):
    """How to search. `report` hears the root mean square error after each step, and
    `finish_part` the end of each expiry or start."""

    optimizer: Any
    max_steps: int
    report: Callable[[float], None]
    finish_part: Callable[[], None]


class Point(NamedTuple):
    """A problem to first order around `x`. The `cost` is infinite where that is not finite."""

    x: Vector
    errors: Float[np.ndarray, " errors"]
    jacobian: Float[np.ndarray, "errors free"]
    extras: Any
    cost: float


class Ending(NamedTuple):
    """Where a search stops, whether no step from there gains more, and whether steps ran out."""

    point: Point
    converged: bool
    is_spent: bool


def _with_jacobian(problem: Problem, x: Array) -> tuple[Array, Array, Any]:
    def errors_twice(x: Array) -> tuple[Array, tuple[Array, Any]]:
        found = problem.errors(x)
        return found[0], found

    jacobian, (errors, extras) = jax.jacfwd(errors_twice, has_aux=True)(x)
    return errors, jacobian, extras


_PROGRAMS = {effort: compiled(effort=effort)(_with_jacobian) for effort in Effort}


def _linearized(problem: Problem, x: Vector) -> tuple[Array, Array, Any]:
    return _PROGRAMS[problem.effort](problem, x)


def point_at(problem: Problem, x: Vector) -> Point:
    if x.size > MAX_JACOBIAN_COLUMNS:
        raise LimitError(
            f"an expiry has {x.size:,} knots and the limit is {MAX_JACOBIAN_COLUMNS:,}; use fewer"
        )
    errors, jacobian, extras = jax.tree.map(np.asarray, _linearized(problem, x))
    cost = float(errors @ errors)
    return Point(
        x, errors, jacobian, extras, cost if np.isfinite(cost + jacobian.sum()) else np.inf
    )


class _Quadratic:
    """The Gauss-Newton model of the cost. Damping is counted in units of the cost."""

    def __init__(self, point: Point, slope: Vector | None = None, bends: Any = 0.0) -> None:
        self.cost, self.count = point.cost, point.errors.size
        curvatures, self.axes = np.linalg.eigh(point.jacobian.T @ point.jacobian + bends)
        self.curvatures = np.maximum(abs(curvatures), 1e-15 * curvatures[-1] + 1e-300)
        self.slopes = (point.errors @ point.jacobian if slope is None else slope / 2) @ self.axes

    def step(self, damping: float) -> tuple[Vector, float]:
        """A step, and the fall in cost that it promises."""
        lengths = self.slopes / (self.curvatures + damping * self.cost)
        return -self.axes @ lengths, lengths @ (2 * self.slopes - self.curvatures * lengths)

    def is_level(self, tolerance: float) -> bool:
        # A little damping discounts what could only be had by running to a bound of a domain.
        floor = self.count * _NEGLIGIBLE_ERROR**2 * (tolerance / _TIGHT) ** 0.5
        return bool(self.step(1e-2)[1] <= tolerance * self.cost + floor)


def _fall(point: Point, trial: Point, promised: float, lowest: float) -> float:
    """By how much a step lowers the cost.

    Lattices move with the parameters but carry no gradient, which blurs small changes in the
    cost. The slopes at both ends of the step still tell them, but are not followed far above the
    `lowest` cost so far.
    """
    fall = point.cost - trial.cost
    if not max(promised, abs(fall), 10 * (trial.cost - lowest)) < _BLUR * point.cost:
        return fall
    change = (point.jacobian + trial.jacobian) @ (trial.x - point.x) / 2
    return -float(change @ (2 * point.errors + change))


def _bends(known: Any, point: Point, trial: Point) -> Any:
    """The errors times their second derivatives, which Gauss-Newton leaves out, by secants.

    They matter only once steps gain little: the hybrid of Fletcher and Xu (1987), here with a
    symmetric update of rank one.
    """
    if trial.cost < (1 - _SLOW) * point.cost:
        return 0.0
    step = trial.x - point.x
    gap = trial.errors @ (trial.jacobian - point.jacobian) - np.dot(known, step)
    is_safe = abs(gap @ step) > 0.01 * np.linalg.norm(gap) * np.linalg.norm(step)
    return known + np.outer(gap, gap) / (gap @ step) if is_safe else known


def _hurried(step: Vector, last: Vector) -> Vector:
    """A coordinate that repeats a long step is on its way to a bound, which is infinitely far."""
    is_running = (abs(step) > _RUNNING) & (step * last > 0) & (abs(step) > 0.7 * abs(last))
    return np.where(is_running & (abs(last) > _RUNNING), 2 * _LONGEST_STEP * np.sign(step), step)


def is_level(point: Point, slope: Vector, is_strict: bool) -> bool:
    """Whether no step would gain, given the cost's true `slope` and a rough Jacobian."""
    return _Quadratic(point, slope).is_level(_LOOSE / 100 if is_strict else _LOOSE)


def gauss_newton(problem: Problem, point: Point, search: Search, is_draft: bool = False) -> Ending:
    """Search from a finite `point`. A draft need not be polished."""
    tolerance = _LOOSE / 10 if is_draft else _TIGHT
    damping, refusals, falls = problem.first_damping, 0, list[float]()
    local, lowest, bends = _Quadratic(point), point.cost, 0.0
    last = np.zeros_like(point.x)
    for _ in range(search.max_steps):
        is_creeping = len(falls) >= 10 and sum(falls[-10:]) < _LOOSE * local.cost
        if refusals > 6 or is_creeping or local.is_level(tolerance):
            return Ending(point, local.is_level(_LOOSE), False)
        step, promised = local.step(damping)
        while np.abs(step).max() > _LONGEST_STEP:
            damping *= 2
            step, promised = local.step(damping)
        is_slow = bool(falls) and falls[-1] < _SLOW * point.cost and not refusals
        trial = point_at(problem, point.x + (_hurried(step, last) if is_slow else step))
        fall = _fall(point, trial, promised, lowest)
        if np.inf > -fall > _BLUR * point.cost and not refusals:
            # A straight step leaves a curved valley, and one more from there may regain it.
            back = _Quadratic(trial).step(damping)[0].clip(-_LONGEST_STEP, _LONGEST_STEP)
            trial = point_at(problem, trial.x + back)
            fall = point.cost - trial.cost
        if fall > 0:
            # A run toward a bound keeps half its promise, and must not be held back for that.
            damping *= 0.2 if fall > 0.5 * promised else 1 + (1 - 2 * fall / promised) ** 3
            bends, last = _bends(bends, point, trial), step
            point, local, refusals = trial, _Quadratic(trial, bends=bends), 0
            falls.append(fall)
            lowest = min(lowest, point.cost)
        else:
            refusals += 1
            # Damping far below the curvature along the step would not shorten it.
            along = np.sum((point.jacobian @ step) ** 2) / (step @ step) / local.cost
            damping = max(damping * 2**refusals, 0.3 * along)
        search.report((local.cost / local.count) ** 0.5)
    return Ending(point, local.is_level(_LOOSE), True)
