"""A sum of terms in the level on each date, lifted to columns of the backward induction."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax._promotion import broadcasting
from opjax.contracts.schedule import Schedule
from opjax.contracts.sums import LevelSum
from opjax.contracts.terms import Event, State, Terms, Values
from opjax.market import Market
from opjax.models.base import AbstractModel
from opjax.paths.algebra import Algebra
from opjax.pricing.level import Level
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
    is_integral = total.dates.is_continuous
    dates = Schedule(count=_DATES_PER_DETAIL * level.detail) if is_integral else total.dates

    @broadcasting
    def add(state: State, values: Values, share: ArrayLike) -> Values:
        cases = [(indicator, share * value) for indicator, value in total.term(state)]
        return algebra.times(algebra.factor(cases), values)

    def observe(state: State, values: Values) -> Values:
        if not is_integral:
            return add(state, values, 1.0)
        return add(state, values, jnp.where(state.index == dates.size - 1, 0.5, 1) * state.period)

    @broadcasting
    def final(state: State) -> Values:
        values = algebra.unit if total.last is None else algebra.factor([(1.0, total.last(state))])
        return values * (1.0 if total.weight is None else total.weight(state))

    terms = Terms(total.expiry, final, algebra.unit.size, (Event(dates, observe),))
    plan = make_plan(model, terms, market, level, "integral" if is_integral else "level sum")
    values = roll_back(plan, terms, final(plan.chain.state(total.expiry)))[0]
    if is_integral:
        values = add(plan.chain.state(0.0), values, total.expiry / dates.size / 2)
    return read_today(plan, terms, values, elapsed)
