import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import opjax as ox
from opjax.black import black_vega
from tests.calibration import synthetic

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore:.*not converged")]


class Network(eqx.Module):
    layers: eqx.nn.MLP

    def __call__(self, spot, time):
        inputs = jnp.stack([jnp.tanh(jnp.log(spot / 100)), jnp.sqrt(time)])
        return 0.2 * jnp.exp(self.layers(inputs))


MODEL = ox.Diffusion(Network(eqx.nn.MLP(2, "scalar", 64, 2, jnp.tanh, key=jax.random.key(0))))


@pytest.fixture(scope="module")
def fit():
    return ox.calibrate(MODEL, synthetic.cev_quotes(), max_steps=150)


def test_above_the_limit_of_gauss_newton_the_default_is_lbfgs(fit):
    assert sum(map(np.size, jax.tree.leaves(MODEL))) > 2_000
    assert fit.converged and np.abs(fit.residuals).max() < 3e-4 and not fit.standard_errors
    strike, expiry = synthetic.STRIKES[9], synthetic.EXPIRIES[9]
    call = ox.price(fit.model, ox.European("call", strike, expiry), fit.market)
    assert float(call) == pytest.approx(synthetic.cev_calls(2.0, 0.5)[9], abs=5e-3)


def test_any_optimizer_trains_it(fit):
    found = ox.calibrate(MODEL, fit.quotes, optimizer=optax.adam(3e-3), max_steps=150)
    assert np.abs(found.residuals).max() < 3e-3


def test_a_quoted_option_has_its_own_vega_as_its_risk(fit):
    strike, expiry = synthetic.STRIKES[10], synthetic.EXPIRIES[10]
    risk = np.asarray(ox.quote_risk(fit, ox.European("call", strike, expiry)))
    terms = synthetic.forward(expiry), strike, expiry, np.exp(-synthetic.RATE * expiry)
    vega = float(black_vega(fit.quotes.vol[10], *terms))
    print(risk.round(2), vega)
    assert risk.sum() == pytest.approx(vega, rel=0.01) and risk.argmax() == 10
    assert risk[7:14].sum() == pytest.approx(vega, rel=0.05)
