"""Discretizing: the lattice, the segments of time and the solver for a model and its terms."""

import dataclasses
import functools
import math
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax.contracts.schedule import Schedule
from opjax.contracts.terms import Event, State, Terms, Values
from opjax.errors import check_size
from opjax.generators.base import Dense
from opjax.lattice.interpolation import stencil
from opjax.market import Market
from opjax.models.base import AbstractModel, AbstractSpotModel
from opjax.models.dynamics import Dynamics
from opjax.models.lattice import LatticeModel
from opjax.models.regimes import Regimes
from opjax.models.short_rate import AbstractRateModel
from opjax.models.volatility import LocalVol
from opjax.pricing.chains import (
    Chain,
    Mesh,
    fitted_to_curve,
    margin,
    own_chain,
    rate_chain,
    spot_chain,
)
from opjax.pricing.level import Level
from opjax.pricing.timeline import Segments, even_segments, merged_segments
from opjax.solvers import AbstractSolver, Workload

Purpose = Literal["events", "level sum", "integral", "move sum"]
"""What the columns hold. Sums need many, but with smooth terms, so a coarser lattice serves."""

# Cells of spot for each unit of detail, by the most dates that they serve. A period's deviation
# falls as the root of their number, and keeps about two cells of the coarsest level.
_CELLS_FOR_DATES = {16: 24, 100: 32, math.inf: 48}
_RATE_CELLS = 28  # some five to a deviation of the short rate, on the finest level
_FREE_BOUNDARY_CELLS = 32  # a free boundary converges unevenly on fewer
_KNOTTED_CELLS = 64  # a fitted surface bends at each knot, so a cell should span no more than one
_SUM_CELLS = 40  # the most for a sum, and what a squared return needs to be resolved
_TWO_FACTOR_CELLS, _TWO_FACTOR_SUM_CELLS = 32, 16  # what a second factor leaves affordable
_KERNEL_CELLS = 24  # and what it leaves to a solver whose cost is cubic
_KNOCK_OUT_CELLS = 20  # a lattice that ends on a barrier has one tail less to cover
# Cells of a chain for a second factor, for each unit of detail: a quarter of those of spot.
_FACTOR_CELLS, _KNOCK_OUT_FACTOR_CELLS = 8, 6
_CLOSE_DATES, _CLOSE_TERMS = 100, 24  # with more, a kink has no time to spread between two

# A continuous right is exercised size^2 times in each of this many stretches, so that its error
# falls with that of the lattice. On the few nodes of a two-factor kernel, half are enough.
_EXERCISE_STRETCHES = 16
_VARYING_STRETCHES = 8  # for each unit of detail, over which a time-dependent vol is frozen
_ADI_STRETCHES = 12  # into which uneven dates are cut at least, for steps of a like length
_EXACT_CHAIN_RESOLUTION = 8  # the time steps alone limit the accuracy of a model that is a chain


@dataclasses.dataclass(frozen=True)
class Plan:
    """A chain, the segments across which values are rolled back on it, and their solver.

    Attributes:
        dated: The events with dates, dividends first; a segment's `event` counts in these.
        instants: How many times in each segment the continuous events happen.
        is_even: Whether all segments are alike and end on a date of every event.
    """

    chain: Chain
    segments: Segments
    dated: tuple[Event, ...]
    instants: int
    is_even: bool
    solver: AbstractSolver
    work: Workload


class _Dates(NamedTuple):
    """What the dates of a contract, a model and a market are like, whatever their values.

    Attributes:
        breaks: The times at which the generator changes.
        varies: Whether it also changes all the time.
        is_continuous: Whether some event happens at every instant.
    """

    dated: tuple[Event, ...]
    breaks: Float[Array, " breaks"]
    varies: bool
    is_continuous: bool

    @staticmethod
    def of(model: AbstractModel, terms: Terms, market: Market) -> "_Dates":
        dated = tuple(event for event in terms.events if not event.dates.is_continuous)
        is_continuous, breaks = len(dated) < len(terms.events), market.breaks()
        if isinstance(model, AbstractRateModel):
            breaks = breaks if model.fits_curve else jnp.zeros(0)
            return _Dates(dated, breaks, model.fits_curve, is_continuous)
        if market.dividends is not None:
            dated = (dividend_event(market.dividends), *dated)
        if not isinstance(model, AbstractSpotModel):
            return _Dates(dated, breaks, False, is_continuous)
        breaks = jnp.concatenate([model.breaks(), breaks])
        return _Dates(dated, breaks, Dynamics(model).varies_continuously, is_continuous)

    @property
    def most(self) -> int:
        """The length of the longest schedule."""
        return max([1, *(event.dates.size for event in self.dated)])

    @property
    def is_even(self) -> bool:
        counts = {event.dates.count for event in self.dated}
        return len(counts) <= 1 and None not in counts and self.breaks.size == 0 and not self.varies


class _Sizes(NamedTuple):
    """The sizes of a plan, which are enough to estimate its cost."""

    mesh: Mesh
    cuts: int
    instants: int
    work: Workload


def make_plan(
    model: AbstractModel, terms: Terms, market: Market, level: Level, purpose: Purpose = "events"
) -> Plan:
    dates = _Dates.of(model, terms, market)
    sizes = functools.partial(_sizes, model, terms, dates, purpose)
    finest = level._replace(size=level.solvers.finest)
    solver = level.solvers(lambda candidate: sizes(finest, candidate).work)
    mesh, cuts, instants, work = sizes(level, solver)
    remedy = "lower `resolution`, or give the contract less memory"
    check_size("the values", (4, work.states, work.columns), remedy)

    schedules = [event.dates.dates(terms.expiry) for event in dates.dated]
    if dates.is_even:
        segments = even_segments(terms.expiry, cuts)
    else:
        breaks = jnp.concatenate([dates.breaks, terms.expiry * np.arange(1, cuts) / cuts])
        segments = merged_segments(terms.expiry, schedules, breaks)

    if isinstance(model, AbstractRateModel):
        first = jnp.array([terms.expiry, *(times[0] for times in schedules)]).min()
        chain = rate_chain(model, market, terms.expiry, first, mesh.cells * level.detail)
        if model.fits_curve:
            chain = fitted_to_curve(
                chain, model, market, segments, solver, work._replace(refinement=1)
            )
    elif isinstance(model, LatticeModel):
        chain = own_chain(model, market, terms.knock)
    else:
        mesh = mesh._replace(focus=_focus(terms)) if purpose == "events" else mesh
        chain = spot_chain(Dynamics(model), market, terms.expiry, terms.knock, level, mesh)  # type: ignore[arg-type]
    return Plan(chain, segments, dates.dated, instants, dates.is_even, solver, work)


def _sizes(
    model: AbstractModel,
    terms: Terms,
    dates: _Dates,
    purpose: Purpose,
    level: Level,
    solver: AbstractSolver,
) -> _Sizes:
    mesh, regimes, is_dense, resolution = Mesh(_RATE_CELLS), 1, False, level.resolution
    if isinstance(model, AbstractSpotModel):
        mesh = _mesh(Dynamics(model), terms, dates, purpose, level, solver)
        second, is_dense = model.parts(0.0).regimes, Dynamics(model).has_dense_jumps
        regimes = second.vols.size if isinstance(second, Regimes) else max(mesh.factor_nodes, 1)
    nodes = mesh.cells * level.detail + 1 + 2 * margin(level)
    if isinstance(model, LatticeModel):
        nodes, is_dense = model.levels.size, isinstance(model.rates, Dense)
        resolution *= _EXACT_CHAIN_RESOLUTION

    stretches = instants = 1
    if dates.varies:
        stretches, instants = (
            _VARYING_STRETCHES * level.detail,
            2 * level.size if dates.is_continuous else 1,
        )
    elif dates.is_continuous:
        stretches = (
            _EXERCISE_STRETCHES
            * level.resolution
            // (2 if solver.forms_kernels and mesh.factor_nodes else 1)
        )
        instants = level.size**2
    elif regimes > 1 and not (solver.forms_kernels or dates.is_even):
        stretches = _ADI_STRETCHES * level.resolution
    evenly = max([1, *(event.dates.count or 1 for event in dates.dated)])
    if dates.is_even:
        cuts = segments = evenly if dates.dated else stretches
        instants *= math.ceil(stretches / cuts)
    else:
        cuts = 1 if evenly >= stretches and not dates.varies else stretches
        segments = cuts + dates.breaks.size + sum(event.dates.size for event in dates.dated)

    # A sum's rough moments come first, and must choose the solver that suits its frequencies.
    columns = regimes * nodes if purpose == "move sum" else max(terms.memory, 16 * level.detail)
    work = Workload(
        level.size,
        resolution,
        nodes,
        regimes,
        is_dense=is_dense,
        columns=terms.memory if purpose == "events" else columns,
        kernels=1 if dates.is_even else segments,
        periods=1 if purpose == "move sum" and dates.is_even else segments * instants,
        refinement=2 if dates.is_continuous else int(dates.varies or purpose == "integral"),
        longest=1 / (cuts if dates.is_even or dates.varies else max(cuts, evenly)),
        has_kinks=dates.most <= (_CLOSE_DATES if purpose == "events" else _CLOSE_TERMS),
    )
    return _Sizes(mesh, cuts, instants, work)


def _mesh(
    dynamics: Dynamics,
    terms: Terms,
    dates: _Dates,
    purpose: Purpose,
    level: Level,
    solver: AbstractSolver,
) -> Mesh:
    parts, factor_cells = dynamics.today, _FACTOR_CELLS
    cells = next(cells for most, cells in _CELLS_FOR_DATES.items() if dates.most <= most)
    cells = max(cells, _KNOTTED_CELLS) if isinstance(parts.diffusion, LocalVol) else cells
    if purpose != "events":
        cells = _SUM_CELLS if purpose == "move sum" else min(cells, _SUM_CELLS)
        cells = cells if parts.regimes is None else _TWO_FACTOR_SUM_CELLS
    elif dates.is_continuous:  # a free boundary needs nodes most along spot
        cells, factor_cells = max(cells, _FREE_BOUNDARY_CELLS), _KNOCK_OUT_FACTOR_CELLS
    elif dynamics.has_dense_jumps and dates.most > _CLOSE_DATES:  # a short period's law is sharpest
        cells = cells * 3 // 2
    cells = cells if parts.regimes is None else min(cells, _TWO_FACTOR_CELLS)
    if not dynamics.has_factor:
        return Mesh(cells, is_fixed=purpose == "move sum")
    if terms.knock and terms.knock.rebate and dates.is_even and not terms.events:
        cells, factor_cells = min(cells, _KNOCK_OUT_CELLS), _KNOCK_OUT_FACTOR_CELLS
    is_small, is_fixed = solver.forms_kernels or purpose != "events", purpose == "move sum"
    if is_small and dynamics.suits_collocation:  # a chain wins only with twice the nodes or more
        return Mesh(min(cells, _KERNEL_CELLS), 8 + 2 * level.detail, True, is_fixed=is_fixed)
    if is_small:
        cells, factor_cells = _TWO_FACTOR_SUM_CELLS, 6 if purpose == "events" else 4
    return Mesh(cells, factor_cells * level.detail + 1, is_fixed=is_fixed)


def _focus(terms: Terms) -> Array:
    """How much the lattice's core narrows, to resolve a first date much nearer than the rest."""
    shares = [jnp.ones(())]
    for dates in (event.dates for event in terms.events if event.dates.times is not None):
        times = dates.dates(terms.expiry)
        first = jnp.min(jnp.where(times > 0, times, terms.expiry)) + 1e-12
        shares.append(first / (terms.expiry + 1e-12) * max(dates.size, 16))
    return jax.lax.stop_gradient(jnp.sqrt(jnp.maximum(jnp.stack(shares).min(), 1 / 256)))


def dividend_event(dividends: Array) -> Event:
    """Spot drops by the cash on each ex-date, but not below 0."""

    def drop(state: State, values: Values) -> Values:
        spots, cash = state.level[:, 0], dividends[state.index, 1]
        indices, weights = stencil(spots, jnp.append(spots - cash, 0), 2 if state.is_exact else 4)
        after = jnp.sum(values[:, indices] * weights[..., None], axis=2)
        return after[:, :-1] + (1 - state.above(cash)) * (after[:, -1:] - after[:, :-1])

    return Event(Schedule(dividends[:, 0]), drop)
