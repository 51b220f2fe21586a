import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from opjax.errors import OpjaxError
from opjax.generators import diffusion
from opjax.propagators import (
    BesselProcess,
    CIRProcess,
    Hypergeometric,
    JacobiProcess,
    cev_density,
    lognormal_density,
    propagator,
    quadratic_density,
)
from opjax.propagators.special import log_bessel_i, log_bessel_k

BESSEL, CIR = BesselProcess(1.0, 1.0), CIRProcess(1.0, -0.8, 1.0)
JACOBI = JacobiProcess(0.75, -1.75, 1.0)
SIZE = 401


def lattice_density(nodes, drift, vol, start, end, t, boundary="absorbing"):
    kernel = np.asarray(propagator(diffusion(nodes, drift, vol, boundary), t))
    return np.interp(end, nodes, kernel[abs(nodes - start).argmin()] / np.gradient(nodes))


def test_special_functions():
    order, z = np.array([[-0.7], [0.0], [2.5], [40.0]]), np.array([1e-3, 0.5, 20, 700, 1e5])
    assert_allclose(log_bessel_i(order, z) - z[None], np.log(special.ive(order, z)), atol=1e-9)
    assert_allclose(
        jax.jit(log_bessel_k)(order, z) + z[None], np.log(special.kve(order, z)), atol=1e-9
    )


@pytest.mark.parametrize(
    ("process", "top", "point", "value"),
    [
        (BESSEL, 8, (1.0, 1.2, 0.5), 0.5440329365),
        (CIR, 8, (1.0, 1.2, 0.5), 0.5783517161),
        (JACOBI, 1, (0.3, 0.4, 0.1), 2.2633146735),
    ],
)
def test_base_densities(process, top, point, value):
    assert_allclose(jax.jit(lambda p: p.density(*point))(process), value, rtol=1e-9)
    x = np.linspace(0, top, SIZE)
    assert_allclose(
        lattice_density(x, process.drift, process.vol, *point, "reflecting"), value, rtol=3e-4
    )


@pytest.mark.parametrize(
    ("family", "points", "expected"),
    [
        (
            Hypergeometric(CIR, 0.4, [1, 1, 1, 0]),
            (1.0, 1.2),
            [0.6966530432, 0.2607799564, 2.0835202863],
        ),
        (
            Hypergeometric(JACOBI, 0.4, [1, 1, 1, 0]),
            (0.3, 0.4),
            [0.4784074171, 0.2465065859, 2.4571531467],
        ),
        (
            Hypergeometric(BesselProcess(3.5, 2.0), 0.5, [1, 0, 0, -1]),
            (1.0, 1.2),
            [-0.5433699010, 1.3637501750, 0.3291384758],
        ),
    ],
)
def test_hypergeometric_families(family, points, expected):
    x0, x = points
    found = jax.jit(lambda f: [f.value(x), f.vol(x), f.density(x0, x, 0.5)])(family)
    assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.validate
@pytest.mark.parametrize(
    ("family", "x", "t"),
    [
        (Hypergeometric(CIR, 0.4, [1, 1, 1, 0]), np.linspace(0.1, 2.5, SIZE) ** 2, 0.3),
        (Hypergeometric(JACOBI, 0.4, [1, 1, 1, 0]), np.linspace(0.01, 0.99, SIZE), 0.05),
        (
            Hypergeometric(BesselProcess(3.5, 2.0), 0.5, [1, 0, 0, -1]),
            np.linspace(0.1, 3.5, SIZE) ** 2,
            0.2,
        ),
    ],
)
def test_hypergeometric_families_equal_their_lattices(family, x, t):
    y = np.asarray(family.value(x))
    found = lattice_density(y, 0.0, family.vol(x), y[180], y[200], t)
    assert_allclose(found, family.density(x[180], x[200], t), rtol=5e-4)


# Quadratic volatility brings paths back from very far, so the far nodes spread out.
TENTHS = np.arange(-160, 241) / 10
LOG_NODES = 1.2 ** (TENTHS + np.maximum(TENTHS - 2, 0) ** 3 / 400)
EVEN_NODES = np.linspace(0, 8, SIZE)


@pytest.mark.parametrize(
    ("density", "vol", "nodes", "boundary", "value"),
    [
        (
            lambda *a: lognormal_density(*a, 0.5),
            lambda z: 0.5 * z,
            LOG_NODES,
            "absorbing",
            0.5504572470,
        ),
        (
            lambda *a: quadratic_density(*a, 0.5),
            lambda z: 0.5 * z * z,
            LOG_NODES,
            "absorbing",
            0.4362302744,
        ),
        (
            lambda *a: quadratic_density(*a, 0.5, 1.0),
            lambda z: 0.5 * z * (z + 1),
            LOG_NODES,
            "absorbing",
            0.2424183542,
        ),
        (
            lambda *a: cev_density(*a, 0.8, 1.5),
            lambda z: 0.8 * z**1.5,
            LOG_NODES,
            "absorbing",
            0.3004637501,
        ),
        (
            lambda *a: cev_density(*a, 0.8, 0.5),
            lambda z: 0.8 * z**0.5,
            EVEN_NODES,
            "absorbing",
            0.3983500271,
        ),
        (
            lambda *a: cev_density(*a, 0.8, 0.0, reflecting=True),
            0.8,
            EVEN_NODES,
            "reflecting",
            0.4947020991,
        ),
    ],
)
def test_driftless_densities(density, vol, nodes, boundary, value):
    assert_allclose(jax.jit(density)(1.0, 1.2, 1.0), value, rtol=1e-9)
    assert_allclose(lattice_density(nodes, 0.0, vol, 1.0, 1.2, 1.0, boundary), value, rtol=1e-3)


def test_gradient_in_the_order_of_the_bessel_function():
    def exact(level):
        c = 4.0
        return 2 * c * stats.ncx2.pdf(2 * c * 1.2, 4 * level, 2 * c)

    slope = jax.jit(jax.grad(lambda p: p.density(1.0, 1.2, 0.5)))(BESSEL).level
    assert_allclose(slope, (exact(1 + 1e-5) - exact(1 - 1e-5)) / 2e-5, rtol=1e-7)


def test_bad_parameters_are_named():
    with pytest.raises(OpjaxError, match="level \\+ slope"):
        JacobiProcess(1.0, -0.5, 1.0)
    with pytest.raises(OpjaxError, match="beta must be below 1/2"):
        cev_density(1.0, 1.2, 1.0, 0.8, 0.7, reflecting=True)
