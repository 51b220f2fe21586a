"""The `calibrate` command."""

import io
import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from opjax.cli._setup import SolverFlag, check_writable, configure_jax, solver_named
from opjax.errors import OpjaxError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from opjax.calibration import Fit

_PICTURE_TYPES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
# What the library's messages call an option is a flag here.
_FLAGS = (
    "spot|date|rate|dividend_yield|exercise|kind|columns|sheet|decimal|day_first|strike_unit|"
    "vol_unit|expiry_unit|fixed|loss|smoothing|starts|max_steps|resolution|solver"
)

Text = str | None


def _option(wording: str, *names: str) -> Any:
    return typer.Option(*names, help=wording, show_default=False)


def calibrate(
    file: Annotated[Path, typer.Argument(help="An option chain or vol surface: CSV or xlsx.")],
    model: Annotated[
        str, typer.Option(help="A model's name, or a saved fit or model to start from.")
    ] = "LocalVol",
    out: Annotated[Path | None, _option("Save the fit here, as JSON.")] = None,
    residuals: Annotated[Path | None, _option("Write a row for each quote here, as CSV.")] = None,
    plot: Annotated[Path | None, _option("Draw the smiles here: PNG, SVG or PDF.")] = None,
    as_json: Annotated[bool, _option("Print one JSON object.", "--json")] = False,
    spot: Annotated[float | None, _option("The underlying's price.")] = None,
    date: Annotated[Text, _option("The day of the quotes, YYYY-MM-DD.")] = None,
    rate: Annotated[float | None, _option("The interest rate, a decimal.")] = None,
    dividend_yield: Annotated[float | None, _option("The dividend yield, a decimal.")] = None,
    exercise: Annotated[Text, _option("european or american.")] = None,
    kind: Annotated[Text, _option("call or put, if the file does not say.")] = None,
    columns: Annotated[list[str] | None, _option("ROLE=HEADER; may be repeated.")] = None,
    sheet: Annotated[Text, _option("The sheet of a workbook.")] = None,
    decimal: Annotated[Text, _option("The decimal mark: . or ,")] = None,
    day_first: Annotated[
        bool | None, _option("How to read 01/02/2024.", "--day-first/--month-first")
    ] = None,
    strike_unit: Annotated[Text, _option("price, percent, ratio or thousandths.")] = None,
    vol_unit: Annotated[Text, _option("decimal or percent.")] = None,
    expiry_unit: Annotated[Text, _option("years, months, weeks or days.")] = None,
    fixed: Annotated[list[str] | None, _option("NAME=VALUE to hold; may be repeated.")] = None,
    loss: Annotated[str, typer.Option(help="squares, soft_l1 or cauchy.")] = "squares",
    smoothing: Annotated[float, typer.Option(help="Multiplies a LocalVol's penalty.")] = 1.0,
    starts: Annotated[int, typer.Option(help="The number of searches.")] = 1,
    max_steps: Annotated[int | None, _option("The most steps in a search.")] = None,
    resolution: Annotated[int, typer.Option(help="Multiplies the number of nodes.")] = 1,
    solver: SolverFlag = None,
) -> None:
    """Fit a model to a file of quotes."""
    check_outputs(file, plot, out, residuals)
    configure_jax()
    import opjax as ox
    from opjax._files import write_atomically

    start = _model(model)
    try:
        quotes = ox.read_quotes(
            file,
            spot=spot,
            date=date,
            rate=rate,
            dividend_yield=dividend_yield,
            exercise=exercise,
            kind=kind,
            columns=_pairs("--columns", columns) or None,
            sheet=sheet,
            decimal=decimal,
            day_first=day_first,
            strike_unit=strike_unit,
            vol_unit=vol_unit,
            expiry_unit=expiry_unit,
        )
        held = _pairs("--fixed", fixed)
        search = {
            "starts": starts,
            "max_steps": max_steps,
            "resolution": resolution,
            "solver": solver_named(solver),
        }
        fit = ox.calibrate(start, quotes, fixed=held, loss=loss, smoothing=smoothing, **search)  # type: ignore[arg-type]
    except OpjaxError as error:
        raise type(error)(as_flags(str(error))) from None
    if out is not None:
        ox.save(fit, out)
    if residuals is not None:
        write_atomically(residuals, fit.to_frame().to_csv(index=False).encode())
    if plot is not None:
        from opjax.plot import overview

        write_picture(overview(fit), plot)
    print(json.dumps(fit.summary()) if as_json else report(fit))


def as_flags(message: str) -> str:
    message = message.replace("`day_first`", "--day-first or --month-first")
    return re.sub(f"`({_FLAGS})`", lambda name: "--" + name[1].replace("_", "-"), message)


def check_outputs(source: Path | None, picture: Path | None, *others: Path | None) -> None:
    """Refuse at once what could not be written after the fit."""
    if picture is not None and picture.suffix.lower() not in _PICTURE_TYPES:
        raise OpjaxError(f"--plot must end in one of {', '.join(_PICTURE_TYPES)}, but is {picture}")
    check_writable([source], [picture, *others])


def write_picture(figure: "Figure", path: Path) -> None:
    from opjax._files import write_atomically

    buffer = io.BytesIO()
    figure.savefig(buffer, format=path.suffix[1:].lower(), dpi=100)
    write_atomically(path, buffer.getvalue())


def _pairs(flag: str, items: list[str] | None) -> dict[str, Any]:
    pairs = [item.partition("=") for item in items or ()]
    for name, sign, _ in pairs:
        if not sign:
            raise OpjaxError(f"{flag} takes NAME=VALUE, but is {name!r}")
    if flag != "--fixed":
        return {name.strip(): value for name, _, value in pairs}
    try:
        return {name.strip(): float(value) for name, _, value in pairs}
    except ValueError:
        raise OpjaxError(f"{flag} takes NAME=NUMBER, such as kappa=1.5, but is {items}") from None


def _model(name: str) -> Any:
    from opjax.io import load
    from opjax.io._codec import registry, resolve
    from opjax.models.base import AbstractSpotModel

    if name.lower().endswith(".json"):
        return load(name)
    kinds = {key: kind for key, kind in registry().items() if issubclass(kind, AbstractSpotModel)}
    return kinds[resolve(name, kinds, "--model: there is no model of spot named")]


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
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"{name:<{width}}  {text}" for name, text in rows)
