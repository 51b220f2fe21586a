"""One of the lattices whose prices are extrapolated."""

from typing import Any, NamedTuple

from jaxtyping import Array

from opjax.solvers import AbstractSolver, Workload
from opjax.solvers.choice import SolverChoice

SIZES = (2, 3, 4)


class Level(NamedTuple):
    """Every spacing in space is proportional to 1 / (`size` `resolution`).

    Attributes:
        solvers: Picks the solver for a workload, alike on all levels of a price.
        moments: Those of each sum whose law is needed, which place one window for all levels.
        is_draft: Whether only a rough price is wanted, to steer a search.
    """

    size: int
    resolution: int
    solvers: SolverChoice
    moments: dict[int, Array]
    is_draft: bool = False

    @property
    def detail(self) -> int:
        return self.size * self.resolution

    def workload(self, nodes: int, **rest: Any) -> Workload:
        return Workload(self.size, self.resolution, nodes, **rest)


def levels(resolution: int = 1, solver: AbstractSolver | None = None) -> list[Level]:
    """The levels of one price, coarsest first."""
    shared: tuple = SolverChoice(solver, SIZES[-1]), {}
    return [Level(size, resolution, *shared) for size in SIZES]


def draft(resolution: int = 1, solver: AbstractSolver | None = None) -> Level:
    """A coarse level that stands alone."""
    return Level(SIZES[0], resolution, SolverChoice(solver, SIZES[0]), {}, is_draft=True)
