import ast
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "opjax"
ROWS = [
    {"errors", "_fields", "_programs", "_promotion", "_loops", "_devices", "_display", "_files"},
    {"lattice", "market", "black", "dates"},
    {"generators"},
    {"propagators"},
    {"paths", "conditioning", "solvers"},
    {"models", "contracts"},
    {"pricing", "seasoning"},
    {"calibration", "risk"},
    {"cli", "plot", "io", "data", "extend", "__init__"},
]
HEIGHT = {name: height for height, row in enumerate(ROWS) for name in row}
APART = {("models", "contracts"), ("contracts", "models")} | {
    (layer, "market") for layer in ("generators", "propagators", "solvers", "paths", "conditioning")
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module == "opjax":
            yield from (alias.name for alias in node.names if alias.name in HEIGHT)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("opjax."):
            yield node.module.split(".")[1]


def test_no_layer_imports_from_above():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for used in imports(path):
            assert HEIGHT[used] <= HEIGHT[layer] and (layer, used) not in APART, (path, used)


def test_importing_is_light_and_changes_no_setting():
    program = (
        "import sys, jax; before = dict(jax.config.values); import opjax;"
        "assert dict(jax.config.values) == before;"
        "assert not {'pandas', 'matplotlib', 'typer', 'holidays'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
