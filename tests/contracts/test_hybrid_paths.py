"""Contracts under a random short rate, against exact paths of spot and the rate."""

import functools

import numpy as np
import pytest

import opjax as ox
from opjax import extend as ex
from tests.gaussian_hybrid import GaussianHybrid, mean_and_noise
from tests.simulation import vasicek_bond

pytestmark = pytest.mark.validate

LIFE, DATES = 10.0, np.arange(2.0, 11.0, 2.0)
MARKET = ox.Market(100.0, ox.Curve([1.0, 2.5, 5.0, 10.0], [0.02, 0.03, 0.038, 0.04]), 0.02)
VASICEK = ox.Vasicek(
    0.02, 0.1, 0.06, 0.02
)  # nothing like the market's curve, which it must not read
SETTINGS = {
    "HullWhite": (
        ox.Hybrid(ox.BlackScholes(0.2), ox.HullWhite(0.05, 0.015), 0.5),
        GaussianHybrid(0.2, 0.05, 0.015, 0.5, lambda time: float(MARKET.discount(time))),
    ),
    "Vasicek": (
        ox.Hybrid(ox.BlackScholes(0.2), VASICEK, -0.5),
        GaussianHybrid(0.2, 0.1, 0.02, -0.5, lambda time: vasicek_bond(VASICEK, 0.02, time)),
    ),
}
CALL = ox.European("call", 110.0, LIFE)
CASES = {}


def case(contract, rates="HullWhite", dates=DATES, power=15):
    """Adds the decorated function, which gives the discounted payments on each path."""

    def add(paid):
        CASES[paid.__name__] = contract, rates, tuple(dates), power, paid

    return add


def before(happens):
    """Whether it has not happened before each date."""
    return np.cumsum(happens, axis=0) - happens == 0


def positive(x):
    return np.maximum(x, 0)


def squared_returns(spots):
    return np.diff(np.log(spots), axis=0) ** 2


@case(ox.Autocallable(LIFE, 5, 100.0, 120.0, 80.0, 60.0, 0.1, False, 100.0))
def autocallable(exact, spots, discounts, states):
    is_called = spots[1:] >= 120
    paid = 10 * (spots[1:] >= 80) + 100.0 * is_called
    paid[-1] += ~is_called[-1] * np.where(spots[-1] >= 60, 100, spots[-1])
    return np.sum(before(is_called) * paid * discounts[1:], axis=0)


@case(
    ox.Convertible(
        LIFE, 0.03, 2, 0.8, 2, 100.0, 0.01, call_price=1.3, put_dates=[5.0], put_price=0.95
    ),
    dates=[5.0],
)
def convertible(exact, spots, discounts, states):
    bond, survival = exact.later_bond(5.0, 5.0, states[1]), np.exp(-0.05)
    shares, later_shares = 0.8 * spots[1], 0.8 * spots[1] * np.exp(-0.1)
    redeemed = 115 * bond + 0.8 * exact.call(125.0, 5.0, spots[1], bond)
    held = survival * redeemed + (1 - survival) * later_shares
    value = 15 + np.maximum(np.maximum(np.minimum(held, 130), shares), 95)
    return discounts[1] * (survival * value + (1 - survival) * shares)


@case(ox.Bermudan("put", 120.0, LIFE, 2), "Vasicek", [5.0])
def bermudan(exact, spots, discounts, states):
    bond = exact.later_bond(5.0, 5.0, states[1])
    held = exact.call(120.0, 5.0, spots[1], bond) + 120 * bond - spots[1] * np.exp(-0.1)
    return discounts[1] * np.maximum(held, 120 - spots[1])


@case(ox.Barrier(CALL, 80.0, "down", "out", 5, rebate=20.0))
def barrier_on_dates(exact, spots, discounts, states):
    is_hit = spots[1:] <= 80
    rebates = np.sum(20 * before(is_hit) * is_hit * discounts[1:], axis=0)
    return rebates + ~is_hit.any(axis=0) * positive(spots[-1] - 110) * discounts[-1]


FINE = np.linspace(0, LIFE, 81)[1:]


def untouched(exact, spots, level):
    """The chance of no touch up to each of the `FINE` dates, by Brownian bridges."""
    gaps = positive(np.log(spots / level) * np.sign(100 - level))
    return np.cumprod(-np.expm1(-2 * gaps[1:] * gaps[:-1] / exact.vol**2 / FINE[0]), axis=0)


@case(ox.Barrier(CALL, 70.0, "down", "out", rebate=20.0), dates=FINE, power=13)
def barrier_at_every_instant(exact, spots, discounts, states):
    alive = untouched(exact, spots, 70.0)
    rebates = -20 * np.diff(alive, axis=0, prepend=1) * (discounts[1:] + discounts[:-1]) / 2
    return rebates.sum(axis=0) + alive[-1] * positive(spots[-1] - 110) * discounts[-1]


@case(ox.Touch("one_touch", LIFE, upper=160.0, cash=100.0), "Vasicek", FINE, 13)
def touch_paid_at_expiry(exact, spots, discounts, states):
    return 100 * (1 - untouched(exact, spots, 160.0)[-1]) * discounts[-1]


@case(ox.Touch("one_touch", LIFE, 80.0, cash=100.0, monitoring=5))
def touch_on_dates(exact, spots, discounts, states):
    return 100 * (spots[1:] <= 80).any(axis=0) * discounts[-1]


@case(ox.Parisian(CALL, 100.0, "down", "out", 4.0, "cumulative", 5))
def parisian(exact, spots, discounts, states):
    return ((spots[1:] < 100).sum(axis=0) < 2) * positive(spots[-1] - 110) * discounts[-1]


@case(ox.Lookback("put", expiry=LIFE, monitoring=5), "Vasicek")
def lookback(exact, spots, discounts, states):
    return (spots.max(axis=0) - spots[-1]) * discounts[-1]


@case(ox.TARN("call", 100.0, LIFE, 5, 80.0, leverage=1.0))
def tarn(exact, spots, discounts, states):
    gains = np.minimum(np.cumsum(positive(spots - 100), axis=0), 80)
    paid = np.diff(gains, axis=0) - (gains[:-1] < 80) * positive(100 - spots[1:])
    return np.sum(paid * discounts[1:], axis=0)


@case(ox.RangeAccrual(LIFE, 0.08, 90.0, 150.0, 5, notional=100.0), "Vasicek")
def range_accrual(exact, spots, discounts, states):
    return (100 + 16 * ((spots[1:] > 90) & (spots[1:] < 150)).sum(axis=0)) * discounts[-1]


@case(ox.Asian("call", 110.0, expiry=LIFE, fixings=5))
def asian(exact, spots, discounts, states):
    return positive(spots[1:].mean(axis=0) - 110) * discounts[-1]


@case(ox.Asian("put", expiry=LIFE, fixings=5, average="geometric"), "Vasicek")
def floating_geometric_asian(exact, spots, discounts, states):
    return positive(np.exp(np.log(spots[1:]).mean(axis=0)) - spots[-1]) * discounts[-1]


@case(ox.ForwardStart("call", 4.0, LIFE, 1.1), dates=[4.0, LIFE])
def forward_start(exact, spots, discounts, states):
    return positive(spots[2] - 1.1 * spots[1]) * discounts[-1]


@case(ox.Cliquet(LIFE, 5, -0.1, 0.2, 0.1, notional=100.0), "Vasicek")
def cliquet(exact, spots, discounts, states):
    total = np.clip(spots[1:] / spots[:-1] - 1, -0.1, 0.2).sum(axis=0)
    return 100 * np.maximum(total, 0.1) * discounts[-1]


@case(ox.VarianceSwap(LIFE, 5, 0.03, 1000.0), "Vasicek")
def variance_swap(exact, spots, discounts, states):
    return 1000 * (squared_returns(spots).sum(axis=0) / LIFE - 0.03) * discounts[-1]


@case(ox.VolatilitySwap(LIFE, 5, 0.1, 100.0))
def volatility_swap(exact, spots, discounts, states):
    return 100 * (np.sqrt(squared_returns(spots).sum(axis=0) / LIFE) - 0.1) * discounts[-1]


@case(ox.GammaSwap(LIFE, [0.0, 2.0, 4.0, 8.0], 0.0, 1000.0, last_fixing=90.0))
def gamma_swap(exact, spots, discounts, states):
    fixings = np.vstack([0.9 * spots[0], spots[[0, 1, 2, 4]]])
    return 10 * np.sum(squared_returns(fixings) * fixings[1:], axis=0) / 8 * discounts[-1]


@case(ox.VarianceSwap(LIFE, 5, 0.0, 1000.0, lower=90.0))
def corridor_swap(exact, spots, discounts, states):
    return 1000 * np.sum(squared_returns(spots) * (spots[:-1] > 90), axis=0) / LIFE * discounts[-1]


class PaidLate(ex.AbstractProduct):
    """Spot today, on a later date and at expiry, each paid three years on."""

    def terms(self, market, detail):
        def paid(state):
            return state.level * state.discount(3.0)

        return ex.Terms(LIFE, paid, events=(ex.cash_flow(ex.Schedule(np.array([0.0, 4.0])), paid),))


@case(PaidLate(), dates=[3.0, 4.0, 7.0, LIFE, LIFE + 3])
def later_payments(exact, spots, discounts, states):
    return np.sum(spots[[0, 2, 4]] * discounts[[1, 3, 5]], axis=0)


@functools.lru_cache(maxsize=2)
def paths(rates, dates, power):
    return SETTINGS[rates][1].paths(dates, power)


@pytest.mark.parametrize("name", CASES)
def test_the_price_is_the_mean_over_paths(name):
    contract, rates, dates, power, paid = CASES[name]
    model, exact = SETTINGS[rates]
    mean, noise = mean_and_noise(paid(exact, *paths(rates, dates, power)))
    result = ox.evaluate(model, contract, MARKET)
    assert abs(result.price - mean) <= 3 * result.error + 4 * noise
    assert max(result.error, noise) < 5e-3 * abs(mean)
