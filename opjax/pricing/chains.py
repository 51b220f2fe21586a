"""A model laid on a lattice, for one contract's horizon and barriers."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax.contracts.terms import Knock
from opjax.generators.base import Banded
from opjax.generators.product import Product
from opjax.generators.solves import transposed
from opjax.lattice.differences import central_bands
from opjax.lattice.interpolation import point_mass
from opjax.lattice.nodes import pinned
from opjax.market import Market
from opjax.models.dynamics import Dynamics, Spread
from opjax.models.short_rate import AbstractRateModel
from opjax.pricing.level import Level, check_size
from opjax.pricing.timeline import Segments
from opjax.propagators.rational import rational_action

# Nodes beyond the range, by level size. Finer levels reach farther, so that a range too narrow
# shows in the error estimate.
_MARGINS = {2: 2, 3: 4, 4: 7}
_RATE_CELLS = 28


@dataclasses.dataclass(frozen=True)
class Chain:
    """What backward induction needs of a model.

    Attributes:
        nodes: The lattice, in the coordinate in which the generator acts.
        generator: The generator on a segment, without discounting.
        short_rate: The rate of discount on each node, on a segment.
        level: Spot or the short rate on each node, at a time.
        position: Today's coordinate, after some time has passed with the level unchanged.
        regime_start: The row that reads today's regime.
        inside: The first and last node that the barriers enclose, those on them included.
    """

    nodes: Float[Array, " n"]
    generator: Callable[[Segments], Product]
    short_rate: Callable[[Segments], Array]
    level: Callable[[ArrayLike], Float[Array, " n"]]
    position: Callable[[ArrayLike], Array]
    regime_start: Float[Array, " m"]
    inside: tuple[ArrayLike, ArrayLike]


def spot_chain(
    dynamics: Dynamics,
    market: Market,
    horizon: Array,
    level: Level,
    cells: int,
    knock: Knock | None = None,
    follow_forward: bool = True,
    regime_cells: int = 8,
    focus: ArrayLike = 1.0,
) -> Chain:
    """A spot model on `cells` times the level's detail.

    Where returns do not depend on spot and no barrier is fixed in it, the lattice moves with the
    forward, so that no drift can dominate. Only barriers give the nodes a gradient.
    """
    spot = market.checked_spot
    moves = follow_forward and dynamics.is_scale_free and knock is None
    anchor = spot
    if knock is not None and knock.rebate is not None:
        anchor = jnp.clip(spot, knock.lower, knock.upper)
    anchor = jax.lax.stop_gradient(anchor)
    spread = dynamics.spread(anchor, horizon)
    lower, upper, width = log_range(spread, market, horizon, moves)
    width *= focus
    pins = [] if knock is None else [x for x in (knock.lower, knock.upper) if x is not None]
    pins = [jnp.log(pin / anchor) for pin in pins]
    logs, inside = _log_nodes(lower, upper, width, pins, knock, cells * level.resolution, level)
    nodes = anchor * jnp.exp(logs)
    regime_nodes, regime_start = dynamics.regime_nodes(spread, regime_cells * level.detail)
    shape = (regime_nodes.size, nodes.size, nodes.size if dynamics.has_dense_jumps else 3)
    check_size("the generator", (8, *shape), "lower `resolution`, or loosen `tolerance`")

    is_constant = dynamics.model.breaks().size == 0 and not dynamics.varies_continuously
    leaps = dynamics.leaps(nodes, regime_nodes, 0.0, horizon) if is_constant else None

    def generator(segment: Segments) -> Product:
        if moves:
            return dynamics.generator(nodes, regime_nodes, segment.middle, 0.0, horizon, 0.0, leaps)
        drift = market.forward_rates(segment.middle)[1]
        # Central differences ring where drift swamps the model's own noise, so add some there.
        own = spread.width**2 / (jax.lax.stop_gradient(horizon) + 1e-12)
        needed = jnp.abs(drift) * jnp.asarray(jnp.gradient(logs)) / 4
        extra = jax.lax.stop_gradient(jnp.maximum(needed - own, 0) * nodes**2)
        return dynamics.generator(nodes, regime_nodes, segment.middle, drift, horizon, extra, leaps)

    def growth(time: ArrayLike) -> ArrayLike:
        return jnp.exp(market.carry(time)) if moves else 1.0

    return Chain(
        nodes=nodes,
        generator=generator,
        short_rate=lambda segment: market.forward_rates(segment.middle)[0],
        level=lambda time: nodes * growth(time),
        position=lambda elapsed: spot / growth(elapsed),
        regime_start=regime_start,
        inside=inside,
    )


def log_range(
    spread: Spread, market: Market, horizon: Array, moves: bool
) -> tuple[Array, Array, Array]:
    """The ends and core width of a lattice in log(S / spot), allowing for carry and dividends."""
    market, horizon = jax.lax.stop_gradient((market, horizon))
    lower, upper, drift = -spread.down, spread.up, jnp.zeros(())
    if market.dividends is not None:
        share = market.forward(horizon) * jnp.exp(-market.carry(horizon)) / market.checked_spot
        lowest = jnp.exp(lower) - (1 - share)
        lower = jnp.log(jnp.maximum(lowest, jnp.exp(lower) * 0.02))
        drift = -jnp.log(jnp.maximum(share, 0.1))
    if not moves:
        carry = market.carry(horizon * np.array([0.25, 0.5, 0.75, 1.0]))
        lower += 1.1 * jnp.minimum(carry.min(), 0)
        upper += 1.1 * jnp.maximum(carry.max(), 0)
        drift += jnp.abs(carry).max()
    return lower, upper, jnp.hypot(spread.width, drift)


def _log_nodes(
    lower: Array,
    upper: Array,
    width: Array,
    pins: list[Array],
    knock: Knock | None,
    cells: int,
    level: Level,
) -> tuple[Array, tuple[ArrayLike, ArrayLike]]:
    """Nodes with one on each barrier within reach, and the indices of those two."""
    size, margin = level.size, _MARGINS[level.size] * level.resolution
    first: ArrayLike = -1
    last: ArrayLike = cells * size + 2 * margin + 1
    if knock is None:
        return pinned(lower, upper, cells, 0.0, width, [], size, margin)[0], (first, last)
    is_near = [(pin > lower) & (pin < upper) for pin in pins]
    pins = [jnp.clip(pin, lower, upper) for pin in pins]
    if knock.rebate is None:
        if len(pins) == 2:  # both may have been clipped to one end
            pins[1] = jnp.maximum(pins[1], pins[0] + 1e-3 * width)
        logs, slots = pinned(lower, upper, cells, 0.0, width, pins, size, margin, gap=4)
    else:  # nothing happens beyond a knock-out, so the lattice ends there
        lower = lower if knock.lower is None else pins[0]
        upper = upper if knock.upper is None else pins[-1]
        logs, _ = pinned(lower, upper, cells, 0.0, width, [], size, margin)
        slots = [jnp.asarray(margin)] * (knock.lower is not None)
        slots += [jnp.asarray(margin + cells * size)] * (knock.upper is not None)
    if knock.lower is not None:
        first = jnp.where(is_near[0], slots[0], jnp.where(pins[0] > 0, last, first))
    if knock.upper is not None:
        last = jnp.where(is_near[-1], slots[-1], jnp.where(pins[-1] < 0, -1, last))
    return logs, (first, last)


def rate_chain(
    model: AbstractRateModel, market: Market, segments: Segments, focus: Array, level: Level
) -> Chain:
    """A short-rate model, shifted on each segment to reprice the curve if it is of that kind."""
    fixed, horizon, focus = jax.lax.stop_gradient((model, segments.end[-1], focus))
    nodes = fixed.nodes(horizon, focus, _RATE_CELLS * level.detail)
    bands = central_bands(nodes, *model.motion(nodes))

    def rate_at(time: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        return model.short_rate(nodes + shift, time, market.forward_rates(time)[0])

    shifts = jnp.zeros_like(segments.start)
    if model.fits_curve:
        start = point_mass(nodes, model.start_state())
        shifts = _fitted_shifts(bands, rate_at, start, market, segments, level.size)

    def short_rate(segment: Segments) -> Array:
        return rate_at(segment.middle, shifts[segment.position])

    def observed(time: ArrayLike) -> Array:
        position = jnp.minimum(jnp.sum(segments.end < time), shifts.size - 1)
        return rate_at(time, shifts[position])

    return Chain(
        nodes=nodes,
        generator=lambda segment: Product(Banded(bands[None])),
        short_rate=short_rate,
        level=observed,
        position=lambda elapsed: model.start_state(),
        regime_start=jnp.ones(1),
        inside=(-1, nodes.size),
    )


def _fitted_shifts(
    bands: Float[Array, "3 n"],
    rate_at: Callable[[Array, Array], Array],
    start: Float[Array, " n"],
    market: Market,
    segments: Segments,
    steps: int,
) -> Float[Array, " segments"]:
    """Forward induction: the shift of the state on each segment that reprices its end's bond."""

    def fit(prices: Array, segment: Segments) -> tuple[Array, Array]:
        def improve(guess: tuple[Array, Array, Array], _: None) -> tuple[tuple, None]:
            shift = guess[0]
            rate, slope = jax.jvp(lambda s: rate_at(segment.middle, s), (shift,), (jnp.ones(()),))
            killed = transposed(Banded(bands.at[1].add(-rate)))
            later = rational_action(killed, segment.length, prices[:, None], steps)[:, 0]
            miss = jnp.log(later.sum() / market.discount(segment.end))
            response = segment.length * jnp.sum((prices + later) * slope) / jnp.sum(prices + later)
            is_long = segment.length > float(jnp.finfo(prices.dtype).eps) ** 0.5
            step = jnp.where(is_long, miss / jnp.where(is_long, response, 1), 0)
            return (shift + step, shift, later), None

        first = (jnp.zeros(()), jnp.zeros(()), prices)
        (_, shift, later), _ = jax.lax.scan(improve, first, length=3)
        return later, shift

    return jax.lax.scan(fit, start, segments)[1]
