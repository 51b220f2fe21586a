"""A note that ends once its coupons reach a target."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax._fields import NON_NEGATIVE, PAST, POSITIVE, REAL, TIME, Rule, choice, number
from opjax.contracts.events import columns
from opjax.contracts.floating import ACCRUAL, next_period_rate
from opjax.contracts.schedule import (
    Schedule,
    accruals,
    length_of,
    on_date,
    payment_rules,
    schedule,
)
from opjax.contracts.tarn import KNOCKOUTS, TARGET_CELLS, after_gain, last_gain
from opjax.contracts.terms import AbstractProduct, Event, State, Terms, Values
from opjax.market import Market
from opjax.paths.induction import recall


class RateTARN(AbstractProduct):
    """An inverse floater that repays `notional` when its coupons reach `target`, or at `maturity`.

    Each coupon rate is max(`strike` - `gearing` L, 0), for the simple rate L fixed at the start of
    its period, and is paid at the end, on one of `payments`. The current period's rate is
    `first_coupon`, from `accrual_start` years (0 or less). `target` and the coupons paid so far,
    `accrued`, are shares of `notional`; `knockout` is as for a `TARN`. If `guaranteed`, maturity
    also pays what is left of the target.

    `accrual` is the year fraction of each coupon and of its L, by default the period's length.
    `strike` is one number, or one for each period after the current one.
    """

    maturity: Float[Array, ""] = number(TIME)
    payments: Schedule = schedule()
    first_coupon: Float[Array, ""] = number(NON_NEGATIVE)
    strike: Float[Array, "*periods"] = number(REAL, ndim=(0, 1))
    target: Float[Array, ""] = number(POSITIVE)
    gearing: Float[Array, ""] = number(REAL, default=1.0)
    knockout: str = choice(*KNOCKOUTS, default="part_gain")
    guaranteed: bool = choice(True, False, default=False)
    notional: Float[Array, ""] = number(POSITIVE, default=1.0)
    accrued: Float[Array, ""] = number(NON_NEGATIVE, default=0.0)
    accrual_start: Float[Array, ""] = number(PAST, default=0.0)
    accrual: Float[Array, "*payments"] | None = number(ACCRUAL, ndim=(0, 1), default=None)
    underlying: ClassVar[str] = "rate"
    _uses_detail: ClassVar[bool] = True
    _dated_fields: ClassVar = {"payments": ("strike", "accrual")}

    def field_rules(self) -> Iterator[Rule]:
        yield from payment_rules("payments", self.payments, self.maturity)
        yield (
            np.shape(self.strike) in ((), (self.payments.size - 1,)),
            "`strike` must be one number, or one for each of `payments` but the first",
        )
        yield (
            self.accrual is None or self.accrual.shape in ((), (self.payments.size,)),
            "`accrual` must be one number, or one for each of `payments`",
        )
        yield self.accrued < self.target, "`accrued` has reached `target`, so the note has ended"

    def terms(self, market: Market, detail: int) -> Terms:
        """The last column is a bond to the next payment."""
        room, last = self.target - self.accrued, length_of(self.payments) - 1
        periods = accruals(self.payments, self.maturity, self.accrual_start, self.accrual)
        floating = next_period_rate(market, self.payments.dates(self.maturity), periods)
        strikes = jnp.append(self.strike, 0) if np.ndim(self.strike) else self.strike
        left = room * np.linspace(0, 1, TARGET_CELLS * detail + 1)

        def final(state: State) -> Values:
            return columns(1 + float(self.guaranteed) * left + 0 * state.level, 1.0)

        def fix(state: State, values: Values) -> Values:
            note, bond = values[..., :-1], values[..., -1:]
            period = jnp.minimum(state.index + 1, last)
            rate = on_date(strikes, state.index) - self.gearing * floating(period, bond)
            gain = periods[period] * rate
            ended = bond * (1 + last_gain(self.knockout, gain, left))
            fixed = after_gain(state, note, left, gain, bond, ended)
            return columns(jnp.where(state.index < last, fixed, note), 1.0)

        def read(values: Array, spot: Array) -> Array:
            gain, bond = self.first_coupon * periods[0], values[-1]
            continued = gain * bond + recall(values[:-1], left, (room - gain)[None])[0]
            ended = bond * (1 + last_gain(self.knockout, gain, room))
            return self.notional * jnp.where(gain < room, continued, ended)

        return Terms(self.maturity, final, left.size + 1, (Event(self.payments, fix),), read)
