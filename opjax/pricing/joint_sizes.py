"""How many nodes and steps several assets get, and which models fit on one lattice at all."""

import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from opjax.models.assets import CorrelatedAssets
from opjax.models.dynamics import Dynamics
from opjax.pricing.level import Level
from opjax.pricing.sizes import Dates
from opjax.pricing.timeline import NO_EVENT, Segments

MOST_FACTORS = 4
_T = lambda n, d: type(d)(os.environ.get(n, d))
# Cells of spot for each unit of detail, by the number of assets. The work grows as the nodes of one
# axis to the power of that number plus one, and these keep an error near 1e-4 of the notional.
_CELLS = {1: 48, 2: 24, 3: _T("C3", 10), 4: _T("C4", 7)}
_CELLS_BESIDE_FACTOR = {1: 16, 2: _T("C2", 10), 3: 8}
FACTOR_CELLS = _T("FC", 4)
_STRETCHES = _T("ST", 12)  # of the life; each is crossed in a step for each unit of detail
_CLOSE_DATES, _CLOSE_SHARE = 100, 2  # with more dates, each step is a segment, and half as long
# Assets that all but move together leave a kink sharp along the least eigenvalue of their
# correlations, so steps shrink with it, until they resolve all that the lattice holds.
_EASY_EIGENVALUE, _SHORTEST = 0.3, 6


def factors(dynamics: Dynamics) -> int:
    return 1 + (dynamics.today.regimes is not None)


def cells(each: list[Dynamics]) -> int:
    has_second = sum(map(factors, each)) > len(each)
    return (_CELLS_BESIDE_FACTOR if has_second else _CELLS)[len(each)]


def why_not_joint(model: CorrelatedAssets) -> str | None:
    """What keeps the assets from each moving by its own kernel, if anything does."""
    each = [Dynamics(asset) for asset in model.models]
    if (count := sum(map(factors, each))) > MOST_FACTORS:
        return f"its assets have {count} factors in all, and a lattice holds {MOST_FACTORS}"
    for i, dynamics in enumerate(each if len(each) > 1 else []):
        if dynamics.is_pure_jump or dynamics.today.clock is not None:
            return f"`models[{i}]` only jumps, and so has no Brownian motion to correlate"
    return None


class Steps(NamedTuple):
    """Segments of which each is crossed in `count` steps. None is longer than `longest` lives."""

    segments: Segments
    count: int
    longest: float


def steps_for(
    segments: Segments, expiry: Array, dates: Dates, correlations: Array, level: Level
) -> Steps:
    stretches = _STRETCHES * level.resolution
    if dates.most > _CLOSE_DATES:
        stretches, count, each = stretches * level.size * _CLOSE_SHARE, 1, 1
    elif dates.varies:  # the generator is frozen on a segment, so each step needs its own
        count, each = 1, level.size
    else:
        count, each = level.size, 1
    least = jnp.linalg.eigvalsh(jax.lax.stop_gradient(correlations))[0]
    shorter = jnp.maximum(_EASY_EIGENVALUE / jnp.maximum(least, _EASY_EIGENVALUE / _SHORTEST), 1)
    cut = _cut(segments, expiry, stretches * shorter, stretches * _SHORTEST, each)
    return Steps(cut, count, 1 / (stretches * each * count))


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
