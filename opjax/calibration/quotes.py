"""Clean option quotes on one underlying, ready to be fitted."""

import datetime
import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from opjax._fields import (
    NON_NEGATIVE,
    POSITIVE,
    Checked,
    Rule,
    choice,
    is_traced,
    number,
    part,
)
from opjax.market import KNOT_TIME, Market

if TYPE_CHECKING:
    import pandas as pd


def _as_flags(value: Any) -> Array:
    return jnp.asarray(value if is_traced(value) else np.asarray(value))


def _flags() -> Any:
    return eqx.field(converter=_as_flags)


class _Remark:
    """Plain values that ride on a pytree. All are equal, so none changes a tree's structure."""

    def __init__(self, values: Any) -> None:
        self.text: str = values.text if isinstance(values, _Remark) else json.dumps(values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Remark)

    def __hash__(self) -> int:
        return 0


class Quotes(Checked):
    """Option quotes sorted by expiry, then strike. `read_quotes` makes them from a file.

    Attributes:
        expiry: Years from the valuation time.
        strike: In the currency of spot.
        is_call: False for a put.
        price: The mid price, or the Black price of a quoted vol.
        vol: Implied vol as an annual decimal. For American quotes it is the Black vol of the
            price less its early-exercise premium.
        forward: The forward price to each quote's expiry.
        discount: The discount factor to each quote's expiry.
        market: Spot, and curves that reproduce `forward` and `discount`.
        bid: Bid prices, or None if the source has none. Likewise `ask`.
        exercise: "european" or "american".
        dropped: How many of the source's quotes were left out, for each reason.
        date: The valuation date, if known.
        time: The time of that day in New York from which `expiry` is counted, if the source gave
            expiries as dates.
    """

    expiry: Float[Array, " quotes"] = number(KNOT_TIME, ndim=1)
    strike: Float[Array, " quotes"] = number(POSITIVE, ndim=1)
    is_call: Bool[Array, " quotes"] = _flags()
    price: Float[Array, " quotes"] = number(NON_NEGATIVE, ndim=1)
    vol: Float[Array, " quotes"] = number(POSITIVE, ndim=1)
    forward: Float[Array, " quotes"] = number(POSITIVE, ndim=1)
    discount: Float[Array, " quotes"] = number(POSITIVE, ndim=1)
    market: Market = part(Market)
    bid: Float[Array, " quotes"] | None = number(NON_NEGATIVE, ndim=1, default=None)
    ask: Float[Array, " quotes"] | None = number(NON_NEGATIVE, ndim=1, default=None)
    exercise: str = choice("european", "american", default="european")
    dropped: dict[str, int] = eqx.field(default_factory=dict)
    date: datetime.date | None = eqx.field(static=True, default=None)
    time: datetime.time | None = eqx.field(static=True, default=None)
    _reading: Any = eqx.field(
        static=True, default=None, converter=_Remark, repr=False, metadata={"remark": True}
    )

    @property
    def reading(self) -> dict[str, Any] | None:
        """How `read_quotes` read the source, as `opjax inspect --json` prints it, or else None.

        That is the `layout`; the headers of each role in `columns`, and those `ignored`; the
        `underlying`, and whether it is `on_futures`; the `valuation_time`; `spot` and `spot_from`;
        `exercise` and `exercise_from`; the source's `units`; and the least and greatest of the
        `expiries`, `rates`, `yields` and `atm_vols`.
        """
        return json.loads(self._reading.text)

    def field_rules(self) -> Iterator[Rule]:
        yield self.expiry.size > 0, "give at least one quote"
        for name in ("strike", "is_call", "price", "vol", "forward", "discount", "bid", "ask"):
            column = getattr(self, name)
            matches = column is None or column.shape == self.expiry.shape
            yield matches, f"give one `{name}` for each `expiry`"
        yield self.is_call.dtype == bool, "`is_call` must hold True or False"
        yield (self.bid is None) == (self.ask is None), "give both `bid` and `ask`, or neither"
        if self.bid is not None and self.ask is not None:
            yield self.bid <= self.ask, "`bid` must not exceed `ask`; drop crossed quotes"
        is_timed = isinstance(self.time, datetime.time) and self.date is not None
        yield is_timed or self.time is None, "`time` must be a datetime.time, and needs a `date`"
        gap = self.expiry[1:] - self.expiry[:-1]
        in_order = (gap > 0) | ((gap == 0) & (self.strike[1:] >= self.strike[:-1]))
        yield in_order, "sort the quotes by expiry, then strike"

    def __len__(self) -> int:
        return self.expiry.shape[0]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each quote, with `kind` as "call" or "put", and NaN for absent bids."""
        import pandas as pd

        columns = {
            "expiry": np.asarray(self.expiry),
            "strike": np.asarray(self.strike),
            "kind": np.where(np.asarray(self.is_call), "call", "put"),
        }
        for name in ("bid", "ask", "price", "vol", "forward", "discount"):
            column = getattr(self, name)
            columns[name] = np.full(len(self), np.nan) if column is None else np.asarray(column)
        return pd.DataFrame(columns)
