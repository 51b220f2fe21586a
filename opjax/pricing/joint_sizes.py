"""How many nodes and steps several assets get, and which models fit on one lattice at all."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from opjax.errors import check_size
from opjax.models.assets import CorrelatedAssets
from opjax.models.dynamics import Dynamics
from opjax.models.factor_grids import FactorGrid
from opjax.models.regimes import Regimes
from opjax.models.spread import Spread
from opjax.pricing.level import SIZES, Level
from opjax.pricing.sizes import CLOSE_DATES, Dates, Mesh
from opjax.pricing.timeline import NO_EVENT, Segments

_MOST_FACTORS = 4
# Cells of spot for each unit of detail, by the number of assets. Work grows as the nodes of an axis
# to the power of that number plus one, and the last two still err by about 1e-4 of a notional.
_CELLS = {1: 48, 2: 24, 3: 8, 4: 7}
# With second factors: the cells of spot, and those of each such factor.
_CELLS_WITH_FACTORS = {1: (24, 6), 2: (10, 4), 3: (7, 4)}
# Nodes cost far more than on one asset, so they cover less of its range, and crowd more at spot.
_REACH, CORE = 0.7, 0.35
# A second factor's range is set by its rarest paths. Less is kept of what they add to that of a
# normal law, which is so many deviations, and the factor itself reaches only so far.
_FAT_REACH, _NORMAL_RANGE, _FACTOR_DEVIATIONS = 0.2, 4.7, 3.5
MARGINS = {2: 0, 3: 1, 4: 2}  # nodes beyond each end, which grow so that a range too narrow shows
_COPIES = 4  # of the values, held at once by a step

_STRETCHES = 12  # of the life; each is crossed in a step for each unit of detail
_CLOSE_SHARE = 2  # with close dates each step is a segment, and at most half as long
# Assets that all but move together leave a kink sharp along the least eigenvalue of their
# correlations. So steps shrink with it, until they resolve all that the lattice holds.
_EASY_EIGENVALUE, _SHORTEST = 0.3, 6


def _factors(each: list[Dynamics]) -> int:
    return len(each) + sum(own.today.regimes is not None for own in each)


def why_not_joint(model: CorrelatedAssets) -> str | None:
    """What keeps the assets from each moving by its own kernel, if anything does."""
    each = [Dynamics(asset) for asset in model.models]
    if (count := _factors(each)) > _MOST_FACTORS:
        return f"the assets have {count} factors in all and a lattice holds {_MOST_FACTORS}"
    for i, own in enumerate(each if len(each) > 1 else []):
        if own.is_pure_jump or own.today.clock is not None:
            return f"`models[{i}]` only jumps and has no Brownian motion to correlate"
    return None


def narrowed(spread: Spread, dynamics: Dynamics) -> Spread:
    """The range of one asset among several, from the one that it would have alone."""

    def kept(side: Array) -> Array:
        if not dynamics.has_factor or dynamics.has_dense_jumps:
            return _REACH * side
        normal = jnp.minimum(side, _NORMAL_RANGE * spread.width)
        return _REACH * normal + _FAT_REACH * (side - normal)

    return spread._replace(down=kept(spread.down), up=kept(spread.up))


def factor_grid(dynamics: Dynamics, horizon: Array, mesh: Mesh, level: Level) -> FactorGrid | None:
    deviations = _FACTOR_DEVIATIONS + dynamics.has_wide_factor + math.log2(level.resolution)
    return dynamics.grid(horizon, mesh.factor_nodes, None, deviations)


def joint_mesh(each: list[Dynamics], columns: int, level: Level) -> Mesh:
    """That of every asset. If the finest level would not fit, all are refused."""
    has_factors = _factors(each) > len(each)
    cells, factor_cells = _CELLS_WITH_FACTORS[len(each)] if has_factors else (_CELLS[len(each)], 0)
    finest = SIZES[-1] * level.resolution
    nodes = cells * finest + 1 + 2 * MARGINS[SIZES[-1]]

    def regimes(own: Dynamics) -> int:
        second = own.today.regimes
        if isinstance(second, Regimes):
            return second.vols.size
        return 1 if second is None else factor_cells * finest + 1

    states = [nodes * regimes(own) for own in each]
    remedy = "lower `resolution`, or use fewer assets, regimes or columns of memory"
    check_size("the joint lattice", (_COPIES, columns, *states), remedy)
    kernels = 2 * _COPIES if len(each) > 1 else 1  # alone, it has only a dividend's matrix
    check_size("an asset's kernel", (kernels, max(states), max(states)), remedy)
    return Mesh(cells, factor_cells * level.detail + 1)


class Timing(NamedTuple):
    """Segments of which each is crossed in so many `steps`, none over `longest` lives."""

    segments: Segments
    steps: int
    longest: float


def timing_for(
    segments: Segments, expiry: Array, dates: Dates, correlations: Array, level: Level
) -> Timing:
    stretches = _STRETCHES * level.resolution
    if dates.most > CLOSE_DATES:
        stretches, count, each = stretches * level.size * _CLOSE_SHARE, 1, 1
    elif dates.varies:  # the generator is frozen on a segment, so each step needs its own
        count, each = 1, level.size
    else:
        count, each = level.size, 1
    least = jnp.linalg.eigvalsh(jax.lax.stop_gradient(correlations))[0]
    shorter = jnp.maximum(_EASY_EIGENVALUE / jnp.maximum(least, _EASY_EIGENVALUE / _SHORTEST), 1)
    cut = _cut(segments, expiry, stretches * shorter, stretches * _SHORTEST, each)
    return Timing(cut, count, 1 / (stretches * each * count))


def _cut(segments: Segments, expiry: Array, stretches: Array, most: int, each: int) -> Segments:
    """Each segment in `each` equal parts for every stretch that it spans. Idle ones come first."""
    shares = jax.lax.stop_gradient(segments.length / expiry)
    # A period a little over a stretch, as a calendar's quarter may be, is left whole.
    parts = jnp.where(segments.is_live, each * jnp.ceil(stretches * shares - 0.2).clip(1), 0)
    parts = parts.astype(int)
    most, ends = each * (parts.size + most), jnp.cumsum(parts)
    place = jnp.arange(most) - (most - ends[-1])
    owner = jnp.searchsorted(ends, place, side="right").astype(int)
    whole = jax.tree.map(lambda field: field[owner], segments)
    count, left = jnp.maximum(parts[owner], 1).astype(float), ends[owner] - place
    length = whole.length / count
    return whole._replace(
        start=whole.end - left.astype(float) * length,
        length=length,
        is_live=place >= 0,
        event=jnp.where(left == 1, whole.event, NO_EVENT),
    )
