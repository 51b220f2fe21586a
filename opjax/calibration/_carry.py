"""The spot, forwards and discount factors of a chain: as given, or else as its prices imply."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from opjax.calibration._american_parity import AmericanParity
from opjax.calibration._chain import Chain, Column
from opjax.calibration._dividends import (
    check_dividends,
    present_value,
    warn_if_too_large,
    yields_for,
)
from opjax.calibration._early_exercise import Options, is_exercised
from opjax.calibration._parity import Pairs, implied_forward, implied_rates, near_the_money
from opjax.calibration._spot import Front, should_replace
from opjax.errors import OpjaxError
from opjax.market import Curve, Market

_MOST_ROUNDS = 8
_FORWARD_NOISE = 3  # in the gap between two forwards, over that in a usual pair
_MOST_AMERICAN_PAIRS = 16  # of an expiry; each costs two lattices a round
# Moves in a log discount factor or forward, over the root of its time: one that needs no further
# round, and one that changes the premiums' slopes.
_SETTLED, _FAR = 1e-4, 3e-3

PerExpiry = Float[np.ndarray, " expiries"]
Matches = dict[int, Int[np.ndarray, "2 pairs"]]
"""For an expiry's position, the rows of its calls and of its puts at the same strikes."""


class Carry(NamedTuple):
    spot: float
    times: PerExpiry
    rates: PerExpiry
    yields: PerExpiry
    dividends: Float[np.ndarray, "dividends 2"] | None

    @property
    def discount(self) -> PerExpiry:
        return np.exp(-self.rates * self.times)

    @property
    def forward(self) -> PerExpiry:
        carry = (self.rates - self.yields) * self.times
        return (self.spot - present_value(self.dividends, self.times, carry)) * np.exp(carry)

    def at(self, expiry: Column) -> tuple[Column, Column]:
        position = np.searchsorted(self.times, expiry)
        return self.forward[position], self.discount[position]

    def market(self) -> Market:
        # The extra knot holds zero rates flat beyond the quotes. The last forward rate, between
        # two expiries that may be hours apart, is too noisy to continue.
        times = np.append(self.times, 2 * self.times[-1])
        curves = (Curve(times, np.append(r, r[-1])) for r in (self.rates, self.yields))  # type: ignore[arg-type]
        return Market(self.spot, *curves, self.dividends)  # type: ignore[arg-type, call-arg]

    def options(
        self, chain: Chain, rows: Int[np.ndarray, " some"] | slice = slice(None)
    ) -> Options:
        strike, expiry, side = (chain[name][rows] for name in ("strike", "expiry", "side"))
        forward, discount = self.at(expiry)
        return Options(forward, strike, expiry, side > 0, discount)

    def distance(self, other: "Carry") -> float:
        ratios = self.discount / other.discount, self.forward / other.forward
        return float(np.max(np.abs(np.log(ratios)) / np.sqrt(self.times)))


def _given(chain: Chain, name: str, times: PerExpiry) -> PerExpiry | None:
    """A column's value at each expiry, interpolated where it is blank."""
    known = np.isfinite(chain[name]) if name in chain else np.zeros(0, bool)
    if not known.any():
        return None
    order = np.argsort(chain["expiry"][known], kind="stable")
    stated, starts = np.unique(chain["expiry"][known][order], return_index=True)
    return np.interp(
        times, stated, [*map(np.median, np.split(chain[name][known][order], starts[1:]))]
    )


def _noise(chain: Chain, rows: Int[np.ndarray, "2 pairs"]) -> Float[np.ndarray, " pairs"]:
    noise = np.full(rows.shape[1], 1e-6 * np.median(chain["strike"][rows[0]]))
    if "bid" in chain:
        spread = np.hypot(*(chain["ask"][rows] - chain["bid"][rows])) / 2
        noise += np.maximum(spread, np.median(spread) / 2)
    return noise


def _pairs(chain: Chain, rows: Int[np.ndarray, "2 pairs"]) -> Pairs:
    call, put = chain["price"][rows]
    return Pairs(chain["strike"][rows[0]], call, put, _noise(chain, rows))


def _match(chain: Chain, usable: Bool[np.ndarray, " quotes"] | bool) -> Matches:
    matches, sides = {}, np.where(usable, chain["side"], 0)
    for position, own in enumerate(chain.smiles()):
        calls, puts = (own.start + np.flatnonzero(sides[own] == side) for side in (1, -1))
        _, i, j = np.intersect1d(chain["strike"][calls], chain["strike"][puts], return_indices=True)
        if i.size:
            rows = np.stack([calls[i], puts[j]])
            matches[position] = rows[:, near_the_money(_pairs(chain, rows))]
    return matches


def matched_pairs(chain: Chain) -> dict[int, Pairs]:
    """The calls and puts near the money, by their expiry's position in a sorted chain."""
    matches = {} if "vol" in chain else _match(chain, True)
    return {at: _pairs(chain, rows) for at, rows in matches.items()}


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
            if forward is None
            else "too few strikes have both a call and a put to imply rates; give `rate`"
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
        carry = (rate if dividend_yield is None else rate - dividend_yield) * times
        prepaid += (present_value(chain.dividends, times, carry) * np.exp(carry) * discount)[at]
        given_yield = None if dividend_yield is None else float(dividend_yield[at[0]])
        is_stock, knows_dividends = chain.exercise == "american", chain.dividends is not None
        front = Front(times[at], prepaid, given_yield, is_stock, knows_dividends)
    if spot is None:
        if front is None:
            raise OpjaxError("the quotes neither state nor imply a spot price; give `spot`")
        spot = front.spot()
    yields = np.zeros_like(times) if dividend_yield is None else dividend_yield
    if known and not keeps_yield:
        forwards = np.array(list(known.values()))
        paid = np.log(spot / forwards[0] / discount[at[0]])
        if front is not None and chain.dividends is not None:
            check_dividends(chain.dividends, spot, times, rate)
            paid = np.log(spot / front.prepaid[0])
        if spot == chain.spot and abs(paid) > 0.2 + 0.5 * times[at[0]] + chain.on_futures:
            raise OpjaxError(
                f"spot is {spot:g} but the nearest forward is {known[at[0]]:g}; correct `spot`"
                f"{'' if chain.dividends is None else ' or `dividends`'}, or set `strike_unit` if "
                "the strikes are scaled"
            )
        yields = yields_for(forwards, at, spot, times, rate, chain.dividends)
    check_dividends(chain.dividends, spot, times, rate - yields)
    return Carry(spot, times, rate, yields, chain.dividends), front


Solver = Callable[[float | None], tuple[Carry, Front | None]]


def _thinned(rows: Int[np.ndarray, "2 pairs"]) -> Int[np.ndarray, "2 fewer"]:
    evenly = np.linspace(0, rows.shape[1] - 1, _MOST_AMERICAN_PAIRS)
    return rows[:, np.unique(evenly.round().astype(int))]


def _lumps(carry: Carry, noise: float) -> PerExpiry:
    """The last quarterly dividend before each expiry, if the forwards' falls are such dividends.

    An overlooked one passes for a low rate, which hides the fall. So rates are taken to be at least
    the forwards' fastest growth, beyond its `noise`.
    """
    lengths = np.diff(carry.times, prepend=0)
    growth = np.diff(np.log(carry.forward / carry.spot), prepend=0)
    interest = np.diff(carry.rates * carry.times, prepend=0)
    interest = np.maximum(interest, lengths * np.max((growth - noise / carry.spot) / lengths))
    return carry.spot * np.maximum(interest - growth, 0) / np.maximum(np.round(4 * lengths), 1)


def _american_solver(chain: Chain, start: Carry) -> Solver | None:
    """Gauss-Newton steps from `start`, and on each later call from the last answer."""
    times, carry = start.times, start
    is_live = ~is_exercised(chain, start.options(chain), start.market())
    matches = {at: _thinned(rows) for at, rows in _match(chain, is_live).items()}
    if not matches:
        return None
    rows = np.hstack(list(matches.values()))
    position = np.searchsorted(times, chain["expiry"][rows[0]])
    noise = np.hstack([_noise(chain, own) for own in matches.values()]) * np.full((2, 1), 0.5**0.5)
    options = start.options(chain, rows.ravel())
    parity = AmericanParity(chain["price"][rows], noise, options, start.market())

    def solve(spot: float | None) -> tuple[Carry, Front | None]:
        nonlocal carry
        for _ in range(_MOST_ROUNDS):
            lumps = _lumps(carry, _FORWARD_NOISE * np.median(np.hypot(*noise)))[position]
            every = parity.pairs(lumps if chain.dividends is None else None)
            pairs = {at: every.take(position == at) for at in matches}
            last, (carry, front) = carry, _solve(chain, times, pairs, spot)
            if (move := carry.distance(last)) < _SETTLED:
                return carry, front
            parity.move_to(carry.options(chain, rows.ravel()), carry.market(), move > _FAR)
        if move > _FAR:
            message = "the rates that these American quotes imply do not settle; give `rate`"
            warnings.warn(message + " or `dividends`" * (chain.dividends is None), stacklevel=5)
        return carry, front

    return solve


def find_carry(chain: Chain, pairs: dict[int, Pairs]) -> Carry:
    """The carry from the chain's spot, unless that is the source's and is out of step."""
    times = np.unique(chain["expiry"])
    solve: Solver = functools.partial(_solve, chain, times, pairs)
    if chain.exercise == "american" and pairs and not chain.on_futures:
        solve = _american_solver(chain, solve(chain.spot)[0]) or solve
    carry, front = solve(chain.spot)
    spot = None if chain.on_futures else chain.spot  # futures owe nothing to spot
    if spot and front and should_replace(spot, chain.is_users_spot, front):
        carry = solve(None)[0]
    warn_if_too_large(chain.dividends, carry.spot, times, carry.yields)
    return carry
