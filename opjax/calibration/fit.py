"""The result of a calibration."""

import html
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from opjax._fields import (
    FRACTION,
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    Checked,
    Rule,
    choice,
    count,
    number,
    part,
)
from opjax.calibration._diagnosis import bad_miss, broken_parity, extreme_local_vol, inside_spread
from opjax.calibration._objective import LOSSES, quoted_values
from opjax.calibration._parameters import labelled
from opjax.calibration._stochastic_local_vol import heston_of
from opjax.calibration.quotes import Quotes
from opjax.calibration.targets import Targets
from opjax.market import Market
from opjax.models import Heston, LocalVol
from opjax.models.base import AbstractModel

if TYPE_CHECKING:
    import pandas as pd

_MOST_SHOWN = 48


def _plain(converter: type, static: bool = False) -> Any:
    return eqx.field(converter=converter, static=static)


class Fit(Checked):
    """A calibrated model, with how well it fits and how it was fitted.

    Attributes:
        model: The fitted model.
        quotes: The `Quotes` or `Targets` that it was fitted to.
        residuals: Model less market for each: in implied vol (decimals) for `Quotes`, and in the
            unit of their values for `Targets`.
        prices: The model's price of each, or its par level if it is quoted so.
        converged: Whether the search ended where no further step would gain. That says nothing
            of how close the fit is, or of better minima elsewhere.
        standard_errors: Of each free parameter by name, if the quotes have independent noise as
            large as the residuals.
        unidentified: The parameters that the quotes leave open by over a factor of e (by over 1,
            if they have no bound), push to a bound, or leave to a `LocalVol`'s penalty.
        weights, loss, smoothing, fixed, resolution: The settings, which `quote_risk` needs.
        net_vols: For American quotes, their vols net of the model's own early-exercise premium.
        solver: The name of the solver that gave `prices`, as in `Valuation`.
        heston, local_vol, mixing: For a `StochasticLocalVol` whose leverage comes from the forward
            equation, the two fitted models behind it, and the share of vol of vol that it kept.
    """

    model: AbstractModel = part(AbstractModel)
    quotes: Quotes | Targets = part((Quotes, Targets))
    residuals: Float[Array, " quotes"] = number(REAL, ndim=1)
    prices: Float[Array, " quotes"] = number(REAL, ndim=1)
    converged: bool = choice(True, False)
    standard_errors: dict[str, float] = _plain(dict)
    unidentified: tuple[str, ...] = _plain(tuple, static=True)
    weights: Float[Array, " quotes"] = number(NON_NEGATIVE, ndim=1)
    loss: str = choice(*LOSSES)
    smoothing: Float[Array, ""] = number(NON_NEGATIVE)
    fixed: tuple[str, ...] = _plain(tuple, static=True)
    resolution: int = count(1)
    net_vols: Float[Array, " quotes"] | None = number(POSITIVE, ndim=1, default=None)
    solver: str | None = eqx.field(static=True, default=None)
    heston: Heston | None = part(Heston, default=None)
    local_vol: LocalVol | None = part(LocalVol, default=None)
    mixing: Float[Array, ""] | None = number(FRACTION, default=None)

    def field_rules(self) -> Iterator[Rule]:
        for name in ("residuals", "prices", "weights"):
            yield getattr(self, name).size == len(self.quotes), f"give each quote one of `{name}`"
        stages = {stage is None for stage in (self.heston, self.local_vol, self.mixing)}
        yield len(stages) == 1, "give all of `heston`, `local_vol` and `mixing`, or none"

    @property
    def market(self) -> Market:
        """The market in which the model was fitted, and should price."""
        return self.quotes.market

    def summary(self) -> dict[str, Any]:
        """The figures of `opjax calibrate --json`. For `Targets`, errors are not named as vols."""
        misses, quotes = np.abs(np.asarray(self.residuals, float)), self.quotes
        errors = float(np.sqrt(np.mean(misses**2))), float(misses.mean()), float(misses.max())
        figures: dict[str, Any] = {"model": type(self.model).__name__, "quotes": len(quotes)}
        names = "rmse", "mean_error", "max_error"
        if isinstance(quotes, Quotes):
            names = "rmse_vol", "mean_vol_error", "max_vol_error"
            inside = inside_spread(quotes, self.prices)
            share = None if inside is None else float(inside.mean())
            figures |= {"dropped": dict(quotes.dropped), "inside_spread": share}
            figures |= {"reading": quotes.reading} if quotes.reading else {}
        figures |= dict(zip(names, errors, strict=True))
        unconverged = (
            f"the fit of {figures['model']} has not converged; raise `max_steps` or `resolution`, "
            "name in `fixed` what the quotes cannot tell, or start elsewhere"
        )
        faults = [None if self.converged else unconverged]
        faults += [fault(self) for fault in (bad_miss, extreme_local_vol, broken_parity)]
        state = {"converged": self.converged, "solver": self.solver}
        return figures | state | {"warnings": [fault for fault in faults if fault]}

    def to_frame(self) -> "pd.DataFrame":
        """A row for each quote, with the market's value and the model's."""
        import pandas as pd

        market = quoted_values(self.quotes)
        model, prices = market + np.asarray(self.residuals), np.asarray(self.prices)
        if isinstance(self.quotes, Targets):
            names = [type(contract).__name__ for contract in self.quotes.contracts]
            columns = {"contract": names, "quoted_as": self.quotes.units()}
            return pd.DataFrame(columns | {"market": market, "model": model, "model_price": prices})
        frame = self.quotes.to_frame()[["expiry", "strike", "kind", "bid", "ask"]]
        return frame.assign(market_vol=market, model_vol=model, model_price=prices)

    def verdict(self) -> str:
        figures = self.summary()
        parts = [f"{figures['model']} on {figures['quotes']:,} quotes"]
        if figures.get("inside_spread") is not None:
            parts.append(f"{figures['inside_spread']:.1%} inside bid-ask")
        if "rmse_vol" in figures:
            parts.append(f"rms vol error {figures['rmse_vol']:.2g}")
        else:
            parts.append(f"rms error {figures['rmse']:.2g}")
        parts.append("converged" if self.converged else "NOT converged")
        return ", ".join(parts + ["MISSES BADLY"] * bool(bad_miss(self)))

    def parameter_rows(self) -> list[tuple[str, str, str]]:
        """Name, value and standard error of each number, if there are few enough to read."""
        model = self.model if self.heston is None else heston_of(self.model)  # type: ignore[arg-type]
        if sum(map(np.size, jax.tree.leaves(model))) > _MOST_SHOWN:
            return []
        rows = []
        for name, value in labelled(model).items():
            error = self.standard_errors.get(name)
            note = "fixed" if error is None else f"+/- {error:.2g}"
            rows.append(
                (name, f"{value:.6g}", "unidentified" if name in self.unidentified else note)
            )
        if self.mixing is not None:
            rows.append(("mixing", f"{float(self.mixing):.6g}", "already in vol_of_vol"))
        return rows

    def __repr__(self) -> str:
        return f"Fit({self.verdict()})"

    def _repr_html_(self) -> str:
        rows = "".join(
            "<tr>" + "".join(f"<td>{html.escape(cell)}</td>" for cell in row) + "</tr>"
            for row in self.parameter_rows()
        )
        head = "<tr><th>parameter</th><th>value</th><th>standard error</th></tr>"
        table = f"<table>{head}{rows}</table>" if rows else ""
        return f"<p><b>Fit</b>: {html.escape(self.verdict())}</p>{table}"
