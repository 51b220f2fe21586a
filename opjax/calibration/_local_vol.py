"""Fits a `LocalVol` one expiry after another, and carries risk back through them.

All expiries share one lattice and one padded shape, so one program is compiled.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from opjax._programs import Effort, compiled
from opjax.calibration._descent import descend
from opjax.calibration._knots import Knots, interpolation
from opjax.calibration._objective import BlackTerms, Objective, VolScale
from opjax.calibration._optimize import Search, gauss_newton, point_at
from opjax.calibration._slice import PackedSlice, Slice, slice_workload
from opjax.calibration._smiles import Rows, at_the_money, rounded
from opjax.calibration._solution import Solution, Uncertainty
from opjax.calibration.quotes import Quotes
from opjax.errors import LimitError, OpjaxError, check_size
from opjax.generators.compact import cell_points
from opjax.market import Market
from opjax.models import LocalVol
from opjax.pricing.dupire import todays_calls
from opjax.propagators.squaring import product
from opjax.solvers import AbstractSolver
from opjax.solvers.choice import cheapest

_CELLS = 192
_FINEST = 100  # resolution: the scheme is of fourth order, so by then only round-off is left
_NODE_DOUBLES = 16  # that each expiry holds for each node, with the copies that stacking makes


def _lattice(quotes: Quotes, rows: Rows, cells: int) -> Float[np.ndarray, " nodes"]:
    """Nodes even in asinh of log spot, one on spot, dense enough for the first expiry."""
    spot = float(np.asarray(quotes.market.spot))
    spreads = rounded(at_the_money(quotes, rows)) * np.sqrt(rows.times)
    logs = np.log(np.asarray(quotes.strike) / spot)
    margin = 0.5 + 8 * spreads.max()
    width = max(2 * spreads.min(), 0.02 * spreads.max())
    ends = np.clip([logs.min() - margin, logs.max() + margin / 2], logs.min() - 8, logs.max() + 8)
    low, high = np.arcsinh(np.array([min(ends[0], -margin / 2), max(ends[1], margin / 2)]) / width)
    spacing = (high - low) / cells
    return spot * np.exp(width * np.sinh(spacing * (np.arange(cells + 1) + round(low / spacing))))


def _pieces(
    market: Market, expiries: np.ndarray, forwards: np.ndarray
) -> Float[np.ndarray, "expiries pieces 3"]:
    """Each expiry's `Slice.pieces`, filled up to one number with empty ones."""
    starts, spot = np.r_[0, expiries[:-1]], float(np.asarray(market.spot))
    if market.dividends is None:
        drifts = np.diff(np.log(forwards), prepend=np.log(spot)) / (expiries - starts)
        return np.stack([expiries - starts, drifts, 0 * starts], axis=1)[:, None]
    dates, cash = np.asarray(market.dividends)[np.argsort(np.asarray(market.dividends)[:, 0])].T
    is_own = (dates[None] > starts[:, None]) & (dates[None] <= expiries[:, None])
    ends = np.repeat(expiries[:, None], is_own.sum(axis=1).max() + 1, axis=1)
    paid = np.zeros_like(ends)
    for row, own in enumerate(is_own):
        ends[row, : own.sum()], paid[row, : own.sum()] = dates[own], cash[own]
    times = np.c_[starts, ends]
    lengths, growth = np.diff(times), np.diff(np.asarray(market.carry(times)))
    return np.stack([lengths, growth / np.where(lengths > 0, lengths, 1), paid], axis=-1)


class LocalVolProblem(NamedTuple):
    """The slices of a fit, each as if it came first."""

    slices: list[Slice]
    rows: Rows
    knots: Knots

    @staticmethod
    def of(
        quotes: Quotes,
        objective: Objective,
        knots: Knots,
        smoothing: float,
        resolution: int,
        solver: AbstractSolver | None,
    ) -> "LocalVolProblem":
        rows, terms = Rows.of(quotes), BlackTerms.of(quotes)
        if resolution > _FINEST:
            raise LimitError(
                f"`resolution` is {resolution:,} and the limit in a fit of a local vol is "
                f"{_FINEST}; lower it"
            )
        shape = _NODE_DOUBLES, rows.times.size, _CELLS * resolution
        check_size("the expiries' lattices", shape, "lower `resolution`")
        nodes = _lattice(quotes, rows, _CELLS * resolution)
        spot = float(np.asarray(quotes.market.spot))
        pieces = _pieces(quotes.market, rows.times, np.asarray(terms.forward)[rows.members[:, 0]])
        points, calls = np.log(cell_points(nodes)), todays_calls(nodes, spot)
        solver = solver or cheapest(lambda _: slice_workload(nodes.size))
        floor = np.asarray(VolScale.around(objective.values, terms).floor)
        is_early = 1 * (rows.times > 3 * np.r_[0, rows.times[:-1]])
        scale = jax.tree.map(lambda column: column[rows.members], VolScale(terms, floor))
        factors = np.asarray(objective.factors)[rows.members] * rows.is_real
        own = Objective(np.asarray(objective.values)[rows.members], factors, objective.loss)
        each = [
            (*interpolation(logs, points), *knots.penalty(i, smoothing), knots.usual(i))
            for i, logs in enumerate(knots.logs)
        ]
        below, share, *penalties = map(np.stack, zip(*each, strict=True))
        shared = (np.tile(x, (len(each), 1)) for x in (calls, np.zeros(knots.width), nodes))
        fields: list[Any] = [
            *shared,
            pieces,
            is_early,
            below,
            share,
            scale,
            own,
            *penalties,
            solver,
        ]
        leaves, structure = jax.tree.flatten(Slice(*fields))
        slices = [jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True)]
        return LocalVolProblem(slices, rows, knots)

    def fit(self, start: LocalVol | None, search: Search) -> Solution:
        calls, x = self.slices[0].calls, np.zeros(self.knots.width)
        found, prices, uncertainties, converged = [], [], [], True
        for i, blank in enumerate(self.slices):
            problem = PackedSlice.of(blank.after(calls, x))
            point = point_at(problem, self.knots.start(i, x, start))
            if point.cost == np.inf:
                raise OpjaxError(
                    f"LocalVol gives no finite vol at expiry {self.rows.times[i]:g}; check its "
                    "quotes, or start from the class"
                )
            if search.optimizer is None:
                point, is_level, _ = gauss_newton(problem, point, search)
            else:
                point, is_level, _ = descend(problem, point.x, search, problem)
            x, (calls, row) = point.x, point.extras
            found.append(x)
            prices.append(row[self.rows.is_real[i]])
            own = slice(self.knots.counts[i])
            uncertainties.append(
                Uncertainty.of(point.jacobian[:, own], row.size, np.diag(np.exp(x[own])))
            )
            converged &= is_level
            search.finish_part()
        model = self.knots.model(np.array(found))
        names = [f"vols[{i}, {j}]" for i, n in enumerate(self.knots.counts) for j in range(n)]
        uncertainty = Uncertainty(*map(np.concatenate, zip(*uncertainties, strict=True)))
        return Solution(
            model, np.concatenate(prices), converged, names, uncertainty, blank.solver.name
        )

    def risk(self, model: LocalVol, slopes: LocalVol) -> Float[np.ndarray, "prices quotes"]:
        """Sensitivities to the quotes from `slopes`, a batch of those to the fitted `model`."""
        vols = np.asarray(model.vols)
        xs, problems, calls = self.knots.coordinates(vols), [], self.slices[0].calls
        for i, blank in enumerate(self.slices):
            problems.append(blank.after(calls, xs[i - 1]))
            calls = _calls(problems[-1], xs[i])
        found = []
        for exposures in np.asarray(slopes.vols) * vols:
            to_calls, to_x, rows = np.zeros(calls.shape), np.zeros(self.knots.width), []
            for i in reversed(range(len(problems))):
                to_x = to_x + self.knots.gathered(i, exposures[i])
                to_calls, to_x, to_quotes = map(
                    np.asarray, _back(problems[i], xs[i], to_calls, to_x)
                )
                rows.append(to_quotes[self.rows.is_real[i]])
            found.append(np.concatenate(rows[::-1]))
        return np.array(found)


@compiled(effort=Effort.FULL)
def _calls(problem: Slice, x: Array) -> Array:
    return problem.later_calls(x)


@compiled(effort=Effort.FULL)
def _back(problem: Slice, x: Array, to_calls: Array, to_x: Array) -> tuple[Array, Array, Array]:
    """From a price's slopes in a slice's results to those in its calls, prior and quotes.

    The slice's coordinates follow its inputs so that the slope of its cost stays zero.
    """

    def cost(x: Array, inputs: tuple[Array, Array, Array], weight: Array) -> Array:
        moved = eqx.tree_at(lambda p: (p.calls, p.before, p.objective.values), problem, inputs)
        errors, (calls, _) = moved.errors(x)
        return jnp.sum(errors**2) + weight * jnp.sum(to_calls * calls)

    def slopes(point: Array) -> tuple[Array, Any]:
        inputs = problem.calls, problem.before, jnp.asarray(problem.objective.values)
        return jax.grad(cost, (0, 1))(point[:-1], inputs, point[-1])

    # The derivative in a weight of zero in the price gives its direct slopes from the same sweep.
    in_x, in_inputs = jax.jacfwd(slopes)(jnp.append(x, 0))
    response = jnp.linalg.solve(in_x[:, :-1], to_x + in_x[:, -1])
    return jax.tree.map(lambda mixed: product(mixed, jnp.append(-response, 1)), in_inputs)
