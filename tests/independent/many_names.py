"""Cases for baskets and credit."""

import itertools

import numpy as np
from scipy.linalg import expm
from scipy.stats import binom, norm

import opjax as ox
from tests.independent.case import TWO_FACTORS, Case
from tests.independent.quadrature import normal, panels
from tests.oracles import black_scholes

PAIR = {"first": 100.0, "second": 95.0, "vol": 0.3, "other_vol": 0.2, "correlation": 0.4}
PAIR |= {"dividend_yield": 0.06, "expiry": 1.0}
POOL = {"rate": 0.04, "hazard": 0.03, "recovery": 0.35, "spread": 0.01}
CASES = []


def basket_case(terms, contract, **settings):
    def trade(p):
        models = [ox.BlackScholes(p.vol), ox.BlackScholes(p.other_vol)]
        market = ox.Market([p.first, p.second], getattr(p, "rate", 0.0), [p.dividend_yield, 0.0])
        return ox.CorrelatedAssets(models, p.correlation), contract(p), market

    return lambda oracle: CASES.append(Case(PAIR | terms, trade, oracle, **settings))


@basket_case(
    {"rate": 0.04, "strike": 6.0},
    lambda p: ox.Basket("call", p.strike, p.expiry, weights=[1.0, -1.0]),
)
def spread_option(p):
    """Given the second asset, a call on the first."""
    noise, weights = normal(0.0, np.sqrt(p.expiry), [], 12)
    shared, own = p.vol * p.correlation, p.vol * np.sqrt(1 - p.correlation**2)
    first = p.first * np.exp(shared * noise - shared**2 * p.expiry / 2)
    second = p.second * np.exp(p.other_vol * noise + (p.rate - p.other_vol**2 / 2) * p.expiry)
    calls = black_scholes(1, first, second + p.strike, p.expiry, own, p.rate, p.dividend_yield)
    return weights @ calls


@basket_case(
    {},
    lambda p: ox.BermudanBasket(ox.Basket("call", 0.0, p.expiry, weights=[1.0, -1.0]), 2),
    accuracy=TWO_FACTORS,
    precision=1e-7,
)
def bermudan_exchange(p):
    """In units of the second asset, a Bermudan call on the ratio."""
    vol = np.sqrt(p.vol**2 + p.other_vol**2 - 2 * p.correlation * p.vol * p.other_vol)
    half = p.expiry / 2
    mean = np.log(p.first / p.second) - (p.dividend_yield + vol**2 / 2) * half
    logs, weights = normal(mean, vol * np.sqrt(half), [], 2000)
    held = black_scholes(1, np.exp(logs), 1.0, half, vol, 0.0, p.dividend_yield)
    return p.second * weights @ np.maximum(np.expm1(logs), held)


@basket_case(
    {"rate": 0.04, "call": 1.02, "put": 0.75, "coupon": 0.04},
    lambda p: ox.WorstOfAutocallable(p.expiry, 2, [100.0, 95.0], p.call, p.put, p.put, p.coupon),
    unit=1,
    accuracy=TWO_FACTORS,
    precision=1e-6,
)
def worst_of_autocallable(p):
    half = p.expiry / 2

    def step(first, second, breaks):
        """Both log performances: the first asset's, then the second's given that."""
        rule = {"count": 4, "reach": 6.0, "order": 7}
        mean = first + (p.rate - p.dividend_yield - p.vol**2 / 2) * half
        one, weights = normal(mean, p.vol * np.sqrt(half), breaks, **rule)
        pull = p.correlation * p.other_vol / p.vol * (one - mean[..., None])
        mean = second[..., None] + (p.rate - p.other_vol**2 / 2) * half + pull
        deviation = p.other_vol * np.sqrt((1 - p.correlation**2) * half)
        two, given = normal(mean, deviation, [*breaks, one], **rule)
        one = np.broadcast_to(one[..., None], two.shape)
        return one, two, weights[..., None] * given * np.exp(-p.rate * half)

    start = np.log([[p.first / 100], [p.second / 95]])
    one, two, weights = step(*start, np.log([p.call, p.put]))
    *ends, chances = step(one, two, [np.log(p.put)])
    worst, last = np.exp(np.minimum(one, two)), np.exp(np.minimum(*ends))
    held = np.sum(chances * np.where(last >= p.put, 1 + p.coupon, last), axis=(-1, -2))
    return np.sum(weights * (p.coupon * (worst >= p.put) + np.where(worst >= p.call, 1, held)))


DEFAULTS = np.array(list(itertools.product((0, 1), repeat=4)))
COUNTS = DEFAULTS.sum(axis=1)


def hazards(p):
    return [p.hazard, 0.02, 0.05, 0.04]


def swap(p, lost, retired):
    """Two years of quarterly premiums, given what each set of defaults loses and retires."""
    factor, factor_weights = normal(0.0, 1.0, [])
    correlation = getattr(p, "correlation", 0.3)

    def law(times):
        edges = norm.ppf(-np.expm1(-np.multiply.outer(times, hazards(p))))[:, None, None]
        dead = norm.cdf(
            (edges - correlation**0.5 * factor[:, None, None]) / (1 - correlation) ** 0.5
        )
        return factor_weights @ np.where(DEFAULTS, dead, 1 - dead).prod(axis=-1)

    # Both legs are integrated by parts, so that they need the law and not its rate of change.
    times, weights = panels(np.r_[0, 0.01, 0.05, np.arange(1, 9) / 4], 8)
    chances, weights = law(times), weights * np.exp(-p.rate * times)
    protection = np.exp(-2 * p.rate) * law([2.0])[0] @ lost + p.rate * weights @ chances @ lost
    annuity = (weights * (1 - p.rate * (times % 0.25))) @ chances @ (1 - retired)
    return protection - p.spread * annuity


def credit_case(terms, contract):
    def trade(p):
        pool = ox.CreditPool(hazards(p), p.recovery, getattr(p, "correlation", 0.3))
        return pool, contract(p, expiry=2.0, spread=p.spread), ox.Market(rate=p.rate)

    return lambda oracle: CASES.append(Case(POOL | terms, trade, oracle, unit=0.1))


@credit_case({}, lambda p, **terms: ox.CDS(0, **terms))
def cds(p):
    return swap(p, (1 - p.recovery) * DEFAULTS[:, 0], DEFAULTS[:, 0])


@credit_case({}, lambda p, **terms: ox.CDSIndex(**terms))
def index(p):
    return swap(p, (1 - p.recovery) * COUNTS / 4, COUNTS / 4)


@credit_case({"correlation": 0.3, "spread": 0.004}, lambda p, **terms: ox.NthToDefault(2, **terms))
def second_to_default(p):
    return swap(p, (1 - p.recovery) * (COUNTS >= 2), 1.0 * (COUNTS >= 2))


def tranched(p, shares):
    return np.clip(((1 - p.recovery) * shares - p.low) / (p.high - p.low), 0, 1)


@credit_case(
    {"correlation": 0.3, "low": 0.1, "high": 0.4},
    lambda p, **terms: ox.Tranche(p.low, p.high, **terms),
)
def tranche(p):
    return swap(p, tranched(p, COUNTS / 4), tranched(p, COUNTS / 4))


def cancellable(p):
    """Without contagion or interest, the number of defaults is a chain with constant rates."""
    dead, kill = np.arange(7), -np.expm1(-p.loading * p.size)
    shocks, alive = p.hazard / p.size, 6 - dead
    rates = shocks * binom.pmf(dead - dead[:, None], alive[:, None], kill) - shocks * np.eye(7)
    rates += (p.hazard - shocks * kill) * alive[:, None] * (np.eye(7, k=1) - np.eye(7))
    loss = tranched(p, dead / 6)
    income = rates @ loss - p.spread * (1 - loss)
    year = expm(np.block([[rates, income[:, None]], [np.zeros(8)]]))[:7]
    values = np.zeros(7)
    for _ in range(3):
        values = year @ np.append(np.maximum(values, 0), 1)
    return values[0]


CASES.append(
    Case(
        {"hazard": 0.04, "recovery": 0.35, "size": 0.3, "loading": 0.7}
        | {"low": 0.12, "high": 0.3, "spread": 0.05},
        lambda p: (
            ox.CreditPool([p.hazard] * 6, p.recovery, shocks=ox.Shocks(p.size, loading=p.loading)),
            ox.Cancellable(ox.Tranche(p.low, p.high, expiry=3.0, spread=p.spread), [1.0, 2.0]),
            ox.Market(),
        ),
        cancellable,
        unit=0.1,
    )
)
