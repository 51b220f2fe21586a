"""One of every model and contract, for the tests that pair them all."""

import jax.numpy as jnp
import numpy as np

import opjax as ox
from opjax.generators import diffusion, gamma_clock

HESTON = (0.04, 1.5, 0.05, 0.5, -0.6)
SWITCHING = [[-1.0, 1.0], [2.0, -2.0]]
SURFACE = ox.LocalVol([0.5, 1.0], [70.0, 100.0, 140.0], [[0.3, 0.2, 0.18], [0.28, 0.22, 0.2]])
LEVELS = 100 * np.exp(np.linspace(-1.0, 1.0, 41))
CHAIN = gamma_clock(diffusion(LEVELS, 0.02 * LEVELS, 0.2 * LEVELS), 0.05)


def skewed_vol(spot, time):
    return 0.2 + 0.05 * jnp.tanh(1 - spot / 100) + 0.02 * time


def two_sided_density(size):
    return 6 * jnp.exp(-12 * jnp.abs(size))


SPOT_MODELS = [
    ox.BlackScholes(0.2),
    ox.CEV(2.0, 0.5),
    SURFACE,
    ox.Diffusion(skewed_vol),
    ox.Merton(0.18, 0.5, -0.1, 0.12),
    ox.Kou(0.16, 1.0, 0.4, 12.0, 8.0),
    ox.VarianceGamma(0.2, 0.1, -0.14),
    ox.CGMY(0.5, 8.0, 12.0, 0.9),
    ox.NIG(15.0, -5.0, 0.5),
    ox.RegimeSwitching([0.15, 0.3], SWITCHING),
    ox.Heston(*HESTON),
    ox.Bates(*HESTON, 0.3, -0.1, 0.1),
    ox.HestonKou(*HESTON, 0.5, 0.4, 12.0, 8.0),
    ox.SABR(2.0, 0.5, 0.4, -0.3),
    ox.StochasticLocalVol(*HESTON, ox.CEV(2.5, 0.8)),
    ox.GammaRegimes([0.15, 0.3], [0.6, 0.8], [0.01, 0.02], [0.05, 0.08], SWITCHING, 100.0),
    ox.Composite(ox.CEV(2.0, 0.5), jumps=ox.LevyJumps(two_sided_density, 0.1)),
    ox.Piecewise([0.4, 1.0], [ox.BlackScholes(0.3), ox.BlackScholes(0.2)]),
]
LATTICE = ox.LatticeModel(CHAIN, LEVELS)
HYBRID = ox.Hybrid(ox.BlackScholes(0.2), ox.Vasicek(0.03, 0.3, 0.04, 0.01), 0.3)
QUANTO = ox.Quanto(ox.CEV(2.0, 0.5), 0.1, -0.3)
RATE_MODELS = [
    ox.Vasicek(0.03, 0.3, 0.04, 0.01),
    ox.CIR(0.03, 0.3, 0.04, 0.08),
    ox.Bessel(0.03, 0.004, 0.06),
    ox.Jacobi(0.03, 0.3, 0.04, 0.15, 0.25),
    ox.HullWhite(0.1, 0.01),
    ox.BlackKarasinski(0.1, 0.3),
]
ASSETS = ox.CorrelatedAssets([ox.BlackScholes(0.2), ox.CEV(2.0, 0.5)], correlation=0.4)
POOL = ox.CreditPool([0.02] * 4, 0.4, shocks=ox.Shocks(0.3))
MODELS = {
    type(m).__name__: m for m in (*SPOT_MODELS, LATTICE, HYBRID, QUANTO, *RATE_MODELS, ASSETS, POOL)
}


def market_for(model):
    if model is ASSETS:
        return ox.Market([100.0, 95.0], 0.03, [0.01, 0.0])
    is_spot = any(model is own for own in (LATTICE, HYBRID, QUANTO)) or model in SPOT_MODELS
    return ox.Market(100.0, 0.03, 0.01) if is_spot else ox.Market(rate=0.03)


def straddle(spot):
    return jnp.abs(spot - 100)


def elementwise_level(level, time):
    return level


def absolute_return(before, after):
    return jnp.abs(after / before - 1)


CALL = ox.European("call", 100.0, 1.0)
BEST_OF = ox.Basket("call", 100.0, 1.0, "max")
TRANCHE = ox.Tranche(expiry=2.0, spread=0.05, attachment=0.0, detachment=0.2)
QUARTERS = [1.25, 1.5, 1.75, 2.0]
CONTRACTS = {
    type(contract).__name__: contract
    for contract in (
        CALL,
        ox.Digital("put", 95.0, 1.0),
        ox.Payoff(straddle, 1.0),
        ox.American("put", 100.0, 1.0),
        ox.Bermudan("put", 100.0, 1.0, 4),
        ox.Barrier(CALL, 85.0, "down", "in", rebate=1.0),
        ox.DoubleBarrier(CALL, 75.0, 135.0, "out", 4),
        ox.Touch("one_touch", 1.0, upper=120.0, pay_at="hit"),
        ox.Parisian(CALL, 90.0, "down", "out", 0.25, monitoring=8),
        ox.Asian("call", 100.0, expiry=1.0, fixings=4),
        ox.Lookback("put", expiry=1.0, monitoring=4, running_max=105.0),
        ox.ForwardStart("call", 0.25, 1.0),
        ox.Cliquet(1.0, 4, -0.05, 0.05, 0.01),
        ox.VarianceSwap(1.0, 4, 0.04, cap=2.5),
        ox.VolatilitySwap(1.0, 4, 0.15),
        ox.VarianceOption("call", 0.04, 1.0, 4),
        ox.GammaSwap(1.0, 4),
        ox.ConditionalVarianceSwap(1.0, 4, 0.01, lower=90.0),
        ox.ReturnPayoff(jnp.tanh, absolute_return, 1.0, 4, ratio_only=True),
        ox.TARN("call", 98.0, 1.0, 4, 20.0),
        ox.Autocallable(1.0, 4, 100.0, 105.0, 85.0, 70.0, 0.02, True),
        ox.Convertible(1.0, 0.03, 4, 0.009, 4, 1.0, 0.02, 1.0, 0.0, 120.0, 2, 3),
        ox.SumPayoff(jnp.arcsinh, elementwise_level, 1.0, 4),
        ox.RangeAccrual(1.0, 0.05, 0.025, 110.0, 4, 4, first_call=0.5),
        ox.ZeroBond(2.0),
        ox.Payments([0.5, 2.0], [0.1, 1.0]),
        ox.Swap("payer", 0.02, [1.0, *QUARTERS]),
        ox.FloatingRateNote([0.0, 1.0, *QUARTERS], 0.01),
        ox.BondOption("call", 0.96, 1.0, 2.0),
        ox.CapFloor("cap", 0.03, [1.0, *QUARTERS]),
        ox.Swaption("payer", 0.03, [1.0, 1.5], QUARTERS, 0.25),
        ox.CallableBond(2.0, 0.035, 4, [0.75, 1.5], put_dates=[1.0], put_price=0.99),
        ox.Snowball(2.0, 4, 0.03, 0.03, first_call=1.0),
        ox.RateTARN(2.0, 4, 0.04, 0.07, 0.05),
        BEST_OF,
        ox.BermudanBasket(BEST_OF, 2),
        ox.WorstOfAutocallable(1.0, 2, [100.0, 95.0], 1.0, 0.8, 0.7, 0.03),
        ox.CDS(expiry=2.0, spread=0.01),
        ox.CDSIndex(expiry=2.0, spread=0.01),
        ox.NthToDefault(expiry=2.0, spread=0.01, rank=2),
        TRANCHE,
        ox.Cancellable(TRANCHE, [1.0]),
    )
}
