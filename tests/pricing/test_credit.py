"""Credit swaps against quadrature, enumeration, an explicit Markov chain and simulation."""

import itertools

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.linalg
from scipy.stats import binom, norm

import opjax as ox

RATE = 0.04
MARKET, FREE = ox.Market(rate=RATE), ox.Market(rate=0.0)
BOUNDS = np.array([0.0, 0.03, 0.07, 0.15, 0.3, 1.0])
RANDOM = np.random.default_rng(0)
# Ten unequal names whose hazard curves cross.
TIMES, CURVES = np.array([1.7, 4.0]), RANDOM.uniform(0.005, 0.06, (10, 2))
RECOVERIES, NOTIONALS = RANDOM.uniform(0.2, 0.6, 10), RANDOM.uniform(0.5, 2.0, 10)
SIZES = NOTIONALS * (1 - RECOVERIES) / NOTIONALS.sum()
TIES = {
    "copula": {"loadings": np.linspace(0.2, 0.8, 10)},
    "shocks": {"shocks": ox.Shocks(0.2, 2.0, np.linspace(0.5, 1.0, 10), 0.5)},
}
FACTOR, FACTOR_WEIGHTS = np.polynomial.hermite_e.hermegauss(120)


def mixed_pool(tie, curves=CURVES):
    return ox.CreditPool(curves, RECOVERIES, times=TIMES, notionals=NOTIONALS, **TIES[tie])


def tranches(expiry=5.0, **terms):
    return ox.Tranche(BOUNDS[:-1], BOUNDS[1:], expiry=expiry, **terms)


def tranched(loss):
    return np.clip((loss[..., None] - BOUNDS[:-1]) / np.diff(BOUNDS), 0, 1)


def cumulative(curves, time):
    return curves @ [min(time, TIMES[0]), max(time - TIMES[0], 0)]


def given_factor(hazards, loadings):
    thresholds = norm.ppf(-np.expm1(-hazards))
    return norm.cdf((thresholds - loadings * FACTOR[:, None]) / np.sqrt(1 - loadings**2))


def legs(retired_by, expiry, steps=16):
    """Protection on the notional retired, and the annuity with accrual, period by period."""
    ends = np.arange(expiry, 1e-9, -0.25)[::-1]
    protection = annuity = gone = 0
    for start, end in zip(np.append(0, ends[:-1]), ends, strict=True):
        for before, after in itertools.pairwise(np.linspace(start, end, steps + 1)):
            middle, now_gone = (before + after) / 2, retired_by(after)
            protection += np.exp(-RATE * middle) * (now_gone - gone)
            annuity += np.exp(-RATE * middle) * (now_gone - gone) * (middle - start)
            gone = now_gone
        annuity += np.exp(-RATE * end) * (end - start) * (1 - gone)
    return protection, annuity


def enumerated_losses(curves, time):
    happened = np.array(list(itertools.product((0, 1), repeat=10)))
    chances = given_factor(cumulative(curves, time), TIES["copula"]["loadings"]).clip(
        1e-300, 1 - 1e-16
    )
    weights = np.exp(np.log(chances) @ happened.T + np.log1p(-chances) @ (1 - happened.T))
    return np.average(weights, 0, FACTOR_WEIGHTS) @ tranched(happened @ SIZES)


def test_tranches_of_unequal_names_match_enumeration():
    protection, annuity = legs(lambda time: enumerated_losses(CURVES, time), 4.6, steps=8)
    result = ox.evaluate(mixed_pool("copula"), tranches(4.6, spread=0.01, upfront=0.02), MARKET)
    for got, error, exact in (
        (result.price, result.error, protection - 0.01 * annuity - 0.02),
        (result.par, result.par_error, (protection - 0.02) / annuity),
    ):
        assert np.abs(got - exact).max() < 1e-4
        assert (np.abs(got - exact) < 3 * error + 2e-6).all()


@pytest.mark.validate
@pytest.mark.parametrize("tie", TIES)
def test_tranche_losses_never_fall_and_add_up_to_the_pool(tie):
    dates = np.linspace(0.1, 8.0, 25)
    losses = np.array([ox.price(mixed_pool(tie), tranches(date), FREE) for date in dates])
    assert losses.min() >= 0 and np.diff(losses, axis=0).min() > 0
    pool = [SIZES @ -np.expm1(-cumulative(CURVES, date)) for date in dates]
    np.testing.assert_allclose(losses @ np.diff(BOUNDS), pool, atol=1e-12)


def test_shocks_match_a_simulation_of_their_definition():
    shocks, paths, random = TIES["shocks"]["shocks"], 400_000, np.random.default_rng(1)
    fatal = 0.5 * CURVES.min(axis=0)
    rest = CURVES - fatal
    jumps = np.asarray(shocks.loading) * 0.2 * (rest / rest.mean(axis=0)).min(axis=1)
    expected = cumulative(rest.mean(axis=0), 5.0) / 0.2
    counts = random.poisson(expected * random.gamma(1 / 2.0, 2.0, paths))[:, None]
    scale = np.exp(-cumulative(rest, 5.0)) * (1 - 2.0 * expected * np.expm1(-jumps)) ** (1 / 2.0)
    alive = random.random((paths, 10)) < scale * np.exp(-jumps * counts)
    alive &= random.random((paths, 1)) < np.exp(-cumulative(fatal, 5.0))
    losses = tranched(~alive @ SIZES)
    miss = ox.price(mixed_pool("shocks"), tranches(), FREE) - losses.mean(axis=0)
    assert (np.abs(miss) < 3.5 * losses.std(axis=0) / np.sqrt(paths)).all()


@pytest.mark.parametrize("correlation", [0.0, 0.3, 0.7])
def test_a_second_to_default_matches_the_binomial_mixture(correlation):
    def reached(time):
        chance = given_factor(np.array([0.02 * time]), np.sqrt(correlation))[:, 0]
        return np.average(binom.sf(1, 10, chance), weights=FACTOR_WEIGHTS)

    protection, annuity = legs(reached, 5.0)
    pool = ox.CreditPool([0.02] * 10, 0.4, correlation)
    par = ox.par(pool, ox.NthToDefault(2, expiry=5.0), MARKET)
    assert par == pytest.approx(0.6 * protection / annuity, rel=1e-5)


def test_bootstrapped_hazards_reprice_their_spreads_and_the_index():
    def swap_legs(name, expiry):
        return legs(lambda time: -np.expm1(-cumulative(CURVES[name], time)), expiry, steps=40)

    both = np.array([[swap_legs(name, tenor) for tenor in TIMES] for name in range(10)])
    spreads = (1 - RECOVERIES[:, None]) * both[..., 0] / both[..., 1]
    hazards = ox.bootstrap_hazards(spreads, TIMES, RECOVERIES, MARKET)
    np.testing.assert_allclose(hazards, CURVES, rtol=1e-5)
    pool = mixed_pool("copula")
    assert ox.par(pool, ox.CDS(3, expiry=4.0), MARKET) == pytest.approx(spreads[3, 1], rel=1e-5)
    index = (SIZES @ both[:, 1, 0]) / np.average(both[:, 1, 1], weights=NOTIONALS)
    assert ox.par(pool, ox.CDSIndex(expiry=4.0), MARKET) == pytest.approx(index, rel=1e-5)
    spreads[7] = [0.05, 0.01]
    with pytest.raises(
        ox.OpjaxError, match="name 7 imply a negative hazard rate up to the tenor 4"
    ):
        ox.bootstrap_hazards(spreads, TIMES, RECOVERIES, MARKET)


def test_a_rating_chain_gives_its_own_survival():
    generator = np.array([[-0.1, 0.1, 0.0], [0.05, -0.15, 0.1], [0.0, 0.0, 0.0]])
    pool = ox.CreditPool.from_ratings(generator, [0, 1, 0], recovery=0.4, correlation=0.2)
    for time in (0.25, 7.0):
        exact = 1 - scipy.linalg.expm(time * generator)[[0, 1, 0], -1]
        np.testing.assert_allclose(pool.survival(time), exact, atol=1e-12)


def chain_value_of_cancellable(names, hazard, shocks, bounds, spread, nodes=40, steps=50):
    """The best value over five years, with yearly decisions, on the chain (shocks, defaults)."""
    size, contagion, loading, catastrophe = shocks
    pace, kill = hazard * (1 - catastrophe) / size, -np.expm1(-loading * size)
    count = np.arange(names + 1)
    struck = binom.pmf(count - count[:, None], names - count[:, None], kill)
    loss = np.clip((0.6 * count / names - bounds[0]) / (bounds[1] - bounds[0]), 0, 1)

    def change(values, time):
        crowding = 1 + contagion * pace * time
        shock_rates = pace * (1 + contagion * np.arange(nodes - 1))[:, None] / crowding
        own = hazard * (1 - catastrophe) - pace * kill / (1 + contagion * pace * time * kill)
        total = values + loss
        slope = hazard * catastrophe * (total[:, -1:] - total) - spread * (1 - loss)
        slope[:-1] += shock_rates * (total[1:] @ struck.T - total[:-1])
        slope[:, :-1] += own * (names - count[:-1]) * np.diff(total, axis=1)
        return slope

    values, step = np.zeros((nodes, names + 1)), 1 / (4 * steps)
    for year in range(5, 0, -1):
        values = np.maximum(values, 0)
        for time in year - step * np.arange(4 * steps):
            values = values + step * change(
                values + step / 2 * change(values, time), time - step / 2
            )
    return values[0, 0]


@pytest.mark.parametrize(
    "rule", ["optimal", pytest.param("lower_bound", marks=pytest.mark.validate)]
)
def test_a_cancellable_tranche_against_the_explicit_chain(rule):
    shocks = (0.15, 2.0, 0.8, 0.2)
    pool = ox.CreditPool([0.02] * 20, 0.4, shocks=ox.Shocks(*shocks))
    tranche = ox.Tranche(0.05, 0.15, expiry=5.0, spread=0.04)
    exact = chain_value_of_cancellable(20, 0.02, shocks, (0.05, 0.15), 0.04)
    price = ox.price(pool, ox.Cancellable(tranche, 5, rule), FREE)
    if rule == "optimal":
        assert price == pytest.approx(exact, abs=1e-5)
    else:
        assert ox.price(pool, tranche, FREE) + 0.01 < price < exact - 1e-4


@pytest.mark.validate
def test_one_reverse_pass_gives_each_spread_sensitivity():
    spreads = np.array([[0.01, 0.012]]) * np.linspace(0.5, 3, 10)[:, None]
    mezzanine = ox.Tranche(0.07, 0.15, expiry=4.0)

    def price(spreads):
        hazards = ox.bootstrap_hazards(spreads, TIMES, RECOVERIES, FREE)
        return ox.price(mixed_pool("copula", hazards), mezzanine, FREE)

    def exact(spreads):  # at zero rates the price is the expected loss
        hazards = np.asarray(ox.bootstrap_hazards(spreads, TIMES, RECOVERIES, FREE))
        return enumerated_losses(hazards, 4.0)[2]

    bumps = 1e-6 * np.eye(20).reshape(20, 10, 2)
    differences = [(exact(spreads + bump) - exact(spreads - bump)) / 2e-6 for bump in bumps]
    slopes = jax.jit(jax.grad(price))(spreads)
    np.testing.assert_allclose(slopes.ravel(), differences, rtol=2e-3, atol=1e-5)


@pytest.mark.validate
@pytest.mark.parametrize("correlation", [0.0, 0.3])
def test_risk_of_a_tranche_matches_differences(correlation):
    pool = ox.CreditPool([0.01] * 100, 0.4, correlation)

    def price(rho=correlation, rate=RATE, age=0.0):
        tranche = ox.Tranche(0.03, 0.07, expiry=5.0 - age, spread=0.01)
        aged = eqx.tree_at(lambda pool: pool.correlation, pool, pool.correlation * 0 + rho)
        accrued = 0.01 * age * np.exp(-RATE / 4)  # owed on the next payment date
        return ox.price(aged, tranche, ox.Market(rate=rate)) - accrued

    report = ox.risk(pool, ox.Tranche(0.03, 0.07, expiry=5.0, spread=0.01), MARKET)
    moved = [price(rho=correlation + 1e-6), price(rate=RATE + 1e-6), price(age=1e-6)]
    got = [report.model.correlation, report.rho, report.theta]
    np.testing.assert_allclose(got, (np.array(moved) - price()) / 1e-6, rtol=2e-3)


@pytest.mark.validate
@pytest.mark.parametrize("names", [125, 1250])
def test_large_pools_match_the_binomial_mixture(names):
    def lost(time):
        z = np.linspace(-7, 7, 281)[:, None]
        chance = norm.cdf((norm.ppf(-np.expm1(-0.01 * time)) - 0.3**0.5 * z) / 0.7**0.5)
        law = np.average(binom.pmf(np.arange(names + 1), names, chance), 0, norm.pdf(z[:, 0]))
        return law @ tranched(0.6 * np.arange(names + 1) / names)

    protection, annuity = legs(lost, 5.0, steps=6)
    result = ox.evaluate(ox.CreditPool([0.01] * names, 0.4, 0.3), tranches(), MARKET)
    np.testing.assert_allclose(result.par, protection / annuity, rtol=1e-3)
    assert (
        np.abs(result.par - protection / annuity) < 3 * result.par_error + 1e-5 * result.par
    ).all()


@pytest.mark.validate
@pytest.mark.parametrize("tie", [{"correlation": 0.3}, {"shocks": (0.2, 2.0, 0.7, 0.3)}])
def test_float32_agrees_with_float64(tie):
    def value_and_slopes():
        fields = {"shocks": ox.Shocks(*tie["shocks"])} if "shocks" in tie else tie
        pool = ox.CreditPool(CURVES, RECOVERIES, times=TIMES, **fields)
        price, slopes = jax.value_and_grad(ox.price)(pool, ox.Tranche(0.07, 0.15, expiry=5.0))
        return np.append(np.asarray(slopes.hazard_rates), np.asarray(price))

    with jax.enable_x64(False):
        single = value_and_slopes()
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, value_and_slopes(), rtol=2e-3)


def pool_of(hazard_rates=(0.01, 0.02), recovery=0.4, **fields):
    return ox.CreditPool(hazard_rates, recovery, **fields)


EQUITY = ox.Tranche(0.0, 0.03, expiry=5.0)


@pytest.mark.parametrize(
    "attempt, message",
    [
        (
            lambda: pool_of(recovery=[0.4, 500.0]),
            r"recovery must be a fraction.*500 at position \[1\]",
        ),
        (lambda: ox.bootstrap_hazards([0.01], 5.0, 100.0), "recovery must be a fraction"),
        (lambda: ox.bootstrap_hazards([44.5], 5.0, 0.4), "spreads must be a decimal"),
        (lambda: ox.bootstrap_hazards([[0.01, 0.02]], [5.0], 0.4), "a column for each tenor"),
        (lambda: pool_of([0.01, -0.01]), r"hazard_rates.*position \[1\]"),
        (lambda: pool_of(notionals=[1.0]), "`notionals` has the wrong length for 2"),
        (lambda: pool_of(times=[5.0]), "a column for each of `times`"),
        (lambda: pool_of(correlation=-0.1), "correlation must be a number from 0 to 1"),
        (lambda: pool_of(correlation=0.3, shocks=ox.Shocks(0.1)), "only one of"),
        (lambda: ox.Tranche(3.0, 7.0, expiry=5.0), "attachment must be a fraction of the pool"),
        (lambda: ox.Tranche(0.07, 0.03, expiry=5.0), "below `detachment`"),
        (lambda: ox.CDS(expiry=5.0, spread=100.0), "write 0.01 for 100 basis points"),
        (lambda: ox.price(pool_of(), ox.CDS(2, expiry=5.0)), "CDS.name is 2"),
        (lambda: ox.price(pool_of(), ox.NthToDefault(3, expiry=5.0)), "only 2 names"),
        (lambda: ox.price(pool_of(correlation=0.3), ox.Cancellable(EQUITY, 5)), "with `shocks`"),
        (lambda: ox.price(pool_of(shocks=ox.Shocks(1e-4)), EQUITY), "raise `size`"),
        (
            lambda: ox.price(pool_of(shocks=ox.Shocks(0.1)), ox.Cancellable(EQUITY, 5)),
            "hazard_rates differ",
        ),
    ],
)
def test_bad_input_is_refused_by_name(attempt, message):
    with pytest.raises(ox.OpjaxError, match=message):
        attempt()
