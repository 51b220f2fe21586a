"""Any contracts with their market prices, par levels or vols."""

import datetime
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from opjax._fields import REAL, Checked, Rule, number, part
from opjax.contracts import Swaption
from opjax.contracts.terms import AbstractContract
from opjax.market import Market

VOLS = ("black_vol", "normal_vol")
_QUOTED_AS = ("price", "par", *VOLS)


def _as_tuple(value: Any) -> Any:
    return tuple(value) if isinstance(value, list | tuple) else value


def _has_one_price(contract: AbstractContract) -> bool:
    is_by_period = any("strike" in names for names in contract._dated_fields.values())
    return is_by_period or np.ndim(getattr(contract, "strike", 0)) == 0


class Targets(Checked):
    """Contracts of any kind, and the values that `calibrate` should give them.

    Attributes:
        contracts: A list of contracts, each with a single strike.
        values: One number for each contract.
        market: The market that they are priced in.
        quoted_as: What the values are, for all or in a list for each: "price"; "par", the strike
            or running spread of `par`; or for a European `Swaption`, "black_vol" or "normal_vol"
            (annual decimals, on the market's curves).
        date: The valuation date, if known.

    >>> import opjax as ox
    >>> puts = [ox.American("put", strike, 1.0) for strike in (90.0, 100.0)]
    >>> len(ox.Targets(puts, [2.47, 6.09], ox.Market(spot=100.0, rate=0.05)))
    2
    """

    contracts: tuple[AbstractContract, ...] = eqx.field(converter=_as_tuple)
    values: Float[Array, " targets"] = number(REAL, ndim=1)
    market: Market = part(Market)
    quoted_as: str | tuple[str, ...] = eqx.field(static=True, converter=_as_tuple, default="price")
    date: datetime.date | None = eqx.field(static=True, default=None)

    def field_rules(self) -> Iterator[Rule]:
        yield (
            isinstance(self.contracts, tuple)
            and all(isinstance(contract, AbstractContract) for contract in self.contracts),
            "`contracts` must be a list of opjax contracts",
        )
        yield 0 < len(self.contracts) == self.values.size, "give one of `values` for each contract"
        yield (
            all(map(_has_one_price, self.contracts)),
            "each of `contracts` must have one strike; make a contract for each",
        )
        yield isinstance(self.date, datetime.date | None), "`date` must be a datetime.date"
        units = self.units()
        yield (
            len(units) == len(self) and all(unit in _QUOTED_AS for unit in units),
            f"`quoted_as` must be one of {_QUOTED_AS}, or a list with one for each contract",
        )
        for position, (contract, unit) in enumerate(zip(self.contracts, units, strict=True)):
            if unit in VOLS:
                yield (
                    isinstance(contract, Swaption) and contract.exercise_dates.size == 1,
                    f"contracts[{position}] is no Swaption with one exercise date, so it has no "
                    f"{unit}; give its price, or give European options' vols to `read_quotes`",
                )
                yield (
                    np.ndim(contract.strike) == 0,  # type: ignore[attr-defined]
                    f"contracts[{position}] has a `strike` for each period, so it has no {unit}; "
                    "give its price",
                )
                yield self.values[position] > 0, f"values[{position}] is a vol and must be above 0"

    def __len__(self) -> int:
        return len(self.contracts)

    def units(self) -> tuple[str, ...]:
        is_list = isinstance(self.quoted_as, tuple)
        return tuple(self.quoted_as) if is_list else (str(self.quoted_as),) * len(self)
