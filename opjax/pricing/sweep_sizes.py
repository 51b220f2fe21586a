"""How many nodes and steps a forward sweep gets: each rule, with its reason."""

from typing import NamedTuple

from opjax.errors import check_size
from opjax.generators.base import Dense
from opjax.market import Market
from opjax.models.base import AbstractSpotModel
from opjax.models.dynamics import Dynamics
from opjax.models.lattice import LatticeModel
from opjax.models.regimes import Regimes
from opjax.models.volatility import LocalVol
from opjax.pricing.level import Level
from opjax.pricing.products import lattice_share
from opjax.pricing.sizes import EXACT_CHAIN_RESOLUTION, Mesh
from opjax.solvers import AbstractSolver, Workload

# Time is cut evenly in its log, from this share of the first expiry. Over the usual span of a week
# to a few years each cut then about doubles it.
CUTS, FIRST_CUT = 10, 1 / 8
# Cells of spot for each unit of detail. One lattice serves laws of every width, so it needs about
# twice a single price's, unless the scheme is of fourth order.
_COMPACT_CELLS, _CELLS, _KNOTTED_CELLS = 24, 40, 64
_FACTOR_CELLS, _WIDE_FACTOR_CELLS = 12, 24  # multiples of 3, for the pin
_WIDE_DRAFT_CELLS = 28  # of spot: under a wide factor, a draft errs mostly by the factor's cells
_KERNEL_CELLS = 16, 3  # what squaring two factors leaves affordable
_UNEVEN_SHARE = 1.0
_SEGMENTS = 20  # a usual number, for the choice of solver


class SweepSizes(NamedTuple):
    """The mesh, the `pieces` of a segment with one generator each, its work and solver."""

    mesh: Mesh
    pieces: int
    work: Workload
    solver: AbstractSolver


def sweep_sizes(model: AbstractSpotModel | LatticeModel, level: Level) -> SweepSizes:
    finest = level._replace(size=level.solvers.finest)
    sizes = _sizes(model, level, level.solvers(lambda solver: _sizes(model, finest, solver).work))
    nodes, regimes = sizes.work.nodes, sizes.work.regimes
    check_size("the sweep", (8, nodes + regimes, nodes), "lower `resolution`")
    return sizes


def _sizes(
    model: AbstractSpotModel | LatticeModel, level: Level, solver: AbstractSolver
) -> SweepSizes:
    if isinstance(model, LatticeModel):
        exact = level.size, EXACT_CHAIN_RESOLUTION * level.resolution
        work = Workload(*exact, model.levels.size, is_dense=isinstance(model.rates, Dense))
        return SweepSizes(Mesh(0), 1, work._replace(kernels=_SEGMENTS, periods=_SEGMENTS), solver)
    dynamics = Dynamics(model)
    mesh, second = _mesh(dynamics, level, solver), dynamics.today.regimes
    regimes = second.vols.size if isinstance(second, Regimes) else max(mesh.factor_nodes, 1)
    pieces = level.detail if dynamics.varies_continuously else 1
    work = Workload(
        *((level.size, level.resolution) if pieces == 1 else (1, 1)),
        nodes=mesh.cells * level.detail,
        regimes=regimes,
        is_dense=dynamics.has_dense_jumps,
        kernels=_SEGMENTS * pieces,
        periods=_SEGMENTS * pieces,
        longest=1 / 24
        if level.is_draft
        else 1 / 12,  # ADI takes 24 times this in each unit of detail
        has_kinks=False,  # the first segments are short, and smooth today's point mass
    )
    return SweepSizes(mesh, pieces, work, solver)


def _mesh(dynamics: Dynamics, level: Level, solver: AbstractSolver) -> Mesh:
    cells = _COMPACT_CELLS if dynamics.is_plain_diffusion else _CELLS
    cells = _KNOTTED_CELLS if isinstance(dynamics.today.diffusion, LocalVol) else cells
    if not dynamics.has_factor:
        return Mesh(cells, is_fixed=True)
    factor_cells = _FACTOR_CELLS
    if solver.forms_kernels:
        cells, factor_cells = _KERNEL_CELLS
    elif dynamics.has_wide_factor:
        cells = _WIDE_DRAFT_CELLS if level.is_draft and cells == _CELLS else cells
        factor_cells = _WIDE_FACTOR_CELLS
    return Mesh(cells, factor_cells * level.detail + 1, is_fixed=True)


def sweep_share(model: AbstractSpotModel | LatticeModel, market: Market) -> float:
    """The `correction_share` of a sweep.

    Masses on nodes converge unevenly once a dividend has moved them between nodes, under a clock,
    which leaves a cusp, or under a leverage with knots.
    """
    if isinstance(model, LatticeModel) or (dynamics := Dynamics(model)).is_plain_diffusion:
        return lattice_share(model)
    parts = dynamics.today
    is_knotted = isinstance(parts.diffusion, LocalVol)
    is_uneven = market.dividends is not None or parts.clock is not None or is_knotted
    return _UNEVEN_SHARE if is_uneven else lattice_share(model)
