"""A case for each contract on spot, with its payments written out from its docstring."""

import jax.numpy as jnp
import numpy as np
import QuantLib as ql

import opjax as ox
from tests.independent import quadrature
from tests.independent import transforms as tr
from tests.independent.case import MARKET, TWO_FACTORS, Case, fields, market
from tests.independent.quadrature import at_end, lognormal, present_value, with_decision
from tests.independent.spot_models import HESTON, KOU, MERTON, NIG, kou, merton
from tests.oracles import down_and_out_call

VARIANCE = 0.5  # a variance is held to the tolerance of a vol, times twice the vol
CASES = []


def case(kind, own, terms, contract, **settings):
    """Adds the decorated oracle, for the model `kind` with the fields `own`."""

    def trade(p):
        return kind(**fields(p, own)), contract(p), market(p)

    numbers = MARKET | {"expiry": 0.75} | own | terms
    return lambda oracle: CASES.append(Case(numbers, trade, oracle, **settings))


def plain_case(terms, contract, **settings):
    return case(ox.BlackScholes, {"vol": 0.25}, terms, contract, **settings)


def on_three_dates(p, paid, breaks=lambda path: ()):
    return present_value(lognormal(p, p.expiry / 3), p.spot, 3, paid, breaks)


def positive(x):
    return np.maximum(x, 0)


def squares(s):
    return np.diff(np.log(s), axis=0) ** 2


def discount(p):
    return np.exp(-p.rate * p.expiry)


def growth(p, exponent, z, time):
    """E (later / earlier)^z."""
    return np.exp(time * (exponent(p, z) + z * (p.rate - p.dividend_yield)))


@case(ox.Kou, KOU, {"strike": 92.0}, lambda p: ox.Digital("call", p.strike, p.expiry), unit=1)
def digital(p):
    return discount(p) * tr.chance_above(lambda z: p.expiry * kou(p, z), p.strike / tr.forward(p))


@case(ox.NIG, NIG, {}, lambda p: ox.Payoff(lambda s: jnp.abs(s - 104) + s**2 / 1e3, p.expiry))
def straddle_and_square(p):
    lesser = tr.forward(p) * tr.mean_minimum(lambda z: p.expiry * tr.nig(p, z), 104 / tr.forward(p))
    square = p.spot**2 * growth(p, tr.nig, 2, p.expiry)
    return discount(p) * (tr.forward(p) + 104 - 2 * lesser + square / 1e3)


@plain_case({"strike": 104.0}, lambda p: ox.American("put", p.strike, p.expiry), precision=1e-7)
def american(p):
    """Time is scaled so that the expiry is a whole number of days."""
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    yields, rates = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, level * p.expiry, days))
        for level in (p.dividend_yield, p.rate)
    )
    vol = ql.BlackConstantVol(today, ql.NullCalendar(), p.vol * p.expiry**0.5, days)
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(p.spot)), yields, rates, ql.BlackVolTermStructureHandle(vol)
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, p.strike)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + 365))
    scheme = ql.QdFpAmericanEngine.highPrecisionScheme()
    option.setPricingEngine(ql.QdFpAmericanEngine(process, scheme))
    return option.NPV()


@case(
    ox.Merton,
    MERTON,
    {"strike": 104.0},
    lambda p: ox.Bermudan("put", p.strike, p.expiry, 2),
    precision=1e-7,
)
def bermudan(p):
    return with_decision(
        quadrature.merton(p, p.expiry / 2),
        p.spot,
        lambda first: [p.strike - first],
        np.maximum,
        lambda first, second: positive(p.strike - second),
        lambda first: [p.strike],
    )


def call(p):
    return ox.European("call", p.strike, p.expiry)


@plain_case({"strike": 104.0, "low": 88.0}, lambda p: ox.Barrier(call(p), p.low, "down", "out"))
def barrier(p):
    return down_and_out_call(p.spot, p.strike, p.low, p.expiry, p.vol, p.rate, p.dividend_yield)


@case(
    ox.Merton,
    MERTON,
    {"strike": 90.0, "low": 92.0, "high": 135.0, "rebate": 2.0},
    lambda p: ox.DoubleBarrier(call(p), p.low, p.high, "out", 2, p.rebate),
    wobbles={"low": 0.01},  # within two cells of the strike
)
def double_barrier(p):
    def paid(s):
        inside = (s > p.low) & (s < p.high)
        final = positive(s[-1] - p.strike) * (len(s) == 3)
        return inside[:-1].all(axis=0) * np.where(inside[-1], final, p.rebate)

    motion = quadrature.merton(p, p.expiry / 2)
    return present_value(motion, p.spot, 2, paid, lambda s: [p.low, p.high, p.strike])


@case(
    ox.Kou,
    KOU,
    {"rate": 0.03, "dividend_yield": 0.01, "expiry": 1.0, "high": 120.0},
    lambda p: ox.Touch("one_touch", p.expiry, upper=p.high, pay_at="hit"),
    unit=1,
    precision=1e-7,
)
def one_touch(p):
    """Kou and Wang's transform of the time of first passage."""
    z, up, height = np.polynomial.Polynomial([0, 1]), p.eta_up, np.log(p.high / p.spot)
    lost = p.jump_rate * (p.p_up / (up - 1) - (1 - p.p_up) / (p.eta_down + 1))
    diffusion = tr.brownian(p.vol, z) + (p.rate - p.dividend_yield - lost) * z
    jumps = p.jump_rate * z * (p.p_up * (p.eta_down + z) - (1 - p.p_up) * (up - z))

    def transform(s):
        roots = ((diffusion - s - p.rate) * (up - z) * (p.eta_down + z) + jumps).roots()
        a, b = roots[roots.real > 0]
        both = (up - a) * b * np.exp(-height * a) + (b - up) * a * np.exp(-height * b)
        return both / (up * (b - a) * s)

    return tr.from_laplace(transform, p.expiry)


@plain_case(
    {"strike": 98.0, "high": 112.0},
    lambda p: ox.Parisian(call(p), p.high, "up", "out", 2 * p.expiry / 3, monitoring=3),
)
def parisian(p):
    def payoff(s):
        beyond = s > p.high
        return positive(s[-1] - p.strike) * ~(beyond[1:] & beyond[:-1]).any(axis=0)

    return on_three_dates(p, at_end(3, payoff), lambda s: [p.high, p.strike])


@plain_case({"strike": 102.0}, lambda p: ox.Asian("call", p.strike, expiry=p.expiry, fixings=3))
def asian(p):
    paid = at_end(3, lambda s: positive(s[1:].mean(axis=0) - p.strike))
    return on_three_dates(p, paid, lambda s: [3 * p.strike - s[1:].sum(axis=0), p.strike])


@plain_case(
    {"peak": 108.0}, lambda p: ox.Lookback("put", expiry=p.expiry, monitoring=3, running_max=p.peak)
)
def lookback(p):
    def peak(s):
        return np.maximum(s.max(axis=0), p.peak)

    return on_three_dates(p, at_end(3, lambda s: peak(s) - s[-1]), lambda s: [peak(s)])


@case(
    ox.Heston,
    HESTON,
    {"start": 0.25, "moneyness": 1.05},
    lambda p: ox.ForwardStart("call", p.start, p.expiry, p.moneyness),
    accuracy=TWO_FACTORS,
)
def forward_start(p):
    life = p.expiry - p.start
    level = p.moneyness * np.exp((p.dividend_yield - p.rate) * life)
    lesser = tr.mean_minimum(lambda z: tr.heston_from(p, z, p.start, life), level)
    return discount(p) * tr.forward(p) * (1 - lesser)


def cliquet(p):
    def total(s):
        return np.clip(s[1:] / s[:-1] - 1, p.floor, p.cap).sum(axis=0)

    def breaks(s):
        later = 3 - len(s)  # the returns after the next, each of which may be at a bound
        rests = [k * p.floor + (later - k) * p.cap for k in range(later + 1)]
        return [s[-1] * (1 + r) for r in (p.floor, p.cap, *(p.least - total(s) - x for x in rests))]

    motion = lognormal(p, 0.25, [p.early, p.late, p.late])
    paid = at_end(3, lambda s: np.maximum(total(s), p.least))
    return present_value(motion, 100.0, 3, paid, breaks)


CASES.append(
    Case(
        {"rate": 0.04, "dividend_yield": 0.015, "early": 0.3, "late": 0.2}
        | {"floor": -0.05, "cap": 0.08, "least": 0.02},
        lambda p: (
            ox.Piecewise([0.25, 1.0], [ox.BlackScholes(p.early), ox.BlackScholes(p.late)]),
            ox.Cliquet(0.75, 3, p.floor, p.cap, p.least),
            ox.Market(100.0, p.rate, p.dividend_yield),
        ),
        cliquet,
        unit=1.0,
    )
)


@case(
    ox.Merton,
    MERTON,
    {"strike": 0.03},
    lambda p: ox.VarianceSwap(p.expiry, 12, p.strike),
    unit=VARIANCE,
)
def variance_swap(p):
    square = tr.second_derivative(lambda z: growth(p, merton, z, p.expiry / 12), 0.0)
    return discount(p) * (12 * square / p.expiry - p.strike)


@case(ox.Kou, KOU, {}, lambda p: ox.GammaSwap(p.expiry, 12, reference=95.0), unit=VARIANCE)
def gamma_swap(p):
    square = tr.second_derivative(lambda z: growth(p, kou, z, p.expiry / 12), 1.0)
    starts = p.spot * growth(p, kou, 1.0, p.expiry * np.arange(12) / 12)
    return discount(p) * square * starts.sum() / 95 / p.expiry


@plain_case(
    {"strike": 0.2}, lambda p: ox.VolatilitySwap(p.expiry, 3, p.strike), unit=1, precision=1e-6
)
def volatility_swap(p):
    paid = at_end(3, lambda s: np.sqrt(squares(s).sum(axis=0) / p.expiry) - p.strike)
    return on_three_dates(p, paid, lambda s: [s[-1] * np.exp(x) for x in (-0.03, 0, 0.03)])


@plain_case(
    {"strike": 0.05},
    lambda p: ox.VarianceOption("call", p.strike, p.expiry, 3),
    unit=VARIANCE,
    precision=1e-6,
)
def variance_option(p):
    def excess(s):
        return squares(s).sum(axis=0) - p.strike * p.expiry

    def breaks(s):
        return [s[-1] * np.exp(share * np.sqrt(positive(-excess(s)))) for share in (-1, 1)]

    return on_three_dates(p, at_end(3, lambda s: positive(excess(s)) / p.expiry), breaks)


@plain_case(
    {"strike": 0.03, "low": 90.0, "high": 120.0},
    lambda p: ox.ConditionalVarianceSwap(p.expiry, 3, p.strike, lower=p.low, upper=p.high),
    unit=VARIANCE,
)
def conditional_variance_swap(p):
    def payoff(s):
        inside = (s[:-1] > p.low) & (s[:-1] < p.high)
        return np.sum(inside * (squares(s) / p.expiry - p.strike / 3), axis=0)

    return on_three_dates(p, at_end(3, payoff), lambda s: [p.low, p.high])


@plain_case(
    {"strike": 0.03, "low": 104.0, "high": 120.0},
    lambda p: ox.ConditionalVarianceSwap(
        p.expiry, 3, p.strike, lower=p.low, upper=p.high, payoff="ratio"
    ),
    unit=VARIANCE,
    wobbles={"low": 0.003, "high": 0.003},
)
def conditional_variance_ratio(p):
    def payoff(s):
        inside = (s[:-1] > p.low) & (s[:-1] < p.high)
        excess = np.sum(inside * (squares(s) * 3 / p.expiry - p.strike), axis=0)
        return excess / np.maximum(inside.sum(axis=0), 1)

    return on_three_dates(p, at_end(3, payoff), lambda s: [p.low, p.high])


@plain_case(
    {},
    lambda p: ox.ReturnPayoff(jnp.tanh, lambda a, b: (b - a) ** 2 / 1e3, p.expiry, 3),
    unit=1,
    precision=1e-6,
)
def return_payoff(p):
    paid = at_end(3, lambda s: np.tanh(np.sum(np.diff(s, axis=0) ** 2, axis=0) / 1e3))
    return on_three_dates(p, paid, lambda s: [s[-1] + move for move in (-25, 0, 25)])


@plain_case(
    {},
    lambda p: ox.SumPayoff(lambda j: jnp.maximum(j - 3, 0), lambda s, t: 100 / s, p.expiry, 3),
    unit=3,
)
def sum_payoff(p):
    def total(s):
        return np.sum(100 / s[1:], axis=0)

    paid = at_end(3, lambda s: positive(total(s) - 3))
    return on_three_dates(p, paid, lambda s: [100 / np.maximum(3 - total(s), 1e-9), 100.0])


@plain_case(
    {"strike": 98.0, "target": 25.0, "leverage": 2.0},
    lambda p: ox.TARN("call", p.strike, p.expiry, 3, p.target, leverage=p.leverage),
)
def tarn(p):
    def left(s):
        return p.target - positive(s[1:] - p.strike).sum(axis=0)

    def paid(s):
        gain, room = s[-1] - p.strike, left(s[:-1])
        return (room > 0) * np.where(gain > 0, np.minimum(gain, room), p.leverage * gain)

    return on_three_dates(p, paid, lambda s: [p.strike, p.strike + left(s)])


@plain_case(
    {"strike": 100.0, "call": 106.0, "earn": 90.0, "put": 80.0, "coupon": 0.03},
    lambda p: ox.Autocallable(p.expiry, 3, p.strike, p.call, p.earn, p.put, p.coupon, memory=True),
    unit=1,
)
def autocallable(p):
    def paid(s):
        before, now = s[1:-1], s[-1]
        missed = np.cumprod(before[::-1] < p.earn, axis=0).sum(axis=0)
        repaid = np.where(now >= p.put, 1, now / p.strike) if len(s) == 4 else now >= p.call
        return (before < p.call).all(axis=0) * (p.coupon * (1 + missed) * (now >= p.earn) + repaid)

    return on_three_dates(p, paid, lambda s: [p.call, p.earn, p.put])


@plain_case(
    {"coupon": 0.06, "low": 90.0, "high": 120.0},
    lambda p: ox.RangeAccrual(p.expiry, p.coupon, p.low, p.high, 3, principal=False),
    unit=0.1,
)
def range_accrual(p):
    paid = at_end(3, lambda s: p.coupon * p.expiry * ((s > p.low) & (s < p.high))[1:].mean(axis=0))
    return on_three_dates(p, paid, lambda s: [p.low, p.high])


@plain_case(
    {"coupon": 0.04, "ratio": 0.009, "call": 1.04},
    lambda p: ox.Convertible(p.expiry, p.coupon, 2, p.ratio, 2, call_price=p.call),
    unit=1,
    precision=1e-7,
)
def convertible(p):
    coupon = p.coupon * p.expiry / 2
    return with_decision(
        lognormal(p, p.expiry / 2),
        p.spot,
        lambda first: [p.ratio * first, p.call],
        lambda held, shares, call: coupon + np.maximum(shares, np.minimum(held, call)),
        lambda first, second: coupon + np.maximum(p.ratio * second, 1),
        lambda first: [1 / p.ratio],
    )
