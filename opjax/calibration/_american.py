"""Fits American quotes net of the early-exercise premium that the fitted model itself gives."""

import warnings
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from opjax.black import implied_vol
from opjax.calibration._objective import BlackTerms
from opjax.calibration._optimize import Search
from opjax.calibration._setup import Settings, problem_for, solve
from opjax.calibration._smiles import Rows
from opjax.calibration._solution import Solution
from opjax.calibration.quotes import Quotes
from opjax.contracts import American
from opjax.models.base import AbstractModel
from opjax.pricing import price

_STRIKES_AT_ONCE = 8
_MOST_ROUNDS = 8
# The move in a net vol that needs no further round: in half spreads, and in vol points.
_SETTLED_IN_SPREADS, _SETTLED_IN_POINTS = 0.1, 0.002


def _american_prices(
    model: AbstractModel, quotes: Quotes, settings: Settings, finish_expiry: Callable[[], None]
) -> Float[np.ndarray, " quotes"]:
    """The price of each quote, in batches of one size so that few programs are compiled."""
    rows, strike, is_call = Rows.of(quotes), np.asarray(quotes.strike), np.asarray(quotes.is_call)
    prices = np.zeros(len(quotes))
    numerics: dict = {"resolution": settings.resolution, "solver": settings.solver}
    for time, row in zip(rows.times, map(np.unique, rows.members), strict=True):
        for kind, own in (("call", row[is_call[row]]), ("put", row[~is_call[row]])):
            for first in range(0, own.size, _STRIKES_AT_ONCE):
                batch = np.resize(own[first : first + _STRIKES_AT_ONCE], _STRIKES_AT_ONCE)
                options = American(kind, strike[batch], time)  # type: ignore[arg-type]
                with warnings.catch_warnings():  # of far options, whose premium hardly matters
                    warnings.filterwarnings("ignore", "the error estimate")
                    prices[batch] = price(model, options, quotes.market, **numerics)
        finish_expiry()
    return prices


def check_american_size(model: AbstractModel, quotes: Quotes, settings: Settings) -> None:
    """Refuse now what the American prices would refuse after a first fit. Nothing is computed."""
    options = American("put", np.resize(quotes.strike, _STRIKES_AT_ONCE), quotes.expiry[-1])  # type: ignore[arg-type]
    numerics: dict = {"resolution": settings.resolution, "solver": settings.solver}
    jax.eval_shape(lambda given: price(given, options, quotes.market, **numerics), model)


def fit_as_american(
    solution: Solution, quotes: Quotes, settings: Settings, search: Search
) -> tuple[Solution, Float[np.ndarray, " quotes"], Float[np.ndarray, " quotes"]]:
    """From a fit to the quotes' own vols: the final fit, its premiums, and the vols it aimed at."""
    aims, terms = np.asarray(quotes.vol), BlackTerms.of(quotes)
    settled = _SETTLED_IN_POINTS if quotes.bid is None else _SETTLED_IN_SPREADS
    for done in range(_MOST_ROUNDS + 1):
        prices = _american_prices(solution.model, quotes, settings, search.finish_part)
        premiums = prices - solution.prices
        vols = np.asarray(implied_vol(np.asarray(quotes.price) - np.maximum(premiums, 0), *terms))
        vols = np.where(vols > 0, vols, aims)
        if np.max(np.abs(vols - aims) * np.sqrt(settings.weights)) < settled:
            return solution, premiums, aims
        if done < _MOST_ROUNDS:
            aims, model = vols, solution.model
            solution = solve(problem_for(model, quotes, aims, settings), model, search)
    return solution._replace(converged=False), premiums, aims
