"""Remembering whether `needed` of the last `window` observations were hits."""

import functools
import math
from typing import NamedTuple

import numpy as np

from opjax.errors import LimitError, OpjaxError

MAX_MEMORIES = math.comb(16, 8)
_REDUCED_WINDOW = 12


class Automaton(NamedTuple):
    """From memory k, a miss (row 0) or a hit (row 1) leads to `next[:, k]` and `fires[:, k]`.

    Memory 0 is a window with no hits.
    """

    next: np.ndarray
    fires: np.ndarray


def _check(needed: int, window: int) -> None:
    if not 1 <= needed <= window:
        raise OpjaxError(f"`needed` must be from 1 to `window` ({window}), but is {needed}")


def is_exact(needed: int, window: int) -> bool:
    """Whether the whole window can be remembered."""
    return window <= 1000 and math.comb(window, needed) <= MAX_MEMORIES


def _decisive_histories(needed: int, window: int) -> Automaton:
    """Each history, newest first, cut where it has enough hits to fire or misses not to."""
    enough = {"1": needed, "0": window - needed + 1}
    histories = ["0" * enough["0"]]
    numbers, rows = {histories[0]: 0}, []
    for history in histories:  # it grows as new ones are reached
        for mark in "01":
            longer = mark + history
            if longer.count(mark) >= enough[mark]:
                rest = longer.split(mark, enough[mark])[-1]
                longer = longer[: len(longer) - len(rest)]
            if numbers.setdefault(longer, len(histories)) == len(histories):
                histories.append(longer)
            rows.append((numbers[longer], longer[-1] == "1"))
    following, fires = np.array(rows).reshape(-1, 2, 2).T
    return Automaton(following, fires > 0)


@functools.cache
def window_automaton(needed: int, window: int) -> Automaton:
    """The least memory that fires when the window, the new observation included, has enough hits.

    Histories that no future can tell apart share one memory, which leaves `window` choose `needed`
    of them rather than 2^`window`.

    >>> window_automaton(5, 5).next.tolist()  # The length of the current run is all that matters.
    [[0, 0, 0, 0, 0], [1, 2, 3, 4, 4]]
    """
    _check(needed, window)
    if not is_exact(needed, window):
        raise LimitError(
            f"{needed} of {window} needs {math.comb(window, needed):,} memories and the limit is "
            f"{MAX_MEMORIES:,}, which holds any window up to 16; use `thinned_window`"
        )
    following, fires = _decisive_histories(needed, window)
    kind = fires.sum(axis=0)
    for _ in range(window):  # split kinds by the kinds that they lead to
        split = (kind * (kind.max() + 1) + kind[following[0]]) * (kind.max() + 1) + kind[
            following[1]
        ]
        _, examples, kind = np.unique(split, return_index=True, return_inverse=True)
    order = np.argsort(examples)  # the empty window comes first
    return Automaton(
        np.argsort(order)[kind[following[:, examples[order]]]], fires[:, examples[order]]
    )


class Thinned(NamedTuple):
    """A long window watched on every `stride`-th date: a mix of two short ones, by `weights`.

    They hold `window` observations, and need the numbers of hits in `thresholds`.
    """

    stride: int
    window: int
    thresholds: tuple[int, int]
    weights: tuple[float, float]


def thinned_window(needed: int, window: int) -> Thinned:
    """A reduction of a window too long to remember, which keeps the share of hits needed.

    Each short window's threshold is a whole number, so two are mixed to give the right one.
    """
    _check(needed, window)
    strides = range(math.ceil(window / _REDUCED_WINDOW), math.ceil(window / 7) + 1)
    stride = min(strides, key=lambda q: abs(round(window / q) * q - window))
    short = round(window / stride)
    threshold = min(max((needed - 0.5) / stride + 0.5, 1), short)
    low = max(min(math.floor(threshold), short - 1), 1)
    return Thinned(stride, short, (low, low + 1), (low + 1 - threshold, threshold - low))
