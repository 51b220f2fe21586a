"""Terms to cash flows. The names here are the types that a trade file may use."""

from opjax.contracts.asian import Asian
from opjax.contracts.autocallable import Autocallable, WorstOfAutocallable
from opjax.contracts.barrier import Barrier, DoubleBarrier, Touch
from opjax.contracts.baskets import Basket, BermudanBasket
from opjax.contracts.bonds import CallableBond
from opjax.contracts.cliquet import Cliquet, ForwardStart
from opjax.contracts.convertible import Convertible
from opjax.contracts.credit import CDS, Cancellable, CDSIndex, NthToDefault, Tranche
from opjax.contracts.lookback import Lookback
from opjax.contracts.notes import Snowball
from opjax.contracts.own_sums import ReturnPayoff, SumPayoff
from opjax.contracts.parisian import Parisian
from opjax.contracts.range_accrual import RangeAccrual
from opjax.contracts.rates import BondOption, CapFloor, Swaption, ZeroBond
from opjax.contracts.settlement import Payments
from opjax.contracts.swaps import FloatingRateNote, Swap
from opjax.contracts.targets import RateTARN
from opjax.contracts.tarn import TARN
from opjax.contracts.vanilla import American, Bermudan, Digital, European, Payoff
from opjax.contracts.variance import (
    ConditionalVarianceSwap,
    GammaSwap,
    VarianceOption,
    VarianceSwap,
    VolatilitySwap,
)

__all__ = [
    "CDS",
    "TARN",
    "American",
    "Asian",
    "Autocallable",
    "Barrier",
    "Basket",
    "Bermudan",
    "BermudanBasket",
    "BondOption",
    "CDSIndex",
    "CallableBond",
    "Cancellable",
    "CapFloor",
    "Cliquet",
    "ConditionalVarianceSwap",
    "Convertible",
    "Digital",
    "DoubleBarrier",
    "European",
    "FloatingRateNote",
    "ForwardStart",
    "GammaSwap",
    "Lookback",
    "NthToDefault",
    "Parisian",
    "Payments",
    "Payoff",
    "RangeAccrual",
    "RateTARN",
    "ReturnPayoff",
    "Snowball",
    "SumPayoff",
    "Swap",
    "Swaption",
    "Touch",
    "Tranche",
    "VarianceOption",
    "VarianceSwap",
    "VolatilitySwap",
    "WorstOfAutocallable",
    "ZeroBond",
]
