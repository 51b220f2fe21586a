"""Fits `StochasticLocalVol` in stages: a local vol, then Heston, then the leverage between them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from opjax._programs import compile_ahead, compiled
from opjax.calibration._joint import Joint
from opjax.calibration._joint_risk import joint_risk
from opjax.calibration._local_vol import LocalVolProblem
from opjax.calibration._optimize import Search
from opjax.calibration._parameters import frees_any
from opjax.calibration._setup import Settings, problem_for, solve
from opjax.calibration._smiles import Rows, SmilePricer, at_the_money, rounded
from opjax.calibration._solution import Solution, Uncertainty
from opjax.calibration.quotes import Quotes
from opjax.errors import OpjaxError
from opjax.market import Market
from opjax.models import Heston, LocalVol, StochasticLocalVol
from opjax.pricing.level import levels
from opjax.pricing.leverage import Periods, leverage_for
from opjax.pricing.sweep_sizes import sweep_sizes
from opjax.solvers import AbstractSolver
from opjax.solvers.choice import SolverName

# A local vol that hits exact quotes to the last digit is jagged, and no lattice of two factors
# resolves it. This much smoothing moves its vols less than that lattice would.
_SMOOTHING_OF_EXACT_QUOTES = 1e3


class Stages(NamedTuple):
    """What a leverage is made from. The model's vol of vol is `mixing` times that of `heston`."""

    heston: Heston
    local_vol: LocalVol
    mixing: Float[Array | np.ndarray, ""]


def heston_of(model: StochasticLocalVol) -> Heston:
    return Heston(*(getattr(model, field.name) for field in dataclasses.fields(Heston)))


def _levered(heston: Heston, mixing: Any, leverage: LocalVol) -> StochasticLocalVol:
    vol_of_vol = mixing * heston.vol_of_vol
    return StochasticLocalVol(
        heston.v0, heston.kappa, heston.theta, vol_of_vol, heston.rho, leverage
    )


def local_vol_settings(settings: Settings, quotes: Quotes) -> Settings:
    factor = _SMOOTHING_OF_EXACT_QUOTES if quotes.bid is None else 1.0
    return settings._replace(fixed=(), smoothing=factor * settings.smoothing)


def _periods(local_vol: LocalVol, quotes: Quotes) -> Periods:
    rows = Rows.of(quotes)
    forwards = np.asarray(quotes.forward)[rows.members[:, 0]]
    return Periods.of(local_vol, quotes.market, forwards, rounded(at_the_money(quotes, rows)))


@compiled("resolution", "solver")
def _combined(
    stages: Stages, market: Market, periods: Periods, resolution: int, solver: AbstractSolver | None
) -> StochasticLocalVol:
    heston, local_vol, mixing = stages
    mixed, level = heston_of(_levered(heston, mixing, local_vol)), levels(resolution, solver)[-1]
    return _levered(heston, mixing, leverage_for(mixed, local_vol, market, periods, level))


@compiled()
def _prices(pricer: SmilePricer, model: StochasticLocalVol) -> tuple[Array, SolverName | None]:
    return pricer.accurate(model)


def check_leverage_size(start: Heston, leverage: LocalVol, settings: Settings) -> None:
    """Refuse now what the last stage would refuse, whatever the `leverage`."""
    sweep_sizes(_levered(start, 1.0, leverage), levels(settings.resolution, settings.solver)[-1])


def with_stochastic_vol(
    local: Solution,
    start: Heston,
    mixing: float,
    quotes: Quotes,
    values: np.ndarray,
    settings: Settings,
    search: Search,
    starts: int,
) -> tuple[Solution, Stages]:
    """From the fit of a local vol to the vols `values`, that of the whole model."""
    assert isinstance(local.model, LocalVol)
    stages, periods = Stages(start, local.model, np.asarray(mixing)), _periods(local.model, quotes)
    numerics = settings.resolution, settings.solver
    pricer = SmilePricer.of(quotes, *numerics)
    found = Solution(start, values, True, [], Uncertainty(*np.zeros((3, 0))), None)
    if frees_any(start, settings.fixed):
        found = solve(problem_for(start, quotes, values, settings), start, search, starts)
    stages = stages._replace(heston=found.model)  # type: ignore[arg-type]
    blank = LocalVol(periods.times, periods.strikes, periods.strikes)  # type: ignore[arg-type]
    compile_ahead(_prices, pricer, _levered(start, 1.0, blank))
    model = _combined(stages, quotes.market, periods, *numerics)
    prices, solver = jax.device_get(_prices(pricer, model))
    if not np.isfinite(prices).all():
        raise OpjaxError(
            "no leverage gives these quotes finite prices; lower `mixing`, or raise `smoothing`"
        )
    # Heston's own misses say how firmly the quotes hold its numbers.
    scale = np.where(np.array(found.names) == "vol_of_vol", mixing, 1.0)
    uncertainty = found.uncertainty._replace(numbers=found.uncertainty.numbers * scale)
    converged, name = found.converged and local.converged, solver and str(solver)
    return Solution(model, prices, converged, found.names, uncertainty, name, found.prices), stages


@compiled("resolution")
def _to_stages(
    stages: Stages, market: Market, periods: Periods, slopes: StochasticLocalVol, resolution: int
) -> Stages:
    pull = jax.vjp(lambda given: _combined(given, market, periods, resolution, None), stages)[1]
    return jax.lax.map(pull, slopes)[0]


def staged_risk(
    stages: Stages,
    quotes: Quotes,
    values: np.ndarray,
    settings: Settings,
    slopes: StochasticLocalVol,
) -> Float[np.ndarray, "prices quotes"]:
    """Sensitivities to the quotes from `slopes`, back through the leverage and both fits."""
    periods = _periods(stages.local_vol, quotes)
    exposure = _to_stages(stages, quotes.market, periods, slopes, settings.resolution)
    local = problem_for(stages.local_vol, quotes, values, local_vol_settings(settings, quotes))
    assert isinstance(local, LocalVolProblem)
    risks = local.risk(stages.local_vol, exposure.local_vol)
    if frees_any(stages.heston, settings.fixed):
        joint = problem_for(stages.heston, quotes, values, settings)
        assert isinstance(joint, Joint)
        risks = risks + joint_risk(joint, exposure.heston)
    return risks
