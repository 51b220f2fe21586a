"""Fast exponentiation, as in Albanese, Operator Methods (2007)."""

from typing import ClassVar

from jaxtyping import ArrayLike

from opjax.errors import check_size
from opjax.generators.base import AbstractGenerator, Dense
from opjax.propagators.exponential import exponential
from opjax.propagators.pade import Step
from opjax.solvers.base import AbstractSolver, Workload

_MATRICES_HELD = 8  # by the series of the short step


class Squaring(AbstractSolver):
    """Forms each kernel exp(tL), by squaring that of a short step.

    It is exact in time, and all its work is a few batched dense products, with no linear solve.
    That suits accelerators, and on a CPU small generators or many columns.

    >>> import opjax as ox
    >>> put, market = ox.American("put", 100.0, 1.0), ox.Market(100.0, 0.05)
    >>> result = ox.evaluate(ox.BlackScholes(0.2), put, market, solver=ox.Squaring())
    >>> round(float(result.price), 3), result.solver
    (6.09, 'squaring')
    """

    forms_kernels: ClassVar[bool] = True

    def propagator(self, generator: AbstractGenerator, time: ArrayLike, work: Workload) -> Step:
        check_size(
            f"squaring a kernel of {generator.size:,} states",
            self.footprint(generator.size, work),
            "use the solver Stepping, or lower `resolution`",
        )
        return Dense(exponential(generator, time)).apply

    def footprint(self, states: int, work: Workload) -> tuple[int, ...]:
        """The shape of an array of doubles as large as all that a kernel needs."""
        return _MATRICES_HELD, max(2 * work.blocks, 1), states, states
