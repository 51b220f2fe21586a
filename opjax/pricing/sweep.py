"""One pass forward in time on a lattice, which prices the options of every expiry on its way."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax._promotion import broadcasting
from opjax.errors import check_size
from opjax.generators.product import Product
from opjax.lattice.interpolation import point_mass, stencil
from opjax.lattice.nodes import pinned
from opjax.market import Market
from opjax.models.base import AbstractSpotModel, VolShifted
from opjax.models.dynamics import Dynamics
from opjax.models.lattice import LatticeModel
from opjax.models.spread import spread_of
from opjax.pricing import dupire
from opjax.pricing.chains import Chain, log_range, own_chain, spot_chain
from opjax.pricing.level import Level
from opjax.pricing.plan import dividend_event
from opjax.pricing.rollback import reading
from opjax.pricing.sweep_sizes import CUTS, FIRST_CUT, sweep_sizes
from opjax.pricing.timeline import Segments, merged_segments
from opjax.pricing.transition import product_propagator
from opjax.solvers import AbstractSolver, Workload

_EXPIRY, _DIVIDEND = 1, 0  # a dividend that goes ex on an expiry comes first
_BEYOND_STRIKES = 0.25  # of the law's own reach, so that a far option does not feel the edge


class Span(NamedTuple):
    """The ends of a lattice in log(S / spot), and the width of its core."""

    lower: Array
    upper: Array
    width: Array

    @staticmethod
    def of(model: AbstractSpotModel, market: Market, expiries: Array, strikes: Array) -> "Span":
        """It holds the last expiry's law and every strike, and resolves the first expiry's."""
        market, expiries, strikes = jax.lax.stop_gradient((market, expiries, strikes))
        spot = market.checked_spot

        def up_to(time: Array) -> tuple[Array, Array, Array]:
            return log_range(spread_of(Dynamics(model), spot, time), market, time, False)

        lower, upper, widths = jax.vmap(up_to)(jnp.stack([expiries.min(), expiries.max()]))
        lower, upper, logs = lower.min(), upper.max(), jnp.log(strikes / spot)
        return Span(
            jnp.clip(logs.min() + _BEYOND_STRIKES * lower, 2 * lower, lower),
            jnp.clip(logs.max() + _BEYOND_STRIKES * upper, upper, 2 * upper),
            jnp.maximum(widths[0], 0.01 * widths[1]),
        )

    def logs(self, cells: int, level: Level) -> Float[Array, " n"]:
        """Nodes with one on spot. Finer levels reach a little farther, so that the edges show."""
        ends, cells = (self.lower, self.upper), cells * level.resolution
        beyond = level.resolution * (level.size - 1)
        return pinned(*ends, cells, 0.0, self.width, [0.0], level.size, beyond)[0]


class _Equation(NamedTuple):
    """A state on `nodes`: today's, how time and a dividend move it, and its calls and puts."""

    nodes: Float[Array, " n"]
    today: Array
    advance: Callable[[Array, Segments], Array]
    pay: Callable[[Array, Segments], Array]
    options: Callable[[Array], dupire.Options]


def _dupire(
    model: AbstractSpotModel, market: Market, logs: Array, solver: AbstractSolver, work: Workload
) -> _Equation:
    nodes = jax.lax.stop_gradient(market.checked_spot) * jnp.exp(logs)

    def advance(options: Array, segment: Segments) -> Array:
        time, diffusion = segment.middle, model.parts(segment.middle).diffusion
        assert diffusion is not None
        slowness, drift = (
            dupire.cell_slowness(diffusion, nodes, time),
            market.forward_rates(time)[1],
        )
        return dupire.later_options(nodes, options, slowness, drift, segment.length, solver, work)

    def pay(options: Array, segment: Segments) -> Array:
        return dupire.ex_dividend(nodes, options, market.dividends[segment.date, 1])  # type: ignore[index]

    today = dupire.todays_options(nodes, point_mass(nodes, market.checked_spot, 8))
    return _Equation(nodes, today, advance, pay, lambda options: options)


def carried(step: Callable[[Array], Array], masses: Float[Array, "m n"]) -> Float[Array, "m n"]:
    """A law carried forward, by the transpose of the linear `step` that takes values back."""
    return jax.vjp(step, jnp.zeros_like(masses)[..., None])[1](masses[..., None])[0][..., 0]


def todays_law(chain: Chain) -> Float[Array, "m n"]:
    return chain.regime_start[:, None] * reading(chain, chain.position(0.0))[None]


def _kolmogorov(chain: Chain, market: Market, solver: AbstractSolver, work: Workload) -> _Equation:
    def advance(masses: Array, segment: Segments) -> Array:
        generator: Product = chain.generator(segment)
        return carried(product_propagator(generator, segment.length, solver, work), masses)

    def pay(masses: Array, segment: Segments) -> Array:
        state = dataclasses.replace(chain.state(segment.end), index=segment.date)
        drop = broadcasting(dividend_event(market.dividends).update)  # type: ignore[arg-type]
        return carried(functools.partial(drop, state), masses)

    payoffs = dupire.option_payoffs(chain.nodes)

    def options(masses: Array) -> Array:
        return jnp.tensordot(masses.sum(axis=0), payoffs, 1, precision="highest")

    return _Equation(chain.nodes, todays_law(chain), advance, pay, options)


def _timeline(model: Any, market: Market, expiries: Array) -> Segments:
    """The law changes as the log of time, so no segment may be long beside its start."""
    first, last = jax.lax.stop_gradient((FIRST_CUT * expiries.min(), expiries.max()))
    breaks = [market.breaks(), first * (last / first) ** (np.arange(CUTS) / CUTS)]
    breaks += [model.breaks()] if isinstance(model, AbstractSpotModel) else []
    ex_dates = jnp.zeros(0) if market.dividends is None else market.dividends[:, 0]
    segments = merged_segments(last, [ex_dates, expiries], jnp.concatenate(breaks))
    return jax.tree.map(lambda field: field[:-1], segments)  # the last only repeats an expiry


def _equation(
    model: Any, market: Market, horizon: Array, span: Span | None, level: Level
) -> tuple[_Equation, int]:
    """The equation, and the number of pieces in which it crosses a segment."""
    sizes = functools.partial(sweep_sizes, model)
    finest = level._replace(size=level.solvers.finest)
    solver = level.solvers(lambda candidate: sizes(finest, candidate).work)
    mesh, pieces, work = sizes(level, solver)
    check_size("the sweep", (8, work.nodes + work.regimes, work.nodes), "lower `resolution`")
    if span is None:
        return _kolmogorov(own_chain(model, market, None), market, solver, work), pieces
    logs, dynamics = span.logs(mesh.cells, level), Dynamics(model)
    if dynamics.is_plain_diffusion and not isinstance(model, VolShifted):
        return _dupire(model, market, logs, solver, work), pieces
    chain = spot_chain(dynamics, market, horizon, None, level, mesh, logs)
    return _kolmogorov(chain, market, solver, work), pieces


def swept_options(
    model: AbstractSpotModel | LatticeModel,
    market: Market,
    expiries: Float[Array, " expiries"],
    strikes: Float[Array, "expiries strikes"],
    span: Span | None,
    level: Level,
) -> Float[Array, "2 expiries strikes"]:
    """Today's calls and puts on one level. A `LatticeModel` has its own nodes, and no `span`."""
    equation, pieces = _equation(model, market, expiries.max(), span, level)
    segments = _timeline(model, market, expiries)

    def across(state: Array, segment: Segments) -> Array:
        def piece(state: Array, share: Array) -> tuple[Array, None]:
            start, length = segment.start + share * segment.length, segment.length / pieces
            return equation.advance(state, segment._replace(start=start, length=length)), None

        if pieces == 1:
            state = equation.advance(state, segment)
        else:
            state = jax.lax.scan(piece, state, jnp.asarray(np.arange(pieces) / pieces))[0]
        if market.dividends is None:
            return state
        return jax.lax.cond(
            segment.event == _DIVIDEND, equation.pay, lambda s, _: s, state, segment
        )

    def body(state: Array, segment: Segments) -> tuple[Array, Array]:
        state = jax.lax.cond(segment.is_live, across, lambda s, _: s, state, segment)
        return state, equation.options(state)

    seen = jax.lax.scan(jax.checkpoint(body, prevent_cse=False), equation.today, segments)[1]
    is_own = (segments.event == _EXPIRY)[None] & (
        segments.date[None] == np.arange(expiries.size)[:, None]
    )
    # A chain's own law lies on its nodes, so its options are linear between them.
    indices, weights = stencil(equation.nodes, strikes, 2 if span is None else 6)
    near = seen[jnp.argmax(is_own, axis=1)[:, None, None], indices]
    options = jnp.moveaxis(jnp.sum(near * weights[..., None], axis=2), -1, 0)
    return options * market.discount(expiries)[None, :, None]
