"""The right to cancel a tranche, by backward induction on the shock tree."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax._fields import Rule
from opjax.conditioning.absorption import shock_kernel
from opjax.conditioning.counts import thinning
from opjax.contracts.credit import Cancellable, Tranche
from opjax.errors import check_size
from opjax.lattice.richardson import LevelPrice
from opjax.market import Market
from opjax.models.credit import CreditPool, ShockDate
from opjax.pricing.credit import SHOCK_NODES, swap_price, swap_rules, tranche_losses
from opjax.pricing.level import Level
from opjax.propagators.squaring import product

_LEAST_STEPS = 6  # over the tranche's life, for each unit of detail


class Observed(NamedTuple):
    """What the buyer sees: states (nodes, defaults), with one column if defaults are not seen.

    Attributes:
        losses: The tranche's mean loss in each state, at each time.
        start: The law of the defaults on each node, at the first time.
        move: The mean of values one step later, from the shocks' kernel, the values and the step.
    """

    losses: Float[Array, "times nodes defaults"]
    start: Float[Array, "#nodes defaults"]
    move: Callable[[Array, Array, Array], Array]


def cancellation_rules(model: CreditPool, contract: Cancellable, market: Market) -> Iterator[Rule]:
    """What must hold between the three arguments."""
    yield (
        model.shocks is not None,
        "Cancellable needs a CreditPool with `shocks`: a copula does not say when news arrives",
    )
    assert model.shocks is not None
    yield from swap_rules(model, contract.tranche, market)
    if contract.rule == "optimal":
        fields = {"hazard_rates": model.hazard_rates, "recovery": model.recovery}
        fields |= {"notionals": model.shares, "shocks.loading": model.shocks.loading}
        for name, value in fields.items():
            yield (
                value.ndim == 0 or value == value[0],
                f'rule="optimal" needs identical names, but CreditPool.{name} differ; '
                'set rule="lower_bound"',
            )


def _times(contract: Cancellable, now: Array, level: Level) -> tuple[Array, np.ndarray]:
    """Times from the first date to cancel until expiry, and which of them are such dates."""
    dates = jnp.maximum(contract.dates.dates(contract.tranche.expiry), now)
    steps = level.detail * -(-_LEAST_STEPS // dates.size)
    lengths = jnp.diff(dates, append=contract.tranche.expiry)
    if contract.dates.count is not None and dates.size > 1:  # the last date is expiry
        dates, lengths = dates[:-1], lengths[:-1]
    times = (dates[:, None] + lengths[:, None] * (np.arange(steps)[None] / steps)).ravel()
    return jnp.append(times, contract.tranche.expiry), np.arange(times.size) % steps == 0


def _seeing_shocks(model: CreditPool, tranche: Tranche, trees: ShockDate, level: Level) -> Observed:
    """The state is the node of the shock tree, on which losses are known only in the mean."""

    def losses(tree: ShockDate) -> Array:
        return tranche_losses(model, tranche, tree.chances, level).T

    def move(kernel: Array, values: Array, step: Array) -> Array:
        return product(kernel, values)

    return Observed(jax.lax.map(jax.checkpoint(losses), trees), jnp.ones((1, 1)), move)


def _seeing_defaults(model: CreditPool, tranche: Tranche, trees: ShockDate) -> Observed:
    """The state is the node and the count of defaults: all there is to know of identical names."""
    dates, names, nodes = trees.hazards.shape
    remedy = 'set rule="lower_bound", or lower `resolution`'
    check_size("the shocks' kernels", (4, nodes, names, names), remedy)
    pool_loss = jnp.mean(1 - model.recovery) * np.arange(names + 1.0) / names
    loss = (pool_loss - tranche.attachment) / (tranche.detachment - tranche.attachment)
    loss = jnp.clip(loss, 0, 1)
    losses = jnp.broadcast_to(loss, (dates, nodes + 1, names + 1)).at[:, -1].set(loss[-1])
    hazards = trees.hazards.mean(axis=1)
    strikes = jax.vmap(thinning, (0, None))(trees.jumps.mean() * np.arange(float(nodes)), names)
    reached = np.arange(nodes)[:, None] + np.arange(nodes)

    def move(kernel: Array, values: Array, step: Array) -> Array:
        # Survivors are thinned once by the passing of time, and once by the shocks that came.
        values = product(values, thinning(hazards[step + 1, 0] - hazards[step, 0], names).T)
        chances = jnp.where(reached < nodes, jnp.take_along_axis(kernel, reached % nodes, 1), 0)
        ahead = chances[..., None] * values[reached % nodes]
        return jnp.einsum("kmn,mdn->kd", ahead, strikes, precision="highest")

    start = jax.vmap(lambda h: thinning(h, names, rows=1)[0])(jnp.append(hazards[0], 1.0))
    return Observed(losses, start, move)


def _right_to_cancel(
    model: CreditPool, contract: Cancellable, market: Market, level: Level, now: Array
) -> Array:
    """Today's value of the right, for each unit of notional."""
    tranche, shocks, nodes = contract.tranche, model.shocks, SHOCK_NODES * level.detail
    assert shocks is not None
    check_size("the kernel of the shock tree", (4, nodes, nodes), "lower `resolution`")
    times, is_date = _times(contract, now, level)
    trees = jax.vmap(lambda time: model.shock_date(now, time, nodes))(times)
    if contract.rule == "optimal":
        losses, start, move = _seeing_defaults(model, tranche, trees)
    else:
        losses, start, move = _seeing_shocks(model, tranche, trees, level)

    def expect(values: Float[Array, "nodes defaults"], step: Array) -> Array:
        earlier, later = trees.expected[step], trees.expected[step + 1]
        calm = move(shock_kernel(earlier, later, shocks.contagion, nodes - 1), values[:-1], step)
        fatal = -jnp.expm1(trees.catastrophe[step] - trees.catastrophe[step + 1])
        return values.at[:-1].set(calm + fatal * (values[-1:] - calm))

    discounts = market.discount((times[1:] + times[:-1]) / 2)
    premiums = tranche.spread * jnp.diff(tranche.annuity(market, times))

    @jax.checkpoint
    def back(values: Array, step: Array) -> tuple[Array, None]:
        """`values` stacks what the swap's remaining flows are worth, with the right and without."""
        discount, premium = discounts[step], premiums[step]
        later = values + (discount + premium / 2) * losses[step + 1][None]
        values = jax.vmap(expect, (0, None))(later, step)
        values -= (discount - premium / 2) * losses[step][None] + premium
        is_cancelled = jnp.asarray(is_date)[step] & (values[0] < 0)
        return values.at[0].set(jnp.where(is_cancelled, 0, values[0])), None

    nothing = jnp.zeros((2, *losses.shape[1:]))
    held, kept = jax.lax.scan(back, nothing, jnp.arange(is_date.size), reverse=True)[0]
    weights = jax.tree.map(lambda field: field[0], trees).weights
    return jnp.sum(weights[:, None] * start * (held - kept)) / market.discount(now)


def cancellable_price(
    model: CreditPool, contract: Cancellable, market: Market, level: Level, elapsed: Array | None
) -> LevelPrice:
    now = jnp.zeros(()) if elapsed is None else elapsed
    right = contract.tranche.notional * _right_to_cancel(model, contract, market, level, now)
    return LevelPrice(swap_price(model, contract.tranche, market, level, elapsed).price + right)
