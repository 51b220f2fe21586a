"""Path-dependent contracts beside payoffs written out on seeded paths."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

import opjax as ox
from tests.simulation import assert_within_noise, spot_paths, vasicek_bond, vasicek_paths

DATES = 12
MARKET = ox.Market(100.0, 0.04, 0.01)
MODELS = {
    "local": ox.LocalVol([0.5, 1.0], [60.0, 100.0, 150.0], [[0.35, 0.2, 0.17], [0.3, 0.24, 0.2]]),
    "jumps": ox.Merton(0.18, 0.6, -0.1, 0.12),
    "heston": ox.Heston(0.04, 2.0, 0.05, 0.45, -0.6),
}


def positive(x):
    return np.maximum(x, 0)


def squares(s):
    return np.log(s[1:] / s[:-1]) ** 2


def geometric(s):
    return np.exp(np.log(s).mean(0))


def inside(s):
    return (s > 90) & (s < 115)


def clipped(s):
    return np.clip(s[1:] / s[:-1] - 1, -0.03, 0.04)


def early(amounts, growth):
    """Payments on each date, carried to expiry."""
    return np.sum(amounts * growth[:, None], axis=0)


def tarn(s, growth):
    gains = s[1:] - 98
    before = np.cumsum(positive(gains), 0) - positive(gains)
    paid = np.minimum(positive(gains), 40 - before) + 2 * np.minimum(gains, 0)
    return early(paid * (before < 40), growth)


def autocallable(s, growth):
    total, alive, missed = 0.0, np.ones(s.shape[1], bool), 1.0
    for date, level in zip((3, 6, 9, 12), (106, 104, 102, 100), strict=True):
        pays, called = s[date] >= 85, s[date] >= level
        total += alive * (pays * 0.02 * (1 + missed) + called) * growth[date - 1]
        missed, alive = np.where(pays, 0, missed + 1), alive & ~called
    loses = (s[1:].min(0) <= 80) & (s[-1] < 95)
    return total + alive * np.where(loses, s[-1] / 100, 1)


def longest_run(beyond):
    run = best = np.zeros(beyond.shape[1])
    for row in beyond:
        run = (run + 1) * row
        best = np.maximum(best, run)
    return best


CALL = ox.European("call", 100.0, 1.0)
# Each contract, with its payments as of expiry, from the paths `s` and the growth `g` of cash.
CASES = {
    "asian": (
        ox.Asian("call", 101.0, expiry=1.0, fixings=DATES),
        lambda s, g: positive(s[1:].mean(0) - 101),
    ),
    "asian seasoned": (
        ox.Asian(
            "put",
            100.0,
            expiry=1.0,
            fixings=DATES,
            include_spot=True,
            past_average=96.0,
            past_weight=3,
        ),
        lambda s, g: positive(100 - (s.sum(0) + 3 * 96) / 16),
    ),
    "asian geometric": (
        ox.Asian("call", 101.0, expiry=1.0, fixings=DATES, average="geometric"),
        lambda s, g: positive(geometric(s[1:]) - 101),
    ),
    "asian floating": (
        ox.Asian("call", expiry=1.0, fixings=DATES),
        lambda s, g: positive(s[-1] - s[1:].mean(0)),
    ),
    "asian floating geometric": (
        ox.Asian("put", expiry=1.0, fixings=DATES, average="geometric", include_spot=True),
        lambda s, g: positive(geometric(s) - s[-1]),
    ),
    "lookback": (
        ox.Lookback("put", expiry=1.0, monitoring=DATES, running_max=104.0),
        lambda s, g: np.maximum(s.max(0), 104) - s[-1],
    ),
    "lookback fixed": (
        ox.Lookback("put", 95.0, expiry=1.0, monitoring=DATES),
        lambda s, g: positive(95 - s.min(0)),
    ),
    "forward start": (
        ox.ForwardStart("call", 0.25, 1.0, 1.05),
        lambda s, g: positive(s[-1] - 1.05 * s[3]),
    ),
    "cliquet": (
        ox.Cliquet(1.0, DATES, -0.03, 0.04, 0.0, 0.2),
        lambda s, g: np.clip(clipped(s).sum(0), 0, 0.2),
    ),
    "cliquet seasoned": (
        ox.Cliquet(1.0, [0.25, 1.0], -0.03, 0.04, 0.02, past_sum=0.01, last_fixing=97.0),
        lambda s, g: np.maximum(
            0.01 + clipped(np.stack([0 * s[0] + 97, s[3], s[12]])).sum(0), 0.02
        ),
    ),
    "variance swap": (
        ox.VarianceSwap(1.0, DATES, 0.01, past_variance=0.09, past_time=0.5),
        lambda s, g: (squares(s).sum(0) + 0.045) / 1.5 - 0.01,
    ),
    "capped variance swap": (
        ox.VarianceSwap(1.0, DATES, 0.04, cap=2.0),
        lambda s, g: np.minimum(squares(s).sum(0), 0.08) - 0.04,
    ),
    "volatility swap": (ox.VolatilitySwap(1.0, DATES), lambda s, g: np.sqrt(squares(s).sum(0))),
    "capped volatility swap": (
        ox.VolatilitySwap(1.0, DATES, 0.2, cap=1.3),
        lambda s, g: np.minimum(np.sqrt(squares(s).sum(0)), 0.26) - 0.2,
    ),
    "variance option": (
        ox.VarianceOption("call", 0.05, 1.0, DATES, returns="simple"),
        lambda s, g: positive(np.sum((s[1:] / s[:-1] - 1) ** 2, 0) - 0.05),
    ),
    "corridor": (
        ox.VarianceSwap(1.0, DATES, lower=90.0, upper=115.0),
        lambda s, g: np.sum(squares(s) * inside(s[:-1]), 0),
    ),
    "conditional": (
        ox.ConditionalVarianceSwap(1.0, DATES, 0.03, lower=90.0, upper=115.0),
        lambda s, g: np.sum((squares(s) - 0.03 / DATES) * inside(s[:-1]), 0),
    ),
    "gamma swap": (ox.GammaSwap(1.0, DATES), lambda s, g: np.sum(squares(s) * s[1:] / 100, 0)),
    "range accrual": (
        ox.RangeAccrual(1.0, 0.06, 90.0, 115.0, DATES, 2, principal=False),
        lambda s, g: 0.005 * (inside(s[1:7]).sum(0) * g[5] + inside(s[7:]).sum(0)),
    ),
    "own sum": (
        ox.SumPayoff(lambda j: jnp.maximum(12 / j - 100, 0), lambda s, t: 1 / s, 1.0, DATES),
        lambda s, g: positive(12 / np.sum(1 / s[1:], 0) - 100),
    ),
    "own returns": (
        ox.ReturnPayoff(jnp.tanh, lambda a, b: jnp.sin(5 * jnp.log(b / a)), 1.0, DATES, True),
        lambda s, g: np.tanh(np.sin(5 * np.log(s[1:] / s[:-1])).sum(0)),
    ),
    "tarn": (ox.TARN("call", 98.0, 1.0, DATES, 40.0, leverage=2.0), tarn),
    "autocallable": (
        ox.Autocallable(
            1.0, 4, 100.0, [106, 104, 102, 100], 85.0, 95.0, 0.02, True, 1.0, 1, 80.0, DATES
        ),
        autocallable,
    ),
    "parisian": (
        ox.Parisian(CALL, 110.0, "up", "out", 0.25, monitoring=DATES),
        lambda s, g: positive(s[-1] - 100) * (longest_run(s[1:] > 110) < 3),
    ),
    "parisian cumulative": (
        ox.Parisian(CALL, 97.0, "down", "in", 0.25, "cumulative", DATES),
        lambda s, g: positive(s[-1] - 100) * (np.sum(s[1:] < 97, 0) >= 3),
    ),
}
QUICK = {
    "local": ("asian floating", "cliquet seasoned", "corridor", "autocallable", "tarn"),
    "jumps": ("cliquet", "capped volatility swap", "gamma swap", "lookback", "parisian"),
    "heston": ("asian geometric", "forward start", "capped variance swap"),
}


@functools.cache
def paths_of(name):
    substeps = {"local": 16, "jumps": 1, "heston": 4}[name]
    return spot_paths(MODELS[name], MARKET, 1.0, DATES, substeps=substeps)


def check(model, market, paths, case):
    contract, payments = CASES[case]
    discounts = np.asarray(market.discount(np.arange(1, DATES + 1) / DATES))
    samples = discounts[-1] * payments(paths, discounts / discounts[-1])
    assert_within_noise(ox.evaluate(model, contract, market), samples)


@pytest.mark.parametrize(
    ("name", "case"),
    [
        pytest.param(name, case, marks=() if case in QUICK[name] else pytest.mark.validate)
        for name in MODELS
        for case in CASES
    ],
)
def test_spot_contracts(name, case):
    check(MODELS[name], MARKET, paths_of(name), case)


@pytest.mark.validate
@pytest.mark.parametrize("case", CASES)
def test_spot_contracts_with_a_curve_and_dividends(case):
    curve, model = ox.Curve([0.3, 1.0], [0.08, 0.03]), ox.BlackScholes(0.25)
    market = ox.Market(100.0, curve, dividends=[(0.25, 2.0), (15 / 24, 3.0)])
    check(model, market, spot_paths(model, market, 1.0, DATES, substeps=2), case)


@pytest.mark.validate
@pytest.mark.parametrize("case", CASES)
def test_spot_contracts_with_no_volatility(case):
    model, (contract, payments) = ox.BlackScholes(0.0), CASES[case]
    discounts = np.exp(-0.04 * np.arange(1, DATES + 1) / DATES)
    path = spot_paths(model, MARKET, 1.0, DATES, paths=1)
    exact = discounts[-1] * payments(path, discounts / discounts[-1])[0]
    result = ox.evaluate(model, contract, MARKET)
    assert abs(result.price - exact) <= 3 * result.error + 1e-6, (result.price, result.error, exact)


@pytest.mark.validate
@pytest.mark.parametrize("count", [12, 48])
def test_returns_on_a_steep_curve(count):
    market = ox.Market(100.0, ox.Curve([0.3, 1.0], [0.2, 0.03]))
    spots = spot_paths(MODELS["heston"], market, 1.0, count, substeps=48 // count)
    samples = np.exp(-0.03) * positive(clipped(spots).sum(0))
    cliquet = ox.Cliquet(1.0, count, -0.03, 0.04, 0.0)
    assert_within_noise(ox.evaluate(MODELS["heston"], cliquet, market), samples)


@pytest.fixture(scope="module")
def sx5e(shared):
    """The fitted SX5E surface, rescaled to a spot of 100, and paths on it."""
    fit = ox.calibrate(ox.LocalVol, ox.read_quotes(shared / "market" / "sx5e_2010-03-01_vols.csv"))
    scale = 100 / fit.market.spot
    model = ox.LocalVol(fit.model.times, fit.model.strikes * scale, fit.model.vols)
    market = ox.Market(100.0, fit.market.rate, fit.market.dividend_yield)
    return model, market, spot_paths(model, market, 1.0, DATES, paths=50_000, substeps=400)


@pytest.mark.validate
@pytest.mark.parametrize("case", CASES)
def test_spot_contracts_on_a_fitted_surface(sx5e, case):
    check(*sx5e, case)


RATES = ox.Vasicek(0.03, 0.3, 0.04, 0.012)


@pytest.fixture(scope="module")
def rate_paths():
    """Short rates, discount factors and simple quarterly rates, over three years."""
    rates, discounts = vasicek_paths(RATES, 3.0, 12)
    return rates, discounts, (1 / vasicek_bond(RATES, rates, 0.25) - 1) / 0.25


def test_snowball(rate_paths):
    _, discounts, simple = rate_paths
    coupon, total = 0.02, discounts[-1].copy()
    for date in range(1, 13):
        total += 0.25 * coupon * discounts[date]
        coupon = np.clip(coupon + 0.033 - simple[date], 0.005, 0.06)
    note = ox.Snowball(3.0, 12, 0.02, 0.033, floor=0.005, cap=0.06)
    assert_within_noise(ox.evaluate(RATES, note), total)


def test_target_note_on_rates(rate_paths):
    _, discounts, simple = rate_paths
    coupons = 0.25 * np.vstack([np.full_like(simple[0], 0.05), positive(0.09 - 2 * simple[1:-1])])
    paid = np.diff(np.minimum(np.cumsum(coupons, 0), 0.07), axis=0, prepend=0)
    last = np.minimum(np.sum(np.cumsum(coupons, 0) < 0.07, 0), 11)
    repaid = np.take_along_axis(discounts[1:], last[None], 0)[0] * (1.07 - paid.sum(0))
    note = ox.RateTARN(3.0, 12, 0.05, 0.09, 0.07, gearing=2.0, guaranteed=True)
    assert_within_noise(ox.evaluate(RATES, note), np.sum(paid * discounts[1:], 0) + repaid)


def test_range_accrual_on_rates(rate_paths):
    rates, discounts, _ = rate_paths
    earned = 0.05 * 0.25 * ((rates[1:] > 0.02) & (rates[1:] < 0.04)).reshape(3, 4, -1).sum(1)
    note = ox.RangeAccrual(3.0, 0.05, 0.02, 0.04, 12, 3)
    samples = np.sum(earned * discounts[4::4], 0) + discounts[-1]
    assert_within_noise(ox.evaluate(RATES, note), samples)
