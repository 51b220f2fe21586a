"""Contracts on several assets, against quadrature, closed forms and seeded simulation."""

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm, qmc

import opjax as ox

RATE, EXPIRY = 0.03, 1.5
SPOTS, YIELDS, VOLS = np.array([100.0, 96.0]), np.array([0.01, 0.04]), np.array([0.3, 0.2])
MARKET = ox.Market(SPOTS, RATE, YIELDS)
STRIKES = np.array([0.0, 5.0, 60.0, 110.0])


def lognormal(vols, correlation=None, **fields):
    return ox.CorrelatedAssets([ox.BlackScholes(vol) for vol in vols], correlation, **fields)


def black(forward, strike, deviation):
    d = np.log(forward / np.maximum(strike, 1e-300)) / deviation + deviation / 2
    return forward * norm.cdf(d) - strike * norm.cdf(d - deviation)


def pair_call(weights, strike, rho, spots=SPOTS, vols=VOLS, rate=RATE, expiry=EXPIRY):
    """Black's formula for the first asset, integrated over the second."""
    z = np.linspace(-9, 9, 20001)
    first, second = weights * spots * np.exp((rate - YIELDS) * expiry)
    own, other = vols * np.sqrt(expiry)
    first = first * np.exp(rho * own * z - (rho * own) ** 2 / 2)
    left = strike - second * np.exp(other * z - other**2 / 2)
    calls = black(first, left, own * np.sqrt(1 - rho**2))
    return np.exp(-rate * expiry) * np.average(calls, weights=norm.pdf(z))


def stulz_call_on_min(strike, rho):
    forwards, deviations = SPOTS * np.exp((RATE - YIELDS) * EXPIRY), VOLS * np.sqrt(EXPIRY)
    apart = np.sqrt(deviations @ deviations - 2 * rho * deviations.prod())
    d = np.log(forwards / strike) / deviations + deviations / 2

    def both(x, y, r):
        return multivariate_normal(cov=[[1, r], [r, 1]]).cdf([x, y])

    total = -strike * both(*(d - deviations), rho)
    for i, j in ((0, 1), (1, 0)):
        lead = np.log(forwards[j] / forwards[i]) / apart - apart / 2
        total += forwards[i] * both(d[i], lead, (rho * deviations[j] - deviations[i]) / apart)
    return np.exp(-RATE * EXPIRY) * total


def sampled_spots(vols, matrix, dates, log2_paths):
    """Quasi-random paths from spots of 100 with no yield: (paths, dates, assets)."""
    shape = (len(dates), len(vols))
    uniforms = qmc.Sobol(np.prod(shape), seed=0, bits=40).random_base2(log2_paths)
    moves = norm.ppf(uniforms).reshape(-1, *shape) @ np.linalg.cholesky(matrix).T
    steps = np.diff(dates, prepend=0)[:, None]
    return 100 * np.exp(np.cumsum((RATE - vols**2 / 2) * steps + vols * steps**0.5 * moves, axis=1))


def assert_close(result, exact, tolerance, precision=1e-7):
    miss = np.abs(result.price - np.asarray(exact))
    assert miss.max() < tolerance
    assert (miss <= 3 * result.error + precision).all()


@pytest.mark.parametrize("rho", [-0.95, 0.0, 0.5, 0.9, 0.98])
@pytest.mark.parametrize("weights", [(1.0, -1.0), (0.4, 0.6)])
def test_sums_and_spreads_match_quadrature(weights, rho):
    option = ox.Basket("call", STRIKES, EXPIRY, weights=weights)
    exact = [pair_call(np.array(weights), strike, rho) for strike in STRIKES]
    assert_close(ox.evaluate(lognormal(VOLS, rho), option, MARKET), exact, 1e-3)


@pytest.mark.parametrize("vols, expiry", [((0.0, 0.0), EXPIRY), (VOLS, 0.0)])
def test_without_variance_a_basket_is_worth_its_forward_payoff(vols, expiry):
    option = ox.Basket("call", STRIKES, expiry, weights=[0.4, 0.6])
    forward = SPOTS * np.exp((RATE - YIELDS) * expiry) @ [0.4, 0.6]
    exact = np.exp(-RATE * expiry) * np.maximum(forward - STRIKES, 0)
    np.testing.assert_allclose(ox.price(lognormal(vols, 0.5), option, MARKET), exact, atol=1e-6)


@pytest.mark.parametrize("rho", [-0.5, 0.3, 0.95])
def test_a_call_on_the_minimum_matches_stulz(rho):
    result = ox.evaluate(lognormal(VOLS, rho), ox.Basket("call", 90.0, EXPIRY, "min"), MARKET)
    assert_close(result, stulz_call_on_min(90.0, rho), 2e-4)


@pytest.mark.validate
def test_greeks_of_a_spread_match_differences_of_quadrature():
    weights, step = np.array([1.0, -1.0]), 1e-3
    option = ox.Basket("call", 5.0, EXPIRY, weights=weights)
    report = ox.risk(lognormal(VOLS, 0.4), option, MARKET)

    def slope(name, value, direction=1.0, **others):
        others = {"rho": 0.4} | others
        up, down = (others | {name: value + side * step * direction} for side in (1, -1))
        return (pair_call(weights, 5.0, **up) - pair_call(weights, 5.0, **down)) / (2 * step)

    def deltas(spots):
        return np.array([slope("spots", spots, unit) for unit in np.eye(2)])

    gamma = [(deltas(SPOTS + unit / 10) - deltas(SPOTS - unit / 10)) * 5 for unit in np.eye(2)]
    np.testing.assert_allclose(report.delta, deltas(SPOTS), rtol=1e-4)
    np.testing.assert_allclose(report.gamma, gamma, rtol=1e-3)
    got = [report.vega, report.rho, report.theta, report.model.correlation]
    exact = [slope("vols", VOLS), slope("rate", RATE), -slope("expiry", EXPIRY), slope("rho", 0.4)]
    np.testing.assert_allclose(got, exact, rtol=1e-3)


@pytest.mark.validate
@pytest.mark.parametrize("payoff", ["weighted_sum", "max"])
def test_sectors_fitted_to_a_matrix_match_simulation(payoff):
    vols, sectors = np.linspace(0.15, 0.4, 12), [0] * 5 + [1] * 4 + [2] * 3
    matrix = np.where(np.equal.outer(sectors, sectors), 0.7, 0.25) + 0.3 * np.eye(12)
    weights = np.full(12, 1 / 12 if payoff == "weighted_sum" else 0.8)
    option = ox.Basket("put", 105.0, EXPIRY, payoff, weights)
    model = lognormal(vols, matrix, sectors=sectors)
    spots = weights * sampled_spots(vols, matrix, [EXPIRY], 21)[:, 0]
    level = spots.sum(axis=1) if payoff == "weighted_sum" else spots.max(axis=1)
    exact = np.exp(-RATE * EXPIRY) * np.maximum(105 - level, 0).mean()
    result = ox.evaluate(model, option, ox.Market([100.0] * 12, RATE))
    assert_close(result, exact, 4e-3, precision=2e-3)


@pytest.mark.validate
def test_each_asset_of_a_mixed_basket_keeps_its_own_smile():
    models = [
        ox.Heston(0.04, 1.5, 0.05, 0.6, -0.7),
        ox.CEV(6.0, 0.5),
        ox.Merton(0.15, 0.5, -0.1, 0.2),
    ]
    basket, strikes = ox.CorrelatedAssets(models, loadings=[0.8, -0.5, 0.6]), [70.0, 100.0, 130.0]
    for model, weights in zip(models, np.eye(3), strict=True):
        alone = ox.evaluate(model, ox.European("put", strikes, EXPIRY), ox.Market(100.0, RATE))
        option = ox.Basket("put", strikes, EXPIRY, weights=weights)
        result = ox.evaluate(basket, option, ox.Market([100.0] * 3, RATE))
        assert_close(result, alone.price, 5e-3, precision=3 * alone.error)


@pytest.mark.validate
def test_a_bermudan_on_one_asset_is_the_ordinary_one_and_the_bound_lies_below():
    put, market = ox.Basket("put", 110.0, EXPIRY, weights=[1.0]), ox.Market([100.0], 0.06)
    alone = ox.Bermudan("put", 110.0, EXPIRY, 6)
    exact = ox.price(ox.BlackScholes(0.2), alone, ox.Market(100.0, 0.06))
    optimal = ox.evaluate(lognormal([0.2], loadings=[0.7]), ox.BermudanBasket(put, 6), market)
    assert_close(optimal, exact, 2e-3)
    bound = ox.BermudanBasket(put, 6, "lower_bound")
    assert_close(ox.evaluate(lognormal([0.2], loadings=[1.0]), bound, market), exact, 2e-3)
    european = ox.price(lognormal([0.2], loadings=[0.7]), put, market)
    assert european + 0.1 < ox.price(lognormal([0.2], loadings=[0.7]), bound, market) < exact - 0.1


@pytest.mark.validate
def test_a_bermudan_on_the_maximum_of_two_matches_a_binomial_pyramid():
    steps, vol, rate, dividend = 900, 0.2, 0.05, 0.1
    move = vol * np.sqrt(3 / steps)
    up = (np.exp((rate - dividend) * 3 / steps) - np.exp(-move)) / (2 * np.sinh(move))
    values = np.zeros((steps + 1, steps + 1))
    for j in range(steps, 0, -1):
        if j % 100 == 0:
            spots = 100 * np.exp(move * np.arange(-j, j + 1, 2))
            values = np.maximum(values, np.maximum.outer(spots, spots) - 100)
        values = up * values[1:] + (1 - up) * values[:-1]
        values = np.exp(-rate * 3 / steps) * (up * values[:, 1:] + (1 - up) * values[:, :-1])
    option = ox.BermudanBasket(ox.Basket("call", 100.0, 3.0, "max"), 9)
    result = ox.evaluate(lognormal([vol, vol], 0.0), option, ox.Market([100.0] * 2, rate, dividend))
    assert_close(result, values[0, 0], 0.01, precision=5e-3)


@pytest.mark.validate
def test_float32_prices_and_gradients():
    weights = np.array([0.4, 0.6])
    with jax.enable_x64(False):
        option, market = (
            ox.Basket("call", 100.0, EXPIRY, weights=weights),
            ox.Market(SPOTS, RATE, YIELDS),
        )
        price, slopes = jax.value_and_grad(ox.price)(lognormal(VOLS, 0.4), option, market)
    assert price.dtype == np.float32
    assert price == pytest.approx(pair_call(weights, 100.0, 0.4), abs=2e-3)
    exact = (pair_call(weights, 100.0, 0.401) - pair_call(weights, 100.0, 0.399)) / 0.002
    assert slopes.correlation == pytest.approx(exact, rel=2e-3)


UNREACHABLE = [[1, 0.5, 0.5], [0.5, 1, -0.2], [0.5, -0.2, 1]]


@pytest.mark.parametrize(
    "fields, message",
    [
        ({}, "either `correlation` or `loadings`"),
        ({"correlation": 1.2}, "correlation must be a number from -1 to 1"),
        ({"correlation": -0.6}, "`correlation` below -1/2"),
        ({"correlation": np.eye(2)}, r"shape \(2, 2\) for 3 models"),
        ({"correlation": np.tril(np.ones((3, 3)))}, r"symmetric; correct entry \[0, 1\]"),
        ({"correlation": np.diag([1, 1, 0.5])}, r"diagonal; correct entry \[2, 2\]"),
        ({"correlation": [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]}, "eigenvalue -0.8"),
        ({"loadings": [0.5, 0.5]}, "`loadings` has 2 entries for 3 models"),
        ({"loadings": [0.5] * 3, "sectors": [0, 2, 2]}, "none left out"),
        ({"loadings": [0.5] * 3, "sectors": [0, 1, 1]}, "`sector_loadings` for each of the 2"),
    ],
)
def test_a_bad_correlation_is_refused_by_name(fields, message):
    with pytest.raises(ox.OpjaxError, match=message):
        lognormal([0.2] * 3, **fields)


def test_correlations_that_trees_miss_are_refused_only_where_trees_are_needed():
    five = np.eye(5)
    five[:3, :3] = UNREACHABLE
    misses = r"misses `correlation` by 0.\d+ at entry \[1, 2\]"
    with pytest.raises(ox.OpjaxError, match=misses):
        lognormal([0.2] * 5, five)
    with pytest.raises(ox.OpjaxError, match="negative `correlation`"):
        lognormal([0.2] * 5, -0.1)
    model, best = lognormal([0.2] * 3, UNREACHABLE), ox.Basket("call", 100.0, 1.0, "max")
    np.testing.assert_array_equal(model.correlations, UNREACHABLE)
    with pytest.raises(ox.OpjaxError, match=misses):
        ox.price(model, ox.BermudanBasket(best, 2, "lower_bound"), ox.Market([100.0] * 3))
    with pytest.raises(ox.OpjaxError, match="or a matrix"):
        ox.price(lognormal([0.2] * 3, -0.2), best, ox.Market([100.0] * 3))


@pytest.mark.validate
@pytest.mark.parametrize("payoff", ["weighted_sum", "min"])
def test_an_option_at_one_date_takes_any_matrix_for_three_assets(payoff):
    vols, weights = np.array([0.2, 0.3, 0.25]), np.full(3, 1.0 if payoff == "min" else 1 / 3)
    option = ox.Basket("put", [90.0, 105.0], EXPIRY, payoff, weights)
    spots = weights * sampled_spots(vols, np.array(UNREACHABLE), [EXPIRY], 21)[:, 0]
    level = spots.min(axis=1) if payoff == "min" else spots.sum(axis=1)
    exact = np.exp(-RATE * EXPIRY) * np.maximum([90, 105] - level[:, None], 0).mean(axis=0)
    result = ox.evaluate(lognormal(vols, UNREACHABLE), option, ox.Market([100.0] * 3, RATE))
    assert_close(result, exact, 4e-3, precision=2e-4)


def test_an_accepted_misfit_is_reported():
    model = lognormal([0.2] * 3, UNREACHABLE, max_misfit=0.5)
    np.testing.assert_allclose(model.correlations - model.misfit, UNREACHABLE, atol=1e-14)
    assert 0.2 < model.misfit[1, 2] < 0.5


def test_mismatched_arguments_are_refused_by_name():
    model, best = lognormal(VOLS, 0.5), ox.Basket("call", 100.0, 1.0, "max")
    with pytest.raises(ox.OpjaxError, match=r"Market\.spot must be a list"):
        ox.price(model, best, ox.Market(100.0))
    with pytest.raises(ox.OpjaxError, match=r"Basket\.weights must have one number for each"):
        ox.price(model, ox.Basket("call", 1.0, 1.0, weights=[1.0] * 3), MARKET)
    with pytest.raises(ox.OpjaxError, match="needs a model of several assets"):
        ox.price(ox.BlackScholes(0.2), best, MARKET)
    with pytest.raises(ox.OpjaxError, match=r"`models\[1\]` must be a model of spot"):
        ox.CorrelatedAssets([ox.BlackScholes(0.2), ox.Vasicek(0.03, 0.1, 0.03, 0.01)], 0.5)
    with pytest.raises(ox.LimitError, match="lower_bound"):
        ox.price(lognormal([0.2] * 5, 0.5), ox.BermudanBasket(best, 4), ox.Market([100.0] * 5))
