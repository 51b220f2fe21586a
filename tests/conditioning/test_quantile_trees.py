"""Quantile trees and their hierarchy, against binomial formulas and enumeration."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binom, norm

import opjax as ox
from opjax.conditioning import Hierarchy, QuantileTree, fit_hierarchy, quantile_means

RANDOM = np.random.default_rng(0)


def copied_coins(steps, loading):
    """Row k is the law of Bin(k, (1 + loading) / 2) + Bin(steps - k, (1 - loading) / 2)."""
    copy = (1 + loading) / 2
    return np.array(
        [
            np.convolve(
                binom.pmf(range(k + 1), k, copy),
                binom.pmf(range(steps - k + 1), steps - k, 1 - copy),
            )
            for k in range(steps + 1)
        ]
    )


def test_the_link_is_the_law_of_copied_coins():
    tree, loadings = QuantileTree(25), np.array([-1.0, -0.4, 0.0, 0.7, 1.0])
    links = jax.jit(tree.link)(loadings)
    np.testing.assert_allclose(links, [copied_coins(25, b) for b in loadings], atol=1e-11)
    assert links.min() >= 0


def test_marginals_of_a_mixed_pool_are_kept_at_every_date():
    """A diffusion, a jump chain and a chain with an absorbing state, each with its own loading."""
    size = 12
    walk = np.diag(np.full(size - 1, 3.0), 1) + np.diag(np.full(size - 1, 2.0), -1)
    leaps = RANDOM.exponential(0.2, (size, size))
    rates = np.stack([walk, leaps, leaps * (np.arange(size) > 0)[:, None]])
    generators = rates - np.eye(size) * rates.sum(axis=-1, keepdims=True)
    loadings = np.array([0.9, -0.5, 0.3])
    for steps in (1, 16, 400):
        tree, marginals = QuantileTree(steps), ox.propagator(generators, steps / 100)[:, 6]
        tables = np.asarray(jax.jit(tree.table)(marginals, loadings))
        assert tables.min() >= 0
        np.testing.assert_allclose(tables.sum(axis=-1), 1, atol=1e-12)
        np.testing.assert_allclose(tree.weights @ tables, marginals, atol=1e-12)


def test_the_law_given_a_common_path_depends_only_on_its_end():
    steps, loading = 3, 0.6
    marginals = [np.eye(4)[1], *RANDOM.dirichlet(np.ones(4), steps)]
    kernels = [
        np.asarray(jax.jit(QuantileTree(j).kernels)(*marginals[j : j + 2])) for j in range(3)
    ]
    assert min(kernel.min() for kernel in kernels) >= 0
    table = jax.jit(QuantileTree(steps).table)(marginals[-1], loading)
    for common in itertools.product((0, 1), repeat=steps):
        total = np.zeros(4)
        for private in itertools.product((0, 1), repeat=steps):
            law = marginals[0]
            for j, coin in enumerate(private):
                chance = (1 + loading) / 2 if coin == common[j] else (1 - loading) / 2
                law = chance * law @ kernels[j][coin, sum(private[:j])]
            total += law
        np.testing.assert_allclose(total, table[sum(common)], atol=1e-13)


def test_sectors_give_products_of_loadings_and_zero_loadings_give_independence():
    tree, sectors = QuantileTree(16), (0, 1, 0, 1, 1)
    scores = (2 * tree.counts - 16) / 4

    @jax.jit
    def covariances(hierarchy):
        pairs = np.array(
            [np.isin(range(5), pair) for pair in zip(*np.triu_indices(5, 1), strict=True)]
        )
        terms = pairs.T[:, None] * (scores[:, None] - 1)
        return 1 + tree.weights @ hierarchy.product_given(tree, jnp.asarray(terms))

    loadings, upward = np.array([0.9, 0.8, -0.7, 0.6, 0.5]), np.array([0.5, 0.9])
    expected = [
        loadings[i] * loadings[j] * (1 if sectors[i] == sectors[j] else upward.prod())
        for i, j in zip(*np.triu_indices(5, 1), strict=True)
    ]
    np.testing.assert_allclose(
        covariances(Hierarchy(loadings, sectors, upward)), expected, atol=1e-12
    )
    np.testing.assert_allclose(covariances(Hierarchy(0 * loadings, sectors, upward)), 0, atol=1e-12)


def test_the_fit_recovers_a_hierarchy_and_reports_what_it_cannot_reach():
    sectors = (0, 0, 0, 1, 1, 1, 2, 2)
    loadings = np.array([0.9, -0.8, 0.7, 0.6, 1.0, 0.5, 0.8, 0.75])
    upward = np.array([0.7, -0.5, 0.8])[list(sectors)]
    matrix = np.outer(loadings, loadings)
    matrix *= np.where(np.equal.outer(sectors, sectors), 1, np.outer(upward, upward))
    np.fill_diagonal(matrix, 1)
    assert abs(fit_hierarchy(matrix, sectors)[1]).max() < 1e-8
    matrix[0, 3] = matrix[3, 0] = matrix[0, 3] + 0.1
    hierarchy, misfit = fit_hierarchy(matrix, sectors)
    np.testing.assert_allclose(misfit, hierarchy.correlations(8) - matrix, atol=1e-14)
    assert 0.03 < -misfit[0, 3] < 0.1


def test_quantile_means_are_those_of_a_lognormal_law_and_keep_its_mean():
    tree, logs = QuantileTree(64, 6.0), np.linspace(-4, 4, 801)
    masses, lower, upper = norm.pdf(logs, scale=0.5), tree.edges[:-1], tree.edges[1:]
    means = jax.jit(quantile_means)(np.exp(logs), masses, lower, upper)
    exact = np.exp(0.125) * (norm.cdf(upper - 0.5) - norm.cdf(lower - 0.5)) / tree.weights
    np.testing.assert_allclose(means[3:-3], exact[3:-3], rtol=2e-4)
    assert tree.weights @ means == pytest.approx(masses @ np.exp(logs) / masses.sum(), abs=1e-12)


def test_a_tree_too_large_is_refused():
    with pytest.raises(ox.LimitError, match="steps"):
        QuantileTree(10**6)
