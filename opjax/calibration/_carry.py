"""The spot, forwards and discount factors of a chain: as given, or else as its prices imply."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from opjax.calibration._chain import Chain, Column
from opjax.calibration._early_exercise import improved_premium
from opjax.calibration._parity import Pairs, implied_forward, implied_rates, near_the_money
from opjax.calibration._spot import Front, should_replace
from opjax.errors import OpjaxError
from opjax.market import Curve, Market

_AMERICAN_ROUNDS = 10

PerExpiry = Float[np.ndarray, " expiries"]
Matches = dict[int, Int[np.ndarray, "2 pairs"]]
"""For an expiry's position, the rows of its calls and of its puts at the same strikes."""


class Carry(NamedTuple):
    spot: float
    times: PerExpiry
    forward: PerExpiry
    discount: PerExpiry

    def at(self, expiry: Column) -> tuple[Column, Column]:
        position = np.searchsorted(self.times, expiry)
        return self.forward[position], self.discount[position]

    def market(self) -> Market:
        rates = -np.log(self.discount) / self.times
        yields = rates - np.log(self.forward / self.spot) / self.times
        # The extra knot holds zero rates flat beyond the quotes. The last forward rate, between
        # two expiries that may be hours apart, is too noisy to continue.
        times = np.append(self.times, 2 * self.times[-1])
        rate, dividend_yield = (Curve(times, np.append(r, r[-1])) for r in (rates, yields))  # type: ignore[arg-type]
        return Market(self.spot, rate, dividend_yield)  # type: ignore[arg-type]

    def premium(
        self,
        chain: Chain,
        rows: Int[np.ndarray, " some"] | slice,
        rounds: int,
        guess: Column | None = None,
    ) -> Column:
        """The early-exercise premium of the American quotes in `rows`, from a `guess` at it."""
        price, strike, expiry, side = (
            chain[n][rows] for n in ("price", "strike", "expiry", "side")
        )
        forward, discount = self.at(expiry)
        premium = np.zeros_like(price) if guess is None else guess
        for _ in range(rounds):
            premium = improved_premium(
                price, premium, self.spot, forward, strike, expiry, side > 0, discount
            )
        return premium


def _given(chain: Chain, name: str, times: PerExpiry) -> PerExpiry | None:
    """A column's value at each expiry, interpolated where it is blank."""
    known = np.isfinite(chain[name]) if name in chain else np.zeros(0, bool)
    if not known.any():
        return None
    expiry, values = chain["expiry"][known], chain[name][known]
    stated = np.unique(expiry)
    return np.interp(times, stated, [np.median(values[expiry == time]) for time in stated])


def _pairs(chain: Chain, price: Column, rows: Int[np.ndarray, "2 pairs"]) -> Pairs:
    strike = chain["strike"][rows[0]]
    noise = np.full(strike.size, 1e-6 * np.median(strike))
    if "bid" in chain:
        spread = np.hypot(*(chain["ask"][rows] - chain["bid"][rows])) / 2
        noise += np.maximum(spread, np.median(spread) / 2)
    return Pairs(strike, price[rows[0]], price[rows[1]], noise)


def _match(chain: Chain, times: PerExpiry) -> Matches:
    matches = {}
    for position, time in enumerate(times):
        here = chain["expiry"] == time
        calls, puts = (np.flatnonzero(here & (chain["side"] == side)) for side in (1, -1))
        _, i, j = np.intersect1d(chain["strike"][calls], chain["strike"][puts], return_indices=True)
        if i.size:
            rows = np.stack([calls[i], puts[j]])
            matches[position] = rows[:, near_the_money(_pairs(chain, chain["price"], rows))]
    return matches


def _solve(
    chain: Chain, times: PerExpiry, pairs: dict[int, Pairs], spot: float | None
) -> tuple[Carry, Front | None]:
    """The carry from `spot`, or else from the spot that the front forwards imply."""
    rate, dividend_yield, forward = (
        _given(chain, name, times) for name in ("rate", "dividend_yield", "forward")
    )
    if rate is None:
        rate = implied_rates(times, pairs)
    if rate is None and "vol" not in chain:
        raise OpjaxError(
            "too few strikes have both a call and a put to imply rates from parity; give `rate` "
            "and `spot`, and `dividend_yield` unless it is 0"
        )
    if rate is None:
        warnings.warn("the quotes give no interest rate, so 0 is used; set `rate`", stacklevel=2)
        rate = np.zeros_like(times)
    discount = np.exp(-rate * times)

    if forward is not None:
        known = {position: float(value) for position, value in enumerate(forward)}
    else:
        known = {at: implied_forward(near, discount[at]) for at, near in pairs.items()}
    known = {position: value for position, value in known.items() if value > 0}
    at, front = list(known), None
    keeps_yield = forward is None and chain.spot is not None and dividend_yield is not None
    if known:
        prepaid = np.array(list(known.values())) * discount[at]
        given_yield = None if dividend_yield is None else float(dividend_yield[at[0]])
        front = Front(times[at], prepaid, given_yield, chain.exercise == "american")
    if spot is None:
        if front is None:
            raise OpjaxError("the quotes neither state nor imply a spot price; give `spot`")
        spot = front.spot()
    yields = np.zeros_like(times) if dividend_yield is None else dividend_yield
    if known and not keeps_yield:
        paid = rate[at] * times[at] - np.log(np.array(list(known.values())) / spot)
        between = np.interp(times, np.r_[0.0, times[at]], np.r_[0.0, paid])
        yields = between / np.minimum(times, times[at[-1]])
        if spot == chain.spot and abs(paid[0]) > 0.2 + 0.5 * times[at[0]]:
            raise OpjaxError(
                f"spot is {spot:g} but the nearest forward is {known[at[0]]:g}; correct `spot`, or "
                "set `strike_unit` if the strikes are scaled"
            )
    return Carry(spot, times, spot * np.exp((rate - yields) * times), discount), front


def _settle(chain: Chain, spot: float | None) -> tuple[Carry, Front | None]:
    """Parity holds for American quotes only net of early exercise, which depends on the carry in
    turn; the two are iterated to agreement."""
    times = np.unique(chain["expiry"])
    if "vol" in chain:
        return _solve(chain, times, {}, spot)
    matches = _match(chain, times)

    def solve(price: Column) -> tuple[Carry, Front | None]:
        pairs = {at: _pairs(chain, price, rows) for at, rows in matches.items()}
        return _solve(chain, times, pairs, spot)

    carry, front = solve(chain["price"])
    if chain.exercise == "american" and matches:
        rows = np.concatenate([pair.ravel() for pair in matches.values()])
        premium = None
        for _ in range(_AMERICAN_ROUNDS):
            european, premium = chain["price"].copy(), carry.premium(chain, rows, 1, premium)
            european[rows] -= premium
            carry, front = solve(european)
    return carry, front


def find_carry(chain: Chain) -> Carry:
    """The carry from the chain's spot, unless that is the source's and is out of step."""
    carry, front = _settle(chain, chain.spot)
    if chain.spot is None or front is None:
        return carry
    is_replaced = should_replace(chain.spot, chain.is_users_spot, front)
    return _settle(chain, None)[0] if is_replaced else carry
