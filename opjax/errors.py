"""The errors that opjax raises on purpose."""

import decimal
import math

MAX_BYTES = 2**30


class OpjaxError(ValueError):
    """Bad input. The message names the field or row, and the remedy."""


class LimitError(OpjaxError):
    """A request beyond a stated limit on size. The message states the limit."""


def fits_in_memory(shape: tuple[int, ...]) -> bool:
    return 8 * math.prod(shape) <= MAX_BYTES


def check_size(what: str, shape: tuple[int, ...], remedy: str) -> None:
    """Refuse doubles, working copies included, that would not fit, before any is computed."""
    if not fits_in_memory(shape):
        gibibytes = decimal.Decimal(8 * int(math.prod(shape))) / 2**30  # it may pass any float
        raise LimitError(
            f"{what} would take {gibibytes:,.1f} GiB and the limit is {MAX_BYTES / 2**30:g} GiB "
            f"(two matrices of 8,192 states); {remedy}"
        )
