"""The leverage that gives a stochastic variance the options' prices of a local vol.

By Gyongy's theorem its square is local variance over E[v | S]. That mean comes from the law that
the leverage itself gives, so the forward equation finds both together, period by period. See Ren,
Madan and Qian, Calibrating and pricing with embedded local volatility models (2007).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax.contracts.terms import State
from opjax.lattice.interpolation import point_mass
from opjax.market import Market
from opjax.models.base import AbstractSpotModel, Composite
from opjax.models.dynamics import Dynamics
from opjax.models.volatility import LocalVol
from opjax.pricing.level import Level
from opjax.pricing.span import Span
from opjax.pricing.sweep import carried, law_ex_dividend
from opjax.pricing.sweep_sizes import sweep_sizes
from opjax.pricing.transition import product_propagator

_GROWTH = 1.3  # of time across a period, over which E[v | S] changes little
_FIRST_PERIOD = 1 / 8  # of the first expiry
# The knots of E[v | S] are even in asinh of deviations from the forward: 16 down to 7 up.
_DISTANCES = -3.5, 2.65, 42
_STEPS, _ROUNDS = 8, 3  # in a period: steps in time, and rounds of the fixed point
_NO_MASS = 1e-8  # where less of the law lies, the ratio is noise and the leverage stays as it was
_MOST_CHANGE = 0.3  # of log leverage in a round
_VARIANCES = 1e-3, 50.0  # between which E[v | S] is held, beside the usual variance


class Periods(NamedTuple):
    """Where a leverage has its rows and its knots.

    Attributes:
        times: The end of each period. Every expiry and ex-date is one.
        smooth: The knots, in log spot, of the factor by which leverage differs from local vol.
        strikes: Those and the local vol's own, on which the product is exact.
        cash: The dividend at each period's end.
    """

    times: Float[np.ndarray, " periods"]
    smooth: Float[np.ndarray, "periods smooth"]
    strikes: Float[np.ndarray, "periods knots"]
    cash: Float[np.ndarray, " periods"]

    @staticmethod
    def of(
        local_vol: LocalVol,
        market: Market,
        forwards: Float[np.ndarray, " expiries"],
        vols: Float[np.ndarray, " expiries"],
    ) -> "Periods":
        """`forwards` and the `vols` at the money are those at the times of `local_vol`."""
        expiries = np.asarray(local_vol.times)
        paid = np.zeros((0, 2)) if market.dividends is None else np.asarray(market.dividends)
        paid = paid[paid[:, 0] <= expiries[-1]]
        ends = np.unique(np.r_[expiries, paid[:, 0]])
        ends = np.r_[_FIRST_PERIOD * ends[0], ends]
        counts = np.ceil(np.diff(np.log(ends)) / np.log(_GROWTH)).astype(int)
        cuts = map(np.geomspace, ends[:-1], ends[1:], counts + 1)
        times = np.concatenate([ends[:1], *(cut[1:] for cut in cuts)])

        spot = np.asarray(market.spot)
        centers = np.interp(times, np.r_[0, expiries], np.log(np.r_[spot, forwards]))
        # Knots closer than the lattice's nodes would have no mass to go by.
        deviations = np.interp(times, expiries, vols) * np.sqrt(np.maximum(times, expiries[0] / 2))
        smooth = centers[:, None] + deviations[:, None] * np.sinh(np.linspace(*_DISTANCES))[None]
        own = np.broadcast_to(local_vol.strikes, local_vol.vols.shape)
        strikes = np.sort(np.hstack([np.exp(smooth), own[np.searchsorted(expiries, times)]]))
        return Periods(times, smooth, strikes, (times[:, None] == paid[:, 0]) @ paid[:, 1])


def leverage_for(
    model: AbstractSpotModel, local_vol: LocalVol, market: Market, periods: Periods, level: Level
) -> LocalVol:
    """What must multiply the vol of `model`, which is that of its second factor alone."""
    factor, spot = model.parts(0.0).regimes, market.checked_spot
    mesh, _, work, solver = sweep_sizes(Composite(local_vol, factor), level)
    work = work._replace(size=1, resolution=1, longest=1 / 24)  # one step at a time
    span = Span.of(local_vol, market, local_vol.times, local_vol.strikes)
    nodes = spot * jnp.exp(span.logs(mesh.cells, level))
    dynamics = Dynamics(model)
    grid = span.grid(dynamics, mesh.factor_nodes, level)
    assert grid is not None
    variances = dynamics.regime_chain(grid, 0.0).vols ** 2
    usual = grid.reach.typical_vol**2
    lowest, highest = (-jnp.log(usual * share) / 2 for share in _VARIANCES[::-1])
    weights = np.r_[0.5, np.ones(_STEPS - 1), 0.5]

    def cross(state: tuple[Array, Array], period: tuple) -> tuple[tuple[Array, Array], Array]:
        (masses, guess), (start, (end, smooth, strikes, cash)) = state, period
        middle, length = (start + end) / 2, end - start
        drift = (market.carry(end) - market.carry(start)) / length
        on_knots, wanted = local_vol.local_vol(strikes, middle), local_vol.node_vol(nodes, middle)
        to_knots, hats = (_hats(smooth, jnp.log(x)) for x in (strikes, nodes))

        def improve(logs: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            vols = on_knots * jnp.exp(jnp.sum(to_knots * logs[:, None], axis=0))
            leverage = LocalVol(end[None], strikes, vols[None])
            generator = Dynamics(Composite(leverage, factor)).generator(
                nodes, grid, middle, drift, span.last, 0.0, None
            )
            step = product_propagator(generator, length / _STEPS, solver, work)

            def advance(law: Array, _: None) -> tuple[Array, Array]:
                return (law := carried(step, law)), law

            later, laws = jax.lax.scan(advance, masses, length=_STEPS)
            mean = jnp.sum(jnp.concatenate([masses[None], laws]) * weights[:, None, None], axis=0)
            given = leverage.node_vol(nodes, middle) ** 2 * jnp.sum(variances[:, None] * mean, 0)
            # Variances are matched under each knot's hat, which leaves no bias between knots.
            target, found = (
                jnp.maximum(jnp.sum(hats * x[None], axis=1), 0) + _NO_MASS * _STEPS * usual
                for x in (wanted**2 * mean.sum(axis=0), given)
            )
            change = jnp.clip(jnp.log(target / found) / 2, -_MOST_CHANGE, _MOST_CHANGE)
            return jnp.clip(logs + change, lowest, highest), (later, vols)

        guess, (later, vols) = jax.lax.scan(improve, guess, length=_ROUNDS)
        masses = later[-1]
        if market.dividends is not None:
            at = State(nodes[:, None], end, jnp.zeros((), int))
            masses = law_ex_dividend(masses, at, jnp.stack([end, cash])[None])
        return (masses, guess), vols[-1]

    times = jnp.asarray(periods.times)
    masses = dynamics.regime_start(grid)[:, None] * point_mass(nodes, spot)[None]
    early = dynamics.reach(times[0], 0.0).typical_vol  # type: ignore[union-attr]
    guess = jnp.full(periods.smooth.shape[1], jnp.clip(-jnp.log(early), lowest, highest))
    each = jnp.pad(times[:-1], (1, 0)), tuple(periods)
    vols = jax.lax.scan(jax.checkpoint(cross, prevent_cse=False), (masses, guess), each)[1]
    return LocalVol(times, jnp.asarray(periods.strikes), vols)


def _hats(knots: Float[Array, " knots"], x: Float[Array, " n"]) -> Float[Array, "knots n"]:
    """The weight of each knot in linear interpolation at `x`, which is flat beyond the ends."""
    climbed = jnp.clip((x[None] - knots[:-1, None]) / jnp.diff(knots)[:, None], 0, 1)
    return -jnp.diff(climbed, axis=0, prepend=1.0, append=0.0)
