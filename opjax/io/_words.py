"""The words in the cells of a table of quotes: sides, exercise styles and points of a smile."""

import re
from typing import NamedTuple

from opjax.io._sheets import Cell

_SIDES = dict.fromkeys(["call", "calls", "c", "ce"], 1.0)
_SIDES |= dict.fromkeys(["put", "puts", "p", "pe"], -1.0)
_STYLES = dict.fromkeys(["american", "amer", "a", "am", "us"], "american")
_STYLES |= dict.fromkeys(["european", "euro", "eur", "e", "eu"], "european")
_PILLARS = {
    "atm": "atmf?|atmdns|atmstraddle|dns|straddle|atthemoney",
    "call": "c|calls?",
    "put": "p|puts?",
    "reversal": "rr|r|riskreversals?|riskrev",
    "butterfly": "bf|b|fly|bfly|butterfly|butterflies|str|strangle|smilestrangle",
}
_FLAGS = dict.fromkeys(["1", "1.0", "true", "y", "yes"], True)
_FLAGS |= dict.fromkeys(["0", "0.0", "false", "n", "no"], False)
_DELTA = r"d?(\d\d?|0\.\d\d?)(?:delta|d|\u03b4|\u2206)?"


class Pillar(NamedTuple):
    """A point of a smile by delta: one of `_PILLARS`. `quote` is "bid", "ask" or ""."""

    kind: str
    delta: float
    quote: str = ""


def side_of(cell: Cell) -> float:
    """1 for a call, -1 for a put, and 0 for any other word."""
    return _SIDES.get(str(cell).lower().removesuffix("."), 0.0)


def style_of(cell: Cell) -> str | None:
    return _STYLES.get(re.sub(r"[\s_-]*style$|\.$", "", str(cell).lower()))


def is_flag(cell: Cell) -> bool:
    return str(cell).lower() in _FLAGS


def is_true(cell: Cell) -> bool:
    return _FLAGS.get(str(cell).lower(), False)


def pillar_of(cell: Cell) -> Pillar | None:
    """What a label such as ATM, 25D RR, BF10 or 10-delta put stands for."""
    if not isinstance(cell, str) or len(cell) > 40:
        return None
    text = re.sub(r"(?<=call|.put) [a-z]{3}$(?<!bid|ask)|\(\D*\)|\[\D*\]|\biv\b", "", cell.lower())
    text = re.sub(r"[\s_%/()-]|\.(?!\d)|(?:implied)?vol(?:atility|s)?|mid", "", text)
    quote = found[0] if (found := re.search("bid|ask", text)) else ""
    text = text.replace(quote, "")
    if re.fullmatch(_PILLARS["atm"], text):
        return Pillar("forward" if text == "atmf" else "atm", 0.0, quote)
    for kind, names in _PILLARS.items():
        if found := re.fullmatch(f"{_DELTA}(?:{names})|(?:{names}){_DELTA}", text):
            delta = float(found[1] or found[2])
            return Pillar(kind, delta / 100 if delta >= 1 else delta, quote)
    return None
