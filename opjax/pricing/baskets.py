"""Pricing on any number of assets: each one's law from its own lattice, then trees."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import Rule
from opjax.conditioning.aggregates import extreme_excess, sum_excess
from opjax.conditioning.tree import QuantileTree
from opjax.contracts.autocallable import WorstOfAutocallable
from opjax.contracts.baskets import Basket, BermudanBasket
from opjax.contracts.joint import AbstractJointProduct
from opjax.contracts.settlement import paid_at
from opjax.errors import check_size
from opjax.lattice.richardson import LevelPrice
from opjax.lattice.steps import smooth_step
from opjax.market import Market
from opjax.models.assets import MOST_ASSETS, CorrelatedAssets, hierarchy_fits, hierarchy_rules
from opjax.pricing.joint_copula import copula_basket
from opjax.pricing.level import Level
from opjax.pricing.marginals import market_rules, spots_by_score
from opjax.propagators.squaring import product

_FEW_ASSETS = 8  # these can afford, and for want of averaging need, a finer tree


def follows_each_asset(contract: object) -> bool:
    """Whether `contract` is priced on the joint lattice, and so by the correlation of each pair."""
    is_bound = isinstance(contract, BermudanBasket) and contract.rule == "lower_bound"
    return isinstance(contract, AbstractJointProduct) and not is_bound


def basket_rules(
    model: CorrelatedAssets, contract: Basket | AbstractJointProduct, market: Market
) -> Iterator[Rule]:
    """What must hold between the three arguments."""
    assets = len(model.models)
    wanted = f"one number for each of the {assets} assets"
    yield from market_rules(market, assets)
    option = contract.option if isinstance(contract, BermudanBasket) else contract
    if isinstance(option, Basket) and option.weights is not None:
        yield option.weights.size == assets, f"Basket.weights must have {wanted}"
    if isinstance(option, WorstOfAutocallable):
        yield option.initial.size == assets, f"WorstOfAutocallable.initial must have {wanted}"
    has_lattice = (
        _may_need_lattice(model) if isinstance(contract, Basket) else follows_each_asset(contract)
    )
    if not has_lattice and assets <= MOST_ASSETS:
        yield from hierarchy_rules(model)  # a larger model has checked them itself


def _may_need_lattice(model: CorrelatedAssets) -> bool:
    """Whether the correlations are a matrix that trees may miss, and that a lattice can hold."""
    return getattr(model.correlation, "ndim", 0) == 2 and 2 < len(model.models) <= MOST_ASSETS


def _tree(model: CorrelatedAssets, option: Basket, level: Level) -> QuantileTree:
    assets = len(model.models)
    fineness = 8 if assets <= _FEW_ASSETS else 3 if option.payoff == "weighted_sum" else 5
    # Finer levels reach farther, so that a tail left out shows in the error estimate.
    reach = (6.5 if assets <= _FEW_ASSETS else 5.0) + level.size / 4
    tree = QuantileTree((fineness * level.detail) ** 2, reach)
    check_size("the trees", (assets, tree.counts.size, tree.steps), "lower `resolution`")
    return tree


def _payoffs_given_factor(
    model: CorrelatedAssets,
    option: Basket,
    market: Market,
    date: Array,
    level: Level,
    elapsed: Array | None,
) -> Float[Array, "nodes strikes"]:
    """The mean payoff at `date` on each node of the global tree, discounted to today."""
    tree = _tree(model, option, level)
    spots = spots_by_score(model, market, date, (tree.edges[:-1], tree.edges[1:]), level, elapsed)
    arguments = tree, model.hierarchy, option.weighted(spots), option.strike.ravel()
    if option.payoff == "weighted_sum":
        frequencies = (64 if len(spots) <= _FEW_ASSETS else 12) * level.detail
        calls, puts = sum_excess(*arguments, frequencies)
    else:
        calls, puts = extreme_excess(*arguments, 24 * level.detail, option.payoff == "max")
    discount = market.discount(paid_at(date, option.payment_lag)) / market.discount(_now(elapsed))
    return discount * (calls if option.kind == "call" else puts)


def _now(elapsed: Array | None) -> ArrayLike:
    return 0.0 if elapsed is None else elapsed


def basket_price(
    model: CorrelatedAssets, option: Basket, market: Market, level: Level, elapsed: Array | None
) -> LevelPrice:
    def on_trees() -> Array:
        payoffs = _payoffs_given_factor(model, option, market, option.expiry, level, elapsed)
        return jnp.sum(_tree(model, option, level).weights[:, None] * payoffs, axis=0)

    if _may_need_lattice(model):
        on_lattice = functools.partial(copula_basket, model, option, market, level, elapsed)
        prices = jax.lax.cond(hierarchy_fits(model), on_trees, on_lattice)
    else:
        prices = on_trees()
    return LevelPrice(prices.reshape(option.strike.shape))


def exercised_on_factor(
    model: CorrelatedAssets,
    contract: BermudanBasket,
    market: Market,
    level: Level,
    elapsed: Array | None,
) -> Array:
    """The value under the best exercise rule that sees only the global tree."""
    dates, tree = contract.decision_dates(), _tree(model, contract.option, level)
    waits = dates - _now(elapsed)
    # Counts at two dates share the earlier coins, which ties them as a loading would.
    loadings = jnp.append(jnp.sqrt(waits[:-1] / waits[1:]), 0)

    def back(values: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        date, loading = step
        held = product(tree.link(loading), values)
        gain = _payoffs_given_factor(model, contract.option, market, date, level, elapsed) - held
        return held + smooth_step(gain) * gain, None

    nothing = jnp.zeros((tree.counts.size, 1))
    values = jax.lax.scan(back, nothing, (dates, loadings), reverse=True)[0]
    return jnp.sum(tree.weights * values[:, 0])
