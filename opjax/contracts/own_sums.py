"""Payoffs on a sum or integral that the user writes."""

from collections.abc import Callable, Iterator
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from opjax._fields import TIME, Rule, as_pytree, choice, number
from opjax.contracts.schedule import Schedule, schedule, schedule_rules
from opjax.contracts.settlement import lag_field
from opjax.contracts.sums import AbstractComposed, LevelSum, Move, MoveSum, Pricer
from opjax.contracts.terms import State
from opjax.lattice.richardson import LevelPrice
from opjax.paths.algebra import Cases


class _AbstractOwnSum(AbstractComposed):
    payoff: Callable[[Array], Array] = eqx.field(converter=as_pytree)
    term: Callable[..., Array] = eqx.field(converter=as_pytree)
    expiry: Float[Array, ""] = number(TIME)
    dates: Schedule = schedule(default="continuous")
    payment_lag: Float[Array, ""] | None = lag_field()

    def field_rules(self) -> Iterator[Rule]:
        yield callable(self.payoff) and callable(self.term), "`payoff` and `term` must be functions"
        yield from schedule_rules("dates", self.dates, self.expiry)

    def _paid(self, pricer: Pricer, total: LevelSum | MoveSum) -> LevelPrice:
        return LevelPrice(pricer.law(total).expect(jnp.vectorize(self.payoff)))


class SumPayoff(_AbstractOwnSum):
    """Pays `payoff(J)` at `expiry` (years), where J sums `term(level, time)` over `dates`.

    The level is spot or the short rate. Over continuous `dates`, J is the integral in years. Both
    functions map scalars to a scalar; `payoff` is taken to be linear far out in the tails of J.

    >>> harmonic = SumPayoff(lambda j: jnp.maximum(12 / j - 100, 0), lambda s, t: 1 / s, 1.0, 12)
    """

    underlying: ClassVar[str] = "any"

    def value_from(self, pricer: Pricer) -> LevelPrice:
        def term(state: State) -> Cases:
            return [(1.0, jnp.vectorize(self.term)(state.level, state.time))]

        return self._paid(pricer, LevelSum(self.expiry, self.dates, term, scale=1e-3))


class ReturnPayoff(_AbstractOwnSum):
    """A `SumPayoff` whose J sums `term(before, after)`, of spot at each period's two ends.

    Set `ratio_only` if `term` depends on after / before alone, which prices faster and better.

    >>> total_moves = ReturnPayoff(lambda j: j, lambda a, b: jnp.abs(b / a - 1), 1.0, 12, True)
    """

    ratio_only: bool = choice(True, False, default=False)

    def value_from(self, pricer: Pricer) -> LevelPrice:
        def term(move: Move) -> Cases:
            return [(1.0, jnp.vectorize(self.term)(move.before, move.after))]

        degree = 0 if self.ratio_only else None
        return self._paid(pricer, MoveSum(self.expiry, self.dates, term, degree, scale=1e-3))
