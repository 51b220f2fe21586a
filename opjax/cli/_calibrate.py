"""The `calibrate` command."""

import contextlib
import io
import json
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from opjax.cli._fits import CURVE_FLAGS, Fitted, Flags, aligned, discounting
from opjax.cli._setup import SolverFlag, check_writable, configure_jax, solver_named
from opjax.errors import OpjaxError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from opjax.calibration import Fit

_PICTURE_TYPES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_LARGEST_MATRIX = 100_000  # bytes
# The flags that only some kinds of fit take, and those that go to `read_quotes` as they are.
_OF_OPTIONS = (
    "spot",
    "dividend_yield",
    "exercise",
    "kind",
    "strike_unit",
    "expiry_unit",
    "vol_unit",
)
_OPTION_FLAGS = (*_OF_OPTIONS, "columns", "dividend", "smoothing", "mixing", "solver")
_SWAPTION_FLAGS = (
    "coterminal",
    "sigma_times",
    "vol_type",
    "vol_unit",
    "payments_per_year",
    "solver",
)
_TRANCHE_FLAGS = ("constituents", "tenor", "recovery", "running", "dependence")
_READING = (*_OF_OPTIONS, "date", "rate", "sheet", "decimal", "day_first")
_NAMED = {*_READING, *_OPTION_FLAGS, *_SWAPTION_FLAGS, *_TRANCHE_FLAGS, *CURVE_FLAGS}
_NAMED |= {"dividends", "day_count", "fixed", "loss", "starts", "max_steps", "resolution"}

Text = str | None


def _option(wording: str, *names: str) -> Any:
    return typer.Option(*names, help=wording, show_default=False)


def calibrate(
    file: Annotated[
        Path, typer.Argument(help="Option quotes, swaption vols or tranche quotes: CSV or xlsx.")
    ],
    model: Annotated[
        str, typer.Option(help="A model's name, or a saved fit or model to start from.")
    ] = "LocalVol",
    out: Annotated[Path | None, _option("Save the fit here, as JSON.")] = None,
    residuals: Annotated[Path | None, _option("Write a row for each quote here, as CSV.")] = None,
    plot: Annotated[Path | None, _option("Draw the fit here: PNG, SVG or PDF.")] = None,
    as_json: Annotated[bool, _option("Print one JSON object.", "--json")] = False,
    spot: Annotated[float | None, _option("The underlying's price.")] = None,
    date: Annotated[Text, _option("The day of the quotes, YYYY-MM-DD.")] = None,
    rate: Annotated[float | None, _option("The interest rate, a decimal.")] = None,
    dividend_yield: Annotated[float | None, _option("The dividend yield, a decimal.")] = None,
    dividend: Annotated[list[str] | None, _option("DATE=CASH; may be repeated.")] = None,
    exercise: Annotated[Text, _option("european or american.")] = None,
    kind: Annotated[Text, _option("call or put, if the file does not say.")] = None,
    columns: Annotated[list[str] | None, _option("ROLE=HEADER; may be repeated.")] = None,
    sheet: Annotated[Text, _option("The sheet of a workbook.")] = None,
    decimal: Annotated[Text, _option("The decimal mark: . or ,")] = None,
    day_first: Annotated[
        bool | None, _option("How to read 01/02/2024.", "--day-first/--month-first")
    ] = None,
    strike_unit: Annotated[Text, _option("price, percent, ratio or thousandths.")] = None,
    vol_unit: Annotated[Text, _option("decimal or percent; for swaptions also bp.")] = None,
    expiry_unit: Annotated[Text, _option("years, months, weeks or days.")] = None,
    curve: Annotated[Path | None, _option("Zero rates, discount factors or OIS rates.")] = None,
    curve_type: Annotated[Text, _option("zero, discount or par.")] = None,
    curve_unit: Annotated[Text, _option("decimal, percent or bp.")] = None,
    curve_day_count: Annotated[
        Text, _option("Of par rates: ACT/360 (default) or ACT/365F.")
    ] = None,
    vol_type: Annotated[Text, _option("Swaptions: normal or lognormal.")] = None,
    coterminal: Annotated[Text, _option("Swaptions: fit the strip that ends at, say, 10Y.")] = None,
    sigma_times: Annotated[
        Text, _option("HullWhite: such as 1Y,5Y,30Y, or none for one sigma. Default: each expiry.")
    ] = None,
    payments_per_year: Annotated[
        int | None, _option("Swaptions: of the fixed leg. Default: 1.")
    ] = None,
    constituents: Annotated[Path | None, _option("Tranches: the names' CDS spreads.")] = None,
    tenor: Annotated[Text, _option("Tranches: such as 5Y (default), or 5Y,7Y.")] = None,
    recovery: Annotated[float | None, _option("Tranches: of all names, a decimal.")] = None,
    running: Annotated[float | None, _option("Tranches: an upfront's coupon, a decimal.")] = None,
    dependence: Annotated[Text, _option("Tranches: shocks (default) or gaussian.")] = None,
    fixed: Annotated[list[str] | None, _option("NAME=VALUE to hold; may be repeated.")] = None,
    loss: Annotated[str, typer.Option(help="squares, soft_l1 or cauchy.")] = "squares",
    smoothing: Annotated[float | None, _option("Multiplies a LocalVol's penalty.")] = None,
    mixing: Annotated[float | None, _option("The mixing of a StochasticLocalVol.")] = None,
    starts: Annotated[int, typer.Option(help="The number of searches.")] = 1,
    max_steps: Annotated[int | None, _option("The most steps in a search.")] = None,
    resolution: Annotated[int, typer.Option(help="Multiplies the number of nodes.")] = 1,
    solver: SolverFlag = None,
) -> None:
    """Fit a model to a file of option quotes, swaption vols or tranche quotes."""
    flags = {name: value for name, value in locals().items() if value not in (None, [], ())}
    check_outputs([file, curve, constituents], plot, out, residuals)
    configure_jax()
    import opjax as ox
    from opjax._files import write_atomically

    start = _model(model)
    search = {"loss": loss, "starts": starts, "max_steps": max_steps, "resolution": resolution}
    search["solver"] = solver_named(solver)
    with _speaking_of_flags():
        fitted = _fitted(file, start, flags, _numbers("--fixed", fixed), search)
    if out is not None:
        ox.save(fitted.fit, out)
    if residuals is not None:
        write_atomically(residuals, fitted.frame().to_csv(index=False).encode())
    if plot is not None:
        write_picture(fitted.picture(), plot)
    print(json.dumps(fitted.summary) if as_json else fitted.report)


def _fitted(file: Path, start: Any, flags: Flags, fixed: dict, search: dict) -> Fitted:
    """The model says what the file must hold, and which flags apply."""
    import opjax as ox
    from opjax.cli._credit import fit_tranches
    from opjax.cli._rates import fit_swaptions
    from opjax.io import _kinds
    from opjax.models.short_rate import AbstractRateModel

    model = start.model if isinstance(start, ox.Fit) else start
    kind = model if isinstance(model, type) else type(model)
    own: tuple[str, ...]
    wanted, own, fit = _kinds.OPTIONS, _OPTION_FLAGS, _fit_options
    if issubclass(kind, AbstractRateModel):
        wanted, own, fit = _kinds.SWAPTIONS, _SWAPTION_FLAGS, fit_swaptions
    elif issubclass(kind, ox.CreditPool):
        wanted, own, fit = _kinds.TRANCHES, _TRANCHE_FLAGS, fit_tranches
    # A swaption matrix can pass for a grid by strike. Other files need a look only if they fail.
    is_small = os.path.isfile(file) and os.path.getsize(file) < _LARGEST_MATRIX
    if wanted == _kinds.OPTIONS and is_small and "spot" not in flags:
        _check_kind(file, flags, kind, wanted, only=_kinds.SWAPTIONS)
    try:
        for name in flags:
            if name in (*_OPTION_FLAGS, *_SWAPTION_FLAGS, *_TRANCHE_FLAGS) and name not in own:
                raise OpjaxError(
                    f"{_flag(name)} does not apply to {kind.__name__}, which is fitted to "
                    f"{wanted}; leave it out, or choose another --model"
                )
            if name in CURVE_FLAGS and "curve" not in flags:
                raise OpjaxError(f"{_flag(name)} describes a --curve; give one, or leave it out")
        return fit(file, start, flags, fixed, search)
    except OpjaxError:
        _check_kind(file, flags, kind, wanted)
        raise


def _check_kind(file: Path, flags: Flags, model: type, wanted: str, only: Text = None) -> None:
    from opjax.io import _kinds

    held = [] if "columns" in flags else list(_kinds.kinds_in(file, flags.get("sheet")))
    remedies = {
        _kinds.OPTIONS: "choose a model of spot, such as --model LocalVol",
        _kinds.SWAPTIONS: "choose a short-rate model, such as --model HullWhite",
        _kinds.TRANCHES: "choose --model CreditPool",
        _kinds.SPREADS: "give it as --constituents, with tranche quotes and --model CreditPool",
        _kinds.CURVE: "give it as --curve",
    }
    if held and wanted not in held and only in (None, held[0]):
        raise OpjaxError(
            f"{file} holds {held[0]}, but {model.__name__} is fitted to {wanted}; to use this "
            f"file, {remedies[held[0]]}"
        ) from None


def _fit_options(file: Path, start: Any, flags: Flags, fixed: dict, search: dict) -> Fitted:
    import opjax as ox

    def picture() -> "Figure":
        from opjax.plot import overview

        return overview(fit)

    options = {name: flags[name] for name in _READING if name in flags}
    if "curve" in flags:
        options["rate"] = discounting(file, None, flags).rate
    if "columns" in flags:
        options["columns"] = dict(_pairs("--columns", flags["columns"]))
    if "dividend" in flags:
        options["dividends"] = _dividends(flags["dividend"])
    search = search | {name: flags[name] for name in ("smoothing", "mixing") if name in flags}
    fit = ox.calibrate(start, ox.read_quotes(file, **options), fixed=fixed, **search)
    return Fitted(fit, fit.summary(), report(fit), fit.to_frame, picture)


def _flag(name: str) -> str:
    renamed = {"dividends": "dividend", "day_count": "curve_day_count"}
    return "--" + renamed.get(name, name).replace("_", "-")


def as_flags(message: str) -> str:
    """What the library's messages call an option is a flag here."""
    message = message.replace("`day_first`", "--day-first or --month-first")
    return re.sub(f"`({'|'.join(_NAMED)})`", lambda name: _flag(name[1]), message)


@contextlib.contextmanager
def _speaking_of_flags() -> Iterator[None]:
    show = warnings.showwarning
    warnings.showwarning = lambda message, *rest, **named: show(  # type: ignore[assignment]
        as_flags(str(message)), *rest, **named
    )
    try:
        yield
    except OpjaxError as error:
        raise type(error)(as_flags(str(error))) from None
    finally:
        warnings.showwarning = show


def check_outputs(sources: list[Path | None], picture: Path | None, *others: Path | None) -> None:
    """Refuse at once what could not be written after the fit."""
    if picture is not None and picture.suffix.lower() not in _PICTURE_TYPES:
        raise OpjaxError(f"--plot must end in one of {', '.join(_PICTURE_TYPES)}, but is {picture}")
    check_writable(sources, [picture, *others])


def write_picture(figure: "Figure", path: Path) -> None:
    from opjax._files import write_atomically

    buffer = io.BytesIO()
    figure.savefig(buffer, format=path.suffix[1:].lower(), dpi=100)
    write_atomically(path, buffer.getvalue())


def _pairs(flag: str, items: list[str] | None) -> list[tuple[str, str]]:
    pairs = [item.partition("=") for item in items or ()]
    for name, sign, _ in pairs:
        if not sign:
            raise OpjaxError(f"{flag} takes NAME=VALUE, but is {name!r}")
    return [(name.strip(), value) for name, _, value in pairs]


def _numbers(flag: str, items: list[str] | None) -> dict[str, float]:
    pairs = _pairs(flag, items)
    try:
        return {name: float(value) for name, value in pairs}
    except ValueError:
        raise OpjaxError(f"{flag} takes NAME=NUMBER, such as kappa=1.5, but is {items}") from None


def _dividends(items: list[str]) -> list[tuple[str, float]]:
    try:
        return [(date, float(cash)) for date, cash in _pairs("--dividend", items)]
    except ValueError:
        raise OpjaxError(
            f"--dividend takes DATE=CASH, such as 2024-06-21=1.75, but is {items}"
        ) from None


def _model(name: str) -> Any:
    from opjax.io import load
    from opjax.io._codec import registry
    from opjax.io._names import resolve
    from opjax.models import CreditPool
    from opjax.models.base import AbstractSpotModel
    from opjax.models.short_rate import AbstractRateModel

    if name.lower().endswith(".json"):
        return load(name)
    fitted = AbstractSpotModel, AbstractRateModel, CreditPool
    kinds = {key: kind for key, kind in registry().items() if issubclass(kind, fitted)}
    return kinds[resolve(name, kinds, "--model: there is no model to fit named")]


def report(fit: "Fit") -> str:
    """The summary and the parameters, for people."""
    figures = fit.summary()
    dropped = ", ".join(f"{count:,} {why}" for why, count in figures["dropped"].items())
    errors = (100 * figures[name] for name in ("rmse_vol", "mean_vol_error", "max_vol_error"))
    rows = [
        ("model", figures["model"]),
        ("quotes used", f"{figures['quotes']:,} ({getattr(fit.quotes, 'exercise', '')})"),
        ("dropped", dropped or "none"),
        ("error, vol points", "rms {:.3g}, mean {:.3g}, max {:.3g}".format(*errors)),
        ("converged", "yes" if fit.converged else "NO"),
    ]
    if figures["inside_spread"] is not None:
        rows.insert(3, ("inside bid-ask", f"{figures['inside_spread']:.1%}"))
    rows += [(name, f"{value:<10} {note}") for name, value, note in fit.parameter_rows()]
    return aligned(rows)
