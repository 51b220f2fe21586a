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
from opjax.contracts.terms import State
from opjax.generators.product import Product
from opjax.lattice.interpolation import point_mass, stencil
from opjax.market import Market
from opjax.models.base import AbstractSpotModel, VolShifted
from opjax.models.dynamics import Dynamics
from opjax.models.lattice import LatticeModel
from opjax.pricing import dupire
from opjax.pricing.chains import Chain, own_chain, spot_chain
from opjax.pricing.level import Level
from opjax.pricing.plan import dividend_event
from opjax.pricing.rollback import reading
from opjax.pricing.span import Span
from opjax.pricing.sweep_sizes import CUTS, FIRST_CUT, sweep_sizes
from opjax.pricing.timeline import Segments, merged_segments
from opjax.pricing.transition import product_propagator
from opjax.solvers import AbstractSolver, Workload

_EXPIRY, _DIVIDEND = 1, 0  # a dividend that goes ex on an expiry comes first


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


def law_ex_dividend(
    masses: Float[Array, "m n"], state: State, dividends: Float[Array, "dividends 2"]
) -> Float[Array, "m n"]:
    """The law once spot has dropped by the dividend that `state` counts."""
    return carried(functools.partial(broadcasting(dividend_event(dividends).update), state), masses)


def _kolmogorov(chain: Chain, market: Market, solver: AbstractSolver, work: Workload) -> _Equation:
    def advance(masses: Array, segment: Segments) -> Array:
        generator: Product = chain.generator(segment)
        return carried(product_propagator(generator, segment.length, solver, work), masses)

    def pay(masses: Array, segment: Segments) -> Array:
        state = dataclasses.replace(chain.state(segment.end), index=segment.date)
        return law_ex_dividend(masses, state, market.dividends)  # type: ignore[arg-type]

    payoffs = dupire.option_payoffs(chain.nodes)

    def options(masses: Array) -> Array:
        return jnp.tensordot(masses.sum(axis=0), payoffs, 1, precision="highest")

    today = chain.regime_start[:, None] * reading(chain, chain.position(0.0))[None]
    return _Equation(chain.nodes, today, advance, pay, options)


def _timeline(model: Any, market: Market, expiries: Array) -> Segments:
    """The law changes as the log of time, so no segment may be long beside its start."""
    first, last = jax.lax.stop_gradient((FIRST_CUT * expiries.min(), expiries.max()))
    breaks = [market.breaks(), first * (last / first) ** (np.arange(CUTS) / CUTS)]
    breaks += [model.breaks()] if isinstance(model, AbstractSpotModel) else []
    ex_dates = jnp.zeros(0) if market.dividends is None else market.dividends[:, 0]
    segments = merged_segments(last, [ex_dates, expiries], jnp.concatenate(breaks))
    return jax.tree.map(lambda field: field[:-1], segments)  # the last only repeats an expiry


def _equation(model: Any, market: Market, span: Span | None, level: Level) -> tuple[_Equation, int]:
    """The equation, and the number of pieces in which it crosses a segment."""
    mesh, pieces, work, solver = sweep_sizes(model, level)
    if span is None:
        return _kolmogorov(own_chain(model, market, None), market, solver, work), pieces
    logs, dynamics = span.logs(mesh.cells, level), Dynamics(model)
    if dynamics.is_plain_diffusion and not isinstance(model, VolShifted):
        return _dupire(model, market, logs, solver, work), pieces
    lattice = logs, span.grid(dynamics, mesh.factor_nodes, level)
    chain = spot_chain(dynamics, market, span.last, None, level, mesh, lattice)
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
    equation, pieces = _equation(model, market, span, level)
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

    # A draft is small enough for a gradient to store, and is then quicker to trace.
    step = body if level.is_draft else jax.checkpoint(body, prevent_cse=False)
    seen = jax.lax.scan(step, equation.today, segments)[1]
    is_own = (segments.event == _EXPIRY)[None] & (
        segments.date[None] == np.arange(expiries.size)[:, None]
    )
    # A chain's own law lies on its nodes, so its options are linear between them.
    indices, weights = stencil(equation.nodes, strikes, 2 if span is None else 6)
    near = seen[jnp.argmax(is_own, axis=1)[:, None, None], indices]
    options = jnp.moveaxis(jnp.sum(near * weights[..., None], axis=2), -1, 0)
    return options * market.discount(expiries)[None, :, None]
