"""`calibrate` for a short-rate model, on swaption vols."""

import functools
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import opjax as ox
from opjax.calibration._parameters import labelled
from opjax.calibration._swaption_vols import normal_vol_misses
from opjax.cli._fits import Fitted, Flags, aligned, discounting, uncertainty
from opjax.errors import LimitError, OpjaxError
from opjax.io._day_tables import tenor_label, years_option
from opjax.io._kinds import SWAPTIONS
from opjax.io._swaption_files import SwaptionFile, swaption_file

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_STRIP_KAPPA = 0.03  # a strip is fitted exactly at any mean reversion, so it cannot tell one
_EXACT_BP = 0.01
_MOST_SIGMAS = 1_000  # the work of a search grows as their cube; monthly for 80 years is within it


def fit_swaptions(file: Path, start: Any, flags: Flags, fixed: dict, search: dict) -> Fitted:
    rate, curve, spelling = discounting(file, SWAPTIONS, flags)
    options = flags.get("coterminal"), flags.get("vol_type"), flags.get("vol_unit")
    per_year = flags.get("payments_per_year", 1)
    read = swaption_file(file, rate, spelling, *options, per_year)
    start, held = start.model if isinstance(start, ox.Fit) else start, fixed
    is_exact = False
    if start is ox.HullWhite or (isinstance(start, ox.HullWhite) and "coterminal" in flags):
        held, is_exact = _held_in_hull_white(start, read, flags, fixed)
        start = ox.HullWhite
    elif "sigma_times" in flags:
        raise OpjaxError("--sigma-times needs --model HullWhite, by name; leave it out")
    fit = ox.calibrate(start, read.targets, fixed=held, **search)
    misses = 1e4 * normal_vol_misses(read.targets, np.asarray(fit.prices))
    worst = int(np.argmax(np.abs(misses)))
    largest = f"{misses[worst]:+.3g} bp of normal vol, at {_label(read, worst)}"
    if is_exact and not abs(misses[worst]) <= _EXACT_BP:
        warnings.warn(
            f"the strip is not fitted exactly, but to {largest}. Where vols fall faster than a "
            "sigma of 0 allows, a larger kappa helps",
            stacklevel=1,
        )
    if not getattr(fit.model, "fits_curve", False):
        warnings.warn(
            f"{type(fit.model).__name__} makes its own curve, so the one given only sets the "
            "strikes and vols, and is not repriced; HullWhite and BlackKarasinski reprice it",
            stacklevel=1,
        )
    summary: dict[str, Any] = fit.summary() | {
        "quoted_as": read.targets.quoted_as,
        "rmse_normal_bp": float(np.sqrt(np.mean(misses**2))),
        "max_normal_bp": float(abs(misses[worst])),
        "parameters": labelled(fit.model),
        "read": read.reading,
        "curve": curve,
    }
    size, unit = _unit(read)
    errors = (size * summary[name] for name in ("rmse", "mean_error", "max_error"))
    used = f"{len(read.targets)} at the money"
    if "coterminal" in flags:
        used += ": " + ", ".join(_label(read, at) for at in range(len(read.targets)))
    rows = [
        ("model", summary["model"]),
        ("read", read.reading),
        ("curve", curve),
        ("swaptions used", used),
        ("fixed payments a year", str(per_year)),
        (f"error, {unit}", "rms {:.3g}, mean {:.3g}, max {:.3g}".format(*errors)),
        ("largest miss", largest),
        ("converged", "yes" if fit.converged else "NO"),
        *_parameter_rows(fit, fixed, is_exact),
    ]
    frame, picture = (functools.partial(show, fit, read) for show in (_frame, _picture))
    return Fitted(fit, summary, aligned(rows), frame, picture)


def _held_in_hull_white(
    start: Any, read: SwaptionFile, flags: Flags, fixed: dict
) -> tuple[dict[str, Any], bool]:
    """`fixed` with the times of sigma and a strip's kappa; and if each quote has its own sigma."""
    if any(name.startswith("times") for name in fixed):
        raise OpjaxError("--fixed cannot set the times of sigma; use --sigma-times")
    if "coterminal" in flags and "sigma_times" in flags:
        raise OpjaxError("--coterminal fits a sigma for each expiry; leave --sigma-times out")
    times = _sigma_times(flags.get("sigma_times"), np.unique(read.expiries))
    held: dict[str, Any] = {"times": times} if times else {}
    if is_exact := max(len(times), 1) >= read.expiries.size:
        held["kappa"] = _STRIP_KAPPA if start is ox.HullWhite else float(start.kappa)
    return held | fixed, is_exact


def _sigma_times(text: str | None, expiries: np.ndarray) -> list[float]:
    if text is None or text.lower() == "none":
        return expiries.tolist() if text is None else []
    times = sorted({years_option("sigma_times", part) for part in text.split(",")})
    if len(times) > _MOST_SIGMAS:
        raise LimitError(
            f"--sigma-times has {len(times):,} times and the limit is {_MOST_SIGMAS:,}; use fewer"
        )
    if len(times) > 1 and times[-2] >= expiries[-1]:
        raise OpjaxError(
            f"no swaption expires after {tenor_label(times[-2])}, so none can tell a later sigma; "
            "shorten --sigma-times"
        )
    return times


def _label(read: SwaptionFile, at: int) -> str:
    return f"{tenor_label(read.expiries[at])}x{tenor_label(read.tenors[at])}"


def _unit(read: SwaptionFile) -> tuple[float, str]:
    is_normal = read.targets.quoted_as == "normal_vol"
    return (1e4, "bp of normal vol") if is_normal else (100, "lognormal vol points")


def _parameter_rows(fit: ox.Fit, fixed: dict, is_exact: bool) -> list[tuple[str, str]]:
    model = fit.model
    if not isinstance(model, ox.HullWhite):
        return [(name, f"{value:<10} {note}") for name, value, note in fit.parameter_rows()]

    def row(title: str, name: str, value: float) -> tuple[str, str]:
        note = uncertainty(fit, name)
        if is_exact and name == "kappa" and name not in fixed:
            note = "held, as a strip cannot tell it; set it by --fixed kappa=VALUE"
        return title, f"{value:<10.6g} {'' if is_exact and note[0] == '+' else note}"

    rows = [row("kappa", "kappa", float(model.kappa))]
    if model.times is None:
        return [*rows, row("sigma", "sigma", float(model.sigma))]
    for j, (time, sigma) in enumerate(zip(model.times.tolist(), model.sigma.tolist(), strict=True)):
        onward = " and on" * (j == model.times.size - 1)
        rows.append(row(f"sigma to {tenor_label(time)}{onward}", f"sigma[{j}]", sigma))
    return rows


def _frame(fit: ox.Fit, read: SwaptionFile) -> "pd.DataFrame":
    strikes = [float(swaption.strike) for swaption in read.targets.contracts]  # type: ignore[attr-defined]
    frame = fit.to_frame().assign(expiry=read.expiries, tenor=read.tenors, strike=strikes)
    return frame[["expiry", "tenor", "strike", "quoted_as", "market", "model", "model_price"]]


def _picture(fit: ox.Fit, read: SwaptionFile) -> "Figure":
    from opjax.cli._pictures import swaptions

    return swaptions(fit, read.expiries, read.tenors, *_unit(read))
