"""Terms to cash flows. The names here are the types that a trade file may use."""

from opjax.contracts.barrier import Barrier, DoubleBarrier, Touch
from opjax.contracts.rates import BondOption, CapFloor, Swaption, ZeroBond
from opjax.contracts.vanilla import American, Bermudan, Digital, European, Payoff

__all__ = [
    "American",
    "Barrier",
    "Bermudan",
    "BondOption",
    "CapFloor",
    "Digital",
    "DoubleBarrier",
    "European",
    "Payoff",
    "Swaption",
    "Touch",
    "ZeroBond",
]
