"""The early-exercise premium in American quotes, which parity and Black's formula leave out."""

import numpy as np
from jaxtyping import Bool, Float

from opjax.black import implied_vol

_STEPS = 48
_ROUNDS = 4

Column = Float[np.ndarray, " quotes"]


def tree_premium(
    vol: Column,
    spot: float,
    forward: Column,
    strike: Column,
    expiry: Column,
    is_call: Bool[np.ndarray, " quotes"],
    discount: Column,
) -> Column:
    """American less European value on one binomial tree, whose own error mostly cancels."""
    move = np.minimum(vol * np.sqrt(expiry / _STEPS), 1.0)
    growth = (forward / spot) ** (1 / _STEPS) / np.cosh(move)
    half_discount = discount ** (1 / _STEPS) / 2
    sign, down = np.where(is_call, 1.0, -1.0), growth * np.exp(-move)
    nodes = spot * growth**_STEPS * np.exp(np.arange(-_STEPS, _STEPS + 1, 2)[:, None] * move)
    american = european = np.maximum(sign * (nodes - strike), 0.0)
    for _ in range(_STEPS):
        nodes = nodes[:-1] / down
        european = half_discount * (european[1:] + european[:-1])
        american = np.maximum(
            half_discount * (american[1:] + american[:-1]), sign * (nodes - strike)
        )
    return american[0] - european[0]


def early_exercise_premium(
    price: Column,
    spot: float,
    forward: Column,
    strike: Column,
    expiry: Column,
    is_call: Bool[np.ndarray, " quotes"],
    discount: Column,
) -> Column:
    """The part of each price that pays for early exercise, at the quote's own constant vol."""
    premium = np.zeros_like(price)
    terms = (forward, strike, expiry, is_call, discount)
    for _ in range(_ROUNDS):
        vol = np.asarray(implied_vol(price - premium, *terms), dtype=float)
        premium = np.where(vol > 0, tree_premium(np.nan_to_num(vol), spot, *terms), premium)
    return premium
