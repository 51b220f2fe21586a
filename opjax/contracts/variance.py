"""Swaps and options on realized variance."""

from collections.abc import Callable, Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import FRACTION, NON_NEGATIVE, POSITIVE, REAL, TIME, Domain, Rule, choice, number
from opjax.contracts.bounds import Bounds
from opjax.contracts.schedule import Schedule, opening, schedule, schedule_rules
from opjax.contracts.settlement import lag_field
from opjax.contracts.sums import AbstractComposed, Move, MoveSum, Pricer
from opjax.lattice.richardson import LevelPrice
from opjax.lattice.steps import bounded_step
from opjax.market import Market
from opjax.paths.algebra import Cases
from opjax.paths.shortfall import ShortfallLaw

_MULTIPLE = Domain("a multiple of the strike (not a level), above 1", lower=1.0, strict=True)
_NEWTON_STEPS = 6


class _AbstractRealized(AbstractComposed):
    expiry: Float[Array, ""] = number(TIME)
    observations: Schedule = schedule(default="continuous")
    strike: Float[Array, ""] = number(NON_NEGATIVE, default=0.0)
    notional: Float[Array, ""] = number(REAL, default=1.0)
    returns: str = choice("log", "simple", default="log")
    past_variance: Float[Array, ""] = number(NON_NEGATIVE, default=0.0)
    past_time: Float[Array, ""] = number(NON_NEGATIVE, default=0.0)
    last_fixing: Float[Array, ""] | None = number(POSITIVE, default=None)
    payment_lag: Float[Array, ""] | None = lag_field()
    _dated_fields: ClassVar = {"observations": ()}

    def _realized_rules(self) -> Iterator[Rule]:
        yield from schedule_rules("observations", self.observations, self.expiry)
        yield self._years > 0, "`observations` and `past_time` must span some time"
        yield (
            (self.past_time > 0) | (self.past_variance == 0),
            "`past_variance` needs the years that it covers, in `past_time`",
        )
        yield (
            self.last_fixing is None or not self.observations.is_continuous,
            "`last_fixing` needs discrete `observations`",
        )

    @property
    def _years(self) -> Array:
        return self.past_time + self.observations.last(self.expiry) - opening(self.observations)

    def _squared(self, move: Move) -> Array:
        return (jnp.log(move.ratio) if self.returns == "log" else move.ratio - 1) ** 2

    def price_bounds(self, market: Market) -> Bounds:
        cap = getattr(self, "cap", None)
        paid = Bounds(-self.strike, jnp.inf if cap is None else (cap - 1) * self.strike)
        return paid.times(self.notional * market.discount(self.expiry))

    def _sum(self, term: Callable[[Move], Cases] | None = None, degree: int | None = 0) -> MoveSum:
        term = term or (lambda move: [(1.0, self._squared(move))])
        return MoveSum(self.expiry, self.observations, term, degree, self.last_fixing, 1e-3, 0.0)

    def _annualizing(self) -> tuple[Array, Array]:
        """The offset and scale that turn the sum still to come into realized variance."""
        return self.past_variance * self.past_time / self._years, 1 / self._years

    def _mean(self, pricer: Pricer, total: MoveSum) -> Array:
        offset, scale = self._annualizing()
        return offset + scale * pricer.mean(total) / pricer.bond(self.expiry)

    def _from_law(
        self,
        pricer: Pricer,
        total: MoveSum,
        method: str,
        kinks: Callable[[Array], Array] | None,
        value: Callable[[ShortfallLaw], tuple[Array, Array | None]],
    ) -> LevelPrice:
        """`value` maps the law of realized variance to a unit's price and any par level."""
        offset, scale = self._annualizing()
        if method == "law":
            in_sum = kinks and (lambda mean: (kinks(offset + scale * mean) - offset) / scale)
            price, par = value(pricer.law(total, in_sum).affine(offset, scale))
            return LevelPrice(self.notional * price, par)
        fit = pricer.fit(total)
        both = jax.vmap(lambda is_check: value(fit(is_check).affine(offset, scale)))
        prices, pars = both(jnp.array([False, True]))
        prices *= self.notional
        if pars is None:
            return LevelPrice(prices[0], None, abs(prices[1] - prices[0]))
        return LevelPrice(prices[0], pars[0], abs(prices[1] - prices[0]), abs(pars[1] - pars[0]))

    def _capped_swap(
        self, pricer: Pricer, total: MoveSum, method: str, cap: Array, power: float
    ) -> LevelPrice:
        """A swap on min(variance^`power`, `cap` times the strike)."""

        def kinks(mean: Array) -> Array:
            highest = jnp.maximum(mean, self.strike ** (1 / power))
            return cap ** (1 / power) * highest

        def value(law: ShortfallLaw) -> tuple[Array, Array]:
            def paid(strike: Array) -> Array:
                if power == 1:
                    return cap * strike * law.mass - law.put(cap * strike)
                return law.expect(_root, cap=(cap * strike) ** 2)

            def newton(strike: Array, _: None) -> tuple[Array, None]:
                floating, slope = jax.jvp(paid, (strike,), (jnp.ones_like(strike),))
                return strike + (floating - strike * law.mass) / (law.mass - slope), None

            # What is paid is concave in the strike, so the steps fall to the largest root.
            uncapped = jnp.maximum(law.total / law.mass, 1e-30) ** power
            par = jax.lax.scan(newton, uncapped, length=_NEWTON_STEPS)[0]
            return paid(self.strike) - self.strike * law.mass, par

        return self._from_law(pricer, total, method, kinks, value)


def _root(variance: Array) -> Array:
    return jnp.sqrt(jnp.maximum(variance, 1e-30))


def _in_corridor(move: Move, lower: Array | None, upper: Array | None) -> ArrayLike:
    is_above_lower = 1.0 if lower is None else move.started_above(lower)
    return is_above_lower if upper is None else is_above_lower - move.started_above(upper)


def _corridor_rules(lower: Array | None, upper: Array | None) -> Iterator[Rule]:
    if lower is not None and upper is not None:
        yield lower < upper, "`lower` must be below `upper`"


class VarianceSwap(_AbstractRealized):
    """Pays `notional` times realized variance less `strike` (a variance), at `expiry` (years).

    Realized variance is the sum of squared `returns` from today to the last of `observations`, over
    those years, with no mean removed; or likewise over a `Window`. A cash dividend counts as a
    fall.

    Attributes:
        past_variance, past_time: Realized variance so far, and the years that it covers.
        last_fixing: The last observation, if it is not today's spot.
        cap: Caps realized variance at this multiple of the strike; the usual 2.5 in vol is 6.25.
        lower, upper: A corridor. Only returns that start inside it count.
        method: For a cap, "law" is exact. "moments" fits a lognormal law, which is faster, and
            adds its gap to a three-moment fit to the error estimate.

    >>> import opjax as ox
    >>> swap = ox.VarianceSwap(expiry=1.0, observations=52)
    >>> round(float(ox.par(ox.BlackScholes(0.2), swap, ox.Market(100.0, 0.02))), 6)
    0.04
    """

    cap: Float[Array, ""] | None = number(_MULTIPLE, default=None)
    lower: Float[Array, ""] | None = number(POSITIVE, default=None)
    upper: Float[Array, ""] | None = number(POSITIVE, default=None)
    method: str = choice("law", "moments", default="law")

    def field_rules(self) -> Iterator[Rule]:
        yield from self._realized_rules()
        yield from _corridor_rules(self.lower, self.upper)

    def value_from(self, pricer: Pricer) -> LevelPrice:
        def counted(move: Move) -> Cases:
            inside = _in_corridor(move, self.lower, self.upper)
            return [(inside, self._squared(move)), (1 - inside, 0.0)]

        has_corridor = self.lower is not None or self.upper is not None
        total = self._sum(counted, None) if has_corridor else self._sum()
        if self.cap is not None:
            return self._capped_swap(pricer, total, self.method, self.cap, 1)
        par = self._mean(pricer, total)
        return LevelPrice(self.notional * (par - self.strike) * pricer.bond(self.expiry), par)


class VolatilitySwap(_AbstractRealized):
    """A `VarianceSwap` on the square root of realized variance.

    `strike` is a vol, and `cap` caps realized vol at that multiple of it.
    """

    cap: Float[Array, ""] | None = number(_MULTIPLE, default=None)
    method: str = choice("law", "moments", default="law")

    def field_rules(self) -> Iterator[Rule]:
        return self._realized_rules()

    def value_from(self, pricer: Pricer) -> LevelPrice:
        if self.cap is not None:
            return self._capped_swap(pricer, self._sum(), self.method, self.cap, 0.5)
        if self.method == "law":
            par = pricer.root(self._sum(), *self._annualizing())
            return LevelPrice(self.notional * (par - self.strike) * pricer.bond(self.expiry), par)

        def value(law: ShortfallLaw) -> tuple[Array, Array]:
            floating = law.expect(_root)
            return floating - self.strike * law.mass, floating / law.mass

        return self._from_law(pricer, self._sum(), self.method, None, value)


class _AbstractStruck(AbstractComposed):
    """Puts `kind` and `strike` first, as in every other option."""

    kind: str = choice("call", "put")
    strike: Float[Array, ""] = number(NON_NEGATIVE)


class VarianceOption(_AbstractRealized, _AbstractStruck):
    """A call or put on the realized variance of a `VarianceSwap`; `strike` is a variance."""

    strike: Float[Array, ""] = number(NON_NEGATIVE)
    method: str = choice("law", "moments", default="law")

    def field_rules(self) -> Iterator[Rule]:
        yield from self._realized_rules()
        yield self.notional >= 0, "`notional` must not be negative"

    def value_from(self, pricer: Pricer) -> LevelPrice:
        def value(law: ShortfallLaw) -> tuple[Array, None]:
            return law.call(self.strike) if self.kind == "call" else law.put(self.strike), None

        return self._from_law(pricer, self._sum(), self.method, lambda _: self.strike, value)

    def least_price(self, market: Market) -> float:
        return 0.0

    def price_bounds(self, market: Market) -> Bounds:
        paid = Bounds(0.0, jnp.inf if self.kind == "call" else self.strike)
        return paid.times(self.notional * market.discount(self.expiry))


class GammaSwap(_AbstractRealized):
    """A `VarianceSwap` whose squared returns are weighted by their final spot over `reference`.

    By default `reference` is today's spot, and moves with it.
    """

    reference: Float[Array, ""] | None = number(POSITIVE, default=None)

    def field_rules(self) -> Iterator[Rule]:
        return self._realized_rules()

    def value_from(self, pricer: Pricer) -> LevelPrice:
        reference = pricer.market.checked_spot if self.reference is None else self.reference
        total = self._sum(lambda move: [(1.0, self._squared(move) * move.after / reference)], 1)
        par = self._mean(pricer, total)
        return LevelPrice(self.notional * (par - self.strike) * pricer.bond(self.expiry), par)


class ConditionalVarianceSwap(_AbstractRealized):
    """A `VarianceSwap` that runs, strike and all, only while spot is between `lower` and `upper`.

    Let V be the corridor's realized variance, as in `VarianceSwap`, and D the share of the returns
    that start in the corridor.

    Attributes:
        past_share: For a seasoned trade, D so far. `past_variance` is then V so far.
        payoff: "weighted" pays `notional` times V - `strike` D. "ratio" pays it times
            V / D - `strike`, or nothing if D is 0, and needs discrete `observations`.
    """

    lower: Float[Array, ""] | None = number(POSITIVE, default=None)
    upper: Float[Array, ""] | None = number(POSITIVE, default=None)
    past_share: Float[Array, ""] = number(FRACTION, default=1.0)
    payoff: str = choice("weighted", "ratio", default="weighted")

    def field_rules(self) -> Iterator[Rule]:
        yield from self._realized_rules()
        yield self.lower is not None or self.upper is not None, "give `lower`, `upper` or both"
        yield from _corridor_rules(self.lower, self.upper)
        if self.payoff == "ratio":
            yield (
                not self.observations.is_continuous,
                'the payoff "ratio" needs discrete `observations`; give their dates or their count',
            )
            yield (
                (self.past_share > 0) | (self.past_variance == 0),
                "`past_variance` counts only returns in the corridor, so it needs a `past_share`",
            )

    def _ratio_swap(self, pricer: Pricer) -> LevelPrice:
        def term(move: Move) -> Cases:
            def above(level: Array) -> Array:
                return bounded_step(jnp.log(move.before / level), move.smoothing)

            inside = 1.0 if self.lower is None else above(self.lower)
            inside = inside if self.upper is None else inside - above(self.upper)
            squared = self._squared(move)
            counted = jnp.concatenate([squared, jnp.ones_like(squared)], axis=-1)
            return [(inside, counted), (1 - inside, jnp.zeros(2))]

        past = self.past_variance * self.past_time, self.past_share * self.past_time
        paid, mass, paid_error, mass_error = pricer.ratio(self._sum(term, None), *past)
        price, error = paid - self.strike * mass, paid_error + self.strike * mass_error
        # For a corridor out of reach the par level is 0 / 0, and its error a whole unit.
        divisor = jnp.maximum(mass, mass_error)
        errors = abs(self.notional) * error, (paid_error + mass_error) / divisor
        return LevelPrice(self.notional * price, paid / divisor, *errors)

    def value_from(self, pricer: Pricer) -> LevelPrice:
        if self.payoff == "ratio":
            return self._ratio_swap(pricer)

        def inside(value: Callable[[Move], ArrayLike]) -> MoveSum:
            def term(move: Move) -> Cases:
                share = _in_corridor(move, self.lower, self.upper) * jnp.ones_like(move.ratio)
                return [(share, value(move)), (1 - share, 0.0)]

            return self._sum(term, None)

        bond, variance = pricer.bond(self.expiry), self._mean(pricer, inside(self._squared))
        share = (
            pricer.mean(inside(lambda move: move.period / jnp.maximum(self.expiry, 1e-30))) / bond
        )
        share += (self.past_share - share) * self.past_time / self._years
        par = variance / jnp.maximum(share, 1e-30)
        return LevelPrice(self.notional * (variance - self.strike * share) * bond, par)
