"""`calibrate` for a `CreditPool`, on tranche quotes."""

import dataclasses
import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import opjax as ox
from opjax.calibration._parameters import labelled
from opjax.cli._fits import Fitted, Flags, aligned, discounting, uncertainty
from opjax.errors import OpjaxError
from opjax.io._credit_files import layer_label, tranche_files
from opjax.io._kinds import TRANCHES

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_FROM_SPREADS = ("hazard_rates", "recovery")


def fit_tranches(file: Path, start: Any, flags: Flags, fixed: dict, search: dict) -> Fitted:
    rate, curve, spelling = discounting(file, TRANCHES, flags)
    if "constituents" not in flags:
        raise OpjaxError("a CreditPool needs its names' spreads; give --constituents FILE")
    if any(name.startswith((*_FROM_SPREADS, "times")) for name in fixed):
        raise OpjaxError("--fixed cannot set what the spreads imply; for recovery, use --recovery")
    tie = _tie(start.model if isinstance(start, ox.Fit) else start, flags.get("dependence"))
    tenors = flags["tenor"].split(",") if "tenor" in flags else None
    options = tenors, flags.get("recovery"), flags.get("running")
    read = tranche_files(file, flags["constituents"], rate, spelling, *options)
    pool, targets = dataclasses.replace(read.pool, **tie), read.targets
    tranches: Any = targets.contracts
    quoted = np.asarray(targets.values)
    # Misses are relative. An upfront may be near 0, so its coupons count toward its size.
    sizes = np.abs(quoted) + [float(t.spread) * float(t.expiry) for t in tranches]
    sizes = np.maximum(sizes, 1e-6)
    fixed = fixed | {name: np.asarray(getattr(pool, name)) for name in _FROM_SPREADS}
    fit = ox.calibrate(pool, targets, fixed=fixed, weights=sizes**-2, **search)
    relative = float(np.sqrt(np.mean((np.asarray(fit.residuals) / sizes) ** 2)))
    labels = [
        layer_label(float(t.expiry), (float(t.attachment), float(t.detachment))) for t in tranches
    ]
    rows = [
        ("model", f"CreditPool, {'shocks' if 'shocks' in tie else 'Gaussian copula'}"),
        ("tranches", read.tranches),
        ("constituents", read.constituents),
        ("hazard rates", "flat between those tenors, and beyond them"),
        ("curve", curve),
        ("relative miss", f"rms {relative:.1%}"),
        ("converged", "yes" if fit.converged else "NO"),
    ]
    numbers = {name: x for name, x in labelled(fit.model).items() if name.startswith(tuple(tie))}
    rows += [(name, f"{x:<10.6g} {uncertainty(fit, name)}") for name, x in numbers.items()]
    for label, unit, value, fitted in zip(labels, targets.units(), quoted, fit.prices, strict=True):
        size, wording = (1e4, "bp") if unit == "par" else (100, "% upfront")
        rows.append((label, f"quoted {size * value:8.2f}, model {size * fitted:8.2f} {wording}"))
    summary = fit.summary() | {
        "rmse_relative": relative,
        "parameters": numbers,
        "read": read.tranches,
    }
    summary |= {"constituents": read.constituents, "curve": curve}
    frame, picture = functools.partial(_frame, fit), functools.partial(_picture, fit, labels)
    return Fitted(fit, summary, aligned(rows), frame, picture)


def _tie(start: Any, dependence: str | None) -> dict[str, Any]:
    """The field that ties the names together, at its starting value."""
    if isinstance(start, ox.CreditPool):
        if dependence is not None:
            raise OpjaxError("a saved pool has its own dependence; leave --dependence out")
        if start.shocks is not None and start.shocks.loading.ndim == 0:
            return {"shocks": start.shocks}
        if start.correlation is None:
            raise OpjaxError("a saved pool needs one correlation or one loading; use CreditPool")
        return {"correlation": start.correlation}
    if dependence not in (None, "shocks", "gaussian"):
        raise OpjaxError(f"--dependence must be shocks or gaussian, but is {dependence!r}")
    if dependence == "gaussian":
        return {"correlation": 0.5}
    return {"shocks": ox.Shocks(0.2, 2.0, 0.6, 0.5)}  # type: ignore[arg-type]


def _frame(fit: ox.Fit) -> "pd.DataFrame":
    fields = {"expiry": "expiry", "attachment": "attachment", "detachment": "detachment"}
    terms = {
        column: [float(getattr(tranche, name)) for tranche in fit.quotes.contracts]  # type: ignore[union-attr]
        for column, name in (fields | {"running": "spread"}).items()
    }
    return fit.to_frame().assign(**terms)[[*terms, "quoted_as", "market", "model"]]


def _picture(fit: ox.Fit, labels: list[str]) -> "Figure":
    from opjax.cli._pictures import tranches

    return tranches(fit, labels)
