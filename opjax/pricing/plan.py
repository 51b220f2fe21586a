"""Choosing the lattice and the time steps for a model and a contract's terms."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from opjax.contracts.schedule import Schedule
from opjax.contracts.terms import Event, State, Terms, Values
from opjax.lattice.interpolation import stencil
from opjax.market import Market
from opjax.models.base import AbstractDiffusion, AbstractModel, AbstractSpotModel
from opjax.models.dynamics import Dynamics
from opjax.models.short_rate import AbstractRateModel
from opjax.models.volatility import LocalVol
from opjax.pricing.chains import Chain, rate_chain, spot_chain
from opjax.pricing.level import Level, check_size
from opjax.pricing.timeline import Segments, even_segments, merged_segments

_BLOCKS = 16  # a continuous right is exercised size^2 times in each
_SPLIT_BLOCKS = 12


@dataclasses.dataclass(frozen=True)
class Plan:
    """A chain, and the segments across which values are rolled back on it.

    Attributes:
        dated: The events with dates, dividends first; a segment's `event` counts in these.
        steps: The number of equal steps in each segment.
        is_even: Whether all segments are alike and end on a date of every event.
        degree: That of the rational step for a tridiagonal generator, or None to exponentiate it.
    """

    chain: Chain
    segments: Segments
    dated: tuple[Event, ...]
    steps: int
    is_even: bool
    degree: int | None


class Layout(NamedTuple):
    """A method's own choice of lattice, where its columns are too many for the usual one.

    Attributes:
        cells, split_cells: Cells of spot for each unit of detail, with one factor and with two.
        is_fixed: Whether the lattice must not move with the forward.
        has_fine_dates: Whether the dates grow with the level, so that each needs only one step.
    """

    cells: int
    split_cells: int
    regime_cells: int
    is_fixed: bool = False
    has_fine_dates: bool = False


def make_plan(
    model: AbstractModel, terms: Terms, market: Market, level: Level, layout: Layout | None = None
) -> Plan:
    dated = tuple(event for event in terms.events if not event.dates.is_continuous)
    is_continuous = len(dated) < len(terms.events)
    if isinstance(model, AbstractRateModel):
        dynamics, is_split, is_dense, varies = None, False, False, model.fits_curve
        breaks = market.breaks() if model.fits_curve else jnp.zeros(0)
    else:
        assert isinstance(model, AbstractSpotModel)
        dynamics = Dynamics(model)
        parts, varies = dynamics.today, dynamics.varies_continuously
        is_split = parts.regimes is not None
        is_dense = dynamics.has_dense_jumps
        breaks = jnp.concatenate([model.breaks(), market.breaks()])
        if market.dividends is not None:
            dated = (dividend_event(market.dividends), *dated)

    counts = {event.dates.count for event in dated}
    is_even = len(counts) <= 1 and None not in counts and breaks.size == 0 and not varies
    dates = max([1, *(event.dates.size for event in dated)])
    blocks = level.resolution * (_SPLIT_BLOCKS if is_split and not is_continuous else _BLOCKS)
    if not (is_continuous or is_split or varies):
        blocks = 1
    if is_even:
        count = dates if dated or not is_continuous else blocks
        segments, repeats = even_segments(terms.expiry, count), math.ceil(blocks / count)
    else:
        cuts = blocks * level.size // 2 if varies else blocks
        if len(counts - {None}) > 0 and dates >= cuts and not varies:
            cuts = 1
        breaks = jnp.concatenate([breaks, terms.expiry * np.arange(1, cuts) / cuts])
        schedules = [event.dates.dates(terms.expiry) for event in dated]
        segments, repeats = merged_segments(terms.expiry, schedules, breaks), 1

    by_kernel = is_dense or terms.memory >= (48 if is_even else 512)
    by_kernel |= is_even and (is_continuous or dates > 2)
    if is_continuous:
        steps = repeats * (2 * level.size if varies else level.size**2)
    elif is_split and layout is not None and layout.has_fine_dates:
        steps = 1
    elif is_split:
        steps = repeats * level.size * (2 if dates <= (100 if layout is None else 24) else 1)
    elif by_kernel:
        steps = 1
    else:  # a few rational steps damp the kink that a date leaves
        steps = level.detail + (2 if dates <= 100 and not varies else 0)

    if dynamics is None:
        assert isinstance(model, AbstractRateModel)
        firsts = [event.dates.dates(terms.expiry)[0] for event in dated]
        chain = rate_chain(model, market, segments, jnp.array([terms.expiry, *firsts]).min(), level)
    else:
        cells = spot_cells(dynamics.today.diffusion, dates)
        focus = _focus(terms) if layout is None else 1.0
        if layout is None and is_continuous:  # a free boundary needs nodes most along spot
            layout = Layout(max(cells, 32), 32, 6)
        elif layout is None:
            layout = Layout(
                cells * 3 // 2 if is_dense and dates > 100 else cells, min(cells, 32), 8
            )
        else:
            layout = layout._replace(cells=max(layout.cells, min(cells, 40)))
        cells = layout.split_cells if is_split else layout.cells
        shape_of = cells, terms.knock, not layout.is_fixed, layout.regime_cells, focus
        chain = spot_chain(dynamics, market, terms.expiry, level, *shape_of)
    shape = (chain.regime_start.size, chain.nodes.size, terms.memory)
    check_size("the values", (4, *shape), "lower `resolution`, or give the contract less memory")
    if by_kernel:
        check_size("the kernel", (16, shape[1], shape[1]), "lower `resolution`")
    # The short steps of a continuous right need only third order, which halves their solves.
    degree = None if by_kernel else 2 if is_continuous else 4
    return Plan(chain, segments, dated, steps, is_even, degree)


def _focus(terms: Terms) -> Array:
    """How much the lattice's core narrows, to resolve a first date much nearer than the rest."""
    shares = [jnp.ones(())]
    for dates in (event.dates for event in terms.events if event.dates.times is not None):
        times = dates.dates(terms.expiry)
        first = jnp.min(jnp.where(times > 0, times, terms.expiry)) + 1e-12
        shares.append(first / (terms.expiry + 1e-12) * max(dates.size, 16))
    return jax.lax.stop_gradient(jnp.sqrt(jnp.maximum(jnp.stack(shares).min(), 1 / 256)))


def spot_cells(diffusion: AbstractDiffusion | None, dates: int) -> int:
    """Cells for each unit of detail: more for a knotted surface, or to resolve short periods."""
    cells = 24 if dates <= 16 else 32 if dates <= 100 else 48
    return max(cells, 64) if isinstance(diffusion, LocalVol) else cells


def dividend_event(dividends: Array) -> Event:
    """Spot drops by the cash on each ex-date, but not below 0."""

    def drop(state: State, values: Values) -> Values:
        spots, cash = state.level[:, 0], dividends[state.index, 1]
        indices, weights = stencil(spots, jnp.append(spots - cash, 0), 4)
        after = jnp.sum(values[:, indices] * weights[..., None], axis=2)
        return after[:, :-1] + (1 - state.above(cash)) * (after[:, -1:] - after[:, :-1])

    return Event(Schedule(dividends[:, 0]), drop)
