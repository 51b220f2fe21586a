"""Least squares by any optax optimizer, with gradients in reverse mode."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from opjax._programs import compiled
from opjax.calibration._optimize import Ending, Point, Problem, Search, Vector, is_level, point_at

_PATIENCE = 100  # steps without progress
_PROGRESS = 1e-7  # of the cost
_CHECK_EVERY, _MOST_CHECKED = 25, 100  # steps; and parameters, beyond which a Jacobian costs more


class _Visit(NamedTuple):
    x: Any
    cost: Any
    slope: Any
    errors: Any
    extras: Any


@compiled("optimizer")
def _optax_step(
    problem: Problem, x: Array, state: Any, unit: Array, optimizer: Any
) -> tuple[_Visit, Array, Any]:
    """What is found at `x`, and the next point and state. A `unit` of 0 stands for the cost."""
    import optax

    @jax.jit  # a line search needs it again, and it is slow to trace
    def cost(x: Array) -> tuple[Array, Any]:
        found = problem.errors(x)
        value = jnp.sum(found[0] ** 2)
        return jnp.where(jnp.isfinite(value), value, jnp.inf), found  # a line search backs off

    (value, found), slope = jax.value_and_grad(cost, has_aux=True)(x)
    unit = jnp.where(unit > 0, unit, value + 1e-300)
    given = {"value": value / unit, "grad": slope / unit, "value_fn": lambda x: cost(x)[0] / unit}
    with jax.numpy_dtype_promotion("standard"):  # optax mixes its count of steps with floats
        change, state = optax.with_extra_args_support(optimizer).update(
            given["grad"], state, x, **given
        )
    value = jnp.where(jnp.isfinite(slope).all(), value, jnp.inf)
    return _Visit(x, value, slope, *found), x + change, state


def _point(visit: _Visit, rough: Problem | None) -> Point:
    x, cost, _, errors, extras = jax.device_get(visit)
    jacobian = np.zeros((errors.size, 0)) if rough is None else point_at(rough, x).jacobian
    return Point(x, errors, np.nan_to_num(jacobian), extras, float(cost))


def descend(problem: Problem, start: Vector, search: Search, rough: Problem | None) -> Ending:
    """The best point that the optimizer visits. Its cost is infinite if that of `start` is.

    The Jacobian of `rough` gives the curvature for the test of convergence. Without one, a search
    has converged when it makes no more progress.
    """
    optimizer, x = search.optimizer, jnp.asarray(start)
    # Weak types in a fresh state would compile the step twice.
    state = jax.tree.map(np.asarray, optimizer.init(x))
    best, unit, idle = None, np.zeros(()), 0
    for step in range(1, search.max_steps + 2):
        visit, moved, advanced = _optax_step(problem, x, state, unit, optimizer)
        cost = float(visit.cost)
        if best is None:
            best, unit = visit, np.asarray(cost)
            if cost == np.inf:
                return Ending(_point(visit, None), False, False)
        idle = 0 if cost < float(best.cost) * (1 - _PROGRESS) else idle + 1
        best = visit if cost < float(best.cost) else best
        x, state = (moved, advanced) if cost < np.inf else ((x + best.x) / 2, state)
        search.report((float(best.cost) / best.errors.size) ** 0.5)
        is_due = rough is not None and step % _CHECK_EVERY == 0 and x.size <= _MOST_CHECKED
        if idle > _PATIENCE or (
            is_due and is_level(_point(best, rough), np.asarray(best.slope), True)
        ):
            break
    assert best is not None
    end = _point(best, rough)
    converged = idle > _PATIENCE if rough is None else is_level(end, np.asarray(best.slope), False)
    return Ending(end, converged, step > search.max_steps)
