"""One trade, twice: as opjax's arguments, and as a price that owes nothing to opjax."""

from collections.abc import Callable, Mapping
from types import MappingProxyType, SimpleNamespace
from typing import NamedTuple

import opjax as ox

# As docs/accuracy.md has them: "about 1e-5 of spot with one factor, 1e-4 with two".
ONE_FACTOR, TWO_FACTORS = 2e-5, 2e-4
MARKET = {"spot": 100.0, "rate": 0.04, "dividend_yield": 0.015}


class Case(NamedTuple):
    """`trade` and `oracle` take the `numbers` as attributes. Each number is differentiated.

    Attributes:
        unit: What stands for spot in the tolerance, such as 1 for a note.
        precision: The oracle's own error, as a share of `unit`.
        wobbles: The share by which a derivative may miss, if docs/accuracy.md lists it as rough.
        label: What tells it from another case of the same model and contract.
    """

    numbers: dict[str, float]
    trade: Callable
    oracle: Callable
    unit: float = 100.0
    accuracy: float = ONE_FACTOR
    precision: float = 1e-8
    wobbles: Mapping[str, float] = MappingProxyType({})
    label: str = ""

    def arguments(self, numbers=None):
        return self.trade(SimpleNamespace(**(numbers or self.numbers)))

    def exact(self, **changes):
        return float(self.oracle(SimpleNamespace(**self.numbers | changes)))

    @property
    def name(self):
        names = [type(part).__name__ for part in self.arguments()[:2]]
        return "-".join([*names, self.label] if self.label else names)


def market(p):
    return ox.Market(p.spot, p.rate, p.dividend_yield)


def fields(p, names):
    return {name: getattr(p, name) for name in names}
