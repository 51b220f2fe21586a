"""Remembering whether `needed` of the last `window` observations were hits."""

import functools
import math
from typing import NamedTuple

import numpy as np

from opjax.errors import LimitError, OpjaxError

MAX_EXACT_WINDOW = 16
_REDUCED_WINDOW = 12


class Automaton(NamedTuple):
    """From memory k, a miss (row 0) or a hit (row 1) leads to `next[:, k]` and `fires[:, k]`.

    Memory 0 is a window with no hits.
    """

    next: np.ndarray
    fires: np.ndarray


@functools.cache
def window_automaton(needed: int, window: int) -> Automaton:
    """The least memory that fires when the window, the new observation included, has enough hits.

    Histories that no future can tell apart share one memory, which leaves `window` choose `needed`
    of them rather than 2^`window`.

    >>> window_automaton(5, 5).next.tolist()  # The length of the current run is all that matters.
    [[0, 0, 0, 0, 0], [1, 2, 3, 4, 4]]
    """
    if not 1 <= needed <= window:
        raise OpjaxError(f"`needed` must be from 1 to `window` ({window}), but is {needed}")
    if window > MAX_EXACT_WINDOW:
        raise LimitError(
            f"an exact window holds at most {MAX_EXACT_WINDOW} observations, but `window` is "
            f"{window}; use `thinned_window`"
        )
    histories = np.arange(2 ** (window - 1))
    extended = 2 * histories + np.array([[0], [1]])
    following, fires = extended % histories.size, np.bitwise_count(extended) >= needed
    kind = fires.sum(axis=0)
    for _ in range(window):  # split kinds by the kinds that they lead to
        split = (kind * (kind.max() + 1) + kind[following[0]]) * (kind.max() + 1) + kind[
            following[1]
        ]
        _, examples, kind = np.unique(split, return_index=True, return_inverse=True)
    return Automaton(kind[following[:, examples]], fires[:, examples])


class Thinned(NamedTuple):
    """A long window watched on every `stride`-th date: a mix of two short ones, by `weights`."""

    stride: int
    automata: tuple[Automaton, Automaton]
    weights: tuple[float, float]


def thinned_window(needed: int, window: int) -> Thinned:
    """A reduction of a window too long to remember, which keeps the share of hits needed.

    Each short window's threshold is a whole number, so two are mixed to give the right one.
    """
    if not 1 <= needed <= window:
        raise OpjaxError(f"`needed` must be from 1 to `window` ({window}), but is {needed}")
    strides = range(math.ceil(window / _REDUCED_WINDOW), math.ceil(window / 7) + 1)
    stride = min(strides, key=lambda q: abs(round(window / q) * q - window))
    short = round(window / stride)
    threshold = min(max((needed - 0.5) / stride + 0.5, 1), short)
    low = min(math.floor(threshold), short - 1)
    automata = window_automaton(low, short), window_automaton(low + 1, short)
    return Thinned(stride, automata, (low + 1 - threshold, threshold - low))
