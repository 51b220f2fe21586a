import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.linalg import expm

from opjax.errors import OpjaxError
from opjax.generators import Banded
from opjax.propagators import backward, forward, joint_law, path_ordered, sample_paths

L3 = np.array([[-1, 0.7, 0.3], [0.5, -1.5, 1], [0.2, 0.8, -1]])
OTHER = np.array([[-2.0, 0, 2], [1, -1, 0], [0, 3, -3]])


@pytest.mark.parametrize("steps", [None, 3])
def test_action_on_vectors(steps):
    v = np.array([0.2, 0.5, 0.3])
    assert_allclose(backward(20 * L3, v, 0.1, steps=steps), expm(2 * L3) @ v, rtol=1e-13)
    assert_allclose(forward(20 * L3, v, 0.1, steps=steps), v @ expm(2 * L3), rtol=1e-13)


def test_action_on_a_lattice_too_large_for_its_kernel():
    counter = np.zeros((3, 10_000))
    counter[1, :-1], counter[2, :-1] = -30, 30
    law = forward(Banded(counter), np.arange(10_000) == 0, 1.0, steps=2)
    assert_allclose(law, stats.poisson.pmf(np.arange(10_000), 30), atol=1e-14)
    with pytest.raises(OpjaxError, match="steps must be"):
        forward(Banded(counter), law, 1.0, steps=1)


def test_ordered_product_with_mappings():
    maps = np.stack([np.eye(3)[[1, 1, 2]], np.eye(3)[[2, 0, 1]]])
    kernel = path_ordered(np.stack([L3, OTHER]), [0.5, 2.0], mappings=maps)
    assert_allclose(kernel, expm(0.5 * L3) @ maps[0] @ expm(1.5 * OTHER) @ maps[1])
    with pytest.raises(OpjaxError, match="gap between dates"):
        path_ordered(L3, [2.0, 0.5])


def test_a_function_of_time_converges_at_second_order():
    def generator(t):
        return L3 + t * OTHER

    def slope(t, u):
        return (u.reshape(3, 3) @ generator(t)).ravel()

    exact = integrate.solve_ivp(slope, (0, 1), np.eye(3).ravel(), rtol=1e-10, atol=1e-12).y[:, -1]
    kernels = jax.jit(lambda: [path_ordered(generator, 1.0, steps=n) for n in (16, 32)])()
    coarse, fine = (abs(np.ravel(kernel) - exact).max() for kernel in kernels)
    assert_allclose(coarse / fine, 4, rtol=0.02)


def test_sampled_paths_follow_the_joint_law():
    kernels = np.stack([expm(L3), 0.9 * expm(OTHER / 4)])
    law = joint_law(kernels, 1)
    assert_allclose(law, kernels[0, 1][:, None] * kernels[1])
    paths = np.asarray(sample_paths(jax.random.key(0), kernels, 1, 100_000))
    counts = np.bincount(4 * paths[:, 0] + paths[:, 1] % 4, minlength=12)
    expected = np.column_stack([law, 0.1 * kernels[0, 1]]).ravel()
    assert stats.chisquare(counts, 100_000 * expected).pvalue > 0.001
    with pytest.raises(OpjaxError, match="start must be a state"):
        joint_law(kernels, 3)
    with pytest.raises(OpjaxError, match=r"joint law would take .* use fewer dates"):
        joint_law(np.tile(kernels, (400, 1, 1)), 1)  # more numbers than a float can count
