"""Prices outside their bounds, and estimates too wide to pass unremarked."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import opjax as ox
from opjax import extend as ex
from opjax.pricing.level import levels
from opjax.pricing.methods import method_for
from tests.catalogue import CONTRACTS, MODELS, market_for

MODEL, MARKET = ox.BlackScholes(0.2), ox.Market(100.0)


class Faulty(ex.AbstractProduct):
    """Worth 50, but `excess` too much up to the detail `until`, and `slow` / detail^0.5 too."""

    excess: jax.Array = ex.number(ex.REAL)
    until: jax.Array = ex.number(ex.REAL, default=100.0)
    slow: jax.Array = ex.number(ex.REAL, default=0.0)

    def terms(self, market, detail):
        value = 50 + jnp.where(detail <= self.until, self.excess, 0) + self.slow / detail**0.5
        return ex.Terms(1.0, lambda state: value + 0 * state.level)

    def price_bounds(self, market):
        return 0.0, 100.0


def test_far_outside_its_bounds_a_price_is_nan_under_a_transformation():
    both = jax.jit(jax.value_and_grad(lambda excess: ox.price(MODEL, Faulty(excess), MARKET)))
    np.testing.assert_allclose(both(10.0), (60, 1))
    assert np.isnan(both(60.0)).all() and np.isnan(both(-51.0)).all()


def test_just_outside_it_moves_onto_the_bound_and_the_error_covers_that():
    result = ox.evaluate(MODEL, Faulty(50.01), MARKET)
    assert result.price == 100 and 0.0099 < result.error < 0.011


def test_outside_a_transformation_it_is_refined_or_refused():
    assert float(ox.price(MODEL, Faulty(1e6, until=3.0), MARKET)) == pytest.approx(50)
    with pytest.raises(ox.OpjaxError, match=r"BlackScholes.*no-arbitrage bounds"):
        ox.price(MODEL, Faulty(1e6), MARKET)


@pytest.mark.validate
@pytest.mark.parametrize("greeks", [False, True])
def test_books_and_risk_do_the_same(greeks):
    book = [Faulty(1e6), Faulty(1e6, until=3.0), Faulty(1.0)]
    lost, mended, sound = ox.price_book(book, MODEL, MARKET, greeks=greeks).rows
    assert "no-arbitrage bounds" in lost["failed"]
    assert [mended["price"], sound["price"]] == pytest.approx([50, 51])
    if greeks:
        assert float(ox.risk(MODEL, book[1], MARKET).price) == pytest.approx(50)


def test_levels_that_converge_slowly_widen_the_estimate_and_are_warned_of():
    with pytest.warns(UserWarning, match="over 1% of the price"):
        result = ox.evaluate(MODEL, Faulty(0.0, slow=5.0), MARKET)
    assert 0.5 < float(result.error / (result.price - 50)) < 2
    assert result.is_rough and "is_rough=True" in repr(result)


def test_a_rough_trade_is_marked_in_rows_frames_and_files(tmp_path):
    with pytest.warns(UserWarning, match="1 trade.*over 1%"):
        values = ox.price_book([Faulty(0.0), Faulty(0.0, slow=5.0)], MODEL, MARKET)
    assert ["warning" in row for row in values.rows] == [False, True]
    assert values.to_frame()["warning"].notna().tolist() == [False, True]
    values.to_csv(tmp_path / "rows.csv")
    assert "over 1% of the price" in (tmp_path / "rows.csv").read_text().splitlines()[2]


def test_an_error_that_is_negligible_beside_spot_is_not():
    with warnings.catch_warnings(action="error"):
        result = ox.evaluate(MODEL, Faulty(-50.0, slow=1e-4), MARKET)
    assert result.error > 0.01 * result.price and not result.is_rough


def test_a_subclass_that_pays_otherwise_does_not_inherit_the_bounds():
    class Geared(ox.European):
        def terms(self, market, detail):
            return ex.Terms(self.expiry, lambda state: 3 * state.level)

    assert float(ox.price(MODEL, Geared("call", 100.0, 1.0), MARKET)) == pytest.approx(300)


SAGGING = ox.Market(100.0, ox.Curve([0.5, 10.0], [-0.0075, 0.02]))


@pytest.mark.parametrize(
    ("contract", "market", "price"),
    [
        (ox.Lookback("put", expiry=1.0, monitoring=[0.05, 0.1]), ox.Market(100.0, 0.05), -1.7),
        (
            ox.Touch("one_touch", 10.0, upper=60.0, pay_at="hit", monitoring=[0.5, 10.0]),
            SAGGING,
            1.0036,
        ),
        (
            ox.European("call", 50.0, 0.3),
            ox.Market(100.0, 0.02, dividends=[(0.1 + 0.2, 3.0)]),
            47.3171,
        ),
    ],
    ids=["a strike fixed early", "a discount above 1 for a while", "a dividend on expiry"],
)
def test_odd_prices_that_are_right_lie_within_bounds(contract, market, price):
    lower, upper = contract.price_bounds(market)
    assert float(lower) <= price <= float(upper)


ANY_MODEL = {"spot": "Kou", "any": "Kou", "nothing": "Kou", "rate": "HullWhite"}
ANY_MODEL |= {"assets": "CorrelatedAssets", "credit": "CreditPool"}


@pytest.mark.validate
@pytest.mark.parametrize("name", CONTRACTS)
def test_every_contract_lies_within_its_own_bounds(name):
    """Before it is held to them."""
    contract = CONTRACTS[name]
    model = MODELS[ANY_MODEL[contract.underlying]]
    market, level = market_for(model), levels()[1]
    price = jax.jit(lambda: method_for(contract).on_level(model, contract, market, level, None))()
    lower, upper = contract.price_bounds(market)
    assert np.all((lower < price.price) & (price.price < upper))
