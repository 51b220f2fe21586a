"""The outside reference prices and greeks, through the command, at the scorer's strict level."""

import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.validate


def run(script, *arguments):
    done = subprocess.run([sys.executable, script, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def score(shared, cases):
    command = Path(sys.executable).with_name("opjax")
    run(shared / "reference" / "score.py", "--cases", cases, "--command", command, "--strict", "-v")


@pytest.mark.parametrize("name", ["cases.jsonl", "sabr.jsonl", "reported.jsonl", "terms.jsonl"])
def test_reference_cases(shared, name):
    score(shared, shared / "reference" / name)


def test_a_sweep_of_random_cases(shared, tmp_path):
    cases = tmp_path / "sweep.jsonl"
    cases.write_text(run(shared / "reference" / "sweep.py", "--seed", "1"))
    score(shared, cases)
