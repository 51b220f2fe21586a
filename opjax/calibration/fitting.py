"""`calibrate`."""

import functools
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
from opjax.calibration._american import check_american_size, fit_as_american
from opjax.calibration._diagnosis import is_exact
from opjax.calibration._joint import USUAL_RESOLUTION, Joint
from opjax.calibration._objective import (
    LOSSES,
    BlackTerms,
    VolScale,
    absolute_weights,
    quoted_values,
)
from opjax.calibration._optimize import Search
from opjax.calibration._pricers import ContractPricer
from opjax.calibration._progress import progress_bar
from opjax.calibration._setup import Settings, in_current_precision, problem_for, solve
from opjax.calibration._solution import Solution
from opjax.calibration._start import Start, starting_point
from opjax.calibration._stochastic_local_vol import (
    Stages,
    check_leverage_size,
    local_vol_settings,
    with_stochastic_vol,
)
from opjax.calibration.fit import Fit
from opjax.calibration.quotes import Quotes
from opjax.calibration.targets import Targets
from opjax.contracts import European
from opjax.errors import LimitError, OpjaxError
from opjax.models import Heston, LocalVol
from opjax.models.base import AbstractModel
from opjax.models.hybrid import Hybrid
from opjax.models.quanto import Quanto
from opjax.pricing.smile import has_wings
from opjax.pricing.valuation import check_arguments
from opjax.solvers import AbstractSolver
from opjax.solvers.choice import check_solver

_GAUSS_NEWTON_STEPS, _OPTAX_STEPS = 200, 1_000
_MOST_STARTS = 10_000  # each is a whole search, so more would take days
_LBFGS_MEMORY = 100  # past steps: they cost nothing beside a gradient through the prices


def calibrate(
    model: type[AbstractModel] | AbstractModel | Fit,
    quotes: Quotes | Targets,
    *,
    optimizer: Any = None,
    fixed: Iterable[str] | Mapping[str, Any] = (),
    mixing: float | None = None,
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
        optimizer: Any optax optimizer, which gets the gradient of the extrapolated prices. The
            default is Levenberg-Marquardt, much the fastest, or L-BFGS above 2,000 parameters.
        fixed: Names to hold, such as `["kappa", "jumps.rate", "vols[0]"]`, or a dict that also
            gives their values.
        mixing: From 0 to 1, the share of Heston's vol of vol that a `StochasticLocalVol` keeps; 1
            by default. That class gets a fit of Heston, and then its whole leverage.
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
    counts = {"starts": starts} | ({} if max_steps is None else {"max_steps": max_steps})
    _check_options(optimizer, loss, smoothing, **counts)
    _check_inputs(model, quotes)
    check_solver(solver)
    with jax.enable_x64(True):
        model, data = in_current_precision((model, quotes))
        start = starting_point(model, data, fixed, mixing)
        _check_pairing(start.model or _any_local_vol(), data, resolution)
        weights = absolute_weights(data, weights)
        settings = Settings(weights, loss, smoothing, start.fixed, resolution, solver)
        if resolution > USUAL_RESOLUTION and isinstance(data, Quotes):
            _check_later_stages(start, data, settings)
        solution, premiums, net_vols, stages = _search(
            start, data, settings, optimizer, max_steps, starts, progress
        )
        residuals = _residuals(data, solution.prices, premiums)
        noise = residuals if stages is None else _residuals(data, solution.searched, premiums)
        if isinstance(data, Quotes):
            is_relative = has_wings(solution.model, data.market)
            _warn_of_faint_prices(start.title, data, solution.prices, is_relative)
    converged = solution.converged or is_exact(data, residuals, weights)
    errors, unidentified = solution.standard_errors((np.sqrt(weights) * noise)[weights > 0])
    found = in_current_precision((solution.model, quotes, residuals, solution.prices + premiums))
    rest = *settings[:-1], net_vols, solution.solver, *in_current_precision(stages or ())
    fit = Fit(*found, converged, errors, unidentified, *rest)  # type: ignore[call-arg, arg-type]
    for warning in fit.summary()["warnings"]:
        warnings.warn(warning, stacklevel=2)
    return fit


def _any_local_vol() -> LocalVol:
    """One to stand for that which is yet to be fitted."""
    return LocalVol([1.0], [1.0], [[1.0]])  # type: ignore[arg-type]


def _check_later_stages(start: Start, quotes: Quotes, settings: Settings) -> None:
    """They may be too large where the first is not, and that one may take hours."""
    first = start.model
    if start.mixing is not None:
        assert isinstance(start.model, Heston)
        check_leverage_size(start.model, _any_local_vol(), settings)
        first = None
    if quotes.exercise == "american":
        check_american_size(first or _any_local_vol(), quotes, settings)


def _search(
    start: Start,
    quotes: Quotes | Targets,
    settings: Settings,
    optimizer: Any,
    max_steps: int | None,
    starts: int,
    progress: bool | None,
) -> tuple[Solution, np.ndarray, np.ndarray | None, Stages | None]:
    """The solution, the premiums and net vols of American quotes, and any stages of a leverage."""
    first, own, values = start.model, settings, quoted_values(quotes)
    if start.mixing is not None:
        first, own = None, local_vol_settings(settings, quotes)  # type: ignore[arg-type]
    problem = problem_for(first, quotes, values, own)
    is_joint = isinstance(problem, Joint)
    if starts > 1 and not is_joint and start.mixing is None:
        raise OpjaxError("a LocalVol fitted expiry by expiry has one start; leave `starts` out")
    if optimizer is None and isinstance(problem, Joint) and problem.is_large:
        optimizer = _lbfgs()
    max_steps = max_steps or (_GAUSS_NEWTON_STEPS if optimizer is None else _OPTAX_STEPS)
    parts = starts if isinstance(problem, Joint) else len(problem.slices)
    if isinstance(quotes, Quotes) and quotes.exercise == "american":
        parts += (1 if is_joint else parts) + 2 * np.unique(quotes.expiry).size
    parts += 0 if start.mixing is None else starts + 1
    with progress_bar(start.title, parts, progress) as callbacks:
        search = Search(optimizer, max_steps, *callbacks)
        solution = solve(problem, first or start.local_vol, search, starts)
        premiums, net_vols, stages = np.zeros(len(quotes)), None, None
        if isinstance(quotes, Quotes) and quotes.exercise == "american":
            solution, premiums, net_vols = fit_as_american(solution, quotes, own, search)
        if start.mixing is not None:
            assert isinstance(start.model, Heston) and isinstance(quotes, Quotes)
            aims = values if net_vols is None else net_vols
            solution, stages = with_stochastic_vol(
                solution, start.model, start.mixing, quotes, aims, settings, search, starts
            )
    return solution, premiums, net_vols, stages


@functools.cache  # another instance would be another program
def _lbfgs() -> Any:
    import optax

    return optax.lbfgs(memory_size=_LBFGS_MEMORY)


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
    if counts["starts"] > _MOST_STARTS:
        raise LimitError(f"`starts` is over the limit of {_MOST_STARTS:,}; lower it")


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
    start = model.model if isinstance(model, Fit) else model
    if start is Hybrid or (isinstance(start, Hybrid) and isinstance(quotes, Quotes)):
        raise OpjaxError(
            "a Hybrid is fitted from an instance to `Targets`, such as Europeans and their prices; "
            "fit `rates` to swaptions first, and hold its fields with `fixed`"
        )
    if start is Quanto or (isinstance(start, Quanto) and isinstance(quotes, Quotes)):
        raise OpjaxError(
            "a Quanto is not fitted to `Quotes`; fit its `model` in the asset's own currency, and "
            "then wrap that"
        )
    if is_traced((model, quotes)):
        raise OpjaxError("`calibrate` cannot run under jit, vmap or grad; see `quote_risk`")
    check_tree((start, quotes))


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


def _residuals(quotes: Quotes | Targets, prices: Any, premiums: np.ndarray) -> np.ndarray:
    if isinstance(quotes, Targets):
        quoted = ContractPricer.of(quotes, 1, None).quoted(jax.device_put(prices))
        return np.asarray(quoted) - quoted_values(quotes)
    terms = BlackTerms.of(quotes)
    if quotes.exercise == "american":  # the model's price, less the premium that `vol` leaves out
        european = np.asarray(black_price(quotes.vol, *terms))
        prices = prices + premiums - (np.asarray(quotes.price) - european)
    # A price at or below intrinsic value has a vol of 0.
    return np.nan_to_num(np.asarray(implied_vol(prices, *terms))) - quoted_values(quotes)
