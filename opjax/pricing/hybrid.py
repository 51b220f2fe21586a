"""Spot and the short rate on one chain, whose regimes are the rate's nodes."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax.contracts.random_rates import with_random_rates
from opjax.contracts.terms import Terms
from opjax.errors import check_size
from opjax.generators.base import Banded, Dense
from opjax.generators.diffusion import chord_slope, nearest_neighbours
from opjax.generators.product import Product
from opjax.lattice.interpolation import point_mass
from opjax.market import Market
from opjax.models.base import AbstractModel
from opjax.models.dynamics import Dynamics
from opjax.models.hybrid import Hybrid
from opjax.models.short_rate import AbstractRateModel
from opjax.models.spread import Spread, spread_of, widened
from opjax.pricing.bonds import discounted, zero_bonds
from opjax.pricing.chains import Chain, fitted_to_curve, mean_growth, rate_chain, spot_chain
from opjax.pricing.level import Level, draft
from opjax.pricing.sizes import Mesh
from opjax.pricing.timeline import Segments, merged_segments
from opjax.solvers import AbstractSolver, Stepping

_ROUGH_CELLS, _ROUGH_STRETCHES = 16, 8  # for the rate's integral, which only places a lattice
_LEAST_SIGMA = 1e-12  # keeps the slope of a root of variance where the rate has no vol


def seen_under(model: AbstractModel, market: Market) -> Market:
    """The market that a contract is given."""
    return with_random_rates(market) if isinstance(model, Hybrid) else market


def frame(model: Hybrid, market: Market, horizon: Array) -> tuple[Market, Spread]:
    """A market whose forward is near the model's, and how far log spot strays from that.

    They only place the lattice: the generator makes up any gap to the model's own rate.
    """
    rate, deviation = _integral(*jax.lax.stop_gradient((model.rates, market, horizon)))
    own = spread_of(Dynamics(model.equity), market.checked_spot, horizon)
    spread = widened(own, deviation, jax.lax.stop_gradient(model.correlation))
    return market if model.rates.fits_curve else eqx.tree_at(lambda m: m.rate, market, rate), spread


@jax.jit
def _integral(model: AbstractRateModel, market: Market, horizon: Array) -> tuple[Array, Array]:
    """Roughly, the zero rate to `horizon`, and the deviation of the short rate's integral."""
    horizon, level = jnp.maximum(horizon, 1e-3), draft()
    cuts = horizon * np.arange(1.0, _ROUGH_STRETCHES) / _ROUGH_STRETCHES
    segments = merged_segments(horizon, [], jnp.concatenate([model.breaks(), cuts]))
    chain = rate_chain(model, market, horizon, horizon, _ROUGH_CELLS, level)
    work = level.workload(chain.nodes.size, refinement=1)
    means = discounted(chain, segments, segments.is_live, jnp.array([1.0, 0.5]), Stepping(), work)
    start = point_mass(chain.nodes, model.start_state())
    whole, half = jnp.log(jnp.sum(start[None] * means, axis=1))
    return -whole / horizon, 2 * jnp.sqrt(jnp.maximum(whole - 2 * half, 0))


def _rate_noise(model: AbstractRateModel, nodes: Array, segment: Segments) -> Float[Array, " m"]:
    """The diffusion term of the rate's state, in the coordinate of its `nodes`."""
    model = model.with_shifts(jnp.asarray(_LEAST_SIGMA), jnp.zeros(()))
    variance = model.motion_at(nodes, segment.middle)[1]
    noise = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
    growth = model._spreading()
    return noise if growth is None else noise * mean_growth(-growth, segment.start, segment.length)


def hybrid_chain(
    model: Hybrid,
    market: Market,
    terms: Terms,
    level: Level,
    mesh: Mesh,
    segments: Segments,
    solver: AbstractSolver,
) -> Chain:
    """The equity's own chain in each state of the rate's, with the drift that the state adds."""
    horizon, dynamics, regimes = terms.expiry, Dynamics(model.equity), mesh.factor_nodes
    rates = rate_chain(model.rates, market, horizon, horizon, (regimes - 1) // level.detail, level)
    if model.rates.fits_curve:
        work = level.workload(regimes, refinement=1)
        rates = fitted_to_curve(rates, model.rates, market, segments, solver, work)
    near, spread = frame(model, market, horizon)
    alone = mesh._replace(factor_nodes=0)
    spot = spot_chain(dynamics, near, horizon, terms.knock, level, alone, spread=spread)
    nodes = spot.nodes
    shape = (8, regimes, nodes.size, nodes.size if spot.is_dense else 3)
    check_size("the generator", shape, "lower `resolution`")

    def generator(segment: Segments) -> Product:
        excess = (rates.short_rate(segment) - spot.short_rate(segment))[:, None]
        drift, own = nearest_neighbours(nodes, excess * nodes[None], 0.0), spot.generator(segment)
        if isinstance(own.within, Banded):
            within: Banded | Dense = Banded(own.within.bands + drift.bands)
        else:
            within = Dense(own.within.matrix + drift.to_dense())
        rate_noise = model.correlation * _rate_noise(model.rates, rates.nodes, segment)
        spot_noise = dynamics._noise(nodes, jnp.ones(1), segment.middle, horizon)
        coupling = chord_slope(rates.nodes, rate_noise).to_dense(), chord_slope(nodes, spot_noise)
        return Product(within, rates.generator(segment).within.to_dense()[0], coupling)

    bonds = functools.partial(zero_bonds, model.rates, market, horizon, level, solver, rates.nodes)

    def discount(time: Array, lag: ArrayLike) -> Float[Array, "m 1 1"]:
        return bonds(time, lag)[:, None, None]

    return dataclasses.replace(
        spot,
        generator=generator,
        short_rate=lambda segment: rates.short_rate(segment)[:, None],
        regime_start=point_mass(rates.nodes, model.rates.start_state()),
        discount=discount,
    )
