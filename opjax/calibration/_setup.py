"""What `calibrate` and `quote_risk` share: the precision, and the problem that settings define."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from opjax.calibration._joint import Joint, fit_jointly
from opjax.calibration._knots import Knots
from opjax.calibration._local_vol import LocalVolProblem
from opjax.calibration._objective import Objective
from opjax.calibration._optimize import Search
from opjax.calibration._parameters import Parameters
from opjax.calibration._pricers import ContractPricer, Pricer
from opjax.calibration._smiles import SmilePricer
from opjax.calibration._solution import Solution
from opjax.calibration.quotes import Quotes
from opjax.calibration.targets import Targets
from opjax.errors import LimitError
from opjax.models import LocalVol
from opjax.models.base import AbstractModel
from opjax.pricing.smile import has_wings
from opjax.solvers import AbstractSolver

MAX_JOINT_KNOTS = 200


def in_current_precision(tree: Any) -> Any:
    """`tree` with its float arrays in the precision that JAX is set to."""
    dtype = jnp.result_type(float)

    def cast(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and leaf.dtype == dtype:
            return leaf
        is_float = isinstance(leaf, jax.Array | np.ndarray) and leaf.dtype.kind == "f"
        return jax.device_put(np.asarray(leaf, dtype)) if is_float else leaf

    return jax.tree.map(cast, tree)


class Settings(NamedTuple):
    """The fields of the same names in a `Fit`."""

    weights: Float[np.ndarray, " quotes"]
    loss: str
    smoothing: float
    fixed: tuple[str, ...]
    resolution: int
    solver: AbstractSolver | None = None


def _has_a_row_for_each_expiry(model: LocalVol, quotes: Quotes) -> bool:
    times = np.unique(quotes.expiry)
    return times.shape == model.times.shape and np.allclose(times, model.times, 1e-6, 0)


def problem_for(
    model: AbstractModel | None, quotes: Quotes | Targets, values: np.ndarray, settings: Settings
) -> Joint | LocalVolProblem:
    """The problem of fitting `model` to `values`. None stands for a `LocalVol` on new knots."""
    objective = Objective(values, np.sqrt(settings.weights), settings.loss)
    if isinstance(quotes, Quotes) and (
        model is None
        or (
            isinstance(model, LocalVol)
            and not settings.fixed
            and _has_a_row_for_each_expiry(model, quotes)
        )
    ):
        knots = Knots.of(quotes, model)
        return LocalVolProblem.of(
            quotes, objective, knots, settings.smoothing, settings.resolution, settings.solver
        )
    assert model is not None
    if isinstance(model, LocalVol) and model.vols.size > MAX_JOINT_KNOTS:
        raise LimitError(
            f"the LocalVol has {model.vols.size:,} knots, and the limit is {MAX_JOINT_KNOTS} "
            "unless its times are the expiries of the quotes and nothing is fixed; to start from "
            "an earlier day's surface, pass its whole Fit"
        )
    pricer: Pricer | SmilePricer
    if isinstance(quotes, Quotes):
        is_relative = has_wings(model, quotes.market)
        pricer = SmilePricer.of(quotes, settings.resolution, settings.solver, is_relative)
    else:
        pricer = ContractPricer.of(quotes, settings.resolution, settings.solver)
        pricer.check_par(model)
    return Joint(
        Parameters.of(model, settings.fixed, quotes.market),
        pricer,
        objective,
        np.zeros(len(quotes)),
    )


def solve(
    problem: Joint | LocalVolProblem, start: Any, search: Search, starts: int = 1
) -> Solution:
    """A joint problem holds its own start; a surface takes one from `start`, if there is one."""
    if isinstance(problem, Joint):
        return fit_jointly(problem, search, starts)
    return problem.fit(start, search)
