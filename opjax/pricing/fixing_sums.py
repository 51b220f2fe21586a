"""A sum of terms in each period's two ends, with the last fixing held in the columns.

Under a `Hybrid` each period has a kernel of its own, with a column for every state. This takes a
sum's columns for each node of spot instead, or just once where returns do not depend on spot.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._promotion import broadcasting
from opjax.contracts.schedule import length_of
from opjax.contracts.sums import Move, MoveSum
from opjax.contracts.terms import Event, State, Terms, Values
from opjax.market import Market
from opjax.models.hybrid import Hybrid
from opjax.paths.algebra import Algebra
from opjax.pricing.fourier import has_blocks
from opjax.pricing.level import Level
from opjax.pricing.move_sums import move_sum_columns, on_dates, when_paid
from opjax.pricing.plan import make_plan
from opjax.pricing.rollback import read_today, reading, roll_back

_MOST_COLUMNS = 8  # for each node; with more, the kernel has fewer


def fixing_sum_columns(
    model: Hybrid,
    total: MoveSum,
    algebra: Algebra,
    market: Market,
    level: Level,
    elapsed: Array | None,
) -> Float[Array, " columns"]:
    is_in_returns = total.degree is not None and has_blocks(model.equity, market)
    size, spot = algebra.unit.size, market.checked_spot
    if size > _MOST_COLUMNS and not is_in_returns:
        return move_sum_columns(model, total, algebra, market, level, elapsed)
    total = on_dates(total, level)
    dates = total.dates
    period = total.expiry / jnp.asarray(length_of(dates), float)
    previous = spot if total.previous is None else total.previous

    def factors(before: Array, after: Array, index: ArrayLike) -> Float[Array, "n #k columns"]:
        move = Move(before[:, None, None], after[None, :, None], index, period)
        found = algebra.factor(broadcasting(total.term)(move))
        return jnp.broadcast_to(found, (before.size, after.size, size)).swapaxes(0, 1)

    def from_each_node(values: Float[Array, "m n k columns"]) -> Float[Array, "m #n columns"]:
        """The later terms, given that the fixing is the node itself."""
        if not is_in_returns:
            return jnp.diagonal(values, axis1=1, axis2=2).swapaxes(1, 2)
        row = reading(plan.chain, fixings[0])[None, :, None]
        later = jnp.sum(row * values[:, :, 0], axis=1, keepdims=True)
        if total.degree == 0:
            return later
        # The columns are then a mass, and a mean that is proportional to spot.
        return later * jnp.where(np.array([[False, True]]), nodes[:, None] / fixings[0], 1)[None]

    def observe(state: State, values: Values) -> Values:
        first = jnp.where(state.index == 0, previous, spot)
        before = jnp.where(state.index <= is_fixed_today.astype(int), first, fixings)
        later = from_each_node(values.reshape(*values.shape[:2], -1, size))
        terms = factors(before, nodes, state.index)
        return algebra.times(terms[None], later[:, :, None]).reshape(values.shape)

    terms = Terms(total.expiry, lambda state: algebra.unit, size, (Event(dates, observe),))
    plan = make_plan(model, terms, market, level, "return sum" if is_in_returns else "move sum")
    nodes = plan.chain.nodes
    fixings = jax.lax.stop_gradient(spot)[None] if is_in_returns else nodes
    is_fixed_today = (dates.dates(total.expiry)[0] <= 0) & (not plan.is_even)
    final = when_paid(total, plan.chain.state(total.expiry), jnp.tile(algebra.unit, fixings.size))
    values = roll_back(plan, terms, final)[0]
    columns = read_today(plan, dataclasses.replace(terms, events=()), values[..., :size], elapsed)
    today = factors(previous[None], spot[None], 0)[0, 0]
    return jnp.where(is_fixed_today, algebra.times(today, columns), columns)
