"""Derivatives of prices, beside closed forms and finite differences."""

import equinox as eqx
import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.integrate import quad
from scipy.stats import norm

import opjax as ox
from tests.catalogue import CALL, CONTRACTS, MODELS, QUARTERS, market_for
from tests.oracles import black_scholes

MARKET = ox.Market(100.0, 0.03, 0.01)


def test_greeks_equal_black_scholes():
    def exact(spot=100.0, expiry=1.0, vol=0.2, rate=0.03):
        return black_scholes(1, spot, 100, expiry, vol, rate, 0.01)

    def slope(name, at):
        return (exact(**{name: at + 1e-5}) - exact(**{name: at - 1e-5})) / 2e-5

    report = ox.risk(ox.BlackScholes(0.2), CALL, MARKET)
    assert report.delta == pytest.approx(slope("spot", 100), rel=1e-5)
    assert report.gamma == pytest.approx((exact(100.01) - 2 * exact() + exact(99.99)) / 1e-4, 1e-4)
    assert report.theta == pytest.approx(-slope("expiry", 1), rel=1e-4)
    assert report.vega == report.model.vol == pytest.approx(slope("vol", 0.2), rel=1e-5)
    assert report.rho == pytest.approx(slope("rate", 0.03), rel=1e-5)


PAIRS = [
    ("CEV", "Barrier"),
    ("BlackScholes", "American"),
    ("Merton", "Cliquet"),
    ("Heston", "European"),
    ("Heston", "American"),
    ("Heston", "VarianceSwap"),
    ("Bates", "Digital"),
    ("HestonKou", "ForwardStart"),
    ("Kou", "Touch"),
    ("VarianceGamma", "Bermudan"),
    ("CGMY", "European"),
    ("NIG", "DoubleBarrier"),
    ("SABR", "European"),
    ("StochasticLocalVol", "Touch"),
    ("GammaRegimes", "Bermudan"),
    ("RegimeSwitching", "Asian"),
    ("LocalVol", "Autocallable"),
    ("BlackScholes", "TARN"),
    ("BlackScholes", "Lookback"),
    ("CEV", "VolatilitySwap"),
    ("Vasicek", "BondOption"),
    ("CIR", "CapFloor"),
    ("HullWhite", "Swaption"),
    ("BlackKarasinski", "Snowball"),
]
# Where two dates coincide the price has a kink or a jump, so these keep theirs apart.
APART = {
    "Autocallable": ox.Autocallable(0.9, 4, 100.0, 105.0, 85.0, 70.0, 0.02, True),
    "Swaption": ox.Swaption("payer", 0.03, [1.0, 1.52], QUARTERS, 0.25),
    "Snowball": ox.Snowball(2.0, 4, 0.03, 0.03, first_call=0.9),
}
SHARES = np.array([2e-3, 2e-2])  # docs/accuracy.md admits a wobble of about 1%


@pytest.mark.parametrize(
    ("model", "contract"),
    [pytest.param(*p, marks=() if i < 1 else pytest.mark.validate) for i, p in enumerate(PAIRS)],
)
def test_every_derivative_agrees_with_finite_differences(model, contract):
    arguments = MODELS[model], (CONTRACTS | APART)[contract], market_for(MODELS[model])
    numbers, rebuild = ravel_pytree(arguments)
    leaves = jax.tree.leaves_with_path(arguments)
    names = [f"{jax.tree_util.keystr(path)}[{i}]" for path, x in leaves for i in range(np.size(x))]

    def value(x):
        result = ox.evaluate(*rebuild(x))
        return result.price, result.error

    both, numbers = jax.jit(jax.value_and_grad(value, has_aux=True)), np.asarray(numbers)
    slopes = jax.device_get(both(numbers))[1]
    round_off = 1e-9 * np.abs(numbers * slopes).max()

    def disagreement(i, share):
        """The gap between a change in price and the slopes' integral, over what is allowed."""
        step = np.zeros(numbers.size)
        step[i] = share * numbers[i]
        ends = jax.device_get([both(numbers + sign * step) for sign in (1, -1)])
        ((high, high_error), above), ((low, low_error), below) = ends
        simpson = step[i] * (below[i] + 4 * slopes[i] + above[i]) / 3
        # A bump also moves the lattice, so each of the two prices has its own error. That excuses
        # only a share of the change, or else a small derivative could be anything.
        allowed = np.clip(high_error + low_error, *abs(high - low) * SHARES) + round_off
        return abs(simpson - (high - low)) / allowed

    found = {i: disagreement(i, 5e-3) for i in np.flatnonzero(numbers)}
    # NaN means that the step broke a rule, such as a generator's row sum.
    assert np.isfinite(list(found.values())).sum() >= numbers.size / 2
    # A longer step lifts a small change clear of the prices' errors, but not a wrong slope.
    again = {names[i]: disagreement(i, 5e-2) for i, ratio in found.items() if ratio > 1}
    assert all(ratio <= 1 for ratio in again.values()), again


@pytest.mark.parametrize(
    ("model", "contract"),
    [
        ("CEV", lambda t: ox.Asian("call", 100.0, expiry=1 - t, fixings=np.array([0.5, 1.0]) - t)),
        ("Heston", lambda t: ox.ForwardStart("call", 0.25 - t, 1 - t)),
        ("CEV", lambda t: ox.Cliquet(1 - t, np.array([0.5, 1]) - t, 0, 0.05, last_fixing=95)),
        ("CEV", lambda t: ox.Lookback("put", expiry=1 - t, running_max=110.0)),
        ("Kou", lambda t: ox.Touch("one_touch", 1 - t, upper=120.0)),
        ("Vasicek", lambda t: ox.BondOption("call", 0.96, 1 - t, 2 - t)),
    ],
)
@pytest.mark.validate
def test_theta_is_the_change_as_all_dates_draw_near(model, contract):
    model, market = MODELS[model], market_for(MODELS[model])
    later, earlier = (ox.price(model, contract(t), market) for t in (5e-3, -5e-3))
    theta = ox.risk(model, contract(0.0), market).theta
    assert theta == pytest.approx(float(later - earlier) / 1e-2, rel=5e-3)


@pytest.mark.validate
def test_theta_of_a_floored_cliquet_equals_quadrature():
    def exact(elapsed):
        deviation = 0.2 * (0.5 - elapsed) ** 0.5  # the carry just offsets half the variance

        def given(score):
            first = np.clip(np.exp(deviation * score) / 0.98 - 1, 0, 0.05)
            lack = max(0.02 - first, 0)
            low, high = (black_scholes(1, 1, 1 + k, 0.5, 0.2, 0, -0.02) for k in (lack, 0.05))
            return norm.pdf(score) * (first + lack + low - high)

        kinks = np.log(0.98 * np.array([1, 1.02, 1.05])) / deviation
        return np.exp(-0.03 * (1 - elapsed)) * quad(given, -9, 9, points=kinks, epsabs=1e-14)[0]

    cliquet = ox.Cliquet(1.0, [0.5, 1.0], 0, 0.05, 0.02, last_fixing=98)
    theta = ox.risk(ox.CEV(0.2, 1.0), cliquet, MARKET).theta
    assert theta == pytest.approx((exact(1e-3) - exact(-1e-3)) / 2e-3, rel=5e-3)


@pytest.mark.validate
def test_greeks_across_a_trigger_are_smooth_and_converge():
    note, model = CONTRACTS["Autocallable"], ox.BlackScholes(0.2)
    points = np.linspace(100, 110, 41)

    def sweeps(resolution):
        """Prices and slopes as spot passes the call level, and as that level passes spot."""

        def price(pair):
            moved = eqx.tree_at(lambda n: n.call_level, note, pair[1])
            return ox.price(model, moved, ox.Market(pair[0]), resolution=resolution)

        both = jax.jit(jax.value_and_grad(price))
        for direction, held in enumerate((105.0, 100.0)):
            results = jax.device_get([both(np.roll([x, held], direction)) for x in points])
            yield np.array([(value, slopes[direction]) for value, slopes in results]).T

    for (prices, slopes), (_, finer) in zip(sweeps(1), sweeps(3), strict=True):
        smooth = np.polynomial.Polynomial.fit(points, finer, 5)(points)
        wobble, finer_wobble = (np.abs(c / smooth - 1).max() for c in (slopes, finer))
        assert wobble < 1e-3 and finer_wobble < wobble / 3
        assert np.trapezoid(slopes, points) == pytest.approx(prices[-1] - prices[0], rel=1e-3)
