"""Which rule seasons which contract."""

from collections.abc import Callable
from typing import Any

from opjax import contracts as c
from opjax.seasoning import accruals, averages, barriers, bonds, options, redemptions, swaps
from opjax.seasoning.draft import Draft

Rule = Callable[[Draft], Any]
"""Brings a draft up to today. It returns None, or else what the trade has become."""

_CONTRACTS: dict[Rule, tuple[type, ...]] = {
    options.at_expiry: (c.European, c.Digital, c.Payoff, c.Basket),
    options.forward_start: (c.ForwardStart,),
    options.bermudan: (c.Bermudan,),
    options.exercisable: (c.BermudanBasket,),
    options.cancellable: (c.Cancellable,),
    options.payments: (c.Payments,),
    barriers.barrier: (c.Barrier, c.DoubleBarrier),
    barriers.touch: (c.Touch,),
    barriers.parisian: (c.Parisian,),
    averages.asian: (c.Asian,),
    averages.lookback: (c.Lookback,),
    averages.cliquet: (c.Cliquet,),
    averages.from_today: (c.ReturnPayoff,),
    averages.variance: (
        c.VarianceSwap,
        c.VolatilitySwap,
        c.VarianceOption,
        c.GammaSwap,
        c.ConditionalVarianceSwap,
    ),
    redemptions.autocallable: (c.Autocallable, c.WorstOfAutocallable),
    redemptions.tarn: (c.TARN,),
    bonds.callable_bond: (c.CallableBond,),
    bonds.convertible: (c.Convertible,),
    bonds.snowball: (c.Snowball,),
    bonds.rate_tarn: (c.RateTARN,),
    accruals.range_accrual: (c.RangeAccrual,),
    bonds.credit_swap: (c.CDS, c.CDSIndex, c.NthToDefault, c.Tranche),
    swaps.swaption: (c.Swaption,),
    swaps.single_leg: (c.CapFloor, c.FloatingRateNote),
    swaps.swap: (c.Swap,),
}
_RULES = {kind: rule for rule, kinds in _CONTRACTS.items() for kind in kinds}


def remaining(draft: Any) -> Any:
    """The contract that is left today, which may be of a simpler type."""
    if not isinstance(draft, Draft):
        return draft
    rule = _RULES.get(draft.kind)
    if draft.is_dated and rule and (became := rule(draft)) is not None:
        return remaining(became)
    for name, value in draft.given.items():
        if name.endswith("accrual") and isinstance(value, str):
            raise draft.refuse(f"`{name}` is a day count, so write its periods by dates")
    draft.set(**{n: remaining(v) for n, v in draft.given.items() if isinstance(v, Draft)})
    return draft.built()
