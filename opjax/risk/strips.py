"""Running many trades through few programs.

Trades of one shape share a compiled program. Those that differ only in strike also share a lattice
and a propagation, as the columns of one strip.
"""

import collections
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from opjax._devices import device_count
from opjax._programs import small_job
from opjax.contracts.barrier import inner_option
from opjax.contracts.sums import AbstractComposed
from opjax.contracts.vanilla import AbstractOption
from opjax.errors import OpjaxError
from opjax.pricing.methods import can_loop
from opjax.pricing.padding import can_pad, padded_contract, padded_market, padded_model, with_strike
from opjax.pricing.sizes import date_limits

_WIDTHS = (1, 4, 16, 48)
_STRIP_COST = 3  # of a strip with no columns, in columns
_SMALL_JOB = 16  # columns on a tridiagonal lattice, for which compiling takes longer than running
_PROGRAMS_AT_ONCE = 32  # few enough to be held until all their calls are made
_MAX_THREADS = 8  # each may hold a whole lattice

Arguments = tuple[Any, Any, Any]
"""A model, a contract and a market."""

Program = Callable[[Arguments], dict[str, Any]]
"""Maps arguments with a leading axis, of one entry for each device, to figures with that axis."""


class _Strip(NamedTuple):
    """`trades` holds the places in the book of the trades in each column."""

    arguments: Arguments
    trades: list[list[int]]
    has_columns: bool
    is_small_job: bool


def _identity(tree: Any, ignored: Any = None) -> tuple[Any, tuple[bytes, ...]]:
    """What decides a tree's program, and its numbers but for the leaf `ignored`."""
    leaves, structure = jax.tree.flatten(tree)
    place = next((i for i, leaf in enumerate(leaves) if leaf is ignored), None)
    if sum(leaf is ignored for leaf in leaves) > 1:  # one array may fill two fields
        place = None
    arrays = [np.asarray(leaf) for leaf in leaves]
    numbers = tuple(array.tobytes() for i, array in enumerate(arrays) if i != place)
    return (structure, tuple((array.shape, array.dtype) for array in arrays)), numbers


def _grouped(book: Sequence[Arguments]) -> list[list[dict[float | None, list[int]]]]:
    """For each program and each lattice within it, the places of the trades by strike."""
    known: dict[int, tuple[int, int]] = {}
    numbering: dict[Any, int] = {}

    def numbered(tree: Any) -> tuple[int, int]:
        if id(tree) not in known:  # a book's trades mostly share one model and market
            shape, numbers = (numbering.setdefault(key, len(numbering)) for key in _identity(tree))
            known[id(tree)] = shape, numbers
        return known[id(tree)]

    programs: dict = collections.defaultdict(lambda: collections.defaultdict(dict))
    for place, (model, contract, market) in enumerate(book):
        option = inner_option(contract)
        strike = option.strike if isinstance(option, AbstractOption) else None
        strike = strike if strike is not None and strike.ndim == 0 else None
        shapes, numbers = zip(
            numbered(model), _identity(contract, strike), numbered(market), strict=True
        )
        column = None if strike is None else float(strike)
        programs[shapes][numbers].setdefault(column, []).append(place)
    return [list(lattices.values()) for lattices in programs.values()]


def _strips(book: Sequence[Arguments], lattices: list[dict]) -> Iterator[_Strip]:
    """One program's strips, all of the width that wastes least."""

    def cost(width: int) -> int:
        return sum(-(-len(columns) // width) for columns in lattices) * (_STRIP_COST + width)

    width = min(_WIDTHS, key=cost)
    model, contract, _ = book[next(iter(lattices[0].values()))[0]]
    is_small_job = cost(width) <= _SMALL_JOB and can_loop(model, contract, 1, None)
    for columns in lattices:
        strikes = list(columns)
        for start in range(0, len(strikes), width):
            some = strikes[start : start + width]
            model, contract, market = book[columns[some[0]][0]]
            if width > 1:
                padded = np.pad(some, (0, width - len(some)), "edge")
                contract = with_strike(contract, padded.astype(inner_option(contract).strike.dtype))
            yield _Strip(
                (model, contract, market), [columns[k] for k in some], width > 1, is_small_job
            )


def _run(program: Program, strips: list[_Strip], devices: int) -> list[tuple[list[int], Any]]:
    filled = strips + strips[-1:] * (devices - len(strips))
    try:
        stacked = jax.tree.map(lambda *x: np.stack(x), *(strip.arguments for strip in filled))
        figures = jax.device_get(program(stacked))
    except Exception as error:  # even a fault of ours must not cost the rest of the book
        is_ours = isinstance(error, OpjaxError)
        reason = str(error) if is_ours else f"{type(error).__name__} in pricing: {error}"
        return [(places, reason) for strip in strips for places in strip.trades]
    return [
        (places, jax.tree.map(itemgetter((i, column) if strip.has_columns else i), figures))
        for i, strip in enumerate(strips)
        for column, places in enumerate(strip.trades)
    ]


def _padded(book: Sequence[Arguments]) -> Iterator[Arguments]:
    known: dict[tuple, Any] = {}  # a book's trades mostly share one model and market
    for model, contract, market in book:
        limits = date_limits(model, contract)
        key = id(model), id(market), limits
        if key not in known:
            is_open = can_pad(model, market)
            known[key] = is_open and (padded_model(model), padded_market(market, limits))
        if known[key] and can_pad(contract):
            model, market = known[key]
            contract = padded_contract(contract, limits)
        yield model, contract, market


def _calls(groups: list[list[_Strip]], devices: int) -> Iterator[list[_Strip]]:
    """For many programs at a time, the calls that compile them, then the rest in order."""
    for start in range(0, len(groups), _PROGRAMS_AT_ONCE):
        some = groups[start : start + _PROGRAMS_AT_ONCE]
        # Sums take longest by far, so they start first.
        some.sort(key=lambda strips: not isinstance(strips[0].arguments[1], AbstractComposed))
        yield from (strips[:devices] for strips in some)
        later = (s[i : i + devices] for s in some for i in range(devices, len(s), devices))
        yield from sorted(later, key=lambda strips: strips[0].trades[0][0])


def run_book(program: Program, book: Sequence[Arguments]) -> Iterator[tuple[list[int], Any]]:
    """As each is done, the places of equal trades, and their figures or why there are none."""
    devices, is_double = device_count(), jax.config.read("jax_enable_x64")
    book = list(_padded(book))
    calls = _calls([list(_strips(book, lattices)) for lattices in _grouped(book)], devices)

    def run(strips: list[_Strip]) -> list[tuple[list[int], Any]]:
        # A thread does not inherit the precision.
        with jax.enable_x64(is_double), small_job(strips[0].is_small_job):
            return _run(program, strips, devices)

    if devices > 1:  # hosts must all make their calls in one order
        yield from itertools.chain.from_iterable(map(run, calls))
        return
    threads = ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_THREADS))
    try:
        for done in as_completed([threads.submit(run, strips) for strips in calls]):
            yield from done.result()
    finally:  # an interruption must not wait for the rest
        threads.shutdown(wait=False, cancel_futures=True)
