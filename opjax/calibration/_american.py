"""American quotes under a fitted model."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from opjax.calibration._smiles import Rows
from opjax.calibration.quotes import Quotes
from opjax.contracts import American
from opjax.models.base import AbstractModel
from opjax.pricing import price

_STRIKES_AT_ONCE = 8


def american_prices(
    model: AbstractModel, quotes: Quotes, resolution: int, finish_expiry: Callable[[], None]
) -> Float[np.ndarray, " quotes"]:
    """The price of each quote, in batches of one size so that few programs are compiled."""
    rows, strike, is_call = Rows.of(quotes), np.asarray(quotes.strike), np.asarray(quotes.is_call)
    prices = np.zeros(len(quotes))
    for time, row in zip(rows.times, map(np.unique, rows.members), strict=True):
        for kind, own in (("call", row[is_call[row]]), ("put", row[~is_call[row]])):
            for first in range(0, own.size, _STRIKES_AT_ONCE):
                batch = np.resize(own[first : first + _STRIKES_AT_ONCE], _STRIKES_AT_ONCE)
                options = American(kind, strike[batch], time)  # type: ignore[arg-type]
                prices[batch] = price(model, options, quotes.market, resolution=resolution)
        finish_expiry()
    return prices
