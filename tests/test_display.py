"""What models, contracts and results look like at the prompt and in Jupyter."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import opjax as ox

WRITTEN = [
    "Heston(v0=0.04, kappa=1.5, theta=0.04, vol_of_vol=0.5, rho=-0.7)",
    "Market(spot=100.0, rate=Curve(times=[1.0, 2.0], rates=[0.02, 0.03]))",
    "Market(spot=100.0, dividends=[[0.5, 1.0]])",
    "Bermudan(kind='put', strike=100.0, expiry=1.0, exercise_dates=4)",
    "Bermudan(kind='put', strike=100.0, expiry=1.0, exercise_dates=[0.25, 0.5])",
    "VarianceSwap(expiry=1.0)",
    "CorrelatedAssets(models=[BlackScholes(vol=0.2), BlackScholes(vol=0.3)], correlation=0.5)",
    """Barrier(
    option=European(kind='call', strike=100.0, expiry=1.0),
    barrier=120.0,
    direction='up',
    knock='out',
)""",
]


@pytest.mark.parametrize("call", WRITTEN)
def test_a_module_reads_as_it_was_written(call):
    assert repr(eval(call, dict(vars(ox)))) == call


def test_numbers_are_rounded_and_long_lists_abridged():
    calls = ox.European("call", np.arange(1.0, 201.0), 1 / 3)
    assert "strike=[1.0, 2.0, <196 more>, 199.0, 200.0], expiry=0.333333" in repr(calls)


def test_functions_are_named_or_counted():
    assert repr(ox.Diffusion(lambda spot, time: 0.2)) == "Diffusion(vol=<function <lambda>>)"
    network = eqx.nn.MLP(2, 1, 3, 1, key=jax.random.key(0))
    assert repr(ox.Diffusion(network)) == "Diffusion(vol=<function of 13 parameters>)"


def test_leaves_need_not_be_numbers():
    market, seen = ox.Market(100.0), []
    jax.eval_shape(lambda traced: seen.append(repr(traced)), market)
    assert "spot=<traced float" in seen[0] and "rate=<traced float" in seen[0]
    assert "spot='leaf'" in repr(jax.tree.map(lambda _: "leaf", market))
    assert "rate=None" in repr(jax.tree.map(lambda _: None, market))


def test_results_show_their_numbers():
    price, error = jnp.array(7.965567), jnp.array(1.234e-6)
    assert repr(ox.Valuation(price, error)) == "Valuation(price=7.96557, error=1.2e-06)"
    report = ox.Risk(
        price, error, 0.5, 0.02, -4.0, 40.0, 46.0, ox.BlackScholes(39.0), ox.Market(0.5)
    )
    assert "delta=0.5," in repr(report) and "model=BlackScholes(vol=39.0)" in repr(report)
    table = report._repr_html_()
    assert "<th>model.vol</th><td>39.0</td>" in table and "vanna" not in table + repr(report)
