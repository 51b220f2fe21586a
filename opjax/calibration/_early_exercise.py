"""The early-exercise premium in American quotes, which parity and Black's formula leave out."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from opjax._programs import Effort, compiled
from opjax.black import implied_vol
from opjax.contracts.schedule import Schedule
from opjax.contracts.terms import Event, State, Terms, Values, VanillaPayoff
from opjax.market import Market
from opjax.models import BlackScholes
from opjax.pricing.level import draft
from opjax.pricing.products import terms_price

_AT_ONCE = 64  # so that any number of quotes shares one program

Column = Float[np.ndarray, " quotes"]


@compiled(effort=Effort.FULL)
@jax.vmap
def _premiums(row: Float[Array, " 7"]) -> Array:
    vol, spot, forward, strike, expiry, is_call, discount = row
    rate, sign = -jnp.log(discount) / expiry, 2 * is_call - 1

    def exercise(state: State, values: Values) -> Values:
        best = state.maximum(sign * (state.level - strike), values[..., :1])
        return values.at[..., :1].set(
            jnp.where(state.time < expiry * (1 - 1e-6), best, values[..., :1])
        )

    payoff, events = VanillaPayoff(sign, jnp.full(2, strike)), (Event(Schedule(), exercise),)
    terms = Terms(expiry, payoff, 2, events, lambda both, _: jnp.maximum(both[0] - both[1], 0))
    market = Market(spot, rate, rate - jnp.log(forward / spot) / expiry)
    return terms_price(BlackScholes(vol), terms, market, draft(), None).price


def premium_at(vol: Column, spot: float, *terms: Column | Bool[np.ndarray, " quotes"]) -> Column:
    """American less European value on one coarse lattice, whose own error mostly cancels.

    `terms` are those of Black's formula: forward, strike, expiry, whether a call, and discount.
    """
    rows = np.stack(np.broadcast_arrays(vol, spot, *terms), axis=1).astype(float)
    batches = np.resize(rows, (-(-len(rows) // _AT_ONCE), _AT_ONCE, rows.shape[1]))
    return np.ravel([_premiums(batch) for batch in batches])[: len(rows)].astype(float)


def improved_premium(
    price: Column, premium: Column, spot: float, *terms: Column | Bool[np.ndarray, " quotes"]
) -> Column:
    """A better guess than `premium` at the part of each price that pays for early exercise."""
    vol = np.asarray(implied_vol(price - premium, *terms), dtype=float)
    return np.where(vol > 0, premium_at(np.nan_to_num(vol), spot, *terms), premium)
