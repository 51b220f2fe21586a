"""A case for each term that a sheet may add: windows, lists, lags, notice and quantos."""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import norm

import opjax as ox
from tests.independent.case import MARKET, TWO_FACTORS, Case, market
from tests.independent.quadrature import (
    at_end,
    lognormal,
    normal,
    present_value,
    vasicek,
    vasicek_bond,
    with_decision,
)
from tests.independent.rates import VASICEK
from tests.oracles import black_scholes

CASES = []
WINDOW = {"start": 0.25, "end": 0.7}


def case(numbers, trade, **settings):
    return lambda oracle: CASES.append(
        Case(numbers, trade, oracle, **settings, label=oracle.__name__)
    )


def black(terms, contract, **settings):
    def trade(p):
        return ox.BlackScholes(p.vol), contract(p), market(p)

    return case(MARKET | {"vol": 0.25} | terms, trade, **settings)


def gaussian(terms, contract, **settings):
    def trade(p):
        return ox.Vasicek(p.r0, p.kappa, p.theta, p.sigma), contract(p), ox.Market()

    return case(VASICEK | terms, trade, unit=1, precision=1e-7, **settings)


def window(p):
    return ox.Window(p.start, p.end)


def vanilla(p, sign, spot, strike, life):
    return black_scholes(sign, spot, strike, life, p.vol, p.rate, p.dividend_yield)


def if_never_below(p, barrier, later, breaks=()):
    """Today's value of `later(spot)` at the window's end, by the Brownian bridge across it."""
    life = p.end - p.start
    first, chances = lognormal(p, p.start)(np.asarray(p.spot), 0, [barrier], 12)
    second, weights = lognormal(p, life)(first, 1, [barrier, *breaks], 12)
    before, after = (np.maximum(np.log(s / barrier), 0) for s in (first[:, None], second))
    survives = -np.expm1(-2 * before * after / (p.vol**2 * life))
    return chances @ np.sum(weights * survives * later(second), axis=1)


PUT = {"strike": 105.0, "barrier": 90.0}


@black(
    WINDOW | PUT,
    lambda p: ox.Barrier(ox.European("put", p.strike, 1.0), p.barrier, "down", "out", window(p)),
)
def knock_out_in_a_window(p):
    return if_never_below(p, p.barrier, lambda spot: vanilla(p, -1, spot, p.strike, 1 - p.end))


@black(
    WINDOW | PUT | {"rebate": -4.0, "lag": 0.1, "spot": 88.0},
    lambda p: ox.Barrier(
        ox.European("call", p.strike, 1.0, payment_lag=p.lag),
        *(p.barrier, "down", "in", window(p), p.rebate),
    ),
)
def knock_in_with_a_cost_from_beyond_the_barrier(p):
    def forgone(spot):
        return vanilla(p, 1, spot, p.strike, 1 - p.end) - p.rebate * np.exp(-p.rate * (1 - p.end))

    value = vanilla(p, 1, p.spot, p.strike, 1.0) - if_never_below(p, p.barrier, forgone)
    return value * np.exp(-p.rate * p.lag)


@black(
    WINDOW | {"barrier": 80.0, "coupon": 0.05},
    lambda p: ox.Autocallable(
        1.0, 1, 100.0, 200.0, 0.0, 100.0, p.coupon, knock_in=p.barrier, monitoring=window(p)
    ),
    unit=1,
)
def autocallable_that_knocks_in_within_a_window(p):
    spared = if_never_below(p, p.barrier, lambda spot: vanilla(p, -1, spot, 100.0, 1 - p.end))
    loss = vanilla(p, -1, p.spot, 100.0, 1.0) - spared
    return (1 + p.coupon) * np.exp(-p.rate) - loss / 100


def stepped_rate(p):
    """Forward rates of `near` for half a year, then `far`, with spot drifting at 1%."""
    rates = jnp.stack([p.near, (p.near + p.far) / 2])
    return ox.Market(100.0, ox.Curve([0.5, 1.0], rates), ox.Curve([0.5, 1.0], rates - 0.01))


@case(
    {"vol": 0.25, "near": 0.01, "far": 0.09, "lag": 0.3, "barrier": 90.0, "rebate": -100.0},
    lambda p: (
        ox.BlackScholes(p.vol),
        ox.Barrier(
            ox.European("put", 50.0, 1.0, payment_lag=p.lag),
            p.barrier,
            "down",
            "out",
            rebate=p.rebate,
        ),
        stepped_rate(p),
    ),
)
def rebate_that_is_paid_late_on_a_curve(p):
    distance, drift = np.log(100 / p.barrier), 0.01 - p.vol**2 / 2

    def paid(time):
        deviation, due = p.vol * np.sqrt(time), time + p.lag
        density = distance / time * norm.pdf(distance + drift * time, 0, deviation)
        return density * np.exp(-p.near * min(due, 0.5) - p.far * max(due - 0.5, 0))

    return p.rebate * quad(paid, 0, 1, points=[0.5 - p.lag], epsabs=1e-13)[0]


@black(
    {"low": 85.0, "high": 125.0, "step": 4.0},
    lambda p: ox.DoubleBarrier(
        ox.European("call", 100.0, 0.75),
        *(p.low + p.step * np.arange(3.0), p.high + 2 * p.step * np.arange(3.0)),
        *("out", [0.25, 0.5, 0.75]),
    ),
    wobbles={"high": 0.003, "step": 0.003},  # they move a step across the nodes
)
def barriers_by_date(p):
    lows, highs = p.low + p.step * np.arange(3), p.high + 2 * p.step * np.arange(3)

    def payoff(path):
        is_alive = ((path[1:] > lows[:, None]) & (path[1:] < highs[:, None])).all(axis=0)
        return is_alive * np.maximum(path[-1] - 100, 0)

    def breaks(path):
        return [lows[len(path) - 1], highs[len(path) - 1], 100.0]

    return present_value(lognormal(p, 0.25), p.spot, 3, at_end(3, payoff), breaks)


@black(WINDOW, lambda p: ox.Bermudan("call", 0.0, 1.0, window(p)))
def share_taken_as_a_window_opens(p):
    return p.spot * np.exp(-p.dividend_yield * p.start)


@black(
    WINDOW | {"strike": 102.0, "lag": 0.05},
    lambda p: ox.Asian(
        "call", p.strike, expiry=1.0, fixings=window(p), average="geometric", payment_lag=p.lag
    ),
)
def average_over_a_window(p):
    variance = p.vol**2 * (p.start + (p.end - p.start) / 3)
    drift = (p.rate - p.dividend_yield - p.vol**2 / 2) * (p.start + p.end) / 2
    forward = p.spot * np.exp(drift + variance / 2)
    return black_scholes(1, forward, p.strike, 1.0, variance**0.5) * np.exp(-p.rate * (1 + p.lag))


def mean_excess_of_maximum(p, spots, strike):
    """Over the window's length, from the law of the maximum of a Brownian motion with drift."""
    life, drift = p.end - p.start, p.rate - p.dividend_yield - p.vol**2 / 2
    deviation, least = p.vol * np.sqrt(life), np.maximum(np.log(strike / spots), 0)
    nodes, weights = np.polynomial.legendre.leggauss(48)
    rises = least[:, None] + 5 * deviation * (1 + nodes)
    mirrored = np.exp(2 * drift * rises / p.vol**2) * norm.sf(rises + drift * life, 0, deviation)
    passes = norm.sf(rises - drift * life, 0, deviation) + mirrored
    return (
        np.maximum(spots - strike, 0) + spots * (np.exp(rises) * passes @ weights) * 5 * deviation
    )


@black(
    WINDOW | {"strike": 95.0},
    lambda p: ox.Lookback("call", p.strike, expiry=1.0, monitoring=window(p)),
)
def maximum_over_a_window(p):
    spots, chances = lognormal(p, p.start)(np.asarray(p.spot), 0, [p.strike], 12)
    return chances @ mean_excess_of_maximum(p, spots, p.strike) * np.exp(-p.rate * (1 - p.start))


@black(WINDOW, lambda p: ox.Lookback("put", expiry=1.0, monitoring=window(p)))
def floating_maximum_over_a_window(p):
    forward = p.spot * np.exp((p.rate - p.dividend_yield) * p.start)
    maximum = mean_excess_of_maximum(p, np.array([forward]), 1e-9)[0] + 1e-9
    return maximum * np.exp(-p.rate) - p.spot * np.exp(-p.dividend_yield)


@black(
    {"record": 93.0},
    lambda p: ox.Lookback(
        "put", expiry=1.0, monitoring=2, running_max=p.record, include_spot=False
    ),
)
def maximum_that_todays_spot_has_passed_unseen(p):
    def payoff(path):
        return np.maximum(path[1:].max(axis=0), p.record) - path[-1]

    def breaks(path):
        return [p.record, path[-1]]

    return present_value(lognormal(p, 0.5), p.spot, 2, at_end(2, payoff), breaks)


@black(
    WINDOW | {"lower": 95.0, "coupon": 0.08},
    lambda p: ox.RangeAccrual(1.0, p.coupon, p.lower, observations=window(p), principal=False),
    unit=1,
)
def accrual_within_a_window(p):
    def chance(time):
        mean = np.log(p.spot / p.lower) + (p.rate - p.dividend_yield - p.vol**2 / 2) * time
        return norm.cdf(mean / (p.vol * np.sqrt(time)))

    return p.coupon * quad(chance, p.start, p.end, epsabs=1e-13)[0] * np.exp(-p.rate)


@case(
    WINDOW | {"v0": 0.02, "theta": 0.06},
    lambda p: (
        ox.Heston(p.v0, 1.5, p.theta, 0.4, -0.6),
        ox.VarianceSwap(1.0, window(p)),
        ox.Market(100.0, 0.03),
    ),
    unit=0.1,
    accuracy=TWO_FACTORS,
)
def forward_variance(p):
    fading = (np.exp(-1.5 * p.start) - np.exp(-1.5 * p.end)) / (1.5 * (p.end - p.start))
    return (p.theta + (p.v0 - p.theta) * fading) * np.exp(-0.03)


@black(
    {"lag": 0.1, "coupon": 0.03, "owed": 0.02, "due": 0.05},
    lambda p: ox.Autocallable(
        *(1.0, 2, 100.0, 105.0, 85.0, 70.0, p.coupon * np.array([1.0, 2.0])),
        payment_lag=p.lag,
        unpaid=ox.Payments(jnp.stack([p.due]), p.owed),
    ),
    unit=1,
)
def autocallable_with_a_coupon_still_to_be_paid(p):
    def paid(path):
        coupon = p.coupon * (len(path) - 1) * (path[-1] >= 85)
        if len(path) == 2:
            return coupon + (path[1] >= 105)
        return (path[1] < 105) * (coupon + np.where(path[2] >= 70, 1, path[2] / 100))

    value = present_value(lognormal(p, 0.5), p.spot, 2, paid, lambda path: [70.0, 85.0, 105.0])
    return value * np.exp(-p.rate * p.lag) + p.owed * np.exp(-p.rate * p.due)


@gaussian({"time": 2.0, "amount": 0.7}, lambda p: ox.Payments(jnp.stack([0.5, p.time]), p.amount))
def known_amounts(p):
    return p.amount * (vasicek_bond(p, p.r0, 0.5) + vasicek_bond(p, p.r0, p.time))


def with_one_call(p, decision, kept, called):
    """What the issuer's choice at `decision` takes from a bond. Each maps a rate to a value."""

    def gain(rates):
        return kept(rates) - called(rates)

    motion = vasicek(p, decision)
    edge = brentq(gain, -1, 1, xtol=1e-14)
    rates, weights = motion(np.asarray(p.r0), 0, [edge], 12)
    return weights @ np.maximum(gain(rates), 0)


@gaussian(
    {"notice": 0.4, "coupon": 0.03, "step": 0.005, "accrual": 1.02, "call": 1.002},
    lambda p: ox.CallableBond(
        *(3.0, p.coupon + p.step * np.arange(3.0), 3, [0.1, 1.25], p.call * np.array([0.5, 1.0])),
        notice=p.notice,
        accrual=p.accrual,
    ),
)
def call_with_notice_across_a_coupon(p):
    coupons, time = p.accrual * (p.coupon + p.step * np.arange(3)), 1.25 - p.notice

    def flows(rate, time, dates, amounts):
        return sum(a * vasicek_bond(p, rate, t - time) for t, a in zip(dates, amounts, strict=True))

    straight = [1.0, 2.0, 3.0], coupons + np.array([0, 0, 1])
    redeemed = [1.0, 1.25], [coupons[0], p.call + coupons[1] / 4]
    lost = with_one_call(
        p, time, lambda r: flows(r, time, *straight), lambda r: flows(r, time, *redeemed)
    )
    return flows(p.r0, 0.0, *straight) - lost


@gaussian(
    {"notice": 0.3, "coupon": 0.04},
    lambda p: ox.RangeAccrual(
        3.0, p.coupon, -1.0, None, 3, 3, first_call=0.5, last_call=1.5, notice=p.notice
    ),
)
def note_with_notice_and_a_last_call(p):
    def after_the_call(rate, wait):
        return p.coupon * vasicek_bond(p, rate, wait + 1) + (1 + p.coupon) * vasicek_bond(
            p, rate, wait + 2
        )

    lost = with_one_call(
        p,
        1 - p.notice,
        lambda r: after_the_call(r, p.notice),
        lambda r: vasicek_bond(p, r, p.notice),
    )
    return p.coupon * vasicek_bond(p, p.r0, 1.0) + after_the_call(p.r0, 1.0) - lost


@black(
    {"call": 1.02, "coupon": 0.05, "ratio": 0.009},
    lambda p: ox.Convertible(
        *(1.0, p.coupon * np.array([1.0, 2.0]), 2, p.ratio, 2),
        call_price=p.call * np.array([1.0, 0.5]),
        last_call=0.75,
    ),
    unit=1,
)
def convertible_with_a_last_call(p):
    return with_decision(
        lognormal(p, 0.5),
        p.spot,
        lambda first: [p.call, p.ratio * first],
        lambda held, call, shares: p.coupon / 2 + np.maximum(shares, np.minimum(held, call)),
        lambda first, second: p.coupon + np.maximum(p.ratio * second, 1),
        lambda first: [1 / p.ratio],
    )


def floating(p, start, end):
    return vasicek_bond(p, p.r0, start) - vasicek_bond(p, p.r0, end)


@gaussian(
    {"strike": 0.05, "spread": 0.002},
    lambda p: ox.Swap("receiver", p.strike, [0.5, 1.5, 2.5], spread=p.spread),
)
def forward_swap(p):
    annuity = vasicek_bond(p, p.r0, np.array([1.5, 2.5])).sum()
    return (p.strike - p.spread) * annuity - floating(p, 0.5, 2.5)


@gaussian(
    {"fixing": 0.05, "spread": 0.01},
    lambda p: ox.FloatingRateNote([-0.25, 0.75, 1.75], p.spread, first_fixing=p.fixing),
)
def note_in_its_first_period(p):
    first, last = vasicek_bond(p, p.r0, np.array([0.75, 1.75]))
    return p.fixing * first + floating(p, 0.75, 1.75) + p.spread * (first + last) + last


QUANTO = MARKET | {"fx_vol": 0.15, "correlation": -0.6}


def quanto(terms, model, contract, **settings):
    def trade(p):
        return ox.Quanto(model(p), p.fx_vol, p.correlation), contract(p), market(p)

    return case(QUANTO | terms, trade, **settings)


@quanto({"vol": 0.25}, lambda p: ox.BlackScholes(p.vol), lambda p: ox.European("call", 105.0, 2.0))
def quanto_call(p):
    added = p.correlation * p.fx_vol * p.vol
    return black_scholes(1, p.spot, 105.0, 2.0, p.vol, p.rate, p.dividend_yield + added)


@quanto({"sigma": 12.0}, lambda p: ox.CEV(p.sigma, 0.0), lambda p: ox.European("put", 105.0, 1.0))
def quanto_under_a_normal_vol(p):
    """The adjustment is then the same amount of spot in every state, and spot stays normal."""
    carry = p.rate - p.dividend_yield
    mean = p.spot * np.exp(carry) - p.correlation * p.fx_vol * p.sigma * np.expm1(carry) / carry
    deviation = p.sigma * np.sqrt(np.expm1(2 * carry) / (2 * carry))
    spots, weights = normal(mean, deviation, [105.0], 12)
    return np.exp(-p.rate) * weights @ np.maximum(105 - spots, 0)


@quanto(
    {"sigma": 0.2, "nu": 0.1},
    lambda p: ox.VarianceGamma(p.sigma, p.nu, -0.14),
    lambda p: ox.European("call", 0.0, 1.0),
)
def quanto_forward_under_pure_jumps(p):
    deviation = np.sqrt(p.sigma**2 + 0.14**2 * p.nu)
    return p.spot * np.exp(-p.dividend_yield - p.correlation * p.fx_vol * deviation)
