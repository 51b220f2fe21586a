"""Curves from the par rates of deposits and swaps."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import REAL, Checked, Domain, check_tree, is_traced, is_valid, number
from opjax._programs import compiled
from opjax.contracts.swaps import Swap
from opjax.errors import OpjaxError
from opjax.market import Curve, Market, Rate, integrated
from opjax.pricing.padding import padded_market, room_for

Instruments = Sequence[float | Swap] | Float[ArrayLike, " instruments"]

_PAR_RATE = Domain("a decimal per year from -1 to 5, such as 0.03 for 3%", -1.0, 5.0)
_SHORTEST_STUB = 7 / 365  # a shorter first period joins the next
_LONGEST = 1000  # years
SAME_TIME = 1e-5  # relative; a forward rate between closer knots would be round-off
_ROOM = (64,)  # instruments or periods; beyond that, sizes double
_NEWTON_STEPS = 30  # far from the root, each gains about 1 in the log of a discount factor


class ParQuotes(Checked):
    """Arguments of `bootstrap_curve`, as fields so that they are checked by name."""

    rates: Float[Array, " instruments"] = number(_PAR_RATE, ndim=1)
    discount: Rate | None = number(REAL, default=None, also=Curve)


class Legs(NamedTuple):
    """A row for each swap: its dates, the start included, and what each period pays.

    A short row repeats its last date, and pays nothing more.
    """

    fixed_dates: Float[np.ndarray, "*swaps dates"]
    accruals: Float[np.ndarray, "*swaps dates-1"]
    floating_dates: Float[np.ndarray, "*swaps dates"]
    spreads: Float[np.ndarray, "*swaps dates-1"]

    @staticmethod
    def of(instruments: Any, name: str = "instruments") -> "Legs":
        if is_traced(instruments):
            raise OpjaxError(f"`{name}` must be concrete; keep them out of jit, vmap and grad")
        is_list = isinstance(instruments, list | tuple) or getattr(instruments, "ndim", 0) == 1
        if not is_list or len(instruments) == 0:
            raise OpjaxError(f"`{name}` must be a list of maturities in years, or of Swaps")
        rows = [_row(own, f"{name}[{i}]") for i, own in enumerate(instruments)]
        room = room_for(max(len(part) for row in rows for part in row), _ROOM)

        def filled(part: np.ndarray, holds_dates: bool) -> np.ndarray:
            extra = room - part.size - (not holds_dates)
            return np.append(part, np.full(extra, part[-1] if holds_dates else 0))

        legs = Legs(*(np.array([filled(r[i], i % 2 == 0) for r in rows]) for i in range(4)))
        ends = legs.maturities
        for at in np.flatnonzero(np.diff(ends) <= SAME_TIME * ends[1:]):
            raise OpjaxError(
                f"`{name}[{at + 1}]` ends at {ends[at + 1]:g} years, no later than the one before "
                "it; sort them, and keep one for each maturity"
            )
        return legs

    @property
    def maturities(self) -> Float[np.ndarray, "*swaps"]:
        return self.fixed_dates[..., -1]

    def padded(self) -> "Legs":
        """With later deposits, which change nothing up to the last of these swaps."""
        count, room = self.fixed_dates.shape
        starts = self.maturities[-1] + np.arange(room_for(count, _ROOM) - count)
        dates = starts[:, None] + (np.arange(room) > 0)
        later = Legs(dates, np.diff(dates), dates, 0 * np.diff(dates))
        return Legs(*map(np.vstack, zip(self, later, strict=True)))

    def values(self, projection: Rate, discount: Rate) -> tuple[Array, Array]:
        """Today's value of the floating leg, and of a fixed rate of 1. No model changes them."""
        interest = jnp.expm1(jnp.diff(integrated(projection, self.floating_dates)))
        ends = jnp.stack([self.floating_dates[..., 1:], self.fixed_dates[..., 1:]])
        amounts = jnp.stack([interest + self.spreads, self.accruals])
        floating, annuity = jnp.sum(amounts * jnp.exp(-integrated(discount, ends)), axis=-1)
        return floating, annuity


def _row(instrument: Any, name: str) -> tuple[np.ndarray, ...]:
    if isinstance(instrument, Swap):
        return _swap_row(instrument, name)
    end = np.asarray(instrument) if np.isscalar(instrument) or hasattr(instrument, "ndim") else None
    if end is None or end.ndim or end.dtype.kind not in "iuf" or not 0 < end < _LONGEST:
        raise OpjaxError(
            f"`{name}` must be a maturity in years, above 0, or a Swap, but is {instrument!r:.60}"
        )
    count = max(math.ceil(end - _SHORTEST_STUB), 1)
    dates = np.append(0.0, float(end) - np.arange(count)[::-1])
    return dates, np.diff(dates), dates, np.zeros(count)


def _swap_row(swap: Swap, name: str) -> tuple[np.ndarray, ...]:
    check_tree(swap)
    for term in ("first_fixing", "payment_lag", "unpaid"):
        if getattr(swap, term) is not None:
            raise OpjaxError(f"`{name}` has `{term}`, which a curve's swaps cannot; leave it out")

    def leg(dates: Any, accrual: Any) -> tuple[np.ndarray, np.ndarray]:
        dates = np.asarray(dates, float)
        given = np.diff(dates) if accrual is None else np.asarray(accrual, float)
        return dates, np.broadcast_to(given, dates.size - 1)

    dates, accruals = leg(*swap._floating_periods)
    return *leg(swap.dates, swap.accrual), dates, accruals * np.asarray(swap.spread)


@compiled()
def _zero_rates(
    legs: Legs, rates: Float[Array, " swaps"], market: Market | None
) -> Float[Array, " swaps"]:
    """One after another, those at the swaps' maturities; NaN from the first that has none."""
    times = legs.maturities

    def solve(zeros: Array, each: tuple) -> tuple[Array, None]:
        swap, rate, index = each

        def miss(zero: Array) -> Array:
            curve = Curve(times, zeros.at[index].set(zero))  # type: ignore[arg-type]
            floating, annuity = swap.values(curve, curve if market is None else market.rate)
            return floating - rate * annuity

        def improve(zero: Array, _: None) -> tuple[Array, Array]:
            value, slope = jax.jvp(miss, (zero,), (jnp.ones_like(zero),))
            return zero - value / slope, value / slope

        start = zeros[index - 1] * times[index - 1] / times[index]  # a forward rate of 0
        zero, steps = jax.lax.scan(improve, start, length=_NEWTON_STEPS)
        is_solved = jnp.abs(steps[-1]) < jnp.finfo(zero.dtype).eps ** 0.5
        return zeros.at[index].set(jnp.where(is_solved, zero, jnp.nan)), None

    return jax.lax.scan(solve, jnp.zeros_like(rates), (legs, rates, jnp.arange(rates.size)))[0]


def zero_rates(legs: Legs, rates: Any, discount: Rate | None = None) -> Any:
    """`_zero_rates`, through standard shapes."""
    roomy, market = legs.padded(), None if discount is None else Market(rate=discount)  # type: ignore[call-arg]
    if market is not None and not is_traced(market):
        market = padded_market(market, ())
    pad: Any = jnp.pad if is_traced(rates) else np.pad
    found = _zero_rates(roomy, pad(rates, (0, roomy.maturities.size - len(rates))), market)
    return (found if is_traced(found) else np.asarray(found))[: len(rates)]


def bootstrap_curve(
    instruments: Instruments,
    rates: Float[ArrayLike, " instruments"],
    *,
    discount: Float[ArrayLike, ""] | Curve | None = None,
) -> Curve:
    """The curve on which each of `instruments` has the par rate in `rates` (decimals).

    An instrument is a `Swap`, which gives the dates and accruals, while `rates` replaces its
    strike. One with a single period is a deposit or a forward rate agreement. A number stands for a
    swap from today to that many years, which pays yearly counting back from its end: up to a year,
    that is a deposit. The curve has a knot at each maturity, and those must increase.

    The curve both projects and discounts. Given a `discount` rate or curve, it only projects: pass
    it as `Market.projection`. Derivatives flow from `rates` and `discount`. Under a
    transformation, where nothing can be raised, a rate that no curve meets gives NaN.

    >>> bootstrap_curve([0.5, 2.0], [0.03, 0.035])
    Curve(times=[0.5, 2.0], rates=[0.0297772, 0.0344281])
    """
    legs, quotes = Legs.of(instruments), ParQuotes(rates, discount)  # type: ignore[arg-type]
    times = legs.maturities
    if quotes.rates.size != times.size:
        raise OpjaxError(
            f"give one of `rates` for each of {times.size} `instruments`, not {quotes.rates.size}"
        )
    zeros = zero_rates(legs, quotes.rates, quotes.discount)
    if is_traced(zeros):
        return Curve(times, zeros * jnp.where(is_valid(quotes), 1, jnp.nan))  # type: ignore[arg-type]
    for at in np.flatnonzero(~np.isfinite(zeros)):
        raise OpjaxError(
            f"no discount factor at {times[at]:g} years meets `rates[{at}]` after those before; "
            "correct that quote, or drop it"
        )
    return Curve(times, zeros)  # type: ignore[arg-type]
