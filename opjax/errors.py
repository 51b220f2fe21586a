"""The errors that opjax raises on purpose."""

import math

MAX_BYTES = 2**30


class OpjaxError(ValueError):
    """Bad input. The message names the field or row, and the remedy."""


class LimitError(OpjaxError):
    """A request beyond a stated limit on size. The message states the limit."""


def fits_in_memory(shape: tuple[int, ...]) -> bool:
    return 8 * math.prod(shape) <= MAX_BYTES


def check_size(what: str, shape: tuple[int, ...], remedy: str) -> None:
    """Refuse an array of doubles that would not fit in memory, before anything is computed."""
    if not fits_in_memory(shape):
        raise LimitError(
            f"{what} would take {8 * math.prod(shape) / 2**30:,.1f} GiB and the limit is "
            f"{MAX_BYTES / 2**30:g} GiB; {remedy}"
        )
