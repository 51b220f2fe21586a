import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.optimize import linprog

from opjax.errors import OpjaxError
from opjax.generators import (
    change_measure,
    change_numeraire,
    change_time,
    diffusion,
    fundamental_solutions,
    fundamental_theorem,
    girsanov,
    is_martingale,
    linear_fractional,
)

L3 = np.array([[-1, 0.7, 0.3], [0.5, -1.5, 1], [0.2, 0.8, -1]])


def test_measure_change_divides_by_the_diagonal_weight():
    assert_allclose(change_measure(L3, np.tile([2, 2, 3], (3, 1))).matrix[0], [-1.15, 0.7, 0.45])
    with pytest.raises(OpjaxError, match="weights must be a number above 0"):
        change_measure(L3, np.zeros((3, 3)))


def test_time_change():
    assert_allclose(change_time(L3, [1.0, 2.0, 0.0]).matrix, np.diag([1, 2, 0]) @ L3)


def test_numeraire_change_tilts_the_kernel():
    discounting = L3 - np.diag([0.0, 0.1, 0.3])
    values, vectors = np.linalg.eig(discounting)
    rate, g = values.real.max(), abs(vectors[:, values.real.argmax()])
    assert is_martingale(discounting, g, rate).all()
    assert not is_martingale(discounting, g).any()
    tilted = np.exp(-rate) * expm(discounting) * g / g[:, None]
    assert_allclose(expm(np.asarray(change_numeraire(discounting, g).matrix)), tilted)


def test_girsanov_is_second_order():
    drift = jax.jit(lambda x: girsanov(diffusion(x, 0.1, 0.5), x, 0.2, 0.5).matrix[1] @ x)
    assert_allclose([drift(h * np.arange(3)) for h in (0.1, 0.05)], [0.3005335723, 0.3001333483])


def test_linear_fractional_transform_is_driftless_with_a_known_kernel():
    @jax.jit
    def transform(x):
        base = diffusion(x, 1 - 0.8 * x, jnp.sqrt(x))
        rising, falling = fundamental_solutions(base, 0.4)
        chain, nodes = linear_fractional(base, rising, rising + falling)
        return base.to_dense(), rising + falling, chain.matrix, is_martingale(chain, nodes)

    base, g, chain, driftless = map(np.asarray, transform(np.linspace(0.2, 3, 12)))
    assert driftless.all()
    tilted = np.exp(-0.4) * expm(base) * g / g[:, None]
    assert_allclose(expm(chain)[1:-1, 1:-1], tilted[1:-1, 1:-1])


def test_verdict_equals_a_linear_program():
    random, decide, seen = np.random.default_rng(0), jax.jit(fundamental_theorem), set()
    for _ in range(12):
        rates = random.uniform(0.1, 1, (7, 7)) * (random.random((7, 7)) < 0.8) * (1 - np.eye(7))
        prices = random.integers(1, 6, (7, 2)).astype(float)
        for rate in (0.0, 0.05):
            verdict = jax.tree.map(np.asarray, decide(rates - np.diag(rates.sum(1)), prices, rate))
            for y in range(7):
                gains = np.vstack([-rate * prices[y], (prices - prices[y])[rates[y] > 0]])
                program = linprog(np.zeros(len(gains)), A_eq=gains.T, b_eq=[0, 0], bounds=(1, None))
                assert verdict.arbitrage[y] == (not program.success)
                seen.add(program.success)
                if program.success:
                    assert_allclose(
                        verdict.measure.matrix[y] @ prices, rate * prices[y], atol=1e-10
                    )
                    assert np.array_equal(verdict.measure.matrix[y] > 0, rates[y] > 0)
                else:
                    profits = gains @ verdict.portfolio[y]
                    assert profits.min() > -1e-10 and profits.max() > 1e-8
    assert seen == {True, False}


def test_least_entropy_rates_and_their_derivative():
    def up_rate(rate):
        chain = jnp.array([[0.0, 0, 0], [1, -2, 1], [0, 0, 0]])
        return fundamental_theorem(chain, [0.0, 1.0, 2.0], rate).measure.matrix[1, 2]

    # up - down = rate and up * down = 1
    value, slope = jax.jit(jax.value_and_grad(up_rate))(0.5)
    assert_allclose([value, slope], [1.2807764064, 0.5 + 0.25 / 4.25**0.5])
