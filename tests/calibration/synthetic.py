"""Quotes made by formulas that owe nothing to the lattice. One shape, to share programs."""

import equinox as eqx
import numpy as np
import pandas as pd
import QuantLib as ql
from scipy.stats import ncx2

import opjax as ox
from opjax.black import black_price, implied_vol

SPOT, RATE, YIELD = 100.0, 0.03, 0.01
DAYS = np.repeat([73, 219, 365], 7)
EXPIRIES = DAYS / 365
STRIKES = np.round(SPOT * np.exp(np.tile(np.linspace(-0.4, 0.26, 7), 3) * EXPIRIES**0.5))
HESTON = {"v0": 0.05, "kappa": 1.8, "theta": 0.04, "vol_of_vol": 0.6, "rho": -0.65}


def forward(expiry):
    return SPOT * np.exp((RATE - YIELD) * expiry)


def from_vols(vols, strikes=STRIKES, expiries=EXPIRIES):
    frame = pd.DataFrame({"years": expiries, "strike": strikes, "vol": vols})
    return ox.read_quotes(frame, spot=SPOT, rate=RATE, dividend_yield=YIELD, strike_unit="price")


def vols_of(calls, strikes=STRIKES, expiries=EXPIRIES):
    discount = np.exp(-RATE * expiries)
    return np.asarray(implied_vol(calls, forward(expiries), strikes, expiries, True, discount))


def cev_calls(sigma, beta, strikes=STRIKES, expiries=EXPIRIES):
    """Schroder's formula."""
    power, growth = 2 - 2 * beta, (RATE - YIELD) * expiries
    scale = 2 * (RATE - YIELD) / (sigma**2 * power * np.expm1(growth * power))
    x, y = 2 * scale * forward(expiries) ** power, 2 * scale * strikes**power
    receive, pay = ncx2.sf(y, 2 + 2 / power, x), ncx2.cdf(x, 2 / power, y)
    return np.exp(-RATE * expiries) * (forward(expiries) * receive - strikes * pay)


def cev_quotes():
    return from_vols(vols_of(cev_calls(2.0, 0.5)))


def heston_vols(v0, kappa, theta, vol_of_vol, rho):
    today = ql.Settings.instance().evaluationDate
    curves = (ql.FlatForward(today, r, ql.Actual365Fixed()) for r in (RATE, YIELD))
    spot, dynamics = ql.QuoteHandle(ql.SimpleQuote(SPOT)), (v0, kappa, theta, vol_of_vol, rho)
    process = ql.HestonProcess(*map(ql.YieldTermStructureHandle, curves), spot, *dynamics)
    engine, calls = ql.AnalyticHestonEngine(ql.HestonModel(process)), []
    for days, strike in zip(DAYS.tolist(), STRIKES, strict=True):
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + days))
        option.setPricingEngine(engine)
        calls.append(option.NPV())
    return vols_of(np.array(calls))


def noise(size):
    return size * np.random.default_rng(3).normal(size=STRIKES.size)


def bumped(quotes, change):
    """The quotes with their vols moved, and any bids and asks where they were."""
    vol = quotes.vol + change
    terms = quotes.forward, quotes.strike, quotes.expiry, quotes.is_call, quotes.discount
    return eqx.tree_at(lambda q: (q.vol, q.price), quotes, (vol, black_price(vol, *terms)))


def with_spreads(quotes, half):
    terms = quotes.forward, quotes.strike, quotes.expiry, quotes.is_call, quotes.discount
    sides = tuple(black_price(quotes.vol + sign * half, *terms) for sign in (-1, 1))
    return eqx.tree_at(lambda q: (q.bid, q.ask), quotes, sides, is_leaf=lambda x: x is None)
