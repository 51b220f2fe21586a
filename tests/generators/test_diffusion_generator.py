import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from opjax.errors import OpjaxError
from opjax.generators import Banded, check_generator, diffusion, is_generator, symbol

NODES = np.sinh(np.linspace(-1.0, 1.5, 12))
MOVES = NODES[None, :] - NODES[:, None]


def test_local_mean_and_variance_match_on_uneven_nodes():
    matrix = np.asarray(diffusion(NODES, lambda x: -0.1 * x, 1 + NODES**2, killing=0.03).to_dense())
    assert_allclose((matrix * MOVES).sum(1)[1:-1], -0.1 * NODES[1:-1], atol=1e-13)
    assert_allclose((matrix * MOVES**2).sum(1)[1:-1], (1 + NODES[1:-1] ** 2) ** 2)
    assert_allclose(matrix.sum(1), -0.03)


@pytest.mark.parametrize("drift", [-2.0, 2.0])
def test_dominant_drift_adds_the_least_variance(drift):
    generator = diffusion(NODES, drift, 0.01)
    check_generator(generator)
    assert_allclose((generator.to_dense() * MOVES).sum(1)[1:-1], drift)
    assert np.all(np.asarray(generator.bands)[0 if drift > 0 else 2] == 0)
    assert not is_generator(diffusion(NODES, drift, 0.01, monotone=False))


@pytest.mark.parametrize(
    ("boundary", "wave", "number"),
    [
        ("absorbing", np.sin, np.pi),
        ("reflecting", np.cos, np.pi),
        (("absorbing", "reflecting"), np.sin, np.pi / 2),
        ("periodic", np.sin, 2 * np.pi * 11 / 12),
    ],
)
def test_each_boundary_has_its_standing_wave(boundary, wave, number):
    x = np.linspace(0, 1, 12)
    matrix = np.asarray(diffusion(x, 0.0, 1.0, boundary).to_dense())
    decay = (np.cos(number / 11) - 1) * 11**2
    assert_allclose(matrix @ wave(number * x), decay * wave(number * x), atol=1e-11)


def test_symbol():
    x = 0.1 * np.arange(12)
    assert_allclose(symbol(diffusion(x, 0.1, 0.5), x, [2.0])[5, 0], -0.4983355540 + 0.1986693308j)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"vol": -0.2}, "vol must be"),
        ({"drift": np.nan}, "drift must be"),
        ({"drift": np.ones(5)}, "12 nodes"),
        ({"nodes": NODES[::-1]}, "increase strictly"),
        ({"boundary": "sticky"}, "boundary must be"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(OpjaxError, match=message):
        diffusion(**{"nodes": NODES, "drift": 0.0, "vol": 0.2} | change)


def test_traced_negative_vol_is_no_generator():
    assert not jax.jit(lambda vol: is_generator(diffusion(NODES, 0.0, vol)))(-0.2)


@pytest.mark.parametrize(
    ("generator", "message"),
    [
        ([[-1, 1], [-2, 2]], "row 1, column 0 is a negative rate"),
        ([[-1, 2], [0, 0]], "row 0, column 0 makes its row sum"),
        ([[0, 0], [np.nan, 0]], "row 1, column 0 is not finite"),
        (Banded(np.array([[1.0, 0], [-1, 0], [0, 0]])), "outside the matrix"),
        (np.zeros((2, 3)), "square"),
    ],
)
def test_invalid_generators_are_named(generator, message):
    with pytest.raises(OpjaxError, match=message):
        check_generator(generator)
