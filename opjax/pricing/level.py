"""One of the lattices whose prices are extrapolated, and what a method returns on it."""

import math
from typing import NamedTuple

from jaxtyping import Array, ArrayLike

from opjax.errors import LimitError

SIZES = (2, 3, 4)
MAX_BYTES = 2**30


class Level(NamedTuple):
    """Every spacing in space is proportional to 1 / (`size` `resolution`)."""

    size: int
    resolution: int = 1

    @property
    def detail(self) -> int:
        return self.size * self.resolution


class Outcome(NamedTuple):
    """A price on one level, and the par level of a contract that has one.

    The slacks are errors in them that refining would not reveal. `roughness` is the share of the
    extrapolation's own correction that counts as error, where that converges unevenly.
    """

    price: Array
    par: Array | None = None
    slack: ArrayLike = 0.0
    par_slack: ArrayLike = 0.0
    roughness: float = 0.0


def check_size(what: str, shape: tuple[int, ...], remedy: str) -> None:
    """Refuse an array of doubles that would not fit in memory, before anything is computed."""
    needed = 8 * math.prod(shape)
    if needed > MAX_BYTES:
        raise LimitError(
            f"{what} would take {needed / 2**30:,.1f} GiB and the limit is "
            f"{MAX_BYTES / 2**30:g} GiB; {remedy}"
        )
