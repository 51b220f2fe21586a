"""What `--plot` draws of a fit to swaptions or to tranches."""

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.figure import Figure

from opjax.calibration import Fit
from opjax.io._day_tables import tenor_label
from opjax.models import HullWhite

Column = Float[np.ndarray, " swaptions"]


def swaptions(fit: Fit, expiries: Column, tenors: Column, size: float, unit: str) -> Figure:
    """Quoted and fitted vols by expiry, times `size`; and beside them a term structure of sigma."""
    frame, model = fit.to_frame(), fit.model
    has_steps = isinstance(model, HullWhite) and model.times is not None
    figure = Figure((13 if has_steps else 8, 5.5), layout="constrained")
    axes = figure.add_subplot(1, 1 + has_steps, 1)
    times, places = np.unique(expiries, return_inverse=True)
    lines = [tenors == tenor for tenor in np.unique(tenors)]
    lines = [tenors > 0] if times.size == expiries.size else lines
    for shade, line in zip(np.linspace(0, 0.9, len(lines)), lines, strict=True):
        label, color = tenor_label(tenors[line][0]), colormaps["viridis"](shade)
        axes.plot(places[line], size * frame["market"][line], "o", color=color, ms=3.5)
        axes.plot(places[line], size * frame["model"][line], color=color, lw=1.1, label=label)
    if len(lines) > 1:
        axes.legend(title="tenor", fontsize=8, ncols=2)
    axes.set_xticks(np.arange(times.size), map(tenor_label, times), fontsize=8)
    axes.set(xlabel="expiry", ylabel=unit, title="Market (dots) and model (lines)")
    if isinstance(model, HullWhite) and model.times is not None:
        axes = figure.add_subplot(1, 2, 2)
        axes.stairs(1e4 * np.asarray(model.sigma), np.append(0, model.times), baseline=None)
        axes.set(xlabel="years", ylabel="bp", title=f"Sigma, at kappa {float(model.kappa):.3g}")
        axes.set_ylim(bottom=0)
    figure.suptitle(fit.verdict())
    return figure


def tranches(fit: Fit, labels: list[str]) -> Figure:
    """Quoted and fitted spreads, and beside them any upfronts."""
    frame = fit.to_frame().assign(label=labels)
    figure, kinds = Figure((11, 5), layout="constrained"), frame.groupby("quoted_as")
    for place, (unit, rows) in enumerate(kinds, 1):
        axes, size = figure.add_subplot(1, kinds.ngroups, place), 1e4 if unit == "par" else 100
        for column, marker in (("market", "o"), ("model", "x")):
            axes.plot(rows["label"], size * rows[column], marker, label=column)
        axes.set(
            **{"ylabel": "spread, bp", "yscale": "log"}
            if unit == "par"
            else {"ylabel": "upfront, %"}
        )
        axes.tick_params("x", labelrotation=45, labelsize=8)
        axes.grid(alpha=0.25)
        axes.legend()
    figure.suptitle(fit.verdict())
    return figure
