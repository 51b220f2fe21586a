"""The examples and the manual's page on baskets and credit."""

import doctest
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import nbinom, norm

ROOT = Path(__file__).resolve().parents[2]
pytestmark = pytest.mark.validate


def test_the_shock_model_fits_cdx_tranches_better_than_any_one_correlation(shared):
    table, _ = runpy.run_path(ROOT / "examples/cdx_tranches.py")["fit_day"](shared / "market")
    assert (table["shocks misfit"].abs() < table["gaussian misfit"].abs()).all()


def test_the_hybrid_matches_simulation():
    example, random = (
        runpy.run_path(ROOT / "examples/equity_credit_hybrid.py"),
        np.random.default_rng(0),
    )
    paths, loading, hazards = 1_000_000, 0.8, 3 * example["HAZARDS"]
    expected, (common, own) = hazards.mean() / 0.1, random.standard_normal((2, paths))
    shocks = nbinom(1 / 2, 1 / (1 + 2 * expected))
    counts = np.searchsorted(shocks.cdf(np.arange(200)), norm.sf(common))[:, None]
    jumps = 0.8 * hazards / expected
    scale = np.exp(-hazards) * np.sqrt(1 - 2 * expected * np.expm1(-jumps))
    defaults = (random.random((paths, hazards.size)) > scale * np.exp(-jumps * counts)).sum(axis=1)
    score = loading * common + np.sqrt(1 - loading**2) * own
    put = np.maximum(90 - 100 * np.exp(0.2 * np.sqrt(3) * score - 0.06), 0)
    payoffs = np.stack([put, put * (defaults <= 2)])
    miss = example["prices"](loading)[0] - payoffs.mean(axis=1)
    assert (np.abs(miss) < 3.5 * payoffs.std(axis=1) / np.sqrt(paths)).all()


def test_the_manual_runs():
    result = doctest.testfile(str(ROOT / "docs/many-names.md"), module_relative=False)
    assert result.attempted > 0 and result.failed == 0
