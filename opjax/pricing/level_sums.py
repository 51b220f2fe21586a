"""A sum of terms in the level on each date, lifted to columns of the backward induction."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._promotion import broadcasting
from opjax.contracts.schedule import Schedule, Window, is_open, opening
from opjax.contracts.sums import LevelSum
from opjax.contracts.terms import Event, State, Terms, Values
from opjax.market import Market
from opjax.models.base import AbstractModel
from opjax.paths.algebra import Algebra
from opjax.pricing.level import Level
from opjax.pricing.move_sums import when_paid
from opjax.pricing.plan import make_plan
from opjax.pricing.rollback import read_today, roll_back

_DATES_PER_DETAIL = 12  # of the trapezoid rule that stands for an integral


def level_sum_columns(
    model: AbstractModel,
    total: LevelSum,
    algebra: Algebra,
    market: Market,
    level: Level,
    elapsed: Array | None,
) -> Float[Array, " columns"]:
    dates, count = total.dates, _DATES_PER_DETAIL * level.detail
    is_integral, start = dates.is_continuous, opening(dates)
    step = (dates.last(total.expiry) - start) / count
    # The trapezoid rule's first term is added below if it is today's, so that theta sees it.
    at_once = jnp.where(is_open(dates, 0.0), 0.5, 0.0)
    shares = jnp.append(jnp.ones(count - 1), 0.5)
    if isinstance(dates, Window):
        dates = Schedule(start + step * np.arange(count + 1.0))
        shares = jnp.append(0.5 - at_once, shares)
    elif is_integral:
        dates = Schedule(count=count)

    @broadcasting
    def add(state: State, values: Values, share: ArrayLike) -> Values:
        cases = [(indicator, share * value) for indicator, value in total.term(state)]
        return algebra.times(algebra.factor(cases), values)

    def observe(state: State, values: Values) -> Values:
        return add(state, values, shares[state.index] * step if is_integral else 1.0)

    @broadcasting
    def final(state: State) -> Values:
        values = algebra.unit if total.last is None else algebra.factor([(1.0, total.last(state))])
        weight = 1.0 if total.weight is None else total.weight(state)
        return when_paid(total, state, values * weight)

    terms = Terms(total.expiry, final, algebra.unit.size, (Event(dates, observe),))
    plan = make_plan(model, terms, market, level, "integral" if is_integral else "level sum")
    values = roll_back(plan, terms, final(plan.chain.state(total.expiry)))[0]
    if is_integral:
        values = add(plan.chain.state(0.0), values, at_once * step)
    return read_today(plan, terms, values, elapsed)
