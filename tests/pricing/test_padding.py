"""Padding, and running all levels in one loop, must change no figure."""

import equinox as eqx
import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import opjax as ox
from opjax._programs import compiled, compiling
from opjax.pricing import valuation
from opjax.pricing.padding import padded
from opjax.risk import greeks
from tests.catalogue import CONTRACTS, MODELS, market_for

BLACK, RATES = ox.BlackScholes(0.2), ox.HullWhite(0.1, 0.01)
MARKET = ox.Market(100.0, 0.03, 0.01)
GREEKS = ("delta", "gamma", "theta", "vega", "rho")
slow = pytest.mark.validate


def dates(count, end=1.0):
    return end * (np.arange(1, count + 1) / count) ** 1.1


def curve(knots):
    return ox.Curve(dates(knots, 0.9), 0.02 + 0.02 * dates(knots))


def surface(times, knots):
    vols = np.outer(0.25 - 0.05 * dates(times), np.linspace(1.3, 0.9, knots))
    return ox.LocalVol(dates(times, 0.8), np.linspace(70, 130, knots), vols)


def with_dividends(count):
    return ox.Market(100.0, -0.02, dividends=[(t, 4 / count) for t in dates(count, 0.95)])


def put(strike=100.0):
    return ox.European("put", strike, 1.0)


def autocall(n):
    levels = np.linspace(110, 95, n)
    return ox.Autocallable(1.0, dates(n), 100.0, levels, 85.0, 70.0, 0.01, True)


DATED = {
    "Bermudan": lambda n: (BLACK, ox.Bermudan("put", 100.0, 1.0, dates(n, 0.9))),
    "Barrier": lambda n: (BLACK, ox.Barrier(put(), 115.0, "up", "in", dates(n), 1.0)),
    "DoubleBarrier": lambda n: (BLACK, ox.DoubleBarrier(put(), 80.0, 120.0, "out", dates(n))),
    "Touch": lambda n: (BLACK, ox.Touch("one_touch", 1.0, 90.0, monitoring=dates(n))),
    "Autocallable": lambda n: (BLACK, autocall(n)),
    "Asian": lambda n: (BLACK, ox.Asian("put", 100.0, expiry=1.0, fixings=dates(n, 0.9))),
    "floating Asian": lambda n: (BLACK, ox.Asian("put", expiry=1.0, fixings=dates(n))),
    "Lookback": lambda n: (BLACK, ox.Lookback("put", expiry=1.0, monitoring=dates(n))),
    "TARN": lambda n: (BLACK, ox.TARN("put", 102.0, 1.0, dates(n), 20.0)),
    "Cliquet": lambda n: (BLACK, ox.Cliquet(1.0, dates(n), -0.03, 0.04, 0.0, 0.2)),
    "VarianceSwap": lambda n: (MODELS["CEV"], ox.VarianceSwap(1.0, dates(n, 0.9))),
    "GammaSwap": lambda n: (BLACK, ox.GammaSwap(1.0, dates(n))),
    "Convertible": lambda n: (
        BLACK,
        ox.Convertible(1.0, 0.03, dates(n), 0.009, dates(n), 1.0, 0.02, 1.05),
    ),
    "RangeAccrual": lambda n: (
        BLACK,
        ox.RangeAccrual(1.0, 0.05, 90.0, 110.0, dates(n), [0.5, 1.0]),
    ),
    "CapFloor": lambda n: (RATES, ox.CapFloor("floor", 0.03, dates(n, 5.0))),
    "Swaption": lambda n: (
        RATES,
        ox.Swaption("receiver", 0.03, dates(n, 5.0)[:-1], dates(n, 5.0), np.full(n, 5 / n)),
    ),
    "CallableBond": lambda n: (
        RATES,
        ox.CallableBond(5.0, 0.035, dates(n, 5.0), dates(n, 4.0), np.linspace(1.02, 1, n)),
    ),
    "Snowball": lambda n: (
        RATES,
        ox.Snowball(5.0, dates(n, 5.0), 0.03, np.linspace(0.02, 0.03, n - 1), first_call=1.0),
    ),
    "RateTARN": lambda n: (RATES, ox.RateTARN(5.0, dates(n, 5.0), 0.04, 0.07, 0.1)),
}
EDGES = {
    "dates": ((16, 17, 100, 101), lambda n: (*DATED["Autocallable"](n), MARKET)),
    "fixings": ((16, 17, 24, 25, 64, 65), lambda n: (*DATED["Asian"](n), MARKET)),
    "dividends": (
        (1, 16, 17),
        lambda n: (BLACK, ox.American("call", 95.0, 1.0), with_dividends(n)),
    ),
    "curve": (
        (2, 16, 17, 64, 65),
        lambda n: (RATES, CONTRACTS["BondOption"], ox.Market(rate=curve(n))),
    ),
    "expiries": ((1, 2, 16, 17, 64, 65), lambda n: (surface(n, 8), put(), MARKET)),
    "knots": ((1, 8, 9, 24, 25), lambda n: (surface(2, n), put(), MARKET)),
    "strikes": ((2, 4, 5, 16, 17), lambda n: (BLACK, put(np.linspace(80, 120, n)), MARKET)),
}


def plainly(monkeypatch, function, *arguments):
    """With no padding, and a program for each level."""
    with monkeypatch.context() as patch:
        for module in (valuation, greeks):
            patch.setattr(module, "can_loop", lambda *_: False)
        return compiled()(lambda given: function(*given))(arguments)


def assert_same_price(monkeypatch, model, contract, market):
    found = ox.evaluate(model, contract, market)
    plain = plainly(
        monkeypatch, lambda *a: valuation.valuation(*a, 1, None), model, contract, market
    )
    assert found.price.shape == plain.price.shape
    assert np.all(abs(found.price - plain.price) <= 0.02 * plain.error + 1e-12)
    np.testing.assert_allclose(found.error, plain.error, rtol=0.05, atol=1e-10)


def assert_same_risk(monkeypatch, *arguments):
    found = ox.risk(*arguments)
    plain = plainly(monkeypatch, lambda *a: greeks.sensitivities(*a, 1, None, True), *arguments)
    assert np.all(abs(found.price - plain.price) <= 0.02 * plain.error + 1e-12)
    assert jax.tree.structure(found) == jax.tree.structure(plain)
    for name in (*GREEKS, "model", "market"):
        pairs = (jax.tree.leaves(getattr(report, name)) for report in (found, plain))
        for ours, theirs in zip(*pairs, strict=True):
            assert ours.shape == theirs.shape
            slack = 1e-6 * float(abs(theirs).max()) + 1e-8
            np.testing.assert_allclose(ours, theirs, atol=slack, err_msg=name)


QUICK = ("Barrier", "Swaption")


@pytest.mark.parametrize("name", [n if n in QUICK else pytest.param(n, marks=slow) for n in DATED])
def test_a_padded_schedule_changes_no_price(monkeypatch, name):
    assert_same_price(monkeypatch, *DATED[name](5), MARKET)


@pytest.mark.parametrize("count", [16, 17])
def test_prices_hold_on_both_sides_of_an_edge(monkeypatch, count):
    market = ox.Market(100.0, curve(count), 0.01, with_dividends(count).dividends)
    assert_same_price(monkeypatch, surface(count, count - 8), autocall(count), market)


@pytest.mark.validate
def test_every_sensitivity_keeps_its_value_and_its_shape(monkeypatch):
    market = ox.Market(100.0, curve(3), 0.01, [(0.4, 1.0)])
    assert_same_risk(monkeypatch, surface(3, 5), put([90.0, 100.0, 105.0]), market)


@slow
@pytest.mark.parametrize(
    ("name", "count"), [(k, n) for k, (sizes, _) in EDGES.items() for n in sizes]
)
def test_greeks_hold_at_each_edge(monkeypatch, name, count):
    assert_same_risk(monkeypatch, *EDGES[name][1](count))


@slow
@pytest.mark.parametrize("name", [name for name in MODELS if name != "CreditPool"])
def test_every_model_prices_alike(monkeypatch, name):
    model, market = MODELS[name], market_for(MODELS[name])
    if market.spot is None:
        contract = DATED["Swaption"](4)[1]
    else:
        contract = CONTRACTS["Basket"] if market.spot.ndim else DATED["Bermudan"](3)[1]
    market = ox.Market(market.spot, curve(3), market.dividend_yield)
    assert_same_price(monkeypatch, model, contract, market)


def shapes(*arguments):
    leaves, structure = jax.tree.flatten(padded(*arguments).arguments)
    return structure, tuple(map(jax.typeof, leaves))


def test_another_day_fit_or_side_needs_no_other_program():
    def day(count, kind, direction):
        option = ox.European(kind, np.linspace(90, 110, count // 20 + 1), 1.0)
        market = ox.Market(100.0, curve(count), curve(count + 1), with_dividends(count).dividends)
        barrier = ox.Barrier(option, 100.0, direction, "out", dates(count))
        return shapes(surface(count, count // 2), barrier, market)

    assert day(45, "call", "up") == day(22, "put", "down")


def test_a_book_of_many_schedules_compiles_one_program():
    book = [
        ox.Bermudan(kind, 100.0, 1.0, dates(n)) for kind in ("call", "put") for n in range(1, 17)
    ]
    before = set(compiling._programs)
    rows = ox.price_book(book, BLACK, ox.Market(100.0, 0.03)).rows
    assert len(set(compiling._programs) - before) <= 1
    european = float(ox.black.black_price(0.2, 100 * np.exp(0.03), 100.0, 1.0)) * np.exp(-0.03)
    assert [row["price"] for row in rows[:16]] == pytest.approx([european] * 16, abs=1e-3)
    assert rows[16]["price"] == pytest.approx(european - 100 * (1 - np.exp(-0.03)), abs=1e-3)
    assert rows[31]["price"] > rows[16]["price"] + 0.2


def test_padding_hides_no_fault():
    bermudan = DATED["Bermudan"](3)[1]
    repeated = eqx.tree_at(
        lambda c: c.exercise_dates.times, bermudan, jax.numpy.array([0.2, 0.5, 0.5])
    )
    with pytest.raises(ox.OpjaxError, match="increase strictly"):
        ox.price(BLACK, repeated, MARKET)


def test_plain_numbers_and_empty_lists_are_padded_too():
    for where, contract in ((lambda c: c.strike, put()), (lambda c: c.coupon_level, autocall(3))):
        edited = eqx.tree_at(where, contract, float(where(contract)))
        assert abs(ox.price(BLACK, edited, MARKET) - ox.price(BLACK, contract, MARKET)) < 1e-12
    last_period = ox.Snowball(1.0, [1.0], 0.03, spread=[])
    assert float(ox.price(RATES, last_period, MARKET)) == pytest.approx(1.03 * np.exp(-0.03))


def test_a_users_class_sees_no_padding():
    class Own(ox.Bermudan):
        pass

    arguments = surface(3, 5), Own("put", 100.0, 1.0, dates(3)), with_dividends(2)
    assert all(a is b for a, b in zip(padded(*arguments).arguments, arguments, strict=True))


def test_the_levels_of_a_diffusion_are_traced_once():
    def solves(model):
        traced = jax.make_jaxpr(lambda m: ox.price(m, put(), MARKET, solver=ox.Stepping()))(model)
        return count(traced.jaxpr)

    def count(jaxpr):
        inner = sum(count(j) for e in jaxpr.eqns for j in jaxprs_in_params(e.params))
        return inner + sum("tridiagonal" in e.primitive.name for e in jaxpr.eqns)

    class Own(ox.BlackScholes):
        pass

    assert (solves(BLACK), solves(Own(0.2))) == (1, 3)


def test_breaks_that_change_nothing_move_no_price():
    flat = ox.Market(100.0, ox.Curve(dates(60), np.full(60, 0.03)), 0.01)
    contract = ox.Bermudan("put", 100.0, 1.0, [0.02, 0.5])
    plain, broken = (ox.evaluate(BLACK, contract, market) for market in (MARKET, flat))
    assert abs(broken.price - plain.price) < 0.1 * plain.error
