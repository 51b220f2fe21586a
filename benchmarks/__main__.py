"""`python -m benchmarks [part ...]` prints a Markdown table, and plots error against time."""

import importlib
import sys
from pathlib import Path

import jax
from matplotlib.figure import Figure

PARTS = (
    "propagator",
    "finite_differences",
    "simulation",
    "conditioning",
    "worst_of",
    "calibration",
    "smile_models",
    "rates",
    "books",
    "dated_book",
    "latency",
)
PICTURE = Path(__file__).parents[1] / "docs" / "images" / "error-against-time.png"
STYLES = {"opjax": "C0o-", "QuantLib finite differences": "C1s", "Monte Carlo": "C2^-"}
HEADER = (
    "| job | error | time | first call | peer | peer's time | ratio | target |\n" + "|---" * 8 + "|"
)


def duration(seconds):
    if seconds is None:
        return ""
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def line(row):
    ratio = row["peer_seconds"] and row["peer_seconds"] / row["seconds"]
    if ratio:
        factor = max(ratio, 1 / ratio)
        ratio = f"{factor:,.{int(factor < 20)}f}x {'faster' if ratio >= 1 else 'slower'}"
    cells = [
        row["job"],
        "" if row["error"] is None else f"{row['error']:.0e}",
        duration(row["seconds"]),
        duration(row["first_call_seconds"]),
        row["peer"] or "",
        duration(row["peer_seconds"]),
        "; ".join(filter(None, [ratio, row.get("note")])),
        row["target"],
    ]
    return "| " + " | ".join(cells) + " |"


def plot(rows):
    lines, handles = -(-len(rows) // 4), {}
    figure = Figure(figsize=(13, 2.7 * lines), layout="constrained")
    for place, row in enumerate(rows, 1):
        axes = figure.add_subplot(lines, 4, place)
        for name, points in row["curves"].items():
            errors, seconds = zip(*points, strict=True)
            (handles[name],) = axes.loglog(seconds, errors, STYLES[name], ms=4)
        axes.set(xlabel="seconds", ylabel="error")
        axes.set_title(row["job"], fontsize="medium")
        axes.tick_params(which="minor", labelleft=False, labelbottom=False)
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=len(handles))
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE, dpi=80, bbox_inches="tight")


def main(parts):
    jax.config.update("jax_enable_x64", True)
    print(HEADER)
    rows = []
    for part in parts or PARTS:
        for row in importlib.import_module(f"benchmarks.{part}").run():
            print(line(row), flush=True)
            rows.append(row)
    if curved := [row for row in rows if row.get("curves")]:
        plot(curved)


if __name__ == "__main__":
    main(sys.argv[1:])
