"""Windows and payment lags on every contract, by identities and by simulation.

Closed forms for each, with all derivatives, are in `tests/independent/term_sheets.py`.
"""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.stats import norm

import opjax as ox
from opjax.pricing.padding import padded
from tests.catalogue import BEST_OF, CALL, CONTRACTS, MODELS, market_for
from tests.gaussian_hybrid import GaussianHybrid, mean_and_noise
from tests.simulation import assert_within_noise, spot_paths

slow = pytest.mark.validate
BLACK, MARKET = ox.BlackScholes(0.25), ox.Market(100.0, 0.03, 0.01)
CURVED = ox.Market(100.0, ox.Curve([1.0, 2.0], [0.02, 0.05]), 0.01)
LAG = 0.2


def changed(contract, **fields):
    return dataclasses.replace(contract, **fields)


def names(contract):
    return {field.name for field in dataclasses.fields(contract)}


def lagged(contract, lag=LAG):
    if "option" in names(contract):
        return changed(contract, option=lagged(contract.option, lag))
    return changed(contract, payment_lag=lag)


def assert_alike(first, second, factor=1.0, most=1e-3):
    slack = first.error + factor * second.error
    assert abs(first.price - factor * second.price) <= slack + 1e-9
    assert slack <= most * abs(first.price)


LAGGED = [n for n, c in CONTRACTS.items() if {"payment_lag", "option"} & names(c)]
LAGGED = [name for name in LAGGED if CONTRACTS[name].underlying != "rate"]


@slow
@pytest.mark.parametrize("name", LAGGED)
def test_at_a_flat_rate_a_lag_discounts_the_price_and_its_greeks(name):
    contract = CONTRACTS[name]
    model = (
        MODELS["CorrelatedAssets"] if contract.underlying == "assets" else MODELS["BlackScholes"]
    )
    late, plain = (ox.risk(model, c, market_for(model)) for c in (lagged(contract), contract))
    discount = np.exp(-0.03 * LAG)
    for figure in ("price", "delta", "vega", "theta"):
        expected = discount * getattr(plain, figure)
        np.testing.assert_allclose(getattr(late, figure), expected, 1e-6, 1e-9, err_msg=figure)
    np.testing.assert_allclose(late.rho, discount * (plain.rho - LAG * plain.price), 1e-6)


@slow
@pytest.mark.parametrize(
    "contract",
    [ox.Touch("one_touch", 1.0, upper=120.0), ox.Touch("one_touch", 1.0, upper=90.0), BEST_OF],
)
def test_an_amount_due_at_expiry_is_discounted_from_its_own_date(contract):
    model, market = BLACK, CURVED
    if contract is BEST_OF:
        model, market = MODELS["CorrelatedAssets"], ox.Market([100.0, 95.0], CURVED.rate)
    late, plain = (ox.evaluate(model, c, market) for c in (lagged(contract), contract))
    assert_alike(late, plain, np.exp(-0.08 * LAG))


@slow
@pytest.mark.parametrize(
    ("contract", "payoff"),
    [
        (CALL, lambda s: np.maximum(s[-1] - 100, 0)),
        (CONTRACTS["Asian"], lambda s: np.maximum(s[1:].mean(0) - 100, 0)),
        (CONTRACTS["Lookback"], lambda s: np.maximum(s.max(0), 105) - s[-1]),
        (CONTRACTS["ForwardStart"], lambda s: np.maximum(s[-1] - s[1], 0)),
        (ox.Cliquet(1.0, 4, 0.0), lambda s: np.maximum(s[1:] / s[:-1] - 1, 0).sum(0)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_under_a_random_rate_a_lag_is_discounted_in_each_state(contract, payoff):
    exact = GaussianHybrid(0.2, 0.1, 0.03, 0.6, lambda time: np.exp(-0.03 * time))
    paths, lag = exact.paths(np.arange(1, 5) / 4), 2.0
    bonds = exact.later_bond(1.0, lag, paths.states[-1])
    mean, noise = mean_and_noise(paths.discounts[-1] * bonds * payoff(paths.spots))
    model = ox.Hybrid(ox.BlackScholes(0.2), ox.HullWhite(0.1, 0.03), 0.6)
    found = ox.evaluate(model, lagged(contract, lag), ox.Market(100.0, 0.03, 0.02))
    assert abs(found.price - mean) <= found.error + 4 * noise < 5e-3 * mean


def watched(name, dates):
    """The contract `name`, with `dates` for a schedule that may be continuous."""
    return {
        "Bermudan": lambda: ox.Bermudan("put", 100.0, 1.0, dates),
        "Barrier": lambda: ox.Barrier(CONTRACTS["American"], 85.0, "down", "out", dates, 1.0),
        "DoubleBarrier": lambda: ox.DoubleBarrier(CALL, 80.0, 130.0, "in", dates),
        "Touch": lambda: ox.Touch("one_touch", 1.0, upper=120.0, monitoring=dates),
        "Parisian": lambda: ox.Parisian(CALL, 90.0, "down", "out", 0.1, monitoring=dates),
        "Asian": lambda: ox.Asian("call", 100.0, expiry=1.0, fixings=dates),
        "Lookback": lambda: ox.Lookback("put", expiry=1.0, monitoring=dates),
        "VolatilitySwap": lambda: ox.VolatilitySwap(1.0, dates),
        "ConditionalVarianceSwap": lambda: ox.ConditionalVarianceSwap(1.0, dates, 0.01, lower=90.0),
        "RangeAccrual": lambda: ox.RangeAccrual(1.0, 0.05, 90.0, 110.0, dates, 4),
    }[name]()


WATCHED = ["Bermudan", "Barrier", "DoubleBarrier", "Touch", "Parisian", "Asian", "Lookback"]
WATCHED += ["VolatilitySwap", "ConditionalVarianceSwap", "RangeAccrual"]


@slow
@pytest.mark.parametrize("name", WATCHED)
def test_a_window_over_the_whole_life_is_continuous(name):
    window, always = (
        ox.risk(BLACK, watched(name, d), MARKET) for d in (ox.Window(0, 1), "continuous")
    )
    assert_alike(window, always, most=5e-3)
    for greek in ("delta", "vega", "theta"):
        slack = getattr(window.errors, greek) + getattr(always.errors, greek)
        assert abs(getattr(window, greek) - getattr(always, greek)) <= 3 * slack + 1e-8, greek


def put_on_a_tree(vol, start, end, steps):
    """Cox-Ross-Rubinstein, with exercise in the window and at expiry."""
    up = np.exp(vol / steps**0.5)
    chance = (np.exp(0.06 / steps) - 1 / up) / (up - 1 / up)
    values = np.maximum(100 - 100 * up ** np.arange(-steps, steps + 1.0, 2), 0)
    for step in range(steps - 1, -1, -1):
        values = (chance * values[1:] + (1 - chance) * values[:-1]) * np.exp(-0.06 / steps)
        if start * steps <= step <= end * steps:
            values = np.maximum(values, 100 - 100 * up ** np.arange(-step, step + 1.0, 2))
    return values[0]


def test_exercise_within_a_window():
    def tree(vol):
        return 2 * put_on_a_tree(vol, 0.25, 0.5, 8000) - put_on_a_tree(vol, 0.25, 0.5, 4000)

    put = ox.Bermudan("put", 100.0, 1.0, ox.Window(0.25, 0.5))
    price, vega = jax.value_and_grad(
        lambda vol: ox.price(ox.BlackScholes(vol), put, ox.Market(100.0, 0.06))
    )(0.25)
    assert price == pytest.approx(tree(0.25), abs=1e-3)
    assert vega == pytest.approx((tree(0.26) - tree(0.24)) / 0.02, rel=2e-3)


@slow
@pytest.mark.parametrize("side", ["call", "put"])
def test_a_bond_with_a_right_in_a_window_is_the_limit_of_one_with_dates(side):
    """The window opens on a coupon date and ends with the bond, whose coupon must count once."""
    model, market = ox.HullWhite(0.1, 0.01), ox.Market(rate=0.03)

    def bond(dates):
        return ox.evaluate(
            model, ox.CallableBond(5.0, 0.035, 10, **{f"{side}_dates": dates}), market
        )

    few, many = (bond(np.linspace(1.0, 5.0, count + 1)).price for count in (96, 192))
    found = bond(ox.Window(1.0, 5.0))
    assert abs(found.price - (2 * many - few)) <= found.error + 3e-6 < 5e-5
    if side == "put":
        assert abs(bond("continuous").price - bond(400).price) < 5e-5


@slow
def test_a_long_call_window_converges_cleanly():
    """Its ends and coupons fall differently among even cuts of its life on each level."""
    bond = ox.CallableBond(12.0, 0.06, np.arange(1, 25) / 2, ox.Window(3.0, 12.0))
    arguments = ox.HullWhite(0.05, 0.015), bond, ox.Market(rate=0.032)
    plain, fine = (ox.evaluate(*arguments, resolution=each) for each in (1, 3))
    assert abs(plain.price - fine.price) <= plain.error < 2e-5
    report, bumped = ox.risk(*arguments), (ox.HullWhite(0.05, s) for s in (0.0151, 0.0149))
    high, low = (ox.price(model, *arguments[1:], resolution=3) for model in bumped)
    assert abs(report.vega - (high - low) / 2e-4) <= report.errors.vega < 0.01 * abs(report.vega)


@slow
def test_notice_within_a_window_is_the_limit_of_notice_on_dates():
    model, market = ox.HullWhite(0.1, 0.01), ox.Market(rate=0.03)

    def bond(dates):
        return ox.evaluate(model, ox.CallableBond(5.0, 0.035, 10, dates, notice=0.125), market)

    few, many = (bond(np.linspace(1.0, 5.0, count + 1)).price for count in (96, 192))
    found = bond(ox.Window(1.0, 5.0))
    assert abs(found.price - (2 * many - few)) <= found.error + 3e-6 < 5e-5


@slow
@pytest.mark.parametrize("model", [MODELS["Merton"], MODELS["Heston"], MODELS["LocalVol"]])
def test_sums_over_a_window_under_other_models(model):
    spots = spot_paths(model, MARKET, 1.0, 200, 100_000)[50:151]
    window, discount = ox.Window(0.25, 0.75), np.exp(-0.03)
    asian = ox.evaluate(model, ox.Asian("put", 100.0, expiry=1.0, fixings=window), MARKET)
    assert_within_noise(asian, discount * np.maximum(100 - np.trapezoid(spots, dx=0.01, axis=0), 0))
    gamma = ox.evaluate(model, ox.GammaSwap(1.0, window), MARKET)
    weighted = np.diff(np.log(spots), axis=0) ** 2 * spots[1:] / 100
    assert_within_noise(gamma, discount * weighted.sum(axis=0) / 0.5)


@slow
@pytest.mark.parametrize(
    ("dates", "barrier"),
    [(ox.Window(0.0, 0.5), 0.8), (ox.Window(0.25, 0.75), 0.8), (3, np.array([0.9, 0.8, 0.7]))],
)
def test_a_worst_of_beside_an_asset_that_is_never_worst_is_a_note_on_one(dates, barrier):
    levels = {"call_level": 1.05, "coupon_level": 0.85, "put_level": 1.0, "knock_in": barrier}
    terms = {"expiry": 1.0, "observations": 2, "coupon": 0.03, "monitoring": dates}
    model = ox.CorrelatedAssets([BLACK, ox.BlackScholes(0.1)], 0.3)
    note = ox.WorstOfAutocallable(initial=[100.0, 10.0], **terms, **levels)
    both = ox.evaluate(model, note, ox.Market([100.0, 100.0], 0.03, 0.01))
    alone = ox.Autocallable(strike=100.0, **terms, **{k: 100 * v for k, v in levels.items()})
    assert_alike(both, ox.evaluate(BLACK, alone, MARKET))


@slow
def test_a_continuous_clock_that_is_running():
    """Beside close dates, with the barrier moved by the rule of Broadie, Glasserman and Kou."""
    market, dates = ox.Market(88.0, 0.03, 0.01), 500
    spots = spot_paths(BLACK, market, 0.5, dates, 100_000)
    barrier, clock = 90 * np.exp(-0.5826 * 0.25 * (0.5 / dates) ** 0.5), np.full(100_000, 60)
    is_out = np.zeros(clock.size, bool)
    for row in spots[1:]:
        clock = (clock + 1) * (row < barrier)
        is_out |= clock >= 100

    def option(past_time):
        call = ox.European("call", 85.0, 0.5)
        return ox.Parisian(call, 90.0, "down", "out", 0.1, past_time=past_time)

    samples = np.exp(-0.015) * np.maximum(spots[-1] - 85, 0) * ~is_out
    assert_within_noise(ox.evaluate(BLACK, option(0.06), market), samples)
    slope = jax.grad(lambda time: ox.price(BLACK, option(time), market))(0.06)
    later, earlier = (ox.price(BLACK, option(time), market) for time in (0.061, 0.059))
    assert slope == pytest.approx(float(later - earlier) / 0.002, rel=1e-3) and slope < 0


@slow
@pytest.mark.parametrize(
    "marks", ["x" * 19, "x" * 14, "x." * 14, "x" * 19 + "." * 5, "x" * 25 + "."]
)
def test_a_thinned_window_that_is_part_full(marks):
    """The bond is called as soon as it can be, so its coupons count the days until then."""
    market, days, past = ox.Market(132.0), 126, [140.0 if m == "x" else 100.0 for m in marks]
    calls = {"call_price": 1e-3, "call_trigger": 130.0, "call_days": 20, "call_window": 30}
    bond = ox.Convertible(0.5, 2e4, days, 0.0, days, 1e-4, **calls, past_spots=past)
    spots = spot_paths(BLACK, market, 0.5, days, 100_000)[1:]
    before = np.broadcast_to(np.pad(past, (30 - len(past), 0))[:, None], (30, spots.shape[1]))
    hits = np.cumsum(np.vstack([before, spots]) > 130, 0, np.int16)
    is_called = np.maximum.accumulate(hits[30:] - hits[:-30] >= 20)
    paid = (1 + np.sum(~is_called[:-1], axis=0)) / days
    found = ox.evaluate(BLACK, bond, market)
    assert abs(found.price - paid.mean()) <= min(found.error + 1e-6, 0.03)


@slow
@pytest.mark.parametrize(
    "contract",
    [
        lambda t: ox.CallableBond(10.0, 0.05, 20, t + 1),
        lambda t: ox.CallableBond(10.0, 0.05, 20, t + 1, notice=0.5),
        lambda t: ox.CallableBond(10.0, 0.03, 20, put_dates=t + 1),
        lambda t: ox.Swaption("receiver", 0.03, t, [2.0, 3.0, 4.0], 1.0),
        lambda t: ox.Swaption("receiver", 0.03, t, [2.0, 3.0, 4.0], 1.0, start=1.0),
    ],
)
def test_a_right_within_a_hair_of_a_coupon_neither_wins_nor_loses_it(contract):
    times = (np.arange(1.0, 4.0) + hair for hair in (0.0, -5e-7, 5e-7))
    exact, *near = (
        ox.price(MODELS["HullWhite"], contract(t), ox.Market(rate=0.032)) for t in times
    )
    np.testing.assert_allclose(near, [exact] * 2, atol=1e-6)


@slow
@pytest.mark.parametrize("kind", ["payer", "cap"])
def test_theta_holds_a_rate_that_is_fixed_today(kind):
    fresh = (ox.Swap if kind == "payer" else ox.CapFloor)(kind, 0.01, [0.0, 1.0, 2.0])
    fixed = changed(fresh, first_fixing=np.expm1(0.03))
    thetas = [ox.risk(MODELS["HullWhite"], c, ox.Market(rate=0.03)).theta for c in (fresh, fixed)]
    np.testing.assert_allclose(*thetas, rtol=1e-6)


@slow
@pytest.mark.parametrize("spot", [89.1, 85.0])
def test_a_clock_that_has_all_but_run_out(spot):
    """It starts afresh if spot is back at the barrier within the day."""
    option = ox.Parisian(CALL, 90.0, "down", "out", 20 / 252, past_time=19 / 252)
    lives = 1 - np.array([0.0, 1 / 252])
    fresh = (changed(option, option=changed(CALL, expiry=t), past_time=None) for t in lives)
    values = [ox.price(BLACK, each, ox.Market(90.0, 0.03, 0.01)) for each in fresh]
    times, distance = (np.arange(4000) + 0.5) / 4000 / 252, np.log(90 / spot)
    drift = 0.02 - 0.25**2 / 2
    density = distance / times * norm.pdf(distance - drift * times, 0, 0.25 * np.sqrt(times))
    exact = np.mean(density * np.exp(-0.03 * times) * np.interp(times, 1 - lives, values)) / 252
    found = ox.evaluate(BLACK, option, ox.Market(spot, 0.03, 0.01))
    assert abs(found.price - exact) <= found.error + 2e-3 < 0.03


def test_a_trade_with_nothing_left_is_warned_of():
    with pytest.warns(UserWarning, match="has ended"):
        assert ox.price(BLACK, ox.Payments([0.0], 0.0), MARKET) == 0


def dates(count):
    return np.arange(1, count + 1) / count


def steps(count):
    return 1 + dates(count) / 10


BY_LENGTH = [
    lambda n: ox.Barrier(lagged(CALL), 80 * steps(n), "down", "out", dates(n), -1.0),
    lambda n: ox.DoubleBarrier(CALL, 80 * steps(n), 130 * steps(n), "in", dates(n)),
    lambda n: ox.Touch("no_touch", 1.0, 80 * steps(n), monitoring=dates(n)),
    lambda n: ox.RangeAccrual(
        1.0, steps(n) / 20, 80 * steps(n), None, dates(n), dates(n), first_call=0.5, notice=0.01
    ),
    lambda n: ox.CallableBond(
        1.0, steps(n) / 20, dates(n), dates(n), steps(n), notice=0.01, accrual=steps(n) / n
    ),
    lambda n: ox.Convertible(
        *(1.0, steps(n) / 20, dates(n), 0.009, dates(n), 1.0, 0.0, steps(n), 0.2, 110.0, 2, 4),
        last_call=0.8,
        past_spots=105 * steps(n),
    ),
    lambda n: ox.TARN("put", 102.0, 1.0, dates(n), 20.0, unpaid=ox.Payments(dates(n), steps(n))),
]


def model_for(contract):
    return MODELS["HullWhite"] if contract.underlying == "rate" else BLACK


@pytest.mark.parametrize("contract", BY_LENGTH, ids=lambda make: type(make(3)).__name__)
def test_a_longer_list_needs_no_other_program(contract):
    def shapes(count):
        arguments = padded(model_for(contract(count)), contract(count), MARKET).arguments
        return jax.tree.structure(arguments), list(map(jax.typeof, jax.tree.leaves(arguments)))

    assert shapes(3) == shapes(13)


@slow
@pytest.mark.parametrize("contract", BY_LENGTH, ids=lambda make: type(make(3)).__name__)
def test_a_padded_list_changes_no_price(contract):
    arguments = model_for(contract(5)), contract(5), MARKET
    np.testing.assert_allclose(ox.price(*arguments), jax.jit(ox.price)(*arguments), 1e-7)


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: ox.Window(0.5, 0.25), "later `end`"),
        (lambda: ox.Window("2027-01-04", 1.0), "Window.start.*TermSheet"),
        (lambda: watched("Touch", ox.Window(0.5, 1.5)), "`monitoring` must not pass"),
        (lambda: ox.Cliquet(1.0, ox.Window(0.0, 0.5)), "`periods` must be a list"),
        (lambda: ox.Barrier(CALL, [80.0, 85.0], "down", "out"), "`barrier` must be one number"),
        (lambda: ox.Barrier(CALL, [80.0, 85.0], "down", "out", 3), "one for each of `monitoring`"),
        (lambda: lagged(CALL, -0.1), "payment_lag"),
        (lambda: ox.CallableBond(2.0, 0.03, 4, notice=0.1), "`notice` needs `call_dates`"),
        (lambda: ox.CallableBond(2.0, 0.03, 24, [1.0], notice=0.3), "`notice` must be shorter"),
        (lambda: changed(CONTRACTS["Snowball"], notice=0.6), "`notice` must be shorter"),
        (lambda: changed(CONTRACTS["Snowball"], last_call=0.5), "`last_call` must not be before"),
        (lambda: ox.Convertible(1.0, 0.03, 4, 0.01, 4, last_call=0.5), "`last_call` needs"),
        (lambda: ox.Convertible(1.0, 0.03, 4, 0.01, 4, past_spots=[99.0]), "`past_spots` needs"),
        (lambda: changed(CONTRACTS["Parisian"], past_time=0.25), "`past_time` has reached"),
        (lambda: changed(CONTRACTS["Lookback"], monitoring=ox.Window(0.5, 1)), "`running_max`"),
        (lambda: changed(CONTRACTS["Autocallable"], monitoring=ox.Window(0, 1)), "`knock_in`"),
        (lambda: ox.Quanto(MODELS["Heston"], 0.1, 0.3), "one factor"),
        (lambda: ox.surface(MODELS["Quanto"], MARKET, [1.0], [100.0]), "sweep a Quanto"),
        (lambda: ox.calibrate(ox.Quanto, ox.Targets([CALL], [9.0], MARKET)), "Quanto is not"),
    ],
)
def test_a_term_that_cannot_be_honoured_is_refused_by_name(build, named):
    with pytest.raises(ox.OpjaxError, match=named):
        build()
