"""Vols quoted by delta: as calls and puts, or as ATM, risk reversals and butterflies."""

import collections
import re
import warnings

import numpy as np

from opjax.errors import OpjaxError
from opjax.io._headers import TIMES
from opjax.io._numbers import parse_number
from opjax.io._sheets import Cell
from opjax.io._table import Table
from opjax.io._terms import Column
from opjax.io._words import Pillar, pillar_of, side_of

_SPREADS = ("reversal", "butterfly")


def _pillar(table: Table, cell: Cell, side: float) -> Pillar:
    if found := pillar_of(cell):
        return found
    text = re.sub(r"(?i)\s*(?:delta|d|\u03b4)$", "", cell) if isinstance(cell, str) else cell
    delta = parse_number(text, ".") or parse_number(text, ",") or 0.0
    if not 0 < abs(delta) < 100:
        raise table.refuse("delta", cell, "is no delta; write it like 25P, ATM, 25C or 25D RR")
    size = abs(delta) / 100 if abs(delta) >= 1 else abs(delta)
    return Pillar("put" if delta < 0 or side < 0 else "call", size)


def _pillars(table: Table) -> list[Pillar]:
    cells, words = table.columns["delta"], f"{table.headers['delta']} {table.corner}".lower()
    side = "put" if "put" in words else "call" if "call" in words else ""
    kinds = table.columns.get("kind") or [side] * len(cells)
    pairs = [*zip(cells, map(side_of, kinds), strict=True)]
    known = {pair: _pillar(table, *pair) for pair in dict.fromkeys(pairs)}
    is_bare = any(not pillar_of(cell) and not side for cell, side in known)
    if is_bare and all(pillar.kind != "put" for pillar in known.values()):
        warnings.warn(
            "the deltas are read as those of calls. For puts, write them like 25P or -25",
            stacklevel=5,
        )
    return [known[pair] for pair in pairs]


def _smile(quotes: dict[Pillar, float]) -> dict[Pillar, float]:
    """With each risk reversal turned into its call, and each butterfly into its put."""
    atm = next((vol for pillar, vol in quotes.items() if not pillar.delta), np.nan)
    smile = {pillar: vol for pillar, vol in quotes.items() if pillar.kind not in _SPREADS}
    for delta in {pillar.delta for pillar in quotes if pillar.kind in _SPREADS}:
        reversal, butterfly = (quotes.get(Pillar(kind, delta), np.nan) for kind in _SPREADS)
        smile[Pillar("reversal", delta)] = atm + butterfly + reversal / 2
        smile[Pillar("butterfly", delta)] = atm + butterfly - reversal / 2
    return smile


def by_delta(table: Table) -> tuple[Column, bool]:
    """Each row's delta, negative for a put and 0 at the money, and whether that is the forward.

    The table is left with a Black vol in each row: the mid of any bid and ask.
    """
    pillars, values = _pillars(table), table.numbers("vol")
    kinds = {pillar.kind for pillar in pillars}
    reversals, butterflies = ({own.delta for own in pillars if own.kind == k} for k in _SPREADS)
    if reversals != butterflies or (reversals and not kinds & {"atm", "forward"}):
        raise OpjaxError(
            "vols by delta need ATM, and both a risk reversal and a butterfly at each delta; head "
            "them like ATM, 25D RR and 25D BF, or give the vols of 25P and 25C"
        )
    signs = {"%" in str(cell) for cell in table.columns["vol"] if cell != ""}
    if len(signs) > 1:
        raise OpjaxError("only some vols have a percent sign; write them all in one unit")
    time = next(role for role in (*TIMES, "tenor") if role in table)
    rows = collections.defaultdict(list)
    for row, (expiry, pillar) in enumerate(zip(table.columns[time], pillars, strict=True)):
        # A bid and an ask share a row. Other repeats stay, to be counted.
        rows[expiry, pillar._replace(quote=""), 0 if pillar.quote else row].append(row)
    quotes: dict[Cell, dict[Pillar, float]] = collections.defaultdict(dict)
    for (expiry, pillar, _), own in reversed(rows.items()):
        is_half = len(own) == 1 and pillars[own[0]].quote
        values[own[0]] = quotes[expiry][pillar] = np.nan if is_half else values[own].mean()
    smiles = {expiry: _smile(own) for expiry, own in quotes.items()}
    for (expiry, pillar, _), own in rows.items():
        if pillar.kind in _SPREADS:
            values[own[0]] = smiles[expiry][pillar]
    is_marked, unit = table.marks_percent("vol"), "%" * (True in signs)
    shown = (values * 100 if is_marked or unit else values).tolist()
    table.columns["vol"] = ["" if np.isnan(v) else f"{v!r}%" if unit else v for v in shown]
    table.decimal_of["vol"] = "."
    firsts = {own[0] for own in rows.values()}
    is_first = [row in firsts for row in range(len(pillars))]
    table.keep(is_first)
    if reversals:
        table.layout = "vols by delta, from ATM, risk reversals and butterflies (smile strangles)"
    delta = [-own.delta if own.kind in ("put", "butterfly") else own.delta for own in pillars]
    return np.array(delta)[is_first], "forward" in kinds
