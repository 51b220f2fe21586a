"""Swaps of default losses for a running premium."""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax._fields import PAST, POSITIVE, REAL, Domain, Rule, choice, count, number, part
from opjax.contracts.bounds import Bounds, dearest_bond
from opjax.contracts.floating import ACCRUAL
from opjax.contracts.schedule import (
    Schedule,
    accruals,
    by_date_rules,
    length_of,
    payment_rules,
    schedule,
    schedule_rules,
)
from opjax.contracts.terms import AbstractContract
from opjax.market import Market

MAX_YEARS = 50
_QUARTERLY = 4
_EXPIRY = Domain(
    f"a time in years from today, above 0 and below {MAX_YEARS}",
    lower=0.0,
    upper=MAX_YEARS,
    strict=True,
    is_time=True,
)
_POOL_SHARE = Domain("a fraction of the pool from 0 to 1, such as 0.03", lower=0.0, upper=1.0)
_UPFRONT = Domain("a fraction of notional from -1 to 1, such as 0.3", lower=-1.0, upper=1.0)


class AbstractCreditSwap(AbstractContract):
    """Protection against a premium. `Tranche` describes the terms that all such swaps share."""

    underlying: ClassVar[str] = "credit"
    _: KW_ONLY
    expiry: Float[Array, ""] = number(_EXPIRY)
    payments_per_year: int = count(1, default=_QUARTERLY)
    spread: Float[Array, "*tranches"] = number(REAL, ndim=(0, 1), default=0.0)
    upfront: Float[Array, "*tranches"] = number(_UPFRONT, ndim=(0, 1), default=0.0)
    notional: Float[Array, ""] = number(POSITIVE, default=1.0)
    payment_dates: Schedule | None = schedule(default=None)
    accrual: Float[Array, "*payments"] | None = number(ACCRUAL, ndim=(0, 1), default=None)
    accrual_start: Float[Array, ""] = number(PAST, default=0.0)
    _dated_fields: ClassVar = {"payment_dates": ("accrual",)}

    def _swap_rules(self, shape: tuple[int, ...] = ()) -> Iterator[Rule]:
        yield self.payments_per_year <= 52, "`payments_per_year` must be 52 or fewer"
        if self.payment_dates is None:
            yield self.accrual is None, "`accrual` needs `payment_dates`; give them too"
        else:
            yield (
                self.payments_per_year == _QUARTERLY,
                "`payment_dates` take the place of `payments_per_year`; leave that out",
            )
            yield from payment_rules("payment_dates", self.payment_dates, self.expiry)
            yield from by_date_rules(self)
        for name in ("spread", "upfront"):
            yield (
                getattr(self, name).shape in ((), shape),
                f"`{name}` must be one number" + (", or one for each tranche" if shape else ""),
            )
        yield (
            abs(self.spread) <= 5,
            "`spread` is a decimal per year: write 0.01 for 100 basis points",
        )

    def _fractions(self, dates: Schedule) -> Float[Array, " payments"]:
        """Each listed period's year fraction, and 0 for padding."""
        fractions = accruals(dates, self.expiry, self.accrual_start, self.accrual)
        return jnp.where(np.arange(dates.size) < length_of(dates), fractions, 0)

    def annuity(self, market: Market, times: Float[Array, " n"]) -> Float[Array, " n"]:
        """Today's value of a unit spread on notional that leaves at each of `times`."""
        if self.payment_dates is None:
            return self._counted_back(market, times)
        ends, fractions = self.payment_dates.dates(self.expiry), self._fractions(self.payment_dates)
        starts = jnp.append(self.accrual_start, ends[:-1])
        paid = jnp.append(0, jnp.cumsum(fractions * market.discount(ends)))
        ended = jnp.sum(ends[None] <= times[:, None], axis=1)
        period = jnp.minimum(ended, length_of(self.payment_dates) - 1)
        share = (times - starts[period]) / (ends - starts)[period]
        return paid[period] + share * fractions[period] * market.discount(times)

    def _counted_back(self, market: Market, times: Float[Array, " n"]) -> Float[Array, " n"]:
        """`annuity` for even periods, whose number depends on the value of `expiry`."""
        periods = np.arange(MAX_YEARS * self.payments_per_year, -1, -1) / self.payments_per_year
        dates = jnp.where(periods < self.expiry, self.expiry - periods, self.accrual_start)
        paid = jnp.cumsum(jnp.diff(dates, prepend=self.accrual_start) * market.discount(dates))
        ahead = jnp.ceil((self.expiry - times) * self.payments_per_year).astype(int)
        last = dates.size - 1 - ahead.clip(0)
        return paid[last] + (times - dates[last]) * market.discount(times)

    def price_bounds(self, market: Market) -> Bounds:
        bond = dearest_bond(market, self.expiry)
        dates = self.payment_dates
        years = self.expiry - self.accrual_start if dates is None else self._fractions(dates).sum()
        premium = bond * years * self.spread
        lower, upper = -jnp.maximum(premium, 0), bond - jnp.minimum(premium, 0)
        return Bounds(lower - self.upfront, upper - self.upfront).times(self.notional)


class CDS(AbstractCreditSwap):
    """A credit default swap on the pool's name at position `name`, from 0.

    A default pays 1 - recovery of `notional`. The other terms are those of `Tranche`.
    """

    name: int = count(0, default=0)

    def field_rules(self) -> Iterator[Rule]:
        return self._swap_rules()


class CDSIndex(AbstractCreditSwap):
    """A credit default swap on the whole pool. The other terms are those of `Tranche`.

    A default pays the name's share of `notional` times 1 - recovery, and ends the premium on all of
    that share.
    """

    def field_rules(self) -> Iterator[Rule]:
        return self._swap_rules()


class NthToDefault(AbstractCreditSwap):
    """Pays 1 - recovery of `notional` at the pool's default number `rank`, and then ends.

    The names must share one recovery. The other terms are those of `Tranche`.
    """

    rank: int = count(1)

    def field_rules(self) -> Iterator[Rule]:
        return self._swap_rules()


class Tranche(AbstractCreditSwap):
    """Protection on the pool's losses from `attachment` to `detachment`, fractions of its notional.

    The price is the buyer's, and `notional` is the tranche's own. Losses until `expiry` (years) are
    paid when they occur, and only they reduce the tranche. The buyer pays `upfront` (a fraction of
    `notional`) today and `spread` (a decimal per year) in arrears, with accrual on default pro rata
    in time.

    Payments count back from `expiry`, `payments_per_year` times a year. Or they fall on
    `payment_dates`, the last being `expiry`, each with the year fraction `accrual`, which by
    default is its period's length. The first period starts today, or at `accrual_start` years (0 or
    less): its whole coupon is then paid, and the price includes what has accrued.

    `par` is the spread at which it is worth zero, given its `upfront`; the fair upfront is the
    price without one. Lists of attachments and detachments share one loss distribution.
    """

    attachment: Float[Array, "*tranches"] = number(_POOL_SHARE, ndim=(0, 1))
    detachment: Float[Array, "*tranches"] = number(_POOL_SHARE, ndim=(0, 1))

    def field_rules(self) -> Iterator[Rule]:
        yield (
            self.attachment.shape == self.detachment.shape and self.attachment.size > 0,
            "give one `detachment` for each `attachment`",
        )
        yield self.attachment < self.detachment, "`attachment` must be below `detachment`"
        yield from self._swap_rules(self.attachment.shape)


class Cancellable(AbstractContract):
    """A `tranche` that its buyer may end on any of `dates`, paying only the accrued premium.

    It needs a pool with `shocks`. With `rule="optimal"` the buyer sees the shocks and the number of
    defaults, which needs identical names. With `rule="lower_bound"` the buyer sees only the shocks:
    that prices any pool, but is a lower bound, and the error estimate does not cover its gap to the
    optimal value.
    """

    tranche: Tranche = part(Tranche)
    dates: Schedule = schedule()
    rule: str = choice("optimal", "lower_bound", default="optimal")
    underlying: ClassVar[str] = "credit"

    def field_rules(self) -> Iterator[Rule]:
        yield self.tranche.attachment.ndim == 0, "`tranche` must be one tranche; use vmap for more"
        yield from schedule_rules("dates", self.dates, self.tranche.expiry, continuous=False)
