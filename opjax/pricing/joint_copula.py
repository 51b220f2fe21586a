"""Rolling back on several assets that cannot each move by its own kernel.

Each is then taken to be a rising function of one Brownian motion, which keeps its law at every
date but not its law of paths.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from opjax.conditioning.joint import JointLattice
from opjax.conditioning.kernels import Joint
from opjax.contracts.joint import JointState, Marginal
from opjax.contracts.schedule import due_dates
from opjax.contracts.terms import Event, Terms
from opjax.errors import check_size
from opjax.market import Market
from opjax.models.assets import CorrelatedAssets
from opjax.paths.induction import backward_induction
from opjax.pricing.joint import updated
from opjax.pricing.level import Level
from opjax.pricing.marginals import spots_by_score
from opjax.pricing.timeline import Segments, merged_segments

# By the number of assets: cells on each axis for each unit of detail, and reach in deviations.
_LATTICES = {1: (128, 6.0), 2: (64, 5.5), 3: (20, 4.8), 4: (8, 4.2)}


def copula_columns(
    model: CorrelatedAssets, terms: Terms, market: Market, level: Level, elapsed: Array | None
) -> Float[Array, " memory"]:
    """Today's value of each column, before today's events."""
    assets, now = len(model.models), 0.0 if elapsed is None else elapsed
    cells, reach = _LATTICES[assets]
    lattice = JointLattice(model.pair_correlations, cells * level.detail, reach)
    shape = (terms.memory, *[lattice.scores.size] * assets)
    check_size("the joint lattice", (3, *shape), "lower `resolution`")
    schedules = [due_dates(event.dates, terms.expiry) for event in terms.events]
    segments = merged_segments(terms.expiry, schedules, jnp.zeros(0))
    is_due = segments.is_live & (segments.end > 0)
    around = (lattice.scores - 0.1 / level.detail, lattice.scores + 0.1 / level.detail)
    spots = jax.lax.map(
        lambda time: spots_by_score(model, market, time, around, level, elapsed),
        jnp.where(is_due, segments.end, terms.expiry),
    )

    def state(segment: Segments) -> JointState:
        always = jnp.ones((1, lattice.scores.size))
        marginals = tuple(Marginal(row, always) for row in spots[segment.position])
        return JointState(marginals, market, segment.end, segment.date)

    def happen(event: Event, values: Joint, segment: Segments) -> Joint:
        return updated(event.update, state(segment), values)

    def across(values: Joint, segment: Segments) -> Joint:
        branches: list = [lambda v, _: v, *(functools.partial(happen, e) for e in terms.events)]
        values = jax.lax.switch(segment.event + 1, branches, values, segment)
        is_first = segment.start <= 1e-6 * terms.expiry  # its move is left to `lattice.mean`
        start = jnp.where(is_first, segment.end, segment.start)
        values = lattice.expect(values, (start - now) / (segment.end - now))
        discount = market.discount(segment.end) / market.discount(segment.start)
        if terms.spreads is not None:
            discount = discount * jnp.exp(-segment.length * terms.spreads)
        return values * discount.reshape(-1, *[1] * assets)

    def back(values: Joint, date: tuple[Array, Segments]) -> tuple[Joint, None]:
        return jax.lax.cond(date[0], across, lambda v, _: v, values, date[1]), None

    last = state(jax.tree.map(lambda field: field[-1], segments))
    values = updated(lambda state, _: terms.final(state), last, jnp.zeros(shape))
    if terms.events:
        columns = lattice.mean(backward_induction(back, values, (is_due, segments))[0])
    else:
        columns = lattice.mean(values) * market.discount(terms.expiry)
    waited = 1.0 if terms.spreads is None else jnp.exp(now * terms.spreads)
    return columns * waited / market.discount(now)
