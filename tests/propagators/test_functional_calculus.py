import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, expm_frechet, logm

from opjax.errors import OpjaxError
from opjax.generators import check_generator, diffusion, gamma_clock
from opjax.propagators import (
    clock_by_state,
    matrix_function,
    poisson_clock,
    stable_clock,
    subordinate,
)

L3 = np.array([[-1, 0.7, 0.3], [0.5, -1.5, 1], [0.2, 0.8, -1]])
STAR = np.ones((3, 3)) - 3 * np.eye(3)  # Reversible, with a repeated eigenvalue.
WALK = np.array([[-1.0, 1, 0], [3, -5, 2], [0, 0.5, -0.5]])


def test_function_and_gradient_with_and_without_eigenvectors():
    weights = np.arange(9.0).reshape(3, 3) ** 2

    def value(matrix, t):
        return (weights * matrix_function(matrix, lambda z: jnp.exp(t * z))).sum()

    compiled = jax.jit(jax.value_and_grad(value, (0, 1)))
    defective = np.array([[-1.0, 1, 0], [0, -1, 1], [0, 0, 0]])
    for matrix in (STAR, WALK, L3, defective):
        found, (slope, rate) = compiled(matrix, 0.7)
        assert_allclose(found, (weights * expm(0.7 * matrix)).sum())
        assert_allclose(slope, 0.7 * expm_frechet(0.7 * matrix.T, weights)[1])
        assert_allclose(rate, (weights * (matrix @ expm(0.7 * matrix))).sum())


@pytest.mark.validate
@pytest.mark.parametrize("boundary", ["reflecting", "absorbing"])
def test_function_of_a_stiff_diffusion(boundary):
    chain = diffusion(np.linspace(-1, 1, 101), 0.05, 0.3, boundary)
    assert_allclose(matrix_function(chain, jnp.exp), expm(np.asarray(chain.to_dense())), atol=1e-11)


@pytest.mark.validate
def test_unusable_methods_are_refused():
    with pytest.raises(OpjaxError, match="not reversible"):
        matrix_function(L3, jnp.exp, method="eigen")
    with pytest.raises(OpjaxError, match="not converged"):
        matrix_function(L3, lambda z: jnp.sqrt(-z))


def test_clocks_equal_their_bernstein_functions():
    @jax.jit
    def clocks(matrix):
        gamma = subordinate(matrix, lambda s: jnp.exp(-2 * s) * 2 / s, drift=0.1)
        return gamma, stable_clock(matrix, 0.3), poisson_clock(matrix, 2.0, 0.5)

    for matrix in (L3, 1e3 * L3, L3 - np.diag([0.1, 0, 0])):
        gamma, stable, poisson = clocks(matrix)
        values, vectors = np.linalg.eig(-matrix)
        power = (
            vectors * np.where(abs(values) < 1e-9, 0, values + 0j) ** 0.3 @ np.linalg.inv(vectors)
        )
        assert_allclose(gamma.matrix, 0.1 * matrix - 2 * logm(np.eye(3) - matrix / 2), rtol=1e-9)
        assert_allclose(stable.matrix, -power.real, rtol=1e-9)
        assert_allclose(poisson.matrix, 2 * (expm(matrix / 2) - np.eye(3)), rtol=1e-9)
        for clock in (gamma, stable, poisson):
            check_generator(clock)


def test_stable_clock_gradient():
    flips = np.array([[-1.0, 1], [1, -1]])  # Its fractional power flips at (2 rate)^alpha / 2.
    slopes = jax.jit(jax.grad(lambda r, a: stable_clock(r * flips, a).matrix[0, 1], (0, 1)))(
        3.0, 0.4
    )
    assert_allclose(slopes, [0.4 * 6**-0.6, np.log(6) * 6**0.4 / 2])


def test_state_dependent_clock():
    nus = [0.1, 0.5, 2.0]
    rows = [-logm(np.eye(3) - nu * L3)[y] / nu for y, nu in enumerate(nus)]
    assert_allclose(jax.jit(lambda: clock_by_state(gamma_clock, L3, nus))().matrix, rows)
