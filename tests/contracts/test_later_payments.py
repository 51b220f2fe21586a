"""`State.discount`: a payment fixed on one date and made on a later one."""

import jax.numpy as jnp
import numpy as np
import pytest

import opjax as ox
from opjax import extend as ex

MARKET = ox.Market(100.0, ox.Curve([1.0, 2.1, 5.0], [0.02, 0.03, 0.04]), 0.01)


class Deferred(ex.AbstractProduct):
    """The level on each of two `dates` and at `expiry`, each paid `lag` later."""

    dates: ex.Schedule = ex.schedule()
    expiry: float = ex.number()
    lag: float = ex.number()
    underlying = "any"

    def terms(self, market, detail):
        def paid(state):
            return state.level * state.discount(self.lag)

        return ex.Terms(self.expiry, paid, events=(ex.cash_flow(self.dates, paid),))


class Waited(ex.AbstractProduct):
    """The same for the level on one `date`, with the wait rolled back on the lattice."""

    date: float = ex.number()
    lag: float = ex.number()
    underlying = "any"

    def terms(self, market, detail):
        fixing = ex.Event(ex.Schedule(self.date[None]), lambda state, values: state.level * values)
        return ex.Terms(self.date + self.lag, lambda s: jnp.ones_like(s.level), events=(fixing,))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.validate)


MODELS = [
    slow(ox.BlackScholes(0.2)),
    slow(ox.HullWhite(-0.03, [0.015, 0.01], [2.2, 5.0])),
    slow(ox.CIR(0.03, 0.3, 0.05, 0.1)),
    slow(ox.BlackKarasinski(0.1, 0.3)),
]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_discounting_a_payment_is_waiting_for_it(model):
    for lag in (0.0, 0.25, 6.0):
        found = ox.evaluate(model, Deferred([0.0, 2.0], 3.0, lag), MARKET)
        parts = [ox.evaluate(model, Waited(date, lag), MARKET) for date in (0.0, 2.0, 3.0)]
        errors = found.error + sum(part.error for part in parts)
        assert abs(found.price - sum(part.price for part in parts)) <= errors < 3e-3 * found.price


@pytest.mark.validate
def test_a_payoff_priced_by_frequencies_can_wait():
    class Share(ex.AbstractProduct):
        def terms(self, market, detail):
            return ex.Terms(2.0, lambda state: state.level * state.discount(0.5))

    found = ox.price(ox.Merton(0.2, 0.5, -0.1, 0.1), Share(), MARKET)
    assert found == pytest.approx(float(MARKET.forward(2.0) * MARKET.discount(2.5)), rel=1e-6)


def test_no_lag_needs_no_rate_and_a_list_of_lags_is_refused():
    state = ex.State(jnp.ones((4, 1)), jnp.ones(()))
    assert state.discount(0.0) == 1
    with pytest.raises(ox.OpjaxError, match="one number"):
        state.discount(np.ones(2))
