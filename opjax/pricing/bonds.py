"""Zero bonds on a later date, in each state of a short-rate model."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from opjax._fields import is_ours
from opjax.lattice.interpolation import stencil
from opjax.market import NEVER, Market
from opjax.models.short_rate import AbstractRateModel, HullWhite
from opjax.pricing.chains import Chain, fitted_to_curve, market_discount, rate_chain
from opjax.pricing.level import Level
from opjax.pricing.timeline import Segments, even_segments, merged_segments
from opjax.solvers import AbstractSolver, Workload

_CELLS = 16  # for each unit of detail: a bond has no kink
_STRETCHES = 2  # for each unit of detail, up to the date and again over the lag
_ROUND_OFF = 1e-5  # years: a date may pass its contract's expiry by this much


def discounted(
    chain: Chain,
    segments: Segments,
    counts: Bool[Array, " segments"],
    powers: Float[Array, " powers"],
    solver: AbstractSolver,
    work: Workload,
) -> Float[Array, "powers n"]:
    """From each node, the mean of each power of the discount over the segments that `counts`."""

    def across(values: Array, segment: Segments) -> Array:
        rates = powers[:, None] * chain.short_rate(segment)[None]
        generator = chain.generator(segment).killed(rates).within
        return solver.propagator(generator, segment.length, work)(values)

    def body(values: Array, each: tuple[Array, Segments]) -> tuple[Array, None]:
        return jax.lax.cond(each[0], across, lambda v, _: v, values, each[1]), None

    ones = jnp.ones((powers.size, chain.nodes.size, 1))
    return jax.lax.scan(body, ones, (counts, segments), reverse=True)[0][..., 0]


def zero_bonds(
    model: AbstractRateModel,
    market: Market,
    horizon: Array,
    level: Level,
    solver: AbstractSolver,
    nodes: Float[Array, " n"],
    time: ArrayLike,
    lag: ArrayLike,
) -> Float[Array, " n"]:
    """One unit paid `lag` after `time`, on the `nodes` of a chain that reaches to `horizon`.

    The payment may fall beyond that horizon, so it gets a chain and a fit of its own. Those take
    longer to compile than a whole contract, which the moments of a Hull-White state can spare.
    """
    time, is_past = jnp.asarray(time, float), jnp.less(lag, -_ROUND_OFF)
    lag = jnp.where(jnp.less(lag, 0), 0.0, lag)
    if type(model) is HullWhite:
        states = nodes * jnp.exp(model._spreading() * time)
        bonds = market_discount(market)(time, lag) * model._bond_over_forward(states, time, lag)
        return jnp.where(is_past, jnp.nan, bonds)

    segments, is_later = _segments(model, market, level, time, lag)
    reach = jnp.maximum(horizon, time + lag)
    chain = rate_chain(model, market, reach, reach, _CELLS, level)
    work = level.widest.workload(chain.nodes.size, refinement=1)
    if model.fits_curve:
        chain = fitted_to_curve(chain, model, market, segments, solver, work)
    bonds = discounted(chain, segments, is_later, jnp.ones(1), solver, work)[0]
    indices, weights = stencil(chain.nodes, nodes, 6, 0, chain.last)
    return jnp.where(is_past, jnp.nan, 1 + jnp.sum(weights * (bonds[indices] - 1), axis=-1))


def follows_time(model: AbstractRateModel) -> bool:
    """Whether the short rate in a state may change all the time. A user's may, fitted or not."""
    return model.fits_curve or not is_ours(model)


def _segments(
    model: AbstractRateModel, market: Market, level: Level, time: Array, lag: Array
) -> tuple[Segments, Bool[Array, " segments"]]:
    """Those that a bond needs, and which of them lie between `time` and its payment."""
    if not follows_time(model):
        return even_segments(lag, 1, 1), jnp.ones(1, bool)
    count = jnp.asarray(_STRETCHES * level.detail, float)
    shares = np.arange(1.0, _STRETCHES * level.widest.detail) / count
    cuts = [jnp.where(shares < 1, at, NEVER) for at in (shares * time, time + shares * lag)]
    breaks = jnp.concatenate([model.breaks(), market.breaks(), *cuts])
    segments = merged_segments(time + lag, [time[None]], breaks)
    return segments, segments.position > jnp.argmax(segments.event == 0)
