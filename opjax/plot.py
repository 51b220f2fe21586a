"""Pictures of fits. Each function returns a matplotlib `Figure`, and none opens a window."""

import io
import math
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from opjax.black import black_price, implied_vol
from opjax.calibration import Fit, Quotes
from opjax.calibration._objective import BlackTerms
from opjax.errors import OpjaxError
from opjax.models import LocalVol, StochasticLocalVol

__all__ = ["local_vol", "overview", "smiles", "vega_map"]

_MARKET, _MODEL = "#3b6ea5", "#d1495b"
_PERCENT = FuncFormatter(lambda value, _: f"{100 * value:.3g}%")
_COLUMNS = 3
_MOST_LABELS = 14


class _Picture(Figure):
    """A figure that Jupyter shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:

        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def _quotes_of(fit: Any) -> Quotes:
    if not isinstance(fit, Fit) or not isinstance(fit.quotes, Quotes):
        raise OpjaxError("`fit` must be a Fit to option quotes; for Targets, use fit.to_frame()")
    return fit.quotes


def _tenor(years: float) -> str:
    return f"{years * 365:.0f}d" if years < 1 else f"{years:.2f}y"


def _spread_in_vol(quotes: Quotes) -> list[np.ndarray]:
    """Bid and ask vols, net of the same early-exercise premium as the quoted vol."""
    terms = BlackTerms.of(quotes)
    premium = np.asarray(quotes.price) - np.asarray(black_price(quotes.vol, *terms))
    sides = (np.asarray(side) - premium for side in (quotes.bid, quotes.ask))
    return [np.asarray(implied_vol(side, *terms)) for side in sides]


def _draw_smiles(canvas: Any, fit: Fit, count: int) -> None:
    quotes = _quotes_of(fit)
    expiry, strike, vol = (np.asarray(x) for x in (quotes.expiry, quotes.strike, quotes.vol))
    times = np.unique(expiry)
    shown = times[np.unique(np.linspace(0, times.size - 1, count).round().astype(int))]
    columns = min(_COLUMNS, shown.size)
    rows = math.ceil(shown.size / columns)
    spread = None if quotes.bid is None else _spread_in_vol(quotes)
    for position, time in enumerate(shown):
        axes, here = canvas.add_subplot(rows, columns, position + 1), expiry == time
        if spread is None:
            axes.plot(strike[here], vol[here], "o", color=_MARKET, ms=3.5, label="market")
        else:
            for side, marker, label in zip(spread, "^v", ("bid", "ask"), strict=True):
                axes.plot(strike[here], side[here], marker, color=_MARKET, ms=2, label=label)
        fitted = (vol + np.asarray(fit.residuals))[here]
        fitted = np.where(fitted > 0, fitted, np.nan)
        axes.plot(strike[here], fitted, color=_MODEL, lw=1.1, label="model")
        axes.set_title(f"{_tenor(time)}, {here.sum()} quotes", fontsize=10)
        axes.yaxis.set_major_formatter(_PERCENT)
        axes.tick_params(labelsize=8)
        axes.grid(alpha=0.25)
        if position == 0:
            axes.legend(fontsize=8, markerscale=2)
        if position % columns == 0:
            axes.set_ylabel("implied vol")
        if position >= shown.size - columns:
            axes.set_xlabel("strike")


def _label_rows(axes: Any, times: np.ndarray) -> None:
    ticks = np.arange(times.size)[:: math.ceil(times.size / _MOST_LABELS)]
    axes.set_yticks(ticks + 0.5, [_tenor(time) for time in times[ticks]], fontsize=8)


def _surface_of(model: Any) -> LocalVol | None:
    surface = model.leverage if isinstance(model, StochasticLocalVol) else model
    return surface if isinstance(surface, LocalVol) else None


def _draw_local_vol(canvas: Any, whole: Any) -> None:
    model, is_leverage = _surface_of(whole), isinstance(whole, StochasticLocalVol)
    assert model is not None
    times, vols = np.asarray(model.times), np.asarray(model.vols)
    knots = np.broadcast_to(model.strikes, vols.shape)
    # A leverage has knots far beyond the quotes.
    low, high = np.quantile(knots, [0.1, 0.9] if is_leverage else [0.03, 0.99]) * [0.98, 1.02]
    spots = np.linspace(low, high, 400)
    logs = (np.interp(np.log(spots), *np.log(row)) for row in zip(knots, vols, strict=True))
    surface = np.exp(list(logs))
    axes = canvas.add_subplot()
    edges = np.linspace(low, high, spots.size + 1), np.arange(times.size + 1)
    norm = LogNorm(*np.quantile(surface, [0.005, 0.995]) * [0.99, 1.01])
    mesh = axes.pcolormesh(*edges, surface, norm=norm, cmap="viridis", rasterized=True)
    for side in (0, -1):
        axes.stairs(knots[:, side], edges[1], orientation="horizontal", baseline=None, color="w")
    axes.set(xlim=(low, high), xlabel="spot", ylabel="period ending")
    name = "Leverage" if is_leverage else "Local vol"
    axes.set_title(f"{name}; flat beyond the white lines", fontsize=10)
    _label_rows(axes, times)
    ticks = [float(f"{tick:.2g}") for tick in np.geomspace(norm.vmin, norm.vmax, 7)[1:-1]]  # type: ignore[arg-type]
    bar = canvas.colorbar(mesh, ax=axes, ticks=ticks, format="%.2g" if is_leverage else _PERCENT)
    bar.ax.yaxis.set_minor_formatter(NullFormatter())


def smiles(fit: Fit, count: int = 9) -> Figure:
    """The model's implied vols against bid and ask, for `count` expiries from first to last."""
    if not isinstance(count, int) or count < 1:
        raise OpjaxError(f"`count` must be a whole number of 1 or more, but is {count!r}")
    shown = min(count, np.unique(_quotes_of(fit).expiry).size)
    figure = _Picture((11, 0.6 + 2.5 * math.ceil(shown / _COLUMNS)), layout="constrained")
    _draw_smiles(figure, fit, shown)
    figure.suptitle(fit.verdict())
    return figure


def local_vol(model: LocalVol | StochasticLocalVol) -> Figure:
    """A `LocalVol`, or the leverage of a `StochasticLocalVol`, with a band for each period."""
    if _surface_of(model) is None:
        raise OpjaxError(
            "`model` must be a LocalVol, or a StochasticLocalVol with one as its leverage, such as "
            f"fit.model, not {type(model).__name__}"
        )
    figure = _Picture((7.5, 5), layout="constrained")
    _draw_local_vol(figure, model)
    return figure


def overview(fit: Fit) -> Figure:
    """The smiles, and beside them the local vol or the leverage if the model has one."""
    _quotes_of(fit)
    if _surface_of(fit.model) is None:
        return smiles(fit)
    figure = _Picture((16, 8), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(2, 1.1))[0]
    _draw_smiles(left, fit, 9)
    _draw_local_vol(right, fit.model)
    figure.suptitle(fit.verdict())
    return figure


def vega_map(fit: Fit, vegas: Float[ArrayLike, " quotes"], buckets: int = 24) -> Figure:
    """The result of `quote_risk`, per vol point, summed by expiry and in `buckets` of strike."""
    quotes = _quotes_of(fit)
    if np.shape(vegas) != (len(quotes),):
        raise OpjaxError(f"`vegas` must be {len(quotes):,} numbers, as `quote_risk` gives them")
    if not isinstance(buckets, int) or buckets < 1:
        raise OpjaxError(f"`buckets` must be a whole number of 1 or more, but is {buckets!r}")
    times, row = np.unique(quotes.expiry, return_inverse=True)
    strikes, column = np.unique(quotes.strike, return_inverse=True)
    if strikes.size > 1.5 * buckets:  # each bucket gets about as many quotes
        starts = np.quantile(quotes.strike, np.arange(buckets) / buckets, method="lower")
        strikes = np.unique(starts)
        column = np.searchsorted(strikes, quotes.strike, side="right") - 1
    sums, counts = np.zeros((2, times.size, strikes.size))
    np.add.at(sums, (row, column), np.asarray(vegas) / 100)
    np.add.at(counts, (row, column), 1)
    figure = _Picture((9, 5), layout="constrained")
    axes, reach = figure.add_subplot(facecolor="0.85"), np.abs(sums).max() or 1.0
    mesh = axes.pcolormesh(
        np.ma.array(sums, mask=counts == 0), cmap="RdBu_r", vmin=-reach, vmax=reach
    )
    ticks = np.arange(strikes.size)[:: math.ceil(strikes.size / _MOST_LABELS)]
    axes.set_xticks(ticks + 0.5, [f"{strike:.4g}" for strike in strikes[ticks]], fontsize=8)
    _label_rows(axes, times)
    axes.set(xlabel="lowest strike in the bucket (grey: no quote)", ylabel="expiry")
    axes.set_title(f"Vega by quote: {sums.sum():,.4g} for a vol point in all")
    figure.colorbar(mesh, label="price change for a vol point")
    return figure
