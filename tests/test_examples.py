"""Every example and notebook runs to its end, in a folder of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.validate


def run(arguments, folder):
    quotes = ROOT.parent / "shared" / "market" / "sx5e_2010-03-01_vols.csv"
    environment = {**os.environ, "MPLBACKEND": "Agg", "QUOTES": str(quotes)}
    subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, check=True)


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(path, tmp_path, request):
    if '"shared"' in path.read_text():
        request.getfixturevalue("shared")
    needs_quotes = "FOLDER" in path.read_text()
    run([path, *([request.getfixturevalue("shared") / "market"] if needs_quotes else [])], tmp_path)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path):
    cells = json.loads(path.read_text())["cells"]
    code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    run(["-c", "\n".join(code)], tmp_path)


def test_the_api_reference_builds(tmp_path):
    subprocess.run(["make", "docs", f"API={tmp_path}"], cwd=ROOT, check=True)
    assert "exercise_boundary" in (tmp_path / "opjax.html").read_text()
