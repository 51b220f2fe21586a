"""One asset of several: its own market, and its own law at a date."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import Rule
from opjax.conditioning.quantiles import quantile_means
from opjax.market import Curve, Market
from opjax.models.assets import CorrelatedAssets
from opjax.models.base import AbstractSpotModel
from opjax.models.dynamics import Dynamics
from opjax.pricing.level import Level
from opjax.pricing.products import state_prices


def market_rules(market: Market, assets: int) -> Iterator[Rule]:
    """What a market for that many `assets` must hold."""
    wanted = f"one number for each of the {assets} assets"
    yield (
        getattr(market.spot, "shape", ()) == (assets,),
        f"Market.spot must be a list with {wanted}",
    )
    yield (
        isinstance(market.dividend_yield, Curve) or market.dividend_yield.shape in ((), (assets,)),
        f"Market.dividend_yield must be one for all assets, or {wanted}",
    )
    yield (
        market.dividends is None,
        "Market.dividends cannot say which asset pays; use `dividend_yield` for several assets",
    )


def asset_market(market: Market, position: ArrayLike) -> Market:
    """The market of the asset at `position`."""
    yields = market.dividend_yield
    own_yield = yields if isinstance(yields, Curve) or yields.ndim == 0 else yields[position]
    return Market(jnp.asarray(market.spot)[position], market.rate, own_yield)


def spots_by_score(
    model: CorrelatedAssets,
    market: Market,
    date: Array,
    cells: tuple[np.ndarray, np.ndarray],
    level: Level,
    elapsed: Array | None,
) -> Float[Array, "assets cells"]:
    """Each asset's mean spot at `date`, between the normal scores that bound the `cells`."""

    def one(asset: AbstractSpotModel, position: Array) -> Array:
        own = asset_market(market, position)
        spot = own.checked_spot
        # Where spot only scales the law, it is kept out of the lattice, and greeks are smoother.
        anchor = jax.lax.stop_gradient(spot) if Dynamics(asset).is_scale_free else spot
        law = state_prices(
            asset, Market(anchor, own.rate, own.dividend_yield), date, level, elapsed
        )
        return spot / anchor * quantile_means(*law, *cells)

    kinds: dict[tuple, list[int]] = {}
    for position, asset in enumerate(model.models):
        leaves, structure = jax.tree.flatten(asset)
        kinds.setdefault((structure, *map(jnp.shape, leaves)), []).append(position)
    rows = []
    for positions in kinds.values():
        alike = jax.tree.map(lambda *x: jnp.stack(x), *(model.models[i] for i in positions))
        rows.append(jax.vmap(one)(alike, jnp.array(positions)))
    return jnp.concatenate(rows)[np.argsort(np.concatenate(list(kinds.values())))]
