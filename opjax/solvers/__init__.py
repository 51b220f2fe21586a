"""The ways to turn a generator into the map exp(tL) on values."""

from opjax.solvers.base import AbstractSolver, Workload
from opjax.solvers.squaring import Squaring
from opjax.solvers.stepping import Stepping

__all__ = ["AbstractSolver", "Squaring", "Stepping", "Workload"]
