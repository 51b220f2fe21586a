"""Swaptions that share their dates, as a row of a matrix does, priced as columns of one lattice."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax.contracts import Swaption
from opjax.contracts.floating import basis_of
from opjax.contracts.terms import AbstractProduct, Event, State, Terms, Values
from opjax.market import NEVER, Market
from opjax.pricing.padding import padded_contract

_OWN_FIELDS = ("strike", "accrual", "notional")  # all else is common to a row
_SAME_TIME = 1e-10  # relative


class _Shortened(AbstractProduct):
    """A swaption on the dates of a longer one, which ends on the payment date `end`."""

    swaption: Swaption
    end: Float[Array, ""]
    underlying: ClassVar[str] = "rate"

    def terms(self, market: Market, detail: int) -> Terms:
        basis = basis_of(market)
        terms = self.swaption._terms(
            lambda *dates: basis(*(jnp.minimum(d, self.end) for d in dates))
        )

        def restarted(event: Event) -> Event:
            def update(state: State, values: Values) -> Values:
                is_over = state.time >= self.end * (1 - _SAME_TIME)
                return event.update(state, jnp.where(is_over, terms.final(state), values))

            return Event(event.dates, update)

        return dataclasses.replace(terms, events=tuple(map(restarted, terms.events)))

    def least_price(self, market: Market) -> ArrayLike:
        return self.swaption.least_price(market)


def _own(swaption: Any) -> list:
    return [getattr(swaption, name) for name in _OWN_FIELDS]


def _common(swaption: Swaption) -> tuple:
    """Every term but the payment dates and those that may differ along a row, as a key."""
    skipped = (*_OWN_FIELDS, "payment_dates")
    leaves, form = jax.tree.flatten({k: v for k, v in vars(swaption).items() if k not in skipped})
    return form, *(np.asarray(leaf).tobytes() for leaf in leaves)


def _can_join(swaption: Swaption, longest: Swaption) -> bool:
    dates = np.asarray(swaption.payment_dates)
    is_prefix = np.array_equal(dates, np.asarray(longest.payment_dates)[: dates.size])
    return is_prefix and np.asarray(swaption.exercise_dates.times)[-1] < dates[-1] * (1 - 1e-6)


def _rows(swaptions: Mapping[int, Swaption]) -> list[list[int]]:
    """The keys of each row, its longest swaption first."""
    alike: dict[tuple, list[list[int]]] = {}
    for key in sorted(swaptions, key=lambda key: -swaptions[key].payment_dates.size):
        rows = alike.setdefault(_common(swaptions[key]), [])
        if row := next((r for r in rows if _can_join(swaptions[key], swaptions[r[0]])), None):
            row.append(key)
        else:
            rows.append([key])
    return [row for rows in alike.values() for row in rows]


def _stacked(trees: list) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


class SwaptionRows(eqx.Module):
    """Rows of one form: the longest swaption of each, and the terms of each member."""

    longest: Swaption
    own: list[Float[np.ndarray, "rows members ..."]]
    ends: Float[np.ndarray, "rows members"]

    @staticmethod
    def of(swaptions: Mapping[int, Swaption]) -> Iterator[tuple["SwaptionRows", list[int]]]:
        """Groups, each with the key of each of its results. A short row repeats its last."""
        rows = _rows(swaptions)
        width = max(map(len, rows), default=0)
        payments = max((s.payment_dates.size for s in swaptions.values()), default=0)

        def member(swaption: Swaption, longest: Swaption) -> tuple[list, float]:
            dates = np.asarray(swaption.payment_dates)
            strike, accrual, notional = map(np.asarray, _own(swaption))
            accruals = np.pad(np.broadcast_to(accrual, dates.shape), (0, payments - dates.size))
            is_shorter = dates.size < longest.payment_dates.size
            return [strike, accruals, notional], dates[-1] if is_shorter else NEVER

        forms: dict[Any, list[tuple[tuple, list[int]]]] = {}
        for row in rows:
            longest = swaptions[row[0]]
            keys = row if len(row) == 1 else row + row[-1:] * (width - len(row))
            members = _stacked([member(swaptions[key], longest) for key in keys])
            roomy = padded_contract(longest, (payments,))
            roomy = eqx.tree_at(_own, roomy, [np.zeros(())] * len(_OWN_FIELDS))
            leaves, form = jax.tree.flatten((roomy, *members))
            forms.setdefault((form, *map(np.shape, leaves)), []).append(((roomy, *members), keys))
        for found in forms.values():
            group = SwaptionRows(*_stacked([row for row, _ in found]))
            yield group, [key for _, keys in found for key in keys]

    @property
    def size(self) -> int:
        return self.ends.size

    def map(self, function: Callable[[AbstractProduct], Any]) -> Any:
        def along(row: "SwaptionRows") -> Any:
            def one(own: list, end: Any) -> Any:
                swaption = eqx.tree_at(_own, row.longest, own)
                return function(_Shortened(swaption, end))

            return jax.vmap(one)(row.own, row.ends)

        # A gradient would otherwise hold every row's lattice at once.
        return jax.tree.map(jnp.ravel, jax.lax.map(jax.checkpoint(along), self))
