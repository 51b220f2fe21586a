import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import logm

from opjax.errors import OpjaxError
from opjax.generators import (
    check_generator,
    diffusion,
    gamma_clock,
    is_generator,
    levy_generator,
    restore_drift,
    splice_jumps,
    symbol,
)

L3 = np.array([[-1, 0.7, 0.3], [0.5, -1.5, 1], [0.2, 0.8, -1]])
X = np.linspace(-3, 3, 121)


def test_gamma_clock_is_a_matrix_logarithm():
    stiff = diffusion(X, 0.1, 3.0, "reflecting", killing=0.02)
    matrix = np.asarray(stiff.to_dense())
    result = gamma_clock(stiff, np.array([0.5, 0.0])).matrix
    assert_allclose(result[0], -logm(np.eye(121) - 0.5 * matrix) / 0.5, atol=1e-10)
    assert_allclose(result[1], matrix, atol=1e-9)
    check_generator(result)


def test_gamma_clock_gradient():
    slope = jax.jit(jax.grad(lambda nu: gamma_clock(L3, nu).matrix[1, 2]))(0.5)
    base = np.eye(3) - 0.5 * L3
    assert_allclose(slope, (logm(base) / 0.25 + np.linalg.solve(base, L3) / 0.5)[1, 2])


def test_asymmetric_jumps_with_the_drift_restored():
    @jax.jit
    def rows(drift):
        spliced = splice_jumps(up=gamma_clock(L3, 0.1), down=gamma_clock(L3, 0.5))
        return spliced.matrix[1], restore_drift(spliced, [90.0, 100.0, 110.0], drift).matrix[1]

    assert_allclose(rows(0.0)[0], [0.3432307320, -1.2412097440, 0.8979790119])
    assert_allclose(rows(0.0)[1], [0.8979790119, -1.7959580238, 0.8979790119])
    assert_allclose(rows(9.0)[1] @ np.array([90.0, 100, 110]), 9.0)


def test_canonical_generator_of_one_jump():
    x = 0.1 * np.arange(11)
    row = jax.jit(lambda: levy_generator(x, 0.05, 0.045**0.5, atoms=(-0.3, 0.5)).matrix[5])()
    assert_allclose(row[2:7], [0.5, 0, 1.25, -5, 3.25], atol=1e-12)


def test_tempered_stable_symbol_converges():
    def error(x, y):
        def density(_, z):
            return jnp.exp(-jnp.where(z > 0, 9, 6) * abs(z)) / abs(z) ** (1 + y)

        chain = levy_generator(x, 0.0, 0.1, density)
        terms = ((m - 2j * s) ** y - m**y + 2j * s * y * m ** (y - 1) for m, s in ((9, 1), (6, -1)))
        exact = jax.scipy.special.gamma(-y).astype(complex) * sum(terms) - 0.02
        return abs(symbol(chain, x, [2.0])[x.size // 2, 0] / exact - 1), is_generator(chain)

    for y in (0.5, 1.5):
        (coarse, _), (fine, valid) = (jax.jit(error)(x, y) for x in (X, np.linspace(-3, 3, 241)))
        assert valid
        assert fine < min(coarse / 3, 2e-3)


@pytest.mark.validate
def test_a_measure_of_infinite_variance_at_zero_is_refused():
    with pytest.raises(OpjaxError, match="finite integral"):
        levy_generator(X, 0.0, 0.1, lambda x, z: abs(z) ** -3.5)
