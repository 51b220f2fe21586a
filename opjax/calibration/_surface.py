"""Fits a `LocalVol` one expiry after another, on the forward equation of its chain.

Undiscounted calls c(K) follow dc/dt = vol^2 K^2 c'' / 2 + drift (c - K c'), which is the chain's
law summed twice. Each expiry carries the last one's calls forward with its own row of vols. All
share one lattice and one padded shape, so one program is compiled.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from opjax._compile import compiled
from opjax.calibration._joint import Solution
from opjax.calibration._knots import Knots, interpolation
from opjax.calibration._objective import BlackTerms, Objective, VolScale
from opjax.calibration._optimize import Problem, Search, deviations, minimize, point_at
from opjax.calibration._smiles import Rows, at_the_money, rounded
from opjax.calibration.quotes import Quotes
from opjax.errors import OpjaxError
from opjax.generators.base import Banded
from opjax.lattice.differences import central_bands
from opjax.models import LocalVol
from opjax.propagators.rational import rational_action

_CELLS = 320
_STEPS = 3
_GAUSS_POINTS = np.array([0.5 - 12**-0.5, 0.5 + 12**-0.5])


class Slice(Problem):
    """One expiry. Its coordinates are the logs of the vols on its knots.

    Attributes:
        calls, before: The calls on the nodes at the last expiry, and that one's coordinates.
        below, share: The knot below each Gauss point of each cell, and the way on to the next.
        near, reading: The nodes and weights that read the calls at each quote's strike.
        penalty, prior: The penalty is `penalty` x - `prior` `before` - `offset`.
    """

    calls: Float[Array, " nodes"]
    before: Float[Array, " knots"]
    nodes: Float[Array, " nodes"]
    length: Float[Array, ""]
    drift: Float[Array, ""]
    below: Int[Array, "2 cells"]
    share: Float[Array, "2 cells"]
    near: Int[Array, "slots 4"]
    reading: Float[Array, "slots 4"]
    scale: VolScale
    objective: Objective
    penalty: Float[Array, "rows knots"]
    prior: Float[Array, "rows knots"]
    offset: Float[Array, " rows"]

    def _variances(self, x: Float[Array, " knots"]) -> Float[Array, " nodes"]:
        """Harmonic means under each node's hat function, as `LocalVol` takes for pricing."""
        logs = x[self.below] + self.share * jnp.diff(x, append=x[-1])[self.below]
        steps = jnp.diff(self.nodes)
        slowness = jnp.exp(-2 * logs) * steps
        up, down = _GAUSS_POINTS @ slowness, _GAUSS_POINTS[::-1] @ slowness
        widths = jnp.pad(steps, (0, 1)) + jnp.pad(steps, (1, 0))
        return widths / (jnp.pad(down, (0, 1)) + jnp.pad(up, (1, 0)))

    def errors(self, x: Float[Array, " knots"]) -> tuple[Array, tuple[Array, Array]]:
        nodes, terms = self.nodes, self.scale.terms
        generator = Banded(central_bands(nodes, -self.drift * nodes, self._variances(x) * nodes**2))
        calls = rational_action(generator, self.length, self.calls[:, None], _STEPS)[:, 0]
        calls *= jnp.exp(self.drift * self.length)
        prices = jnp.sum(calls[self.near] * self.reading, axis=1)
        prices -= jnp.where(terms.is_call, 0, jnp.subtract(terms.forward, terms.strike))
        prices *= terms.discount
        penalties = self.penalty @ x - self.prior @ self.before - self.offset
        errors = self.objective.errors(self.scale.vols(prices))
        return jnp.concatenate([errors, penalties]), (calls, prices)

    def after(self, calls: Array | np.ndarray, before: Array | np.ndarray) -> "Slice":
        leaves, structure = jax.tree.flatten(self)
        return jax.tree.unflatten(structure, [calls, before, *leaves[2:]])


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


def _cubic(nodes: np.ndarray, strikes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first = np.clip(np.searchsorted(nodes, strikes) - 2, 0, nodes.size - 4)
    near = first[..., None] + np.arange(4)
    points, same = nodes[near], np.eye(4, dtype=bool)
    spans = points[..., :, None] - points[..., None, :] + same
    return near, np.where(same, 1, (strikes[..., None] - points)[..., None, :] / spans).prod(-1)


class Surface(NamedTuple):
    """The slices of a fit, each as if it came first."""

    slices: list[Slice]
    rows: Rows
    knots: Knots

    @staticmethod
    def of(
        quotes: Quotes, objective: Objective, knots: Knots, smoothing: float, resolution: int
    ) -> "Surface":
        if quotes.market.dividends is not None:
            raise OpjaxError(
                "a LocalVol is fitted on a market without cash dividends; put them into "
                "`dividend_yield`, as `read_quotes` does"
            )
        rows, terms = Rows.of(quotes), BlackTerms.of(quotes)
        nodes = _lattice(quotes, rows, _CELLS * resolution)
        spot = float(np.asarray(quotes.market.spot))
        lengths = np.diff(rows.times, prepend=0)
        forwards = np.asarray(terms.forward)[rows.index[:, 0]]
        drifts = np.diff(np.log(forwards), prepend=np.log(spot)) / lengths
        points = np.log(nodes[:-1] + np.diff(nodes) * _GAUSS_POINTS[:, None])
        near, reading = _cubic(nodes, np.asarray(terms.strike)[rows.index])
        floor = np.asarray(VolScale.around(objective.values, terms).floor)
        # The chain starts with all its mass on spot. Taking the trapezoid rule's error off that
        # kink makes the calls on the nodes those of a smooth law.
        calls, at = np.maximum(spot - nodes, 0), np.argmin(np.abs(nodes - spot))
        calls[at] += (nodes[at + 1] - nodes[at - 1]) / 24
        slices = []
        for i, row in enumerate(rows.index):
            scale = VolScale(BlackTerms(*(np.asarray(x)[row] for x in terms)), floor[row])
            factors = np.asarray(objective.factors)[row] * rows.is_real[i]
            own = Objective(np.asarray(objective.values)[row], factors, objective.loss)
            given = (calls, np.zeros(knots.width), nodes, lengths[i], drifts[i])
            places = (*interpolation(knots.logs[i], points), near[i], reading[i])
            slices.append(Slice(*given, *places, scale, own, *knots.penalty(i, smoothing)))  # type: ignore[arg-type, call-arg]
        return Surface(slices, rows, knots)

    def fit(self, start: LocalVol | None, search: Search) -> Solution:
        calls, x = self.slices[0].calls, np.zeros(self.knots.width)
        found, prices, spreads, converged = [], [], [], True
        for i, blank in enumerate(self.slices):
            problem = jax.device_put(blank.after(calls, x))
            point = point_at(problem, self.knots.start(i, x, start))
            if point.cost == np.inf:
                raise OpjaxError(
                    f"LocalVol gives no finite vol at expiry {self.rows.times[i]:g}; check its "
                    "quotes, or start from the class"
                )
            point, is_level = minimize(problem, point, search)
            x, (calls, row) = point.x, point.extras
            found.append(x)
            prices.append(row[self.rows.is_real[i]])
            spreads.append(deviations(point.jacobian[: row.size, : self.knots.counts[i]]))
            converged &= is_level
            search.finish_part()
        model = self.knots.model(np.array(found))
        names = [f"vols[{i}, {j}]" for i, n in enumerate(self.knots.counts) for j in range(n)]
        vols = np.concatenate(
            [np.exp(x[:n]) for x, n in zip(found, self.knots.counts, strict=True)]
        )
        return Solution(
            model, np.concatenate(prices), converged, names, np.concatenate(spreads), vols
        )

    def risk(self, model: LocalVol, slopes: LocalVol) -> Float[np.ndarray, "prices quotes"]:
        """Sensitivities to the quotes from `slopes`, a batch of those to the fitted `model`."""
        vols = np.asarray(model.vols)
        xs, problems, calls = self.knots.coordinates(vols), [], self.slices[0].calls
        for i, blank in enumerate(self.slices):
            problems.append(jax.device_put(blank.after(calls, xs[i - 1])))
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


@compiled()
def _calls(problem: Slice, x: Array) -> Array:
    return problem.errors(x)[1][0]


@compiled()
def _back(problem: Slice, x: Array, to_calls: Array, to_x: Array) -> tuple[Array, Array, Array]:
    """From a price's slopes in a slice's results to those in its calls, prior and quotes.

    The slice's coordinates follow its inputs so that the slope of its cost stays zero.
    """

    def run(x: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        moved = eqx.tree_at(lambda p: (p.calls, p.before, p.objective.values), problem, inputs)
        errors, (calls, _) = moved.errors(x)
        return jnp.sum(errors**2), calls

    inputs = problem.calls, problem.before, jnp.asarray(problem.objective.values)
    calls, pull = jax.vjp(lambda *both: run(*both)[1], x, inputs)
    through_x, direct = pull(to_calls)
    slopes = jax.grad(lambda x: run(x, inputs)[0]), jax.grad(lambda *both: run(*both)[0], 1)
    response = jnp.linalg.solve(jax.jacfwd(slopes[0])(x), to_x + through_x)
    indirect = jax.jvp(lambda x: slopes[1](x, inputs), (x,), (response,))[1]
    return jax.tree.map(jnp.subtract, direct, indirect)
