"""The early-exercise premium that a fitted model itself gives American quotes."""

import numpy as np
from jaxtyping import Float

from opjax.calibration._objective import BlackTerms
from opjax.calibration._smiles import Rows
from opjax.calibration.quotes import Quotes
from opjax.contracts import American, European
from opjax.models.base import AbstractModel
from opjax.pricing import price

_STRIKES_AT_ONCE = 12


def model_premiums(
    model: AbstractModel, quotes: Quotes, resolution: int
) -> Float[np.ndarray, " quotes"]:
    """American less European price of each quote."""
    terms, rows = BlackTerms.of(quotes), Rows.of(quotes)
    strike, is_call = np.asarray(terms.strike), np.asarray(terms.is_call)
    premiums = np.zeros(len(quotes))
    for time, row in zip(rows.times, map(np.unique, rows.members), strict=True):
        for kind, own in (("call", row[is_call[row]]), ("put", row[~is_call[row]])):
            for first in range(0, own.size, _STRIKES_AT_ONCE):
                batch = np.resize(own[first : first + _STRIKES_AT_ONCE], _STRIKES_AT_ONCE)
                option = kind, strike[batch], time
                early, late = (
                    price(model, c(*option), quotes.market, resolution=resolution)  # type: ignore[arg-type]
                    for c in (American, European)
                )
                premiums[batch] = np.maximum(np.subtract(early, late), 0)
    return premiums
