"""Pricing credit swaps from the expected loss through time."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import Rule
from opjax.conditioning.counts import count_law, loss_excess
from opjax.contracts.credit import CDS, AbstractCreditSwap, CDSIndex, NthToDefault, Tranche
from opjax.errors import check_size
from opjax.lattice.interpolation import lagrange
from opjax.lattice.richardson import LevelPrice
from opjax.market import Market
from opjax.models.credit import CreditPool
from opjax.pricing.level import SIZES, Level
from opjax.propagators.squaring import product

# For each unit of detail.
SHOCK_NODES = 24
_TIME_STEPS = 48

_SAMPLES = 16  # of the annuity in each step of time; the error at a bend falls as their square
_FEW_NAMES = 32  # these can afford more dates, common nodes and loss buckets
_MANY_NAMES = 256  # above it one name's loss is a small part of a bucket, so more are needed


def swap_rules(model: CreditPool, contract: AbstractCreditSwap, market: Market) -> Iterator[Rule]:
    """What must hold between the three arguments."""
    names = len(model.hazard_rates)
    if isinstance(contract, CDS):
        yield (
            contract.name < names,
            f"CDS.name is {contract.name}, but the pool's names count from 0 to {names - 1}",
        )
    if isinstance(contract, NthToDefault):
        yield (
            contract.rank <= names,
            f"NthToDefault.rank is {contract.rank}, but the pool has only {names} names",
        )
        yield (
            model.recovery.max() == model.recovery.min(),
            "NthToDefault needs one CreditPool.recovery for all names; use a Tranche otherwise",
        )
    if model.shocks is not None and isinstance(contract, NthToDefault | Tranche):
        yield (
            _shocks_left_out(model, contract.expiry) < 2e-3,
            f"Shocks: more than {SHOCK_NODES * SIZES[0] - 2} shocks are too likely for the tree; "
            "raise `size` or lower `contagion`",
        )


@jax.jit
def _shocks_left_out(model: CreditPool, expiry: Array) -> Array:
    """The share of the pool that is alive on the last node of the coarsest shock tree."""
    tree = model.shock_date(0.0, expiry, SHOCK_NODES * SIZES[0])
    return tree.counts[-1] * jnp.exp(-tree.hazards[:, -1]).mean()


def leg_weights(
    contract: AbstractCreditSwap, market: Market, times: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The two legs' values between the first and last of `times`, as weights on those times.

    The protection weighs the expected loss so far, and a unit spread the surviving notional.
    """
    discounts = jnp.pad(market.discount((times[1:] + times[:-1]) / 2), 1)
    annuity = contract.annuity(market, times)
    if contract.payment_dates is None:
        means = (annuity[1:] + annuity[:-1]) / 2
    else:  # it bends on each date, by an amount that no extrapolation could follow
        shares = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        within = times[:-1, None] + jnp.diff(times)[:, None] * shares[None]
        means = contract.annuity(market, within.ravel()).reshape(within.shape).mean(axis=1)
    return -jnp.diff(discounts), jnp.diff(means, prepend=annuity[0], append=annuity[-1])


def tranche_losses(
    model: CreditPool, tranche: Tranche, chances: Float[Array, "names nodes"], level: Level
) -> Float[Array, "tranches nodes"]:
    """The expected loss on each common node, as a fraction of each tranche."""
    bounds = jnp.stack([tranche.attachment.ravel(), tranche.detachment.ravel()])
    sizes = model.shares * (1 - model.recovery)
    excess = loss_excess(chances, sizes, bounds.ravel(), _buckets(model, level))
    lower, upper = excess.reshape(2, -1, chances.shape[1])
    return (lower - upper) / (bounds[1] - bounds[0])[:, None]


def _buckets(model: CreditPool, level: Level) -> int:
    names = len(model.hazard_rates)
    return level.detail * (256 if names <= _FEW_NAMES else 32 if names <= _MANY_NAMES else 44)


def _through_time(
    model: CreditPool,
    given: Callable[[Array], Array],
    times: Float[Array, " n"],
    now: ArrayLike,
    level: Level,
) -> Float[Array, "n columns"]:
    """The mean of `given(chances of default)` at each of `times`.

    It is computed on a few dates and interpolated in the root of the pool's expected loss. In that
    clock it is smooth even where hazard rates jump, and tranches add up to the pool exactly.
    """
    names = len(model.hazard_rates)
    effort = level.detail * (2 if names <= _FEW_NAMES else 1)
    count = min(3 * effort, 48)
    nodes = 16 * effort if model.shocks is None else SHOCK_NODES * level.detail
    shape = (count * names + 8 * _buckets(model, level), nodes)
    check_size("the pool's tables", (2, *shape), "lower `resolution`, or use fewer names")
    sizes = model.shares * (1 - model.recovery + 1e-12)

    def clock(dates: Array) -> Array:
        gone = -jnp.expm1(-model.cumulative_hazards(now, dates))
        lost = jnp.sum(gone * jnp.atleast_2d(sizes), axis=1)
        return jnp.sqrt(lost + 1e-12 * jnp.sum(sizes) * dates)

    readings = jnp.concatenate([jnp.zeros(1), clock(times[1:])])
    targets = readings[-1] * np.sin(np.pi / 2 * np.arange(1, count + 1) / count) ** 2
    shares = jnp.interp(*jax.lax.stop_gradient((targets**2, readings**2, times / times[-1])))
    dates = shares * (times[-1] - now) + now

    weights, chances = jax.vmap(lambda date: model.default_table(now, date, nodes))(dates)
    # In a reverse pass, recomputing a date's law is faster than fetching it from memory.
    means = jnp.sum(jax.lax.map(jax.checkpoint(given), chances) * weights[:, None], axis=-1)
    knots = jnp.concatenate([jnp.zeros(1), clock(dates)])
    return product(lagrange(knots / readings[-1], readings / readings[-1])[:, 1:], means)


def _expected_losses(
    model: CreditPool, contract: AbstractCreditSwap, times: Array, now: ArrayLike, level: Level
) -> tuple[Float[Array, "n columns"], Float[Array, "n columns"]]:
    """The losses paid and the notional retired by each of `times`, as fractions of notional."""
    names = len(model.hazard_rates)
    if isinstance(contract, Tranche):
        lost = _through_time(
            model,
            lambda chances: tranche_losses(model, contract, chances, level),
            times,
            now,
            level,
        )
        return lost, lost
    if isinstance(contract, NthToDefault):

        def is_reached(chances: Array) -> Array:
            return 1 - count_law(chances, contract.rank).sum(axis=0, keepdims=True)

        reached = _through_time(model, is_reached, times, now, level)
        return (1 - model.recovery.mean()) * reached, reached
    assert isinstance(contract, CDS | CDSIndex)
    shares = np.arange(names) == contract.name if isinstance(contract, CDS) else model.shares
    gone = jnp.atleast_2d(shares.astype(float)) * -jnp.expm1(
        -model.cumulative_hazards(now, times[1:])
    )
    both = jnp.stack(
        [jnp.sum(gone * (1 - jnp.atleast_2d(model.recovery)), axis=1), gone.sum(axis=1)]
    )
    paid, retired = jnp.pad(both, ((0, 0), (1, 0)))[..., None]
    return paid, retired


def swap_price(
    model: CreditPool,
    contract: AbstractCreditSwap,
    market: Market,
    level: Level,
    elapsed: Array | None,
) -> LevelPrice:
    now = 0.0 if elapsed is None else elapsed
    times = now + (contract.expiry - now) * np.linspace(0, 1, _TIME_STEPS * level.detail + 1)
    paid, retired = _expected_losses(model, contract, times, now, level)
    shape = contract.attachment.shape if isinstance(contract, Tranche) else ()
    on_losses, on_notional = leg_weights(contract, market, times)
    protection = product(on_losses, paid).reshape(shape)
    annuity = product(on_notional, 1 - retired).reshape(shape)
    # What has accrued by now is still owed, so price and theta are those of the full price.
    annuity = (annuity + contract.annuity(market, times)[0]) / market.discount(now)
    owed = protection / market.discount(now) - contract.upfront
    return LevelPrice(contract.notional * (owed - contract.spread * annuity), owed / annuity)
