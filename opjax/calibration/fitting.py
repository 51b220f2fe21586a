"""`calibrate`."""

import math
import numbers
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from opjax._fields import check_tree, is_traced
from opjax.black import black_price, implied_vol
from opjax.calibration._american import fit_as_american
from opjax.calibration._guesses import guess, held_by_default
from opjax.calibration._joint import Joint
from opjax.calibration._objective import (
    LOSSES,
    BlackTerms,
    VolScale,
    absolute_weights,
    quoted_values,
)
from opjax.calibration._optimize import Search
from opjax.calibration._parameters import with_values
from opjax.calibration._pricers import ContractPricer
from opjax.calibration._progress import progress_bar
from opjax.calibration._setup import Settings, in_current_precision, problem_for, solve
from opjax.calibration.fit import Fit
from opjax.calibration.quotes import Quotes
from opjax.calibration.targets import Targets
from opjax.contracts import European
from opjax.errors import OpjaxError
from opjax.models import LatticeModel, LocalVol
from opjax.models.base import AbstractModel
from opjax.pricing.smile import has_wings
from opjax.pricing.valuation import check_arguments
from opjax.solvers import AbstractSolver
from opjax.solvers.choice import check_solver

_GAUSS_NEWTON_STEPS, _OPTAX_STEPS = 200, 1_000


def calibrate(
    model: type[AbstractModel] | AbstractModel | Fit,
    quotes: Quotes | Targets,
    *,
    optimizer: Any = None,
    fixed: Iterable[str] | Mapping[str, Any] = (),
    weights: Float[ArrayLike, " quotes"] | None = None,
    loss: str = "squares",
    smoothing: float = 1.0,
    starts: int = 1,
    max_steps: int | None = None,
    resolution: int = 1,
    solver: AbstractSolver | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a model's parameters to quotes by weighted least squares, always in float64.

    Misses are in implied vol for `Quotes`. `Targets` hold any contracts with their prices, par
    levels or swaption vols, and are missed in those units: for instance
    `Targets(tranches, [0.31, 0.012], market, quoted_as=["price", "par"])`. Every float array in
    the model is free, within the domain that its field declares, apart from times and knots.

    Args:
        model: A class starts from its own guess and an instance from its values. A `Fit` is a
            warm start, for which a `LocalVol` moves to the new quotes' expiries and strikes.
        quotes: From `read_quotes`, or `Targets`.
        optimizer: Any optax optimizer. The default, damped Gauss-Newton, is much the fastest.
        fixed: Names to hold, such as `["kappa", "jumps.rate", "vols[0]"]`, or a dict that also
            gives their values.
        weights: The relative weight of each squared miss. By default one over the squared half
            spread in vol, or all equal if there are no spreads.
        loss: "squares", or "soft_l1" or "cauchy" to discount outliers: misses beyond half a
            spread, a vol point, or 1% of the median target.
        smoothing: Multiplies the penalty on a rough `LocalVol`.
        starts: The number of searches, the others from seeded points around the first.
        max_steps: For each search: 200 by default, or 1,000 for optax.
        resolution, solver: As in `price`.
        progress: Whether to show a bar on standard error. By default, if that is a terminal.

    >>> import opjax as ox
    >>> call = ox.European("call", strike=100.0, expiry=1.0)
    >>> fit = ox.calibrate(ox.BlackScholes, ox.Targets([call], [7.9656], ox.Market(spot=100.0)))
    >>> round(float(fit.model.vol), 4), fit.converged
    (0.2, True)
    """
    if max_steps is None:
        max_steps = _GAUSS_NEWTON_STEPS if optimizer is None else _OPTAX_STEPS
    _check_options(optimizer, loss, smoothing, starts=starts, max_steps=max_steps)
    _check_inputs(model, quotes)
    check_solver(solver)
    with jax.enable_x64(True):
        model, data = in_current_precision((model, quotes))
        start, earlier, names = _starting_point(model, data, fixed)
        _check_pairing(start or earlier or LocalVol([1.0], [1.0], [[1.0]]), data, resolution)  # type: ignore[arg-type]
        settings = Settings(
            absolute_weights(data, weights), loss, smoothing, names, resolution, solver
        )
        problem = problem_for(start, data, quoted_values(data), settings)
        is_joint = isinstance(problem, Joint)
        if starts > 1 and not is_joint:
            raise OpjaxError("a LocalVol fitted expiry by expiry has one start; leave `starts` out")
        title = "LocalVol" if start is None else type(start).__name__
        parts = starts if isinstance(problem, Joint) else len(problem.slices)
        if isinstance(data, Quotes) and data.exercise == "american":
            parts += (1 if is_joint else parts) + 2 * np.unique(data.expiry).size
        with progress_bar(title, parts, progress) as callbacks:
            search = Search(optimizer, max_steps, *callbacks)
            solution = solve(problem, start or earlier, search, starts)
            premiums, net_vols = np.zeros(len(data)), None
            if isinstance(data, Quotes) and data.exercise == "american":
                solution, premiums, net_vols = fit_as_american(solution, data, settings, search)
        residuals = _residuals(problem, data, solution.prices, premiums)
        if isinstance(data, Quotes):
            _warn_of_faint_prices(
                title, data, solution.prices, has_wings(solution.model, data.market)
            )
    if not solution.converged:
        warnings.warn(
            f"the fit of {title} has not converged; raise `max_steps` or `resolution`, name in "
            "`fixed` what the quotes cannot tell, or start elsewhere",
            stacklevel=2,
        )
    errors, unidentified = solution.standard_errors(
        (np.sqrt(settings.weights) * residuals)[settings.weights > 0]
    )
    found = in_current_precision((solution.model, quotes, residuals, solution.prices + premiums))
    return Fit(
        *found, solution.converged, errors, unidentified, *settings[:-1], net_vols, solution.solver
    )  # type: ignore[call-arg, arg-type]


def _check_options(optimizer: Any, loss: Any, smoothing: Any, **counts: Any) -> None:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise OpjaxError(
            f"`optimizer` must be an optax optimizer such as optax.lbfgs(), not {optimizer!r:.60}"
        )
    if loss not in LOSSES:
        raise OpjaxError(f"`loss` must be one of {LOSSES}, but is {loss!r}")
    if not (isinstance(smoothing, numbers.Real) and 0 < float(smoothing) < math.inf):
        raise OpjaxError(f"`smoothing` must be a number above 0, but is {smoothing!r}")
    for name, value in counts.items():
        if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
            raise OpjaxError(f"`{name}` must be a whole number of 1 or more, but is {value!r}")


def _check_inputs(model: Any, quotes: Any) -> None:
    is_class = isinstance(model, type) and issubclass(model, AbstractModel)
    if not (is_class or isinstance(model, AbstractModel | Fit)):
        raise OpjaxError(
            f"`model` must be an opjax model, its class or a Fit, but is {type(model).__name__}"
        )
    if not isinstance(quotes, Quotes | Targets):
        raise OpjaxError(
            f"`quotes` must be Quotes or Targets, but is {type(quotes).__name__}; pass a file or "
            "frame to `read_quotes`, or contracts and their values to `Targets`"
        )
    if is_traced((model, quotes)):
        raise OpjaxError("`calibrate` cannot run under jit, vmap or grad; see `quote_risk`")
    check_tree((model.model if isinstance(model, Fit) else model, quotes))


def _check_pairing(model: AbstractModel, quotes: Quotes | Targets, resolution: int) -> None:
    if isinstance(quotes, Targets):
        for contract in quotes.contracts:
            check_arguments(model, contract, quotes.market, resolution)
        return
    check_arguments(model, European("call", 1.0, 1.0), quotes.market, resolution)  # type: ignore[arg-type]
    implied = _carry(quotes.market, np.asarray(quotes.expiry))
    if not np.allclose(implied, (quotes.forward, quotes.discount), rtol=1e-5, atol=0):
        raise OpjaxError(
            "Quotes.market does not give the quotes' `forward` and `discount`; to change spot or "
            "rates, pass them to `read_quotes`"
        )


@jax.jit
def _carry(market: Any, expiry: Any) -> tuple[jax.Array, jax.Array]:
    return market.forward(expiry), market.discount(expiry)


def _starting_point(
    model: Any, quotes: Quotes | Targets, fixed: Any
) -> tuple[AbstractModel | None, LocalVol | None, tuple[str, ...]]:
    """The model to start from, or None and perhaps an earlier surface if it needs new knots."""
    if not isinstance(fixed, Iterable):
        raise OpjaxError(f"`fixed` must be a list of names or a dict, but is {fixed!r:.60}")
    names = (fixed,) if isinstance(fixed, str) else tuple(fixed)
    values = fixed if isinstance(fixed, Mapping) else {}
    earlier = model.model if isinstance(model, Fit) else None
    if isinstance(quotes, Quotes) and (model is LocalVol or isinstance(earlier, LocalVol)):
        if names:
            raise OpjaxError("`fixed` needs known knots; pass a LocalVol instance, or leave it out")
        return None, earlier, ()  # type: ignore[return-value]
    if isinstance(model, type):
        names, model = (*names, *held_by_default(model)), guess(model, quotes, values)
    start = earlier or model
    if isinstance(start, LatticeModel):  # its rates are fitted as a matrix, whose zeros are held
        start = LatticeModel(start.rates.to_dense(), start.levels)
    return with_values(start, values) if values else start, None, names


def _warn_of_faint_prices(
    title: str, quotes: Quotes, prices: np.ndarray, is_relative: bool
) -> None:
    floor = VolScale.around(quoted_values(quotes), BlackTerms.of(quotes), is_relative).floor
    if faint := np.count_nonzero(prices < floor):
        warnings.warn(
            f"{title} prices {faint:,} of {len(quotes):,} quotes at under a thousandth of their "
            "time value; they had no pull on the fit, and their model vols are unreliable. Use a "
            "model with fatter tails, or leave those quotes out",
            stacklevel=3,
        )


def _residuals(
    problem: Any, quotes: Quotes | Targets, prices: np.ndarray, premiums: np.ndarray
) -> np.ndarray:
    if isinstance(quotes, Targets):
        assert isinstance(problem.pricer, ContractPricer)
        return np.asarray(problem.pricer.quoted(jax.device_put(prices))) - quoted_values(quotes)
    terms = BlackTerms.of(quotes)
    if quotes.exercise == "american":  # the model's price, less the premium that `vol` leaves out
        european = np.asarray(black_price(quotes.vol, *terms))
        prices = prices + premiums - (np.asarray(quotes.price) - european)
    # A price at or below intrinsic value has a vol of 0.
    return np.nan_to_num(np.asarray(implied_vol(prices, *terms))) - quoted_values(quotes)
