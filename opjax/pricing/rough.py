"""Which results are too rough to be used unread, and the warning that says so."""

import warnings
from typing import Any

import numpy as np

from opjax._fields import is_traced

_ROUGH = 0.01  # of the price
ROUGH_OPENING = "the error estimate is"
REMEDY = "raise `resolution`, or give a `tolerance`"


def is_rough(result: Any) -> Any:
    """For each price of a `Valuation` or a `Risk`, whether its error is large and matters."""
    fields = result.price, result.error, result._negligible, result.par, result.par_error
    price, error, negligible, par, par_error = (
        x if x is None or is_traced(x) else np.asarray(x) for x in fields
    )
    rough = (error > _ROUGH * abs(price)) & (error > (0.0 if negligible is None else negligible))
    # A swap near par is worth about 0, however well it is priced.
    return rough if par is None else rough & (par_error > _ROUGH * abs(par))


def rough_note(result: Any, name: str = "price") -> str | None:
    """What to tell of a rough result. None if it is not rough, or is not known yet."""
    if is_traced(result) or not np.any(rough := is_rough(result)):
        return None
    worst = np.max(np.where(rough, result.error, 0))
    return f"{ROUGH_OPENING} {worst:.1e}, over {_ROUGH:.0%} of the {name}"


def warn_if_rough(result: Any, name: str = "price") -> None:
    if note := rough_note(result, name):
        warnings.warn(f"{note}; {REMEDY}", stacklevel=3)
