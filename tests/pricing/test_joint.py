"""Contracts that follow several assets over several dates, each by its own kernel."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import opjax as ox
from opjax import extend
from opjax.generators.flow import Flow
from opjax.lattice.steps import barrier_weight
from opjax.pricing.joint import joint_price
from opjax.pricing.level import levels
from tests.simulation import assert_within_noise, joint_paths

validate = pytest.mark.validate

RATE, EXPIRY, DATES = 0.03, 2.0, 8
STRIKES = np.array([30.0, 70.0, 100.0, 130.0, 200.0])
SKEWED = ox.LocalVol([0.6, 2.0], STRIKES, np.outer([0.25, 0.21], (STRIKES / 100) ** -0.9))
MODELS = {
    "local vol": SKEWED,
    "Heston": ox.Heston(0.04, 1.5, 0.04, 0.8, -0.7),
    "Merton": ox.Merton(0.2, 0.6, -0.15, 0.2),
}
FLAT = ox.BlackScholes(0.3)
TERMS = {
    "coupon": np.linspace(0.01, 0.03, DATES),
    "memory": True,
    "missed": 1.0,
    "upside": 0.5,
    "payment_lag": 0.05,
}
LEVELS = {"call_level": np.linspace(1.05, 0.9, DATES), "coupon_level": 0.75, "put_level": 0.9}
ANY_MATRIX = np.array(
    [[1, 0.5, 0.5, 0.1], [0.5, 1, -0.2, 0.6], [0.5, -0.2, 1, -0.1], [0.1, 0.6, -0.1, 1]]
)


def worst_of(initial, monitoring=None, **changes):
    watched = {} if monitoring is None else {"knock_in": 0.65, "monitoring": monitoring}
    return ox.WorstOfAutocallable(EXPIRY, DATES, initial, **TERMS | LEVELS | watched | changes)


def on_one_asset(note):
    """The `Autocallable` with the same terms, on the first asset."""
    fields = {f.name: getattr(note, f.name) for f in dataclasses.fields(ox.Autocallable)}
    for name in ("strike", "knock_in", *LEVELS):
        fields[name] = None if fields[name] is None else fields[name] * note.initial[0]
    return ox.Autocallable(**fields)


def by_kernels(vol):
    """Black-Scholes, in a form that the lattice of normal scores does not take."""
    return ox.CEV(vol, 1.0)


def lognormal(vols, correlation, kind=by_kernels):
    return ox.CorrelatedAssets([kind(vol) for vol in vols], correlation)


def paid(note, spots):
    """What each path is paid, as the term sheet reads. `spots` are on the monitoring dates."""
    worst = (spots[1:] / np.asarray(note.initial)).min(axis=-1)
    observed = worst[len(worst) // DATES - 1 :: len(worst) // DATES]
    discounts = np.exp(-RATE * (EXPIRY * np.arange(1, DATES + 1) / DATES + TERMS["payment_lag"]))
    is_alive, owed, total = np.ones(worst.shape[1], bool), TERMS["missed"] * TERMS["coupon"][0], 0
    for i, level in enumerate(observed):
        pays, owed = level >= LEVELS["coupon_level"], owed + TERMS["coupon"][i]
        is_called = level >= LEVELS["call_level"][i]
        gain = TERMS["upside"] * np.maximum(level - 1, 0) * (i == DATES - 1)
        total += discounts[i] * is_alive * (pays * owed + is_called + gain)
        is_alive, owed = is_alive & ~is_called, ~pays * owed
    is_in = True if note.knock_in is None else worst.min(axis=0) <= float(note.knock_in)
    return total + discounts[-1] * is_alive * np.where(is_in & (level < 0.9), level, 1)


def test_both_notes_have_the_same_terms():
    single, several = (
        {field.name for field in dataclasses.fields(kind)}
        for kind in (ox.Autocallable, ox.WorstOfAutocallable)
    )
    assert several == single | {"initial"}


@pytest.mark.parametrize("monitoring", [None, 24, "continuous", 250])
@pytest.mark.parametrize("name", MODELS)
@validate
def test_a_worst_of_on_one_asset_is_the_autocallable(name, monitoring):
    note, dividends = worst_of([100.0], monitoring), [(0.4, 2.0), (1.4, 2.0)]
    # `Autocallable` has no node on a dated barrier, and misses by 1e-3 at the default here.
    resolution = 2 if (name, monitoring) == ("Heston", 250) else 1
    market = ox.Market(97.0, RATE, 0.0, dividends)
    alone = ox.evaluate(MODELS[name], on_one_asset(note), market, resolution=resolution)
    model = ox.CorrelatedAssets([MODELS[name]], 0.0)
    result = ox.evaluate(model, note, ox.Market([97.0], RATE, 0.0, [dividends]))
    assert abs(result.price - alone.price) < min(1e-4, 3 * (result.error + alone.error))


@validate
@pytest.mark.parametrize("name", ["local vol", "Heston", "Merton"])
def test_any_one_asset_of_a_basket_keeps_its_own_law_of_paths(name):
    note = worst_of([100.0, 1e-3])  # the second asset is never the worst
    alone = ox.evaluate(MODELS[name], on_one_asset(note), ox.Market(97.0, RATE))
    model = ox.CorrelatedAssets([MODELS[name], FLAT], 0.8)
    result = ox.evaluate(model, note, ox.Market([97.0, 100.0], RATE))
    tolerance = 3e-4 if name == "Heston" else 3e-5
    assert abs(result.price - alone.price) < min(tolerance, 3 * (result.error + alone.error))


class AllStayUp(extend.AbstractJointProduct):
    """Pays 1 at `expiry` if every spot is above its own of `floors` on each of `dates`."""

    expiry: jax.Array = extend.number(extend.TIME)
    dates: extend.Schedule = extend.schedule()
    floors: jax.Array = extend.number(extend.POSITIVE, ndim=1)

    def terms(self, market, detail):
        event = extend.Event(
            self.dates, lambda state, values: values * state.all_above(self.floors)
        )
        return extend.Terms(self.expiry, lambda state: 1.0, events=(event,))


@validate
@pytest.mark.parametrize("other, tolerance", [("local vol", 5e-5), ("Heston", 5e-4)])
def test_with_no_correlation_the_chances_of_whole_paths_multiply(other, tolerance):
    models, floors = [MODELS["Merton"], MODELS[other]], [80.0, 85.0]
    touches = [ox.Touch("no_touch", EXPIRY, lower=floor, monitoring=DATES) for floor in floors]
    each = [ox.price(*pair, ox.Market(100.0)) for pair in zip(models, touches, strict=True)]
    product = AllStayUp(EXPIRY, DATES, floors)
    result = ox.evaluate(ox.CorrelatedAssets(models, 0.0), product, ox.Market([100.0] * 2))
    assert abs(result.price - np.prod(each)) < min(tolerance, 3 * result.error)


def chance_that_all_stay_up(vols, matrix, floors, times, spots=100.0, rate=RATE):
    means = np.log(spots / np.asarray(floors)) + np.outer(times, rate - vols**2 / 2)
    covariance = np.kron(np.minimum.outer(times, times), matrix * np.outer(vols, vols))
    law = multivariate_normal(cov=covariance, seed=0, abseps=1e-7, releps=0, maxpts=2_000_000)
    return np.exp(-rate * times[-1]) * law.cdf(means.ravel())


@validate
@pytest.mark.parametrize(
    "matrix, tolerance",
    [([[1, rho], [rho, 1]], 3e-5) for rho in (-0.9, 0.5, 0.95)]
    + [(ANY_MATRIX[:3, :3], 3e-4), (ANY_MATRIX, 1e-3), (0.9 + 0.1 * np.eye(4), 2e-3)],
)
def test_a_users_product_matches_normal_probabilities_under_any_matrix(matrix, tolerance):
    assets, times = len(matrix), np.array([0.4, 1.0])
    vols, floors = np.array([0.2, 0.3, 0.25, 0.35])[:assets], [90.0, 85.0, 95.0, 80.0][:assets]
    product, market = AllStayUp(1.0, times, floors), ox.Market([100.0] * assets, RATE)
    result = ox.evaluate(lognormal(vols, matrix), product, market)
    miss = abs(result.price - chance_that_all_stay_up(vols, np.array(matrix), floors, times))
    assert miss < min(tolerance, 3 * result.error + 3e-6)


@validate
def test_cells_and_steps_together_converge_at_second_order():
    vols, floors, times = np.array([0.2, 0.3]), [90.0, 85.0], np.array([0.4, 1.0])
    arguments = lognormal(vols, 0.6), AllStayUp(1.0, times, floors), ox.Market([100.0] * 2, RATE)
    exact = chance_that_all_stay_up(vols, 0.6 + 0.4 * np.eye(2), floors, times)
    coarse, _, fine = (
        jax.jit(lambda *given, level=level: joint_price(*given, level, None).price)
        for level in levels()
    )
    assert (coarse(*arguments) - exact) / (fine(*arguments) - exact) == pytest.approx(4, rel=0.15)


@validate
@pytest.mark.parametrize("kind", [by_kernels, ox.BlackScholes])
def test_every_greek_of_three_assets_matches_differences_of_normal_probabilities(kind):
    vols, floors, matrix = np.array([0.2, 0.3, 0.25]), [90.0, 85.0, 95.0], ANY_MATRIX[:3, :3]
    product, market = AllStayUp(1.0, 1, floors), ox.Market([100.0] * 3, RATE)
    report = ox.risk(lognormal(vols, matrix, kind), product, market)
    today = {"vols": vols, "matrix": matrix, "times": np.ones(1), "spots": 100.0, "rate": RATE}

    def slope(name, step, at=today):
        up, down = (at | {name: at[name] + side * step} for side in (1, -1))
        change = chance_that_all_stay_up(floors=floors, **up) - chance_that_all_stay_up(
            floors=floors, **down
        )
        return change / (2 * np.max(step))

    units = np.eye(3)
    moved = [[today | {"spots": 100 + side * unit} for side in (1, -1)] for unit in units]
    pairs = units[:, None, :, None] * units[None, :, None, :] * (1 - units)
    exact = {
        "delta": [slope("spots", 0.5 * unit) for unit in units],
        "gamma": [
            [(slope("spots", u, a) - slope("spots", u, b)) / 2 for u in units] for a, b in moved
        ],
        "vegas": [slope("vols", 0.005 * unit) for unit in units],
        "cegas": [
            [slope("matrix", 0.02 * (p + p.T)) if p.any() else 0 for p in row] for row in pairs
        ],
        "vega": slope("vols", 0.005),
        "rho": slope("rate", 0.005),
        "theta": -slope("times", 0.02),
    }
    for name, value in exact.items():
        miss, size = abs(getattr(report, name) - np.array(value)), np.abs(value).max()
        wobbles = name == "gamma" and kind is ox.BlackScholes  # spot moves a step across the scores
        assert miss.max() < (0.03 if wobbles else 0.01) * size, name
        assert (miss <= 3 * getattr(report.errors, name) + 2e-3 * size).all(), name
    np.testing.assert_allclose(report.model.correlation, report.cegas / 2, atol=1e-12)


@validate
@pytest.mark.parametrize("assets, monitoring", [(2, 240), (3, 24)])
def test_a_mixed_basket_with_every_term_matches_simulation(assets, monitoring):
    models = [
        SKEWED,
        MODELS["Merton"],
        FLAT,
    ][:assets]
    dividends = [[], [(0.5, 2.0), (1.5, 2.0)], []][:assets]
    yields = [ox.Curve([1.0, 2.0], [0.0, 0.02]), 0.0, 0.01][:assets]
    spots, matrix = [97.0, 104.0, 100.0][:assets], ANY_MATRIX[:assets, :assets]
    note, dates = worst_of([100.0] * assets, monitoring), monitoring or DATES
    result = ox.evaluate(
        ox.CorrelatedAssets(models, matrix), note, ox.Market(spots, RATE, yields, dividends)
    )
    markets = [ox.Market(s, RATE, q, d) for s, q, d in zip(spots, yields, dividends, strict=True)]
    assert_within_noise(
        result,
        paid(note, joint_paths(models, matrix, markets, EXPIRY, dates, 200_000, 240 // dates)),
    )


@validate
def test_the_terms_of_an_autocallable_match_simulation():
    note, market = worst_of([100.0], 24), ox.Market(97.0, RATE)
    spots = joint_paths([FLAT], np.eye(1), [market], EXPIRY, 24, 1_000_000)
    assert_within_noise(ox.evaluate(FLAT, on_one_asset(note), market), paid(note, spots))


@validate
def test_gradients_to_the_terms_match_differences():
    model, market = lognormal([0.25, 0.3], 0.6), ox.Market([97.0, 103.0], RATE)
    note = worst_of([100.0, 100.0], 24, put_level=0.85)  # at the last call level it has a kink
    price = jax.jit(lambda note: ox.price(model, note, market))
    slopes = jax.grad(price)(note)
    for name in ("knock_in", "coupon_level", "put_level", "upside", "payment_lag", "expiry"):
        where = lambda contract, name=name: getattr(contract, name)  # noqa: E731
        up, down = (price(eqx.tree_at(where, note, where(note) + step)) for step in (2e-3, -2e-3))
        assert float(where(slopes)) == pytest.approx(float(up - down) / 4e-3, rel=5e-3), name


@validate
def test_a_date_that_two_schedules_share_has_the_slope_of_moving_it_alone():
    model, market = lognormal([0.25, 0.3], 0.6), ox.Market([97.0, 103.0], RATE)

    @jax.jit
    def price(date):
        dates, watched = jnp.array([date, 2.0]), {"knock_in": 0.65, "monitoring": [1.0, 2.0]}
        note = ox.WorstOfAutocallable(2.0, dates, [100.0] * 2, 1.0, 0.8, 1.0, 0.04, **watched)
        return ox.price(model, note, market)

    earlier = (price(1.0) - price(0.999)) / 1e-3
    assert float(jax.grad(price)(1.0)) == pytest.approx(float(earlier), rel=0.02)


@validate
@pytest.mark.parametrize("assets", [1, 2])
def test_a_put_level_on_the_barriers_node_is_placed_like_one_beside_it(assets):
    model, terms = lognormal([0.25, 0.35][:assets], 0.5), (1.0, 0.8, 0.6, 0.04)
    for spot in np.linspace(70, 110, 9):
        prices = []
        for barrier in (0.6, 0.6 + 1e-9):
            note = ox.WorstOfAutocallable(2.0, 4, [100.0] * assets, *terms, knock_in=barrier)
            given = model, note, ox.Market([spot] * assets, RATE)
            alone = FLAT, on_one_asset(note), ox.Market(spot, RATE)
            prices.append(float(ox.price(*(alone if assets == 1 else given))))
        assert prices[0] == pytest.approx(prices[1], abs=1e-7)


@validate
@pytest.mark.parametrize("solver", [ox.Squaring(), ox.Stepping()], ids=repr)
def test_todays_events_are_decided_by_todays_spots(solver):
    model, dates = lognormal([0.25, 0.3], 0.6), [0.0, 1.0, 2.0]

    def price(spots, knock_in=0.65):
        note = ox.WorstOfAutocallable(
            2.0, dates, [100.0] * 2, 1.0, 0.8, 1.0, 0.02, knock_in=knock_in, monitoring=dates
        )
        return float(ox.price(model, note, ox.Market(spots, RATE), solver=solver))

    assert price([100.0, 120.0]) == pytest.approx(1.02, abs=1e-12)
    assert price([65.0, 120.0]) == pytest.approx(price([65.0, 120.0], 4.0), abs=2e-5)
    assert price([65.01, 120.0]) > price([65.01, 120.0], 4.0) + 0.01


@validate
@pytest.mark.parametrize(
    "models, reason",
    [
        ([ox.VarianceGamma(0.2, 0.3, -0.15), FLAT], "only jumps"),
        ([MODELS["Heston"]] * 3, "6 factors"),
    ],
)
def test_beyond_one_lattice_the_copula_is_named_and_keeps_each_dates_law(models, reason):
    others = len(models) - 1
    model, market = ox.CorrelatedAssets(models, 0.5), ox.Market([100.0] * len(models), RATE)
    product = AllStayUp(1.0, 1, [90.0] + [1e-3] * others)
    with pytest.warns(UserWarning, match=f"Gaussian copula approximation, since .*{reason}"):
        (row,) = ox.price_book([product], model, market).rows
    exact = ox.price(models[0], ox.Digital("call", 90.0, 1.0), ox.Market(100.0, RATE))
    assert row["price"] == pytest.approx(float(exact), abs=1e-3)
    assert "Gaussian copula" in row["warning"]


def test_what_cannot_be_priced_is_refused_with_the_remedy():
    def refused(kind, message, models, contract, **options):
        market = ox.Market([100.0] * len(models))
        with pytest.raises(kind, match=message):
            ox.price(ox.CorrelatedAssets(models, 0.5), contract, market, **options)

    refused(ox.LimitError, "limit is 4; use fewer", [FLAT] * 5, worst_of([100.0] * 5))
    refused(ox.LimitError, "lower `resolution`", [SKEWED] * 4, worst_of([100.0] * 4), resolution=3)
    refused(ox.OpjaxError, "give it dates", [FLAT] * 2, AllStayUp(1.0, "continuous", [90.0] * 2))
    with pytest.warns(UserWarning, match="Gaussian copula approximation"):
        models = [ox.NIG(15.0, -5.0, 0.5), FLAT]
        refused(ox.OpjaxError, "`monitoring` cannot", models, worst_of([100.0] * 2, "continuous"))
    with pytest.raises(ox.OpjaxError, match="`knock_in` is a fraction of `initial`"):
        worst_of([100.0] * 2, 24, knock_in=65.0)


@pytest.mark.parametrize("moves", [0.003, 0.1, 1.0, 20.0])
def test_a_node_on_a_barrier_gives_a_chain_the_overshoot_of_brownian_motion(moves):
    size = 120
    rates = moves * (np.eye(2 * size, k=1) + np.eye(2 * size, k=-1) - 2 * np.eye(2 * size)) / 2
    kernel = np.asarray(jax.scipy.linalg.expm(jnp.asarray(rates)))[size : size + 60, size:]
    kernel = kernel * np.r_[float(barrier_weight(jnp.asarray(moves))), np.ones(size - 1)]
    # Values that the watched chain leaves as they are grow as the distance from a shifted barrier.
    near = np.eye(60) - kernel[:, :60]
    line, constant = (
        np.linalg.solve(near, kernel[:, 60:] @ far) for far in (np.arange(60.0, size), np.ones(60))
    )
    shift = (line[40] - 40) / (1 - constant[40])
    assert shift == pytest.approx(0.5826 * np.sqrt(moves), rel=5e-3)


def test_the_transpose_of_a_flow_is_exact():
    random = np.random.default_rng(0)
    nodes = jnp.asarray(np.cumsum(random.uniform(1, 2, 9)))
    for coupling in (None, jnp.asarray(random.normal(size=(2, 2)))):
        flow = Flow.of(nodes, jnp.asarray(random.normal(size=(2, 9))), coupling)
        slopes = [
            jax.jit(way(flow.apply))(jnp.ones((1, 2, 9, 1))) for way in (jax.jacfwd, jax.jacrev)
        ]
        np.testing.assert_allclose(*slopes, atol=1e-14)


@validate
def test_a_bond_has_its_risk_in_a_market_of_several_spots():
    report = ox.risk(ox.HullWhite(0.05, 0.01), ox.ZeroBond(2.0), ox.Market([100.0, 50.0], RATE))
    assert float(report.rho) == pytest.approx(-2 * np.exp(-2 * RATE), rel=1e-5)
    assert report.vegas is None
