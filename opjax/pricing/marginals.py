"""One asset of several: its own market, and its own law at a date."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import Rule
from opjax.conditioning.quantiles import quantile_means
from opjax.market import Curve, Market, PaddedCurve, Rate, stacked_dividends
from opjax.models.assets import CorrelatedAssets
from opjax.models.base import AbstractSpotModel
from opjax.models.dynamics import Dynamics
from opjax.pricing.level import Level
from opjax.pricing.products import state_prices

_LOW_TAIL = 0.1  # of spot: the weights that reach for 0 do not spread above this
_WORTHLESS = 1e-3  # of the lowest node: as good as 0, but with a logarithm


def market_rules(market: Market, assets: int) -> Iterator[Rule]:
    """What a market for that many `assets` must hold."""
    wanted = f"one number for each of the {assets} assets"
    yield (
        getattr(market.spot, "shape", ()) == (assets,),
        f"Market.spot must be a list with {wanted}",
    )
    yield (
        getattr(market.dividend_yield, "shape", ()) in ((), (assets,)),
        f"Market.dividend_yield must be one for all assets, or {wanted}",
    )
    yield (
        market.dividends is None or isinstance(market.dividends, tuple),
        f"Market.dividends cannot say which asset pays; give a list of pairs for each of the "
        f"{assets} assets, with [] for one that pays none, as in [[(0.5, 1.0)], []]",
    )


def _curve_at(yields: tuple[Rate, ...], position: ArrayLike) -> Curve:
    """One of the `yields`, in a shape that they all share."""
    knots = [
        (own.times, own.rates) if isinstance(own, Curve) else (jnp.ones(1), own[None])
        for own in yields
    ]
    slots = np.arange(max(times.size for times, _ in knots))
    table = jnp.stack([jnp.stack(own).take(slots, axis=1, mode="clip") for own in knots])
    return PaddedCurve(*table[position])


def asset_market(market: Market, position: ArrayLike) -> Market:
    """The market of the asset at `position`.

    Unless that is a Python int, the assets' curves and dividends are padded to one shape.
    """
    yields, paid = market.dividend_yield, market.dividends
    if isinstance(yields, tuple):
        yields = yields[position] if isinstance(position, int) else _curve_at(yields, position)
    elif not isinstance(yields, Curve) and yields.ndim:
        yields = yields[position]
    if isinstance(paid, tuple):
        paid = paid[position] if isinstance(position, int) else stacked_dividends(paid)[position]
    return Market(jnp.asarray(market.spot)[position], market.rate, yields, paid)


def _with_atom_at_zero(
    nodes: Float[Array, " n"], masses: Float[Array, " n"], spot: Array
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The same mass and mean, with a share that dividends have emptied on a node of its own.

    The lattice extrapolates to a spot of 0, by large weights of both signs on its lowest nodes.
    Those price any payoff well, but have no quantiles.
    """
    index, nothing = jnp.arange(nodes.size), _WORTHLESS * jax.lax.stop_gradient(nodes[0])
    is_signed = (masses < 0) | (jnp.cumsum(masses * nodes) < 0)
    last = jnp.max(jnp.where(is_signed & (nodes < _LOW_TAIL * spot), index, 0))
    lumped = jnp.where(index <= last, masses, 0)
    above = jnp.sum(lumped * (nodes - nothing)) / (nodes[last + 1] - nothing)
    masses = (masses - lumped).at[0].set(lumped.sum() - above).at[last + 1].add(above)
    return nodes.at[0].set(nothing), masses


def spots_by_score(
    model: CorrelatedAssets,
    market: Market,
    date: Array,
    cells: tuple[np.ndarray, np.ndarray],
    level: Level,
    elapsed: Array | None,
) -> Float[Array, "assets cells"]:
    """Each asset's mean spot at `date`, between the normal scores that bound the `cells`."""

    def one(pays: bool, entry: tuple[AbstractSpotModel, Array]) -> Array:
        asset, own = entry[0], asset_market(market, entry[1])
        spot, paid = own.checked_spot, own.dividends if pays else None
        # Where spot only scales the law, it is kept out of the lattice, and greeks are smoother.
        only_scales = Dynamics(asset).is_scale_free and not pays
        anchor = jax.lax.stop_gradient(spot) if only_scales else spot
        anchored = Market(anchor, own.rate, own.dividend_yield, paid)
        law = state_prices(asset, anchored, date, level, elapsed)
        law = _with_atom_at_zero(*law, spot) if pays else law
        return spot / anchor * quantile_means(*law, *cells)

    kinds: dict[tuple, list[int]] = {}
    for position, asset in enumerate(model.models):
        leaves, structure = jax.tree.flatten(asset)
        pays = market.dividends is not None and market.dividends[position] is not None
        kinds.setdefault((pays, structure, *map(jnp.shape, leaves)), []).append(position)
    rows = []
    for (pays, *_), positions in kinds.items():
        alike = jax.tree.map(lambda *x: jnp.stack(x), *(model.models[i] for i in positions))
        row, entries = functools.partial(one, pays), (alike, jnp.array(positions))
        # Under vmap, assets with dates of their own would cross every idle segment too.
        has_own_dates = pays or isinstance(market.dividend_yield, tuple)
        rows.append(jax.lax.map(row, entries) if has_own_dates else jax.vmap(row)(entries))
    return jnp.concatenate(rows)[np.argsort(np.concatenate(list(kinds.values())))]
