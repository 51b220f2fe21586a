"""Warns of what is ignored but seems to matter: a better source, or a mark of another chain."""

import collections
import re
import warnings
from collections.abc import Collection

import numpy as np

from opjax.calibration._parity_lines import parity_lines
from opjax.io._headers import key
from opjax.io._listed import underlying_of
from opjax.io._numbers import is_number
from opjax.io._sheets import Cell
from opjax.io._snapshots import FEWEST_ROWS, options_in, tells_apart
from opjax.io._table import Table
from opjax.io._terms import Column
from opjax.io._titles import title_text

_MOST_GROUPS = 12
_FORWARD_GAP = 0.005  # between two groups of rows, beyond which they are two chains
_NO_PRICE = "size|sz|qty|quantity|amount|count|exch|time|date|spread|ch(an)?g|pct|percent|dist"
# What a header may look like, what it must not, the roles that make it needless, and its own role.
_LOOKS = (
    ("bid|ask(?!et)|offer", f"{_NO_PRICE}|iv|vol|under|stock|spot", ("bid", "vol"), "bid"),
    ("mid|mark(?!et)|settle", f"{_NO_PRICE}|iv|vol|under|fut", ("bid", "price", "vol"), "price"),
    ("forward|fwd|fut", f"{_NO_PRICE}|vol|delta", ("forward", "parity"), "forward"),
    ("spot|under|stock|undl", f"{_NO_PRICE}|vol|id$", ("spot", "forward", "parity"), "spot"),
    ("rate|^rfr?$|sofr|libor|^ois", f"{_NO_PRICE}|spot|fwd", ("rate", "parity"), "rate"),
)


def warn_of_better_sources(table: Table, known: Collection[str]) -> None:
    """`known` has the roles in use, and "parity" if calls and puts imply the carry."""
    for header, cells in table.ignored.items():
        name, first = key(header), next((cell for cell in cells if cell != ""), "")
        for like, unlike, better, role in _LOOKS if is_number(first) else ():
            is_like = re.search(like, name) and not re.search(unlike, name)
            if is_like and not any(role in known for role in better):
                used = [table.headers[own] for own in ("price", "last") if own in table]
                instead = f" in favour of {used[0]!r}" if role in ("bid", "price") and used else ""
                warnings.warn(
                    f"column {header[:40]!r} is ignored{instead}, but looks like a source of "
                    f"{'bids or asks' if role == 'bid' else f'the {role}'}; to use it, name it in "
                    "`columns`",
                    stacklevel=4,
                )
                break
    if any(role in known for role in ("parity", "dividend_yield", "forward", "dividends")):
        return
    for label in (*table.ignored, *(str(cell) for row in table.titles for cell in row.cells)):
        if label.lower().startswith("div"):
            warnings.warn(
                f"{label[:40]!r} is not read, so the yield is 0; give `dividend_yield`, or name "
                "its column in `columns`",
                stacklevel=4,
            )
            return
    if "delta" in known:
        message = "vols by delta need the yield, or the foreign rate, and 0 is used; set "
        warnings.warn(message + "`dividend_yield`", stacklevel=4)


def _are_apart(cells: list[Cell], found: dict[str, Column]) -> bool:
    """Whether the two largest groups of rows are far apart in strike, or differ in forward."""
    names = [name for name, _ in collections.Counter(cells).most_common(2)]
    masks = [np.array([cell == name for cell in cells]) & (found["strike"] > 0) for name in names]
    groups = [{name: column[mask] for name, column in found.items()} for mask in masks]
    low, high = sorted((own["strike"] for own in groups), key=lambda own: own.max(initial=0))
    if low.size and high.min() > 1.25 * low.max():
        return True
    one, other = map(parity_lines, groups)
    _, here, there = np.intersect1d(one.times, other.times, return_indices=True)
    gaps = np.log(one.crossings[here] / other.crossings[there])
    return bool(gaps.size and abs(np.median(gaps)) > _FORWARD_GAP)


def _are_tickers(header: str, names: list[str]) -> bool:
    is_named = re.fullmatch("name|sym|product|index|und|undl|security|instrument|ric", key(header))
    are_short = all(re.fullmatch(r"[\^$.]?[A-Za-z]\w{0,6}", name) for name in names)
    return bool(is_named and are_short and len({underlying_of(n.upper()) for n in names}) > 1)


def warn_of_groups(table: Table, found: dict[str, Column]) -> None:
    """Of an ignored column that splits the rows into chains of their own."""
    for header, cells in table.ignored.items():
        sizes = collections.Counter(cells)
        if not 1 < len(sizes) <= _MOST_GROUPS or min(sizes.values()) < FEWEST_ROWS:
            continue
        is_text = not any(map(is_number, sizes))
        is_split = tells_apart(options_in(table), cells) or (is_text and _are_apart(cells, found))
        if is_split or (is_text and _are_tickers(header, [*map(str, sizes)])):
            listed = ", ".join(sorted(str(cell)[:20] for cell in sizes)[:5])
            warnings.warn(
                f"the ignored column {header!r} splits the rows into {len(sizes)} chains "
                f"({listed}). If they are of another underlying or date, keep the rows of one",
                stacklevel=4,
            )
            return


def warn_of_delta_convention(table: Table, name: str | None) -> None:
    """Where the premium is paid in the foreign currency, the market includes it in delta."""
    text = f"{name} {table.corner} {title_text(table)}".upper()
    if found := re.search(r"\b(USD/?[A-Z]{3}|(EUR|GBP|AUD)/?(JPY|CHF|GBP))\b|PREMIUM", text):
        warnings.warn(
            f"deltas are read without the premium, but {found[0]!r} suggests that they include "
            "it; set `delta_type` to say which",
            stacklevel=4,
        )
