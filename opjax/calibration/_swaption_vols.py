"""What turns the price of a European swaption into a Black or a normal vol."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from opjax.black import black_price, implied_vol
from opjax.calibration._objective import BlackTerms
from opjax.calibration.targets import Targets
from opjax.contracts.floating import basis_of
from opjax.errors import OpjaxError
from opjax.market import Market

_NORMAL_SHIFT = 3e3  # in deviations: Black's formula, shifted so far, is Bachelier's to 1e-8

Column = Float[np.ndarray, " swaptions"]
Flows = Float[np.ndarray, "swaptions payments"]

_discount = jax.jit(Market.discount)


def discounts(market: Market, times: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """`Market.discount`, as one program and not one for each operation."""
    return np.asarray(_discount(market, times), float)


def _basis(market: Market, times: Float[np.ndarray, "swaptions times"]) -> Flows | float:
    return np.asarray(basis_of(market)(times[:, :-1], times[:, 1:]), float)


class Swaps(NamedTuple):
    """The swaps that European swaptions enter. A short row of `dates` repeats its last.

    A floating leg is worth what it receives as it `begins` and on `dates`: a principal at each end,
    and the basis of each period at that period's start.

    Attributes:
        start, floating: Today's value of those amounts.
        bonds: The discount factors to `dates`.
    """

    expiry: Column
    strike: Column
    is_payer: Bool[np.ndarray, " swaptions"]
    notional: Column
    begins: Column
    dates: Flows
    accruals: Flows
    start: Column
    floating: Flows
    bonds: Flows

    @staticmethod
    def of(swaptions: Sequence[Any], market: Market) -> "Swaps":
        width = max(swaption.payment_dates.size for swaption in swaptions)

        def terms(swaption: Any) -> tuple:
            dates, expiry = np.asarray(swaption.payment_dates), swaption.exercise_dates.spec()[0]
            same, begins = max(4 * np.finfo(dates.dtype).eps, 1e-10) * dates[-1], expiry
            if swaption.start is not None:
                starts = np.append(swaption.start, dates)
                begins = starts[np.argmax(starts >= min(expiry - same, dates[-1]))]
            extra = 0, width - dates.size
            accruals = np.pad(np.asarray(swaption.accrual) * (dates > begins + same), extra)
            numbers = float(swaption.strike), swaption.kind == "payer", float(swaption.notional)
            return expiry, *numbers, begins, np.pad(dates.clip(begins), extra, "edge"), accruals

        columns = [np.array(column) for column in zip(*map(terms, swaptions), strict=True)]
        times = np.column_stack(columns[4:6])
        bonds = discounts(market, times)
        basis = np.broadcast_to(_basis(market, times), columns[5].shape)
        floating = bonds * (np.pad(basis, ((0, 0), (0, 1))) - (np.arange(width + 1) > 0))
        return Swaps._make([*columns, floating[:, 0], floating[:, 1:], bonds[:, 1:]])

    @property
    def annuity(self) -> Column:
        return np.sum(self.accruals * self.bonds, axis=1)

    @property
    def forward(self) -> Column:
        return (self.start + self.floating.sum(axis=1)) / self.annuity


def black_terms(
    swaps: Swaps, vols: Column, is_normal: Bool[np.ndarray, " swaptions"]
) -> tuple[BlackTerms, Column]:
    """The arguments of Black's formula, and the quoted vol for each unit of its own."""
    if not np.all((swaps.expiry > 0) & (swaps.annuity > 0)):
        raise OpjaxError(
            "a swaption quoted by vol must expire after today and enter at least one period"
        )
    shift = _NORMAL_SHIFT * vols * swaps.expiry**0.5 + abs(swaps.forward) + abs(swaps.strike)
    forward, strike = (level + shift * is_normal for level in (swaps.forward, swaps.strike))
    for at in np.flatnonzero(np.minimum(forward, strike) <= 0):
        raise OpjaxError(
            f"a swaption with forward {forward[at]:g} and strike {strike[at]:g} has no Black vol; "
            "set `quoted_as` to 'normal_vol'"
        )
    terms = BlackTerms(
        forward, strike, swaps.expiry, swaps.is_payer, swaps.annuity * swaps.notional
    )
    return terms, np.where(is_normal, (forward * strike) ** 0.5, 1.0)


def normal_vol_misses(targets: Targets, prices: Column) -> Column:
    """The normal vols of `prices` less those of `targets`, which are swaptions quoted by vol."""
    swaps, vols = Swaps.of(targets.contracts, targets.market), np.asarray(targets.values)
    is_normal = np.array(targets.units()) == "normal_vol"
    terms, sizes = black_terms(swaps, vols, is_normal)
    quoted = black_price(vols / sizes, *terms)
    usual = vols * np.where(is_normal, 1, swaps.forward)
    terms, sizes = black_terms(swaps, usual, np.ones_like(is_normal))
    return sizes * np.asarray(implied_vol(prices, *terms) - implied_vol(quoted, *terms))
