"""`price`, `evaluate` and `par`."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._compile import compiled
from opjax._display import figures
from opjax._fields import check_tree, is_traced, is_valid
from opjax.contracts.terms import AbstractContract
from opjax.errors import LimitError, OpjaxError
from opjax.lattice.richardson import extrapolate
from opjax.market import Market
from opjax.models.base import AbstractModel, AbstractSpotModel
from opjax.pricing.level import SIZES, Level
from opjax.pricing.methods import check_pairing, method_for

MAX_REFINEMENT = 8
_LEAST_ERROR = 1e-9  # of the price: tails that every level leaves out


class Valuation(eqx.Module):
    """A price with an estimate of its absolute error; likewise the par level, if there is one."""

    price: Float[Array, "*strikes"]
    error: Float[Array, "*strikes"]
    par: Float[Array, ""] | None = None
    par_error: Float[Array, ""] | None = None

    def __repr__(self) -> str:
        return figures(self, ("price", "error", "par", "par_error"))


def extrapolated(
    model: AbstractModel,
    contract: AbstractContract,
    market: Market,
    resolution: int,
    elapsed: Array | None = None,
) -> Valuation:
    """The limit of the prices on three levels. It does not check its arguments."""
    method = method_for(contract)
    levels = [Level(size, resolution) for size in SIZES]
    shared: tuple[dict, ...] = ({},) if method.shares else ()
    outcomes = [method.outcome(model, contract, market, x, elapsed, *shared) for x in levels]

    def limit(values: list, slack: ArrayLike) -> tuple[Array, Array]:
        value, error = extrapolate(values, SIZES, method.orders)
        rounding = max(64 * jnp.finfo(value.dtype).eps, _LEAST_ERROR) * abs(value)
        slack += outcomes[-1].roughness * abs(value - values[-1])
        return value, error + jax.lax.stop_gradient(rounding + slack)

    value, error = limit([outcome.price for outcome in outcomes], outcomes[-1].slack)
    floor = contract.least_price(market)
    if floor is not None:
        # A price that cannot be told from exercise takes the greeks of exercise.
        value = jnp.where(value < floor + 0.1 * error * jnp.greater(floor, 0), floor, value)
    if outcomes[0].par is None:
        return Valuation(value, error)
    pars = [outcome.par for outcome in outcomes]
    return Valuation(value, error, *limit(pars, outcomes[-1].par_slack))


def nan_if_invalid(model: AbstractModel, contract: AbstractContract, market: Market) -> Array:
    """1, or NaN if a number is outside its domain. As a factor it spoils gradients too."""
    parts = model.parts(0.0) if isinstance(model, AbstractSpotModel) else None
    paired = [jnp.all(holds) for holds, _ in method_for(contract).rules(model, contract, market)]
    is_sound = jnp.stack([is_valid((model, parts, contract, market)), *paired]).all()
    return jnp.where(is_sound, 1.0, jnp.nan)


@compiled("resolution")
def _valuation(
    model: AbstractModel, contract: AbstractContract, market: Market, resolution: int
) -> Valuation:
    factor = nan_if_invalid(model, contract, market)
    return jax.tree.map(lambda x: x * factor, extrapolated(model, contract, market, resolution))


def check_arguments(
    model: AbstractModel, contract: AbstractContract, market: Market, resolution: int
) -> None:
    check_pairing(model, contract, market)
    if isinstance(resolution, bool) or not isinstance(resolution, int) or resolution < 1:
        raise OpjaxError(f"`resolution` must be a whole number of 1 or more, but is {resolution!r}")
    if resolution > 10_000:
        raise LimitError(f"`resolution` is {resolution:,} and the limit is 10,000; lower it")


def check_tolerance(tolerance: float | None) -> None:
    given = np.asarray(tolerance)
    is_number = given.ndim == 0 and given.dtype.kind in "iuf"
    if tolerance is not None and not (is_number and tolerance > 0):
        raise OpjaxError(f"`tolerance` must be a number above 0, but is {tolerance!r}")


def check_finite(value: Array, *arguments: eqx.Module) -> None:
    """Outside of a transformation, explain a NaN rather than return it."""
    if is_traced(value) or np.isfinite(value).all():
        return
    check_tree(arguments)
    raise OpjaxError(
        f"{type(arguments[0]).__name__} gave no finite price. Check that every function in the "
        "model and contract is finite, that vols are not negative, and that a lognormal short "
        "rate has positive forward rates"
    )


def evaluate(
    model: AbstractModel,
    contract: AbstractContract,
    market: Market | None = None,
    *,
    tolerance: float | None = None,
    resolution: int = 1,
) -> Valuation:
    """The price, in units of spot or notional, with an estimate of its absolute error.

    With a `tolerance` the lattice is refined until the estimate meets it, or a warning says that
    it could not. That needs concrete numbers: under `jit` or `grad`, set `resolution` instead.

    >>> import opjax as ox
    >>> call = ox.European(kind="call", strike=100.0, expiry=1.0)
    >>> result = ox.evaluate(ox.BlackScholes(0.2), call, ox.Market(spot=100.0))
    >>> round(float(result.price), 4), bool(result.error < 1e-3)
    (7.9656, True)
    """
    market = Market() if market is None else market
    check_arguments(model, contract, market, resolution)
    check_tolerance(tolerance)
    result = _valuation(model, contract, market, resolution)
    check_finite(result.price, model, contract, market)
    if tolerance is None:
        return result
    if is_traced(result):
        raise OpjaxError("`tolerance` cannot be met under jit, vmap or grad; set `resolution`")
    return refined(result, model, contract, market, tolerance, resolution)


def refined(
    result: Valuation,
    model: AbstractModel,
    contract: AbstractContract,
    market: Market,
    tolerance: float,
    resolution: int,
) -> Valuation:
    """`result`, or that of a finer lattice if its error is above `tolerance`."""
    finest = MAX_REFINEMENT * resolution
    while result.error.max() > tolerance and resolution < finest:
        resolution *= 2
        try:
            finer = _valuation(model, contract, market, resolution)
        except LimitError:
            break
        if not finer.error.max() < 2 * result.error.max():  # round-off has taken over
            break
        result = finer
    if result.error.max() > tolerance:
        warnings.warn(
            f"the error estimate is {result.error.max():.1e}, above the tolerance {tolerance:.1e}; "
            "raise `resolution`, use float64, or loosen `tolerance`",
            stacklevel=3,
        )
    return result


def _warn_if_rough(value: Array, error: Array) -> None:
    """A caller who does not see the error estimate must still hear of a large one."""
    if not is_traced(value) and np.any(np.asarray(error) > 0.05 * np.abs(value) + 1e-4):
        warnings.warn(
            f"the error estimate is {np.max(error):.1e}, over 5% of the result; "
            "raise `resolution`, or use `evaluate` with a `tolerance`",
            stacklevel=3,
        )


def price(
    model: AbstractModel,
    contract: AbstractContract,
    market: Market | None = None,
    *,
    resolution: int = 1,
) -> Float[Array, "*strikes"]:
    """Today's price, in units of spot or notional. Works under `jit`, `vmap` and derivatives.

    `resolution` multiplies the number of nodes in every direction. Under a transformation, where
    nothing can be raised, a number outside its domain gives NaN. Outside one, an error estimate
    above 5% of the price is warned of.
    """
    result = evaluate(model, contract, market, resolution=resolution)
    if result.par is None or result.par_error is None:
        _warn_if_rough(result.price, result.error)
    else:  # a swap near par is worth about 0, however well it is priced
        _warn_if_rough(result.par, result.par_error)
    return result.price


def par(
    model: AbstractModel,
    contract: AbstractContract,
    market: Market | None = None,
    *,
    resolution: int = 1,
) -> Float[Array, ""]:
    """The strike or running spread (a decimal) at which a swap or tranche is worth zero."""
    result = evaluate(model, contract, market, resolution=resolution)
    if result.par is None or result.par_error is None:
        raise OpjaxError(f"{type(contract).__name__} has no par level; use `price`")
    _warn_if_rough(result.par, result.par_error)
    return result.par
