"""Hazard curves from CDS spreads."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import Checked, Domain, Rule, increasing, is_traced, is_valid, number
from opjax.contracts.credit import CDS
from opjax.errors import OpjaxError
from opjax.market import KNOT_TIME, Market
from opjax.models.credit import RECOVERY
from opjax.pricing.credit import leg_weights
from opjax.pricing.padding import can_pad, padded_contract

_SPREAD = Domain("a decimal per year from 0 to 5, such as 0.01 for 100 basis points", 0.0, 5.0)
_STEPS = 48  # between tenors
_NEWTON_STEPS = 8
_DATES = (64,)  # beyond that, the room for payment dates doubles


class CDSQuotes(Checked):
    """The arguments of `bootstrap_hazards`, as fields so that they are checked by name."""

    spreads: Float[Array, "names *tenors"] = number(_SPREAD, ndim=(1, 2))
    tenors: Float[Array, "*tenors"] = number(KNOT_TIME, ndim=(0, 1))
    recovery: Float[Array, "*names"] = number(RECOVERY, ndim=(0, 1))

    def field_rules(self) -> Iterator[Rule]:
        yield (
            self.spreads.shape[1:] == self.tenors.shape and self.spreads.size > 0,
            f"`spreads` is of shape {self.spreads.shape} for {self.tenors.size} `tenors`; give a "
            "row for each name and a column for each tenor",
        )
        yield (
            self.recovery.shape in ((), self.spreads.shape[:1]),
            f"`recovery` has {self.recovery.size} entries for {len(self.spreads)} names; match it",
        )
        yield increasing("`tenors`", self.tenors.ravel())
        yield self.recovery < 1, "`recovery` must be below 1, or a spread says nothing of default"


def _are_payment_dates(quotes: CDSQuotes, longest: CDS) -> Any:
    if longest.payment_dates is None:
        return True
    numpy: Any = jnp if is_traced((quotes.tenors, longest)) else np
    dates, tenors = map(numpy.asarray, (longest.payment_dates.dates(longest.expiry), quotes.tenors))
    return numpy.all(abs(dates[None] / tenors.reshape(-1, 1) - 1).min(axis=1) < 1e-6)


@jax.jit
def _solved(quotes: CDSQuotes, market: Market, longest: CDS) -> tuple[Array, Array]:
    """The hazard rates, and whether each reprices its quote, one tenor after another."""
    tenors, severity = quotes.tenors.ravel(), 1 - quotes.recovery
    spreads = quotes.spreads.reshape(-1, tenors.size)
    opens = jnp.concatenate([jnp.zeros(1), tenors[:-1]])
    spent = (tenors - opens)[:, None] * np.linspace(0, 1, _STEPS + 1)[None]

    def weights(tenor: Array, times: Array) -> Array:
        """Those of `leg_weights` on one stretch, extrapolated to steps of length zero."""
        is_listed = longest.payment_dates is not None  # then a shorter swap shares its first dates
        swap = longest if is_listed else eqx.tree_at(lambda own: own.expiry, longest, tenor)
        fine, coarse = (jnp.stack(leg_weights(swap, market, t)) for t in (times, times[::2]))
        return fine.at[:, ::2].add(-coarse / 4) * 4 / 3

    def solve(rates: Array, index: Array) -> tuple[Array, Array]:
        protection, annuity = jax.vmap(weights, (None, 0), 1)(tenors[index], opens[:, None] + spent)
        hazards = rates * spent[None, :, -1]
        before = jnp.cumsum(hazards, axis=1) - hazards
        spread = spreads[:, index]

        def stretch_value(rate: Array, before: Array, j: ArrayLike) -> Array:
            gone = -jnp.expm1(-before[:, None] - rate[:, None] * spent[j][None])
            paid = jnp.sum(gone * protection[j][None], 1)
            alive = jnp.sum((1 - gone) * annuity[j][None], 1)
            return severity * paid - spread * alive

        each = jax.vmap(stretch_value, (1, 1, 0))(rates, before, jnp.arange(tenors.size))
        earlier = jnp.sum(each, axis=0, where=(jnp.arange(tenors.size) < index)[:, None])

        def value(rate: Array) -> Array:
            return earlier + stretch_value(rate, before[:, index], index)

        def improve(rate: Array, _: None) -> tuple[Array, Array]:
            miss, slope = jax.jvp(value, (rate,), (jnp.ones_like(rate),))
            return rate - miss / slope, slope

        # The value is concave in the rate, so Newton's steps from 0 rise to the root.
        start = jnp.zeros_like(spread)
        root, slopes = jax.lax.stop_gradient(jax.lax.scan(improve, start, length=_NEWTON_STEPS))
        step = value(root) / slopes[-1]  # of length zero; it carries the derivatives
        is_solved = jnp.abs(step) <= 1e-4 * (jnp.abs(root) + 1e-2)
        return rates.at[:, index].set(root - step), is_solved

    rates, is_solved = jax.lax.scan(solve, jnp.zeros_like(spreads), jnp.arange(tenors.size))
    is_sound = is_solved.T & (rates > -16 * jnp.finfo(rates.dtype).eps)
    return rates, is_sound & is_valid((quotes, market, longest)) & _are_payment_dates(
        quotes, longest
    )


def bootstrap_hazards(
    spreads: Float[ArrayLike, "names *tenors"],
    tenors: Float[ArrayLike, "*tenors"],
    recovery: Float[ArrayLike, "*names"],
    market: Market | None = None,
    *,
    payments_per_year: int = 4,
    payment_dates: Float[ArrayLike, " payments"] | None = None,
    accrual: Float[ArrayLike, "*payments"] | None = None,
) -> Float[Array, "names *tenors"]:
    """The hazard rates (per year), flat between `tenors` (years), at which each `CDS` is at par.

    `spreads` are decimals per year, with a row for each name. Pass the result to `CreditPool` with
    `times=tenors`; for one tenor, give a list of spreads and no `times`. Derivatives flow through,
    so one reverse pass gives a price's sensitivity to every spread. Under a transformation, where
    nothing can be raised, a spread that no hazard rate meets gives NaN.

    `payment_dates` and `accrual` are those of the longest swap, and each shorter one ends on one of
    those dates. The first period starts today, as it does for a quoted spread.

    >>> bootstrap_hazards([[0.006, 0.009]], [5.0, 10.0], recovery=0.4).round(4).tolist()
    [[0.01, 0.0204]]
    """
    quotes = CDSQuotes(spreads, tenors, recovery)  # type: ignore[arg-type]
    longest = CDS(
        expiry=quotes.tenors.max(),
        payments_per_year=payments_per_year,
        payment_dates=payment_dates,  # type: ignore[arg-type]
        accrual=accrual,  # type: ignore[arg-type]
    )
    if not is_traced(are_dates := _are_payment_dates(quotes, longest)) and not are_dates:
        raise OpjaxError(
            "each of `tenors` must be one of `payment_dates`; give the swaps' own ends"
        )
    longest = padded_contract(longest, _DATES) if can_pad(longest) else longest
    rates, is_sound = _solved(quotes, Market() if market is None else market, longest)
    if not is_traced(is_sound) and not np.all(is_sound):
        name, column = np.argwhere(~np.asarray(is_sound))[0]
        problem = "a negative" if rates[name, column] < 0 else "no finite"
        raise OpjaxError(
            f"`spreads` of name {name} imply {problem} hazard rate up to the tenor "
            f"{quotes.tenors.ravel()[column]:g}; correct that quote, or drop the tenor"
        )
    rates += jax.lax.stop_gradient(jnp.maximum(-rates, 0))  # round-off
    return (rates * jnp.where(is_sound, 1, jnp.nan)).reshape(quotes.spreads.shape)
