"""What a fit minimizes: each quote's miss in the unit it is quoted in, weighted, under a loss."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from opjax.black import black_price, black_vega, implied_vol
from opjax.calibration.quotes import Quotes
from opjax.calibration.targets import Targets
from opjax.errors import OpjaxError
from opjax.pricing.smile import LEAST_DRAFT

LOSSES = ("squares", "soft_l1", "cauchy")
VOL_POINT = 0.01
_NARROWEST_HALF_SPREAD = 1e-4  # in vol; a locked quote must not outweigh all the rest
_FAINTEST = 1e-3  # of a quote's time value
_LEAST_SHARE = 1e-14  # of a number: what round-off leaves of anything that is added to it

Column = Float[ArrayLike, " quotes"]


class BlackTerms(NamedTuple):
    """The arguments of Black's formula after the vol."""

    forward: Column
    strike: Column
    expiry: Column
    is_call: Bool[ArrayLike, " quotes"]
    discount: Column

    @staticmethod
    def of(quotes: Quotes) -> "BlackTerms":
        return BlackTerms(*(np.asarray(getattr(quotes, name)) for name in BlackTerms._fields))


class VolScale(NamedTuple):
    """Implied vol, continued along its tangent below `floor`.

    A model far from a quote may price it at zero or at round-off. That must be a large miss with
    a slope, not a NaN.
    """

    terms: BlackTerms
    floor: Column

    @staticmethod
    def around(vol: Column, terms: BlackTerms, is_relative: bool = False) -> "VolScale":
        """If prices' errors are relative to their size, `is_relative`, the floor is far lower."""
        quoted, intrinsic = (np.asarray(black_price(v, *terms)) for v in (vol, np.zeros_like(vol)))
        forward = np.asarray(terms.forward)
        faintest = np.maximum(_FAINTEST * (quoted - intrinsic), _LEAST_SHARE * forward)
        if is_relative:
            faintest = np.where(intrinsic > 0, _LEAST_SHARE, LEAST_DRAFT) * forward
        return VolScale(terms, intrinsic + faintest)

    def vols(self, prices: Float[Array, " quotes"]) -> Float[Array, " quotes"]:
        held = jnp.where(prices < self.floor, self.floor, prices)
        vols = implied_vol(held, *self.terms)
        vega = black_vega(vols, *self.terms[:3], self.terms.discount)
        return vols + jnp.maximum((prices - held) / jax.lax.stop_gradient(vega), -vols)


class Objective(eqx.Module):
    """The quoted `values`, and the factor that makes each miss an error of the order of 1."""

    values: Column
    factors: Column
    loss: str = eqx.field(static=True)

    def errors(self, fitted: Float[Array, " quotes"]) -> Float[Array, " quotes"]:
        """Numbers whose squares sum to the loss."""
        errors = (fitted - self.values) * self.factors
        if self.loss == "soft_l1":
            return errors * jnp.sqrt(2 / (1 + jnp.sqrt(1 + errors**2)))
        if self.loss == "cauchy":
            squares = errors**2 + 1e-6
            return errors * jnp.sqrt(jnp.log1p(squares) / squares)
        return errors


def quoted_values(quotes: Quotes | Targets) -> Float[np.ndarray, " quotes"]:
    return np.asarray(quotes.vol if isinstance(quotes, Quotes) else quotes.values)


def _half_spreads(quotes: Quotes | Targets) -> Float[np.ndarray, " quotes"]:
    """The miss that counts as 1: half the spread in vol, a vol point, or 1% of a usual target."""
    if isinstance(quotes, Targets):
        sizes = np.abs(quoted_values(quotes))
        return np.full(sizes.size, 0.01 * (np.median(sizes[sizes > 0]) if sizes.any() else 1.0))
    if quotes.bid is None:
        return np.full(len(quotes), VOL_POINT)
    terms, vol = BlackTerms.of(quotes), quoted_values(quotes)
    premium = 0.0
    if quotes.exercise == "american":
        premium = np.asarray(quotes.price) - np.asarray(black_price(vol, *terms))
    low, high = (
        np.asarray(implied_vol(np.asarray(side) - premium, *terms))
        for side in (quotes.bid, quotes.ask)
    )
    # A side beyond the arbitrage bounds has no vol; then the other side says how wide they are.
    halves = np.where(low > 0, (high - low) / 2, high - vol)
    return np.maximum(np.where(np.isfinite(halves), halves, vol), _NARROWEST_HALF_SPREAD)


def absolute_weights(quotes: Quotes | Targets, weights: Any) -> Float[np.ndarray, " quotes"]:
    """The weights of the squared misses. The user's are relative, so they are rescaled."""
    usual = _half_spreads(quotes) ** -2.0
    if weights is None:
        return usual
    try:
        given = np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        given = np.zeros(0)
    if given.shape != usual.shape:
        raise OpjaxError(f"`weights` must be {usual.size:,} numbers, one for each quote")
    if not (np.isfinite(given).all() and given.min() >= 0 and given.any()):
        raise OpjaxError("`weights` must be finite numbers of 0 or more, and not all 0")
    return given * (np.median(usual) / np.median(given[given > 0]))
