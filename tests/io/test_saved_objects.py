import json
import os
import re
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from opjax import contracts, models
from opjax.errors import OpjaxError
from opjax.io import _codec, load, read_quotes, save
from opjax.market import Curve, Market

HESTON = models.Heston(v0=0.04, kappa=1.5, theta=0.1 + 0.2, vol_of_vol=0.5, rho=-0.7)
PUT = contracts.European(kind="put", strike=100.0, expiry=1.0)


def barrier(monitoring):
    terms = dict(option=PUT, barrier=80.0, direction="down", knock="out")
    return contracts.Barrier(**terms, monitoring=monitoring)


def quotes():
    frame = pd.DataFrame({"expiry": "6M", "strike": [90, 110, 120], "vol": [0.22, 0.19, 0]})
    return read_quotes(frame, spot=100.0, rate=0.03, date="2024-03-01")


@pytest.mark.parametrize(
    "make",
    [
        lambda: HESTON,
        lambda: barrier(12),
        lambda: barrier("continuous"),
        lambda: barrier([0.5, 1.0]),
        lambda: Market(100.0, Curve([1.0, 2.0], [0.02, 0.03]), dividends=[(0.5, 1.0)]),
        quotes,
    ],
)
def test_objects_come_back_exactly(tmp_path, make):
    save(make(), tmp_path / "saved.json")
    assert eqx.tree_equal(load(tmp_path / "saved.json"), make(), typematch=True)


def test_format_1_stays_readable(tmp_path):
    (tmp_path / "saved.json").write_text(
        '{"format": 1, "type": "European", "kind": "put", "strike": 100.0, "expiry": 1.0}'
    )
    assert eqx.tree_equal(load(tmp_path / "saved.json"), PUT)


class Result(eqx.Module):
    model: eqx.Module
    residuals: jnp.ndarray
    converged: bool


def test_any_registered_module_is_saved_as_strict_json(tmp_path, monkeypatch):
    monkeypatch.setitem(_codec.registry(), "Result", Result)
    save(Result(HESTON, jnp.array([0.1, np.nan, -np.inf]), True), tmp_path / "saved.json")
    json.loads((tmp_path / "saved.json").read_text(), parse_constant=pytest.fail)
    result = load(tmp_path / "saved.json")
    assert eqx.tree_equal(result.model, HESTON) and result.converged is True
    np.testing.assert_array_equal(result.residuals, [0.1, np.nan, -np.inf])


def test_a_function_is_refused_with_a_remedy(tmp_path):
    with pytest.raises(OpjaxError, match=r"vol is a Python function.*tree_serialise_leaves"):
        save(models.Diffusion(vol=lambda spot, time: 0.2), tmp_path / "saved.json")
    assert not os.listdir(tmp_path)


def test_a_failed_write_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    save(PUT, tmp_path / "saved.json")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OpjaxError, match="No space left"):
        save(HESTON, tmp_path / "saved.json")
    assert os.listdir(tmp_path) == ["saved.json"]
    assert eqx.tree_equal(load(tmp_path / "saved.json"), PUT)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"type": "Market"}', 'no "format"'),
        ('{"format": 2, "type": "Market"}', "reads format 1"),
        ('{"format": 1, "type": "Market", "spot": -1}', "Market.spot"),
        ('{"format": 1, "type": "Mar', "not valid JSON"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, text, message):
    (tmp_path / "saved.json").write_text(text)
    with pytest.raises(OpjaxError, match=message):
        load(tmp_path / "saved.json")


def test_the_manual_runs(capsys):
    manual = (Path(__file__).parents[2] / "docs" / "files.md").read_text()
    for block in re.findall(r"```python\n(.*?)```", manual, re.S):
        exec(block, {})
    printed = capsys.readouterr().out
    assert printed.startswith("6 {}") and printed.endswith("1.5\n")
