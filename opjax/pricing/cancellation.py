"""The right to cancel a tranche, by backward induction on the shock tree."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax._fields import Rule
from opjax.conditioning.absorption import shock_kernel, shock_table
from opjax.conditioning.counts import thinning
from opjax.contracts.credit import Cancellable
from opjax.market import Market
from opjax.models.credit import CreditPool
from opjax.pricing.credit import SHOCK_NODES, swap_outcome, swap_rules, tranche_losses
from opjax.pricing.level import Level, Outcome, check_size
from opjax.propagators.squaring import product

_LEAST_STEPS = 6  # over the tranche's life, for each unit of detail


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
        fields |= {"notionals": model._shares, "shocks.loading": model.shocks.loading}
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
    times = (dates[:, None] + lengths[:, None] * (np.arange(steps) / steps)).ravel()
    return jnp.append(times, contract.tranche.expiry), np.arange(times.size) % steps == 0


def _right_to_cancel(
    model: CreditPool, contract: Cancellable, market: Market, level: Level, now: Array
) -> Array:
    """Today's value of the right, for each unit of notional.

    Values are an array (shocks, defaults), whose last axis has one entry if defaults are not seen.
    """
    tranche, shocks, names = contract.tranche, model.shocks, len(model.hazard_rates)
    assert shocks is not None
    nodes, is_optimal = SHOCK_NODES * level.detail, contract.rule == "optimal"
    times, is_date = _times(contract, now, level)
    hazards = model._hazards(now, times)
    expected, jumps = hazards.mean(axis=1) / shocks.size, model._jumps(shocks)
    weights = jax.vmap(lambda mean: shock_kernel(0.0, mean, shocks.contagion, nodes, 1)[0])(
        expected
    )
    tables = jax.vmap(shock_table, (0, None, 0))(hazards, jumps, weights)

    if is_optimal:
        check_size("the shocks' kernels", (4, nodes, names, names), 'set rule="lower_bound"')
        pool_loss = jnp.mean(1 - model.recovery) * np.arange(names + 1) / names
        width = tranche.detachment - tranche.attachment
        loss = jnp.clip((pool_loss - tranche.attachment) / width, 0, 1)
        losses = jnp.broadcast_to(loss, (times.size, nodes, names + 1))
        strikes = jax.vmap(thinning, (0, None))(jumps.mean() * np.arange(nodes), names)
        calm = tables[:, :, 0].mean(axis=1)
        start = jax.vmap(lambda h: thinning(h, names, rows=1)[0])(tables[0].mean(axis=0))
    else:
        on_date = jax.checkpoint(lambda t: tranche_losses(model, tranche, -jnp.expm1(-t), level).T)
        losses, start = jax.lax.map(on_date, tables), jnp.ones((nodes, 1))

    def expect(values: Float[Array, "nodes defaults"], step: Array) -> Array:
        kernel = shock_kernel(expected[step], expected[step + 1], shocks.contagion, nodes)
        if not is_optimal:
            return product(kernel, values)
        # Survivors are thinned once by the passing of time, and once by the shocks that came.
        values = product(values, thinning(calm[step + 1] - calm[step], names).T)
        reached = np.arange(nodes)[:, None] + np.arange(nodes)
        chances = jnp.take_along_axis(kernel, reached % nodes, axis=1) * (reached < nodes)
        ahead = chances[..., None] * values[reached % nodes]
        return jnp.einsum("kmn,mdn->kd", ahead, strikes, precision="highest")

    discounts = market.discount((times[1:] + times[:-1]) / 2)
    premiums = tranche.spread * jnp.diff(tranche._annuity(market, times))

    @jax.checkpoint
    def back(values: Array, step: Array) -> tuple[Array, None]:
        """`values` stacks what the swap's remaining flows are worth, with the right and without."""
        discount, premium = discounts[step], premiums[step]
        later = values + (discount + premium / 2) * losses[step + 1]
        values = jax.vmap(expect, (0, None))(later, step)
        values -= (discount - premium / 2) * losses[step] + premium
        floor = jnp.where(jnp.asarray(is_date)[step], 0, -jnp.inf)
        return values.at[0].set(jnp.where(values[0] < floor, 0, values[0])), None

    nothing = jnp.zeros((2, *losses.shape[1:]))
    held, kept = jax.lax.scan(back, nothing, jnp.arange(is_date.size), reverse=True)[0]
    return jnp.sum(weights[0][:, None] * start * (held - kept)) / market.discount(now)


def cancellable_outcome(
    model: CreditPool, contract: Cancellable, market: Market, level: Level, elapsed: Array | None
) -> Outcome:
    now = jnp.zeros(()) if elapsed is None else elapsed
    right = contract.tranche.notional * _right_to_cancel(model, contract, market, level, now)
    return Outcome(swap_outcome(model, contract.tranche, market, level, elapsed).price + right)
