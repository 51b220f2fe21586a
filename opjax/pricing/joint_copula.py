"""Several assets under a Gaussian copula, on a lattice of normal scores.

Over several dates each asset is then a rising function of one Brownian motion, which keeps its law
at every date. Under Black-Scholes that is its own kernel. Otherwise it loses its law of paths, and
serves only where there are too many factors for the kernels.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from opjax._promotion import broadcasting
from opjax.conditioning.joint import JointLattice
from opjax.conditioning.kernels import Joint
from opjax.contracts.baskets import Basket, combined
from opjax.contracts.joint import JointState, Marginal
from opjax.contracts.schedule import due_dates
from opjax.contracts.settlement import paid_at
from opjax.contracts.terms import Event, Terms
from opjax.contracts.vanilla import sign_of
from opjax.errors import check_size
from opjax.market import Market
from opjax.models.assets import CorrelatedAssets, given_correlations
from opjax.paths.induction import backward_induction
from opjax.pricing.joint_rollback import INSTANT, at_expiry, discounted_over, updated
from opjax.pricing.level import SIZES, Level
from opjax.pricing.marginals import spots_by_score
from opjax.pricing.timeline import Segments, merged_segments

# By the number of assets: cells on each axis for each unit of detail, and reach in deviations.
_LATTICES = {1: (128, 6.0), 2: (64, 5.5), 3: (20, 4.8), 4: (8, 4.2)}
_FINEST = {3: 4, 4: 2}


def _lattice(model: CorrelatedAssets, columns: int, level: Level) -> JointLattice:
    cells, reach = _LATTICES[len(model.models)]
    sizes = [cells * SIZES[-1] * level.resolution + 1] * len(model.models)
    check_size("the joint lattice", (3, columns, *sizes), "lower `resolution`")
    return JointLattice(given_correlations(model), cells * level.detail, reach)


def _spots(
    model: CorrelatedAssets,
    market: Market,
    lattice: JointLattice,
    level: Level,
    elapsed: Array | None,
    time: Array,
) -> Float[Array, "assets n"]:
    around = (lattice.scores - 0.1 / level.detail, lattice.scores + 0.1 / level.detail)
    return spots_by_score(model, market, time, around, level, elapsed)


def _state(
    spots: Float[Array, "assets n"], market: Market, time: Array, index: Array
) -> JointState:
    always = jnp.ones((1, spots.shape[1]))
    return JointState(tuple(Marginal(row, always) for row in spots), market, time, index)


def copula_columns(
    model: CorrelatedAssets, terms: Terms, market: Market, level: Level, elapsed: Array | None
) -> Float[Array, "1 memory"]:
    """Today's value of each column, before today's events."""
    lattice, now = _lattice(model, terms.memory, level), 0.0 if elapsed is None else elapsed
    schedules = [due_dates(event.dates, terms.expiry) for event in terms.events]
    segments = merged_segments(terms.expiry, schedules, jnp.zeros(0))
    is_due = segments.is_live & (segments.end > 0)
    spots_at = functools.partial(_spots, model, market, lattice, level, elapsed)
    spots = jax.lax.map(spots_at, jnp.where(is_due, segments.end, terms.expiry))

    def state(segment: Segments) -> JointState:
        return _state(spots[segment.position], market, segment.end, segment.date)

    def happen(event: Event, values: Joint, segment: Segments) -> Joint:
        return updated(event.update, state(segment), values)

    def across(values: Joint, segment: Segments) -> Joint:
        branches: list = [lambda v, _: v, *(functools.partial(happen, e) for e in terms.events)]
        values = jax.lax.switch(segment.event + 1, branches, values, segment)
        is_first = segment.start <= INSTANT * terms.expiry  # its move is left to `lattice.mean`
        start = jnp.where(is_first, segment.end, segment.start)
        values = lattice.expect(values, (start - now) / (segment.end - now))
        return discounted_over(terms, market, segment, values)

    def back(values: Joint, date: tuple[Array, Segments]) -> tuple[Joint, None]:
        return jax.lax.cond(date[0], across, lambda v, _: v, values, date[1]), None

    last = state(jax.tree.map(lambda field: field[-1], segments))
    values = at_expiry(terms, last, [lattice.scores.size] * len(model.models))
    columns = lattice.mean(backward_induction(back, values, (is_due, segments))[0])
    waited = 1.0 if terms.spreads is None else jnp.exp(now * terms.spreads)
    return (columns * waited / market.discount(now))[None]


def copula_basket(
    model: CorrelatedAssets, option: Basket, market: Market, level: Level, elapsed: Array | None
) -> Float[Array, " strikes"]:
    """An option at one date, under any correlation matrix. There the copula is the model."""
    # This is traced even where trees serve instead, so it must fit at any resolution.
    level = level._replace(resolution=min(level.resolution, _FINEST[len(model.models)]))
    lattice, now = _lattice(model, 1, level), 0.0 if elapsed is None else elapsed
    spots = _spots(model, market, lattice, level, elapsed, option.expiry)
    state = _state(spots, market, option.expiry, jnp.zeros((), int))
    underlying = broadcasting(combined)(option, state)

    @jax.checkpoint
    def price(strike: Array) -> Array:
        payoff = broadcasting(state.maximum)(sign_of(option.kind) * (underlying - strike), 0.0)
        return lattice.mean(jnp.moveaxis(payoff, -1, 0))[0]

    discount = market.discount(paid_at(option.expiry, option.payment_lag)) / market.discount(now)
    return discount * jax.lax.map(price, option.strike.ravel())
