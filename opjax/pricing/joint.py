"""Pricing contracts that follow several assets over several dates."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from opjax.contracts.baskets import BermudanBasket
from opjax.contracts.joint import AbstractJointProduct, JointState, Marginal, Watch
from opjax.contracts.settlement import paid_later
from opjax.contracts.terms import Terms
from opjax.errors import LimitError, OpjaxError
from opjax.lattice.richardson import LevelPrice
from opjax.market import Market
from opjax.models.assets import MOST_ASSETS, CorrelatedAssets
from opjax.models.dynamics import Dynamics
from opjax.pricing.baskets import exercised_on_factor, follows_each_asset
from opjax.pricing.joint_copula import copula_columns
from opjax.pricing.joint_rollback import joint_columns, updated
from opjax.pricing.joint_sizes import why_not_joint
from opjax.pricing.level import Level
from opjax.pricing.sizes import CLOSE_DATES

_COARSE_SHARE = 0.09  # of Richardson's correction, as cells are wide beside a period's moves
_UNPLACED_SHARE = 1.0  # a step between nodes errs at first order if dates are closer than cells


def _is_gaussian(model: CorrelatedAssets, market: Market) -> bool:
    """Whether each spot is a function of its Brownian motion, so that the copula is exact."""
    return market.dividends is None and all(
        Dynamics(asset).is_lognormal and not asset.breaks().size for asset in model.models
    )


def _has_kernels(model: CorrelatedAssets, terms: Terms, market: Market) -> bool:
    """Where both are exact, the lattice of scores converges faster, but it holds no barrier."""
    is_plain = terms.knock is None and not any(
        isinstance(event, Watch) or event.dates.size > CLOSE_DATES for event in terms.events
    )
    return why_not_joint(model) is None and not (is_plain and _is_gaussian(model, market))


def approximation(model: object, contract: object, market: Market) -> str | None:
    """What to tell of a price in which the assets do not keep their own laws of paths."""
    if not (isinstance(model, CorrelatedAssets) and isinstance(contract, AbstractJointProduct)):
        return None
    if follows_each_asset(contract):
        reason = why_not_joint(model) if len(model.models) <= MOST_ASSETS else None
    else:
        reason = (
            None
            if _is_gaussian(model, market)
            else 'rule="lower_bound" follows only the common factor'
        )
    return reason and (
        f"{type(contract).__name__} is priced by the Gaussian copula approximation, since "
        f"{reason}. Each asset keeps its law at every date but not its law of paths, which can "
        "cost 1% of the notional, and `error` does not cover that"
    )


def _check_terms(model: CorrelatedAssets, contract: AbstractJointProduct, terms: Terms) -> None:
    name, assets, knock = type(contract).__name__, len(model.models), terms.knock
    if assets > MOST_ASSETS:
        remedy = 'set rule="lower_bound"' if isinstance(contract, BermudanBasket) else "use fewer"
        raise LimitError(
            f"{name} follows all {assets} assets at once and the limit is {MOST_ASSETS}; {remedy}"
        )
    is_covered = knock is None or (knock.rebate is None and knock.upper is None)
    if terms._has_continuous_events or not is_covered:
        raise OpjaxError(
            f'{name} has an event whose schedule is "continuous", which several assets cannot '
            "have; give it dates"
        )
    if knock is not None and (reason := why_not_joint(model)):
        raise OpjaxError(f'`monitoring` cannot be "continuous", since {reason}; give it dates')


def _after_todays_events(terms: Terms, market: Market, columns: Array) -> Float[Array, " memory"]:
    spots = market.checked_spot
    known = tuple(Marginal(spots[i, None], jnp.zeros((1, 1))) for i in range(spots.size))
    today = JointState(known, market, jnp.zeros(()), jnp.zeros((), int))
    for event in reversed([event for event in terms.events if event.dates.times is not None]):
        before = updated(event.update, today, columns.reshape(-1, *[1] * spots.size)).ravel()
        columns = jnp.where(event.dates.dates(terms.expiry)[0] > 0, columns, before)
    return columns


def joint_price(
    model: CorrelatedAssets,
    contract: AbstractJointProduct,
    market: Market,
    level: Level,
    elapsed: Array | None,
) -> LevelPrice:
    if isinstance(contract, BermudanBasket) and not follows_each_asset(contract):
        return LevelPrice(exercised_on_factor(model, contract, market, level, elapsed))
    terms = paid_later(contract.terms(market, level.detail))
    _check_terms(model, contract, terms)
    terms = dataclasses.replace(terms, events=terms._dated_events)
    has_kernels = _has_kernels(model, terms, market)
    columns = (joint_columns if has_kernels else copula_columns)(
        model, terms, market, level, elapsed
    )

    def price(columns: Array) -> Array:
        return terms.read(_after_todays_events(terms, market, columns), market.checked_spot)

    prices = jax.vmap(price)(columns)
    unplaced = [e for e in terms.events if not (has_kernels and isinstance(e, Watch))]
    is_rough = any(event.dates.size > CLOSE_DATES for event in unplaced)
    return LevelPrice(
        prices[0],
        correction_share=_UNPLACED_SHARE if is_rough else _COARSE_SHARE,
        neighbours=jax.lax.stop_gradient(prices),
    )
