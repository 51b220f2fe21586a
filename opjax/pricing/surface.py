"""`surface`: the European options of many expiries and strikes at once."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._display import figures
from opjax._fields import POSITIVE, Domain, as_floats, is_traced, is_valid
from opjax._programs import compiled
from opjax.black import implied_vol
from opjax.contracts import European
from opjax.errors import OpjaxError
from opjax.lattice.richardson import LevelPrice
from opjax.market import KNOT_TIME, Market
from opjax.models.base import AbstractModel, AbstractSpotModel, with_parts
from opjax.models.hybrid import Hybrid
from opjax.models.quanto import Quanto
from opjax.pricing.bounds import NEGLIGIBLE, OVERSHOOT, first_within_bounds
from opjax.pricing.fourier import has_blocks
from opjax.pricing.level import Level, levels
from opjax.pricing.limit import Valuation, in_the_limit
from opjax.pricing.rough import rough_note
from opjax.pricing.smile import time_values
from opjax.pricing.span import Span
from opjax.pricing.sweep import swept_options
from opjax.pricing.sweep_sizes import sweep_share
from opjax.pricing.valuation import check_arguments, check_finite
from opjax.solvers import AbstractSolver
from opjax.solvers.choice import Ran

Grid = Float[Array, "expiries strikes"]

_SWEEP_ROUNDING = 64.0  # units in the last place that its steps leave in an option in the money


class Smiles(eqx.Module):
    """What `surface` gives. Each array has a row for each expiry and a column for each strike.

    Attributes:
        calls, puts: Today's prices.
        vols: The Black vols of the options out of the money, on the market's forwards.
        error: An estimate of the absolute error of the prices. Over vega, it is that of the vols.
            It may leave out the round-off of a price far in the money.
        solver: The name of the one that ran, as in `Valuation`.
    """

    calls: Grid
    puts: Grid
    vols: Grid
    error: Grid
    _ran: Ran = eqx.field(static=True, default=Ran())

    @property
    def solver(self) -> str | None:
        return self._ran.name

    def __repr__(self) -> str:
        return figures(self, ("calls", "puts", "vols", "error", "solver"))


def _options(
    model: Any, market: Market, expiries: Array, strikes: Grid, gains: Grid, each: list[Level]
) -> tuple[Float[Array, "2 expiries strikes"], Grid]:
    """Calls and puts, and their error. `gains` are the calls less the puts by the market."""
    if has_blocks(model, market):
        values, error = jax.lax.map(
            lambda row: time_values(model, market, row[0], row[1], each), (expiries, strikes)
        )
        intrinsic = jnp.stack([jnp.where(gains > 0, gains, 0), jnp.where(gains > 0, 0, -gains)])
        return values[None] + intrinsic, error
    is_spot = isinstance(model, AbstractSpotModel)
    span = Span.of(model, market, expiries, strikes) if is_spot else None

    def on_level(_: None, level: Level) -> LevelPrice:
        options = swept_options(model, market, expiries, strikes, span, level)
        return LevelPrice(options, correction_share=sweep_share(model, market))

    if len(each) == 1:
        return on_level(None, each[0]).price, jnp.zeros_like(strikes)
    limit, _ = in_the_limit(on_level, None, each, False)
    rounding = jax.lax.stop_gradient(_SWEEP_ROUNDING * jnp.finfo(gains.dtype).eps * abs(gains))
    return limit.price, jnp.where(gains > 0, limit.error[1], limit.error[0]) + rounding


def smiles_on(
    model: AbstractModel, market: Market, expiries: Array, strikes: Grid, each: list[Level]
) -> Smiles:
    """`surface` with no check on its arguments, in the limit of three levels or on one draft."""
    forwards, discounts = market.forward(expiries)[:, None], market.discount(expiries)[:, None]
    gains = discounts * (forwards - strikes)
    options, error = _options(model, market, expiries, strikes, gains, each)
    if len(each) > 1:  # as in `price`, the error covers a move onto a bound, and a long one fails
        move = jax.lax.stop_gradient(jnp.maximum(-options, 0))
        options = jnp.where(move > OVERSHOOT * market.checked_spot, jnp.nan, options + move)
        error = jnp.maximum(error, move.max(axis=0))
        # The option in the money is rounded, but that must not swamp a far one's own error.
        rounding = 4 * jnp.finfo(gains.dtype).eps * abs(gains)
        error += jax.lax.stop_gradient(jnp.minimum(rounding, 1e-3 * options.min(axis=0)))
    calls, puts = options
    values = jnp.where(gains > 0, puts, calls)
    vols = implied_vol(values, forwards, strikes, expiries[:, None], gains <= 0, discounts)
    return Smiles(calls, puts, vols, error, Ran(each[0].solvers.name))


@compiled("resolution", "solver")
def _program(
    model: AbstractModel,
    market: Market,
    expiries: Array,
    strikes: Array,
    resolution: int,
    solver: AbstractSolver | None,
) -> Smiles:
    is_sound = is_valid((with_parts(model), market)) & KNOT_TIME.holds(expiries).all()
    factor = jnp.sqrt(jnp.where(is_sound & POSITIVE.holds(strikes).all(), 1.0, -1.0))
    strikes = jnp.broadcast_to(strikes, (expiries.size, strikes.shape[-1]))
    smiles = smiles_on(model, market, expiries, strikes, levels(resolution, solver))
    return jax.tree.map(lambda x: x * factor, smiles)


def _checked(name: str, value: Any, domain: Domain, ranks: tuple[int, ...], form: str) -> Array:
    numbers = as_floats([value] if np.isscalar(value) else value)
    if not isinstance(numbers, jax.Array) or numbers.size == 0 or numbers.ndim not in (0, *ranks):
        raise OpjaxError(f"`{name}` must be {form}, but is {value!r:.60}")
    if not is_traced(numbers) and not (holds := domain.holds(np.asarray(numbers))).all():
        outside = np.asarray(numbers)[~holds].flat[0]
        raise OpjaxError(f"each of `{name}` must be {domain.wording}, but one is {outside:g}")
    return numbers if numbers.ndim else numbers[None]


def _warn_of_rough(smiles: Smiles, spot: Array) -> None:
    values, error = np.minimum(smiles.calls, smiles.puts), np.asarray(smiles.error)
    if note := rough_note(Valuation(values, error, _negligible=NEGLIGIBLE * np.asarray(spot))):  # type: ignore[arg-type]
        warnings.warn(f"{note}; raise `resolution`", stacklevel=3)
    elif lost := np.count_nonzero(~(error < values)):
        warnings.warn(
            f"{lost:,} of {values.size:,} options are worth less than their error, so their `vols` "
            "mean little; raise `resolution`, or leave out the farthest strikes",
            stacklevel=3,
        )


def surface(
    model: AbstractModel,
    market: Market,
    expiries: Float[ArrayLike, " expiries"],
    strikes: Float[ArrayLike, "*expiries strikes"],
    *,
    resolution: int = 1,
    solver: AbstractSolver | None = None,
) -> Smiles:
    """Every European call and put of a spot model, with their vols and errors.

    `expiries` are years, in any order. `strikes` is one list, or a row for each expiry.
    `resolution` and `solver` are as in `price`. It works under `jit`, `vmap` and derivatives, where
    a number outside its domain gives NaN.

    One sweep of the forward equation serves all expiries. Where returns do not depend on spot,
    each expiry's law comes from its Fourier blocks instead, which costs less.

    >>> import opjax as ox
    >>> smiles = ox.surface(ox.CEV(2.0, 0.5), ox.Market(100.0), [0.5, 1.0], [80.0, 100.0, 120.0])
    >>> [round(float(vol), 3) for vol in smiles.vols[1]]
    [0.211, 0.2, 0.191]
    """
    if not isinstance(market, Market):
        raise OpjaxError(
            f"`market` must be an opjax market, but is {type(market).__name__}; the order is "
            "model, market, expiries, strikes"
        )
    if isinstance(model, Hybrid | Quanto):
        raise OpjaxError(
            f"`surface` cannot sweep a {type(model).__name__}; `price` a European with a list of "
            "strikes for each expiry"
        )
    check_arguments(model, European("call", 1.0, 1.0), market, resolution, solver)  # type: ignore[arg-type]
    times = _checked("expiries", expiries, KNOT_TIME, (1,), "a list of years")
    form = "one list, or a row of one length for each expiry (repeat a strike to fill a row)"
    rows = _checked("strikes", strikes, POSITIVE, (1, 2), form)
    if rows.ndim == 2 and len(rows) != times.size:
        raise OpjaxError(f"`strikes` has {len(rows)} rows for {times.size} expiries; give {form}")
    found: list[Smiles] = []

    def attempt(resolution: int) -> Valuation:
        found.append(smiles := _program(model, market, times, rows, resolution, solver))
        if is_traced(smiles):
            return Valuation(smiles.calls, smiles.error)
        return Valuation(np.add(*jax.device_get((smiles.calls, smiles.puts))), smiles.error)

    result, _ = first_within_bounds(attempt, resolution, type(model).__name__)
    check_finite(result.price, model, market)
    if not is_traced(found[-1]):
        _warn_of_rough(found[-1], market.checked_spot)
    return found[-1]
