"""Options on spot at one date, and options with early exercise."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import NON_NEGATIVE, REAL, TIME, Rule, as_pytree, choice, number
from opjax.contracts.bounds import Bounds, dearest_bond, dearest_share, share_value
from opjax.contracts.random_rates import has_random_rates
from opjax.contracts.schedule import Schedule, is_open, schedule, schedule_rules
from opjax.contracts.settlement import lag_discount, lag_field
from opjax.contracts.terms import (
    AbstractProduct,
    DigitalPayoff,
    Event,
    State,
    Terms,
    Values,
    VanillaPayoff,
)
from opjax.market import Market


def sign_of(side: Any) -> Any:
    """+1 for the words that look to a rise in the underlying, else -1. A sign stays as it is."""
    if not isinstance(side, str):
        return side
    return 1 if side in ("call", "payer", "cap", "up") else -1


class AbstractOption(AbstractProduct):
    """A call or put. A list of strikes gives a list of prices from one propagation.

    With a `payment_lag`, what it pays is paid that many years after expiry or exercise.
    """

    kind: str = choice("call", "put")
    strike: Float[Array, "*strikes"] = number(NON_NEGATIVE, ndim=(0, 1))
    expiry: Float[Array, ""] = number(TIME)
    payment_lag: Float[Array, ""] | None = lag_field()

    @property
    def _free_side(self) -> str | None:
        return "kind"

    def _gain(self, spot: Array) -> Array:
        return sign_of(self.kind) * (spot - self.strike.ravel())

    @property
    def _payoff(self) -> VanillaPayoff:
        return VanillaPayoff(sign_of(self.kind), self.strike.ravel())

    def _read(self, values: Array, spot: Array) -> Array:
        return values.reshape(self.strike.shape)

    def _paying(self, final: Callable[[State], Values], **rest: Any) -> Terms:
        size, lag = self.strike.size, self.payment_lag
        return Terms(self.expiry, final, size, read=self._read, _lag=lag, **rest)

    def _intrinsic(self, market: Market) -> ArrayLike:
        if self.payment_lag is not None and has_random_rates(market):
            return 0.0
        gain = jnp.maximum(self._gain(market.checked_spot), 0).reshape(self.strike.shape)
        return gain * lag_discount(market, 0.0, self.payment_lag)

    def _bounds(self, market: Market, share: Array, bond: Array) -> Bounds:
        """From the value of a forward, up to that of the `share` or the strike's `bond`."""
        is_call, discount = sign_of(self.kind) > 0, market.discount(self.expiry)
        later = self.expiry * (1 + 2e-7)  # a dividend within round-off of expiry is paid
        forward = market.forward(later) * jnp.exp(market.carry(self.expiry) - market.carry(later))
        bought = discount * (forward - self.strike)
        sold = discount * self.strike - share_value(market, self.expiry)
        lower = jnp.maximum(jnp.where(is_call, bought, sold), 0)
        return Bounds(lower, jnp.where(is_call, share, bond * self.strike))

    def _early_bounds(self, market: Market) -> Bounds:
        dearest = dearest_share(market, self.expiry), dearest_bond(market, self.expiry)
        return self._bounds(market, *dearest)

    def _with_exercise(self, dates: Schedule) -> Terms:
        def exercise(state: State) -> Values:
            return self._gain(state.level)

        def decide(state: State, values: Values) -> Values:
            # The payoff at expiry already holds that date's decision.
            is_early = state.time < self.expiry * (1 - 1e-6)
            return jnp.where(is_early, state.maximum(exercise(state), values), values)

        return self._paying(self._payoff, events=(Event(dates, decide),), exercise=exercise)


class European(AbstractOption):
    """Pays spot's excess over `strike` (call) or shortfall (put) at `expiry`, in years."""

    def terms(self, market: Market, detail: int) -> Terms:
        return self._paying(self._payoff)

    def least_price(self, market: Market) -> ArrayLike:
        return 0.0

    def price_bounds(self, market: Market) -> Bounds:
        return self._bounds(market, share_value(market, self.expiry), market.discount(self.expiry))


class Digital(AbstractOption):
    """Pays the amount `cash`, or the asset, if spot ends above `strike` (call) or below (put)."""

    pays: str = choice("cash", "asset", default="cash")
    cash: Float[Array, ""] = number(REAL, default=1.0)

    def terms(self, market: Market, detail: int) -> Terms:
        return self._paying(DigitalPayoff(self._payoff, self.cash if self.pays == "cash" else None))

    def price_bounds(self, market: Market) -> Bounds:
        if self.pays == "asset":
            return Bounds(0.0, share_value(market, self.expiry))
        return Bounds(0.0, market.discount(self.expiry)).times(self.cash)


class American(AbstractOption):
    """A call or put that can be exercised at any time up to `expiry`, in years."""

    def terms(self, market: Market, detail: int) -> Terms:
        return self._with_exercise(Schedule())

    def least_price(self, market: Market) -> ArrayLike:
        return self._intrinsic(market)

    def price_bounds(self, market: Market) -> Bounds:
        return self._early_bounds(market)


class Bermudan(AbstractOption):
    """A call or put that can be exercised on `exercise_dates`, and at `expiry`."""

    exercise_dates: Schedule = schedule()
    _dated_fields: ClassVar = {"exercise_dates": ()}

    def field_rules(self) -> Iterator[Rule]:
        return schedule_rules("exercise_dates", self.exercise_dates, self.expiry)

    def terms(self, market: Market, detail: int) -> Terms:
        return self._with_exercise(self.exercise_dates)

    def least_price(self, market: Market) -> ArrayLike:
        if not self.exercise_dates.is_continuous:
            return 0.0
        return jnp.where(is_open(self.exercise_dates, 0.0), self._intrinsic(market), 0.0)

    def price_bounds(self, market: Market) -> Bounds:
        return self._early_bounds(market)


class Payoff(AbstractProduct):
    """Pays `function(spot)` at `expiry` (years), for any JAX function from a scalar to a scalar.

    Kinks and steps need no marking. The sensitivity to a step's position is lost, though: use
    `Digital` for that.

    >>> straddle = Payoff(lambda spot: jnp.abs(spot - 100.0), expiry=1.0)
    """

    function: Callable[[Array], Array] = eqx.field(converter=as_pytree)
    expiry: Float[Array, ""] = number(TIME)
    payment_lag: Float[Array, ""] | None = lag_field()

    def field_rules(self) -> Iterator[Rule]:
        yield callable(self.function), "`function` must be a function of spot"

    def terms(self, market: Market, detail: int) -> Terms:
        def paid(spots: Array) -> Array:
            return jax.vmap(self.function)(spots[:, 0]).reshape(-1, 1)

        return Terms(self.expiry, lambda state: state.average(paid), _lag=self.payment_lag)
