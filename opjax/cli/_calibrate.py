"""The `calibrate` command."""

import io
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from opjax.cli import _reading as read
from opjax.cli._fits import Fitted, Flags, aligned, check_curve_flags
from opjax.cli._reading import Text, option
from opjax.cli._setup import SolverFlag, check_writable, configure_jax, solver_named
from opjax.errors import OpjaxError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from opjax.calibration import Fit

_PICTURE_TYPES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_LARGEST_MATRIX = 100_000  # bytes
# The flags that only some kinds of fit take.
_OPTION_FLAGS = (*read.QUOTE_FLAGS, "smoothing", "mixing", "solver")
_SWAPTION_FLAGS = (
    "coterminal",
    "sigma_times",
    "vol_type",
    "vol_unit",
    "payments_per_year",
    "solver",
)
_TRANCHE_FLAGS = ("constituents", "tenor", "recovery", "running", "dependence")
_NO_OPTIONS = ("file", "model", "out", "residuals", "plot")  # the library means other things


def calibrate(
    file: Annotated[
        Path, typer.Argument(help="Option quotes, swaption vols or tranche quotes: CSV or xlsx.")
    ],
    model: Annotated[
        str, typer.Option(help="A model's name, or a saved fit or model to start from.")
    ] = "LocalVol",
    out: Annotated[Path | None, option("Save the fit here, as JSON.")] = None,
    residuals: Annotated[Path | None, option("Write a row for each quote here, as CSV.")] = None,
    plot: Annotated[Path | None, option("Draw the fit here: PNG, SVG or PDF.")] = None,
    as_json: read.AsJson = False,
    spot: read.Spot = None,
    date: read.Date = None,
    expiry: read.Expiry = None,
    rate: read.Rate = None,
    dividend_yield: read.DividendYield = None,
    dividend: read.Dividend = None,
    exercise: read.Exercise = None,
    kind: read.Kind = None,
    columns: read.Columns = None,
    sheet: read.Sheet = None,
    decimal: read.Decimal = None,
    day_first: read.DayFirst = None,
    strike_unit: read.StrikeUnit = None,
    price_unit: read.PriceUnit = None,
    vol_unit: read.VolUnit = None,
    expiry_unit: read.ExpiryUnit = None,
    delta_type: read.DeltaType = None,
    atm_type: read.AtmType = None,
    curve: read.CurveFile = None,
    curve_type: read.CurveType = None,
    curve_unit: read.CurveUnit = None,
    curve_day_count: read.CurveDayCount = None,
    vol_type: Annotated[Text, option("Swaptions: normal or lognormal.")] = None,
    coterminal: Annotated[Text, option("Swaptions: fit the strip that ends at, say, 10Y.")] = None,
    sigma_times: Annotated[
        Text, option("HullWhite: such as 1Y,5Y,30Y, or none for one sigma. Default: each expiry.")
    ] = None,
    payments_per_year: Annotated[
        int | None, option("Swaptions: of the fixed leg. Default: 1.")
    ] = None,
    constituents: Annotated[Path | None, option("Tranches: the names' CDS spreads.")] = None,
    tenor: Annotated[Text, option("Tranches: such as 5Y (default), or 5Y,7Y.")] = None,
    recovery: Annotated[float | None, option("Tranches: of all names, a decimal.")] = None,
    running: Annotated[float | None, option("Tranches: an upfront's coupon, a decimal.")] = None,
    dependence: Annotated[Text, option("Tranches: shocks (default) or gaussian.")] = None,
    fixed: Annotated[list[str] | None, option("NAME=VALUE to hold; may be repeated.")] = None,
    loss: Annotated[str, typer.Option(help="squares, soft_l1 or cauchy.")] = "squares",
    smoothing: Annotated[float | None, option("Multiplies a LocalVol's penalty.")] = None,
    mixing: Annotated[float | None, option("The mixing of a StochasticLocalVol.")] = None,
    starts: Annotated[int, typer.Option(help="The number of searches.")] = 1,
    max_steps: Annotated[int | None, option("The most steps in a search.")] = None,
    resolution: Annotated[int, typer.Option(help="Multiplies the number of nodes.")] = 1,
    solver: SolverFlag = None,
) -> None:
    """Fit a model to a file of option quotes, swaption vols or tranche quotes."""
    names = locals().copy()
    flags = {name: value for name, value in names.items() if value not in (None, [], ())}
    check_outputs([file, curve, constituents], plot, out, residuals)
    configure_jax()
    import opjax as ox
    from opjax._files import write_atomically

    start = _model(model)
    search = {"loss": loss, "starts": starts, "max_steps": max_steps, "resolution": resolution}
    search["solver"] = solver_named(solver)
    with read.speaking_of_flags([name for name in names if name not in _NO_OPTIONS]):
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
                    f"{read.flag(name)} does not apply to {kind.__name__}, which is fitted to "
                    f"{wanted}; leave it out, or choose another --model"
                )
        check_curve_flags(flags)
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

    quotes = read.quotes_in(file, flags)
    if not flags["as_json"]:
        print(aligned(read.quote_lines(quotes)), end="\n\n", flush=True)
    search = search | {name: flags[name] for name in ("smoothing", "mixing") if name in flags}
    fit = ox.calibrate(start, quotes, fixed=fixed, **search)
    return Fitted(fit, fit.summary(), report(fit), fit.to_frame, picture)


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


def _numbers(flag: str, items: list[str] | None) -> dict[str, float]:
    pairs = read.pairs(flag, items)
    try:
        return {name: float(value) for name, value in pairs}
    except ValueError:
        raise OpjaxError(f"{flag} takes NAME=NUMBER, such as kappa=1.5, but is {items}") from None


def _model(name: str) -> Any:
    from opjax.calibration import Fit
    from opjax.io import load
    from opjax.io._codec import registry
    from opjax.io._names import resolve
    from opjax.models import CreditPool
    from opjax.models.base import AbstractModel, AbstractSpotModel
    from opjax.models.short_rate import AbstractRateModel

    if name.lower().endswith(".json"):
        if not isinstance(saved := load(name), Fit | AbstractModel):
            kind = type(saved).__name__
            raise OpjaxError(f"{name} holds a {kind}; give --model a saved fit or model")
        return saved
    fitted = AbstractSpotModel, AbstractRateModel, CreditPool
    kinds = {key: kind for key, kind in registry().items() if issubclass(kind, fitted)}
    return kinds[resolve(name, kinds, "--model: there is no model to fit named")]


def report(fit: "Fit") -> str:
    """The summary and the parameters, for people."""
    figures = fit.summary()
    errors = (100 * figures[name] for name in ("rmse_vol", "mean_vol_error", "max_vol_error"))
    rows = [
        ("model", figures["model"]),
        ("error, vol points", "rms {:.3g}, mean {:.3g}, max {:.3g}".format(*errors)),
        ("converged", "yes" if fit.converged else "NO"),
    ]
    if figures["inside_spread"] is not None:
        rows.insert(1, ("inside bid-ask", f"{figures['inside_spread']:.1%}"))
    rows += [(name, f"{value:<10} {note}") for name, value, note in fit.parameter_rows()]
    return aligned(rows)
