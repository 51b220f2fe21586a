import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm

from opjax.errors import OpjaxError
from opjax.paths import (
    GeometricLattice,
    Integral,
    abelian_law,
    characteristic_function,
    dyson_moments,
    integral_law,
    maximum_law,
    minimum_law,
    pair_law,
    sum_characteristic_function,
    sum_law,
)
from opjax.paths.inversion import cosine_frequencies, invert

L3 = np.array([[-1, 0.7, 0.3], [0.5, -1.5, 1], [0.2, 0.8, -1]])
STATES = np.arange(3.0)
DISTANCE, RISES = abs(STATES - STATES[:, None]), np.triu(np.ones((3, 3)), 1)
BOTH, U3 = Integral(STATES, DISTANCE), expm(L3 / 4)


def shift(size, by):
    return np.roll(np.eye(size), int(by), 1)


def lifted(matrix, move):
    """The full matrix on (y, k), where `move(y, y')` acts on k."""
    return np.block([[matrix[i, j] * move(i, j) for j in range(3)] for i in range(3)])


def from_origin(kernel):
    return kernel[0].reshape(3, -1).T


def test_characteristic_function():
    value = characteristic_function(L3, BOTH, 1.0, 1.0)
    assert_allclose(value[0, 2], -0.1784751916 - 0.0057829879j, atol=1e-10)
    assert_allclose(
        characteristic_function(L3, Integral(STATES), 1.0, -1j), expm(L3 - np.diag(STATES))
    )


def test_jump_integral_equals_the_full_lifting():
    law = integral_law(L3, Integral(jumps=DISTANCE), 1.0, 0, unit=1.0)
    full = expm(lifted(L3, lambda i, j: shift(64, DISTANCE[i, j])))
    assert_allclose(law.atoms, np.arange(64))
    assert_allclose(law.atom_masses, from_origin(full), atol=1e-13)
    assert_allclose(law.bridge(2).cdf(2.0), full[0, 128:131].sum() / expm(L3)[0, 2])
    with pytest.raises(OpjaxError, match="frequencies are fewer"):
        integral_law(L3, Integral(jumps=DISTANCE), 1.0, 0, unit=1.0, frequencies=8)


def test_double_lifting_in_two_periods_equals_the_full_one():
    generators, angles = np.stack([L3, 2 * L3[::-1, ::-1]]), 2 * np.pi * np.arange(7) / 7
    pair = Integral(jumps=DISTANCE), Integral(jumps=RISES)
    grid = np.stack(np.meshgrid(angles, angles, indexing="ij"), -1)
    values = jax.jit(lambda: characteristic_function(generators, pair, [0.4, 1.0], grid, start=0))()
    first, second = (
        lifted(g, lambda i, j: np.kron(shift(7, DISTANCE[i, j]), shift(7, RISES[i, j])))
        for g in generators
    )
    full = from_origin(expm(0.4 * first) @ expm(0.6 * second))
    assert_allclose(np.fft.ifft2(values, axes=(0, 1)).reshape(49, 3), full, atol=1e-13)


def test_occupation_time_keeps_its_atom_and_does_not_ring():
    decay = np.array([[-1.0, 1, 0], [0, 0, 0], [0, 0, 0]])
    law = integral_law(decay, Integral([1.0, 0, 0]), 1.0, 0).marginal()
    x = np.linspace(0, 1, 201)
    assert_allclose(law.cdf(x), np.where(x < 1, 1 - np.exp(-x), 1), atol=2e-5)
    assert law.masses.min() > 0
    value, error = law.expect(lambda i: jnp.maximum(i - 0.3, 0))
    assert abs(value - (np.exp(-0.3) - np.exp(-1))) <= error < 1e-6


@pytest.mark.validate
def test_law_is_differentiable_under_jit():
    def call(rate, t):
        chain = rate * jnp.array([[-1.0, 1], [0, 0]])
        law = integral_law(chain, Integral([1.0, 0]), t, 0, frequencies=1024)
        return law.marginal().expect(lambda i: jnp.maximum(i - 0.3, 0)).value

    by_rate = 1.0 * 2 * np.exp(-1) - 1.3 * np.exp(-0.3)
    assert_allclose(jax.jit(jax.grad(call, (0, 1)))(1.0, 1.0), [by_rate, np.exp(-1)], atol=1e-5)


@pytest.mark.validate
def test_pair_law_gives_the_mixed_moment():
    pair = BOTH, Integral(STATES[::-1], 0.3 * RISES)
    value, error = pair_law(L3, pair, 1.0, 0).expect(lambda i, j: i * j)
    assert abs(value - dyson_moments(L3, pair, 1.0, (1, 1), start=0)[1, 1].sum()) <= error < 0.02


@pytest.mark.parametrize("sign", [1, -1])
def test_extremes_equal_the_full_lifting(sign):
    levels = np.array([1, 0, 2])
    pick = np.maximum if sign > 0 else np.minimum
    full = expm(lifted(L3, lambda i, j: np.eye(3)[pick(np.arange(3), levels[j])]))
    law = (maximum_law if sign > 0 else minimum_law)(L3, levels, 1.0, 0)
    assert_allclose(law.atoms, [0, 1, 2])
    assert_allclose(law.atom_masses, full[1].reshape(3, 3).T, atol=1e-13)


def test_discrete_sum_equals_the_full_lifting():
    full = np.linalg.matrix_power(lifted(U3, lambda i, j: shift(64, DISTANCE[i, j])), 4)
    assert_allclose(
        sum_law(U3, DISTANCE, 0, periods=4, unit=1.0).atom_masses, from_origin(full), atol=1e-13
    )


def test_floored_and_capped_sum_equals_enumeration():
    psi = np.clip(np.random.default_rng(1).normal(size=(3, 3)), -0.3, 0.5)
    paths = np.array([(0, *path) for path in itertools.product(range(3), repeat=4)])
    moves = paths[:, :-1], paths[:, 1:]
    weights, sums = U3[moves].prod(1), psi[moves].sum(1)
    law = sum_law(U3, psi, 0, periods=4, frequencies=512).marginal()
    value, error = law.expect(lambda j: jnp.maximum(j - 0.2, 0))
    assert abs(value - weights @ np.maximum(sums - 0.2, 0)) <= error < 1e-4
    assert_allclose(law.atom_masses[-1], weights[sums == 2].sum())
    transform = sum_characteristic_function(U3, psi, 1.3, 0, periods=4).sum()
    assert_allclose(transform, weights @ np.exp(-1.3j * sums))


def test_general_lifting_equals_the_full_one():
    operators = np.stack([shift(5, 1), shift(5, -2)]) - np.eye(5)
    couplings = np.stack([np.diag(STATES), L3 * RISES])
    full = np.kron(L3, np.eye(5)) + sum(map(np.kron, couplings, operators))
    found = jax.jit(lambda c: abelian_law(L3, c, operators, 1.0, (0, 0)))(couplings)
    assert_allclose(found, from_origin(expm(full)), atol=1e-13)
    with pytest.raises(OpjaxError, match="0 and 1 do not commute"):
        abelian_law(L3, couplings, [shift(5, 1), np.diag(np.arange(5))], 1.0, (0, 0))
    with pytest.raises(OpjaxError, match="condition number"):
        abelian_law(L3, couplings[:1], [np.eye(5, k=1)], 1.0, (0, 0))


def test_geometric_lattice_equals_the_full_lifting():
    lattice, psi = GeometricLattice(1.0, 1.3, 30, 0.25), 0.3 + 0.4 * DISTANCE
    p = np.append(0.25 / np.diff(lattice.nodes), 0)
    step = np.diag(1 - p) + np.diag(p[:-1], 1)

    def move(i, j):
        whole, part = divmod(psi[i, j] / 0.25, 1)
        return np.linalg.matrix_power(step, int(whole)) @ ((1 - part) * np.eye(30) + part * step)

    law = jax.jit(lambda: lattice.sum_law(U3, psi, 0, periods=8))()
    assert_allclose(
        law.atom_masses, from_origin(np.linalg.matrix_power(lifted(U3, move), 8)), atol=1e-10
    )
    with pytest.raises(OpjaxError, match="condition number"):
        GeometricLattice(1.0, 1.02, 40, 0.01).sum_law(U3, psi, 0)
    with pytest.raises(OpjaxError, match="top node"):
        GeometricLattice(1.0, 1.3, 4, 0.25).sum_law(U3, psi, 0, periods=8)


def test_inversion_is_differentiable_and_never_wraps_silently():
    @jax.jit
    @jax.value_and_grad
    def call(vol):
        p = cosine_frequencies(-10.0, 12.0, 128)
        transform = jnp.exp(-((vol * p) ** 2) / 2).astype(complex)
        return invert(transform, -10.0, 12.0).expect(jax.nn.relu).value

    assert_allclose(call(1.0), stats.norm.pdf(0), atol=1e-5)
    assert np.isnan(call(4.0)).all()
    with pytest.raises(OpjaxError, match="misses part of the law"):
        invert(np.exp(-(np.asarray(cosine_frequencies(-2.0, 2.0, 128)) ** 2) / 2 + 0j), -2.0, 2.0)


def test_an_integral_of_the_wrong_shape_is_named():
    with pytest.raises(OpjaxError, match=r"Integral\.running must have shape"):
        integral_law(L3, Integral([1.0, 2.0]), 1.0, 0)
