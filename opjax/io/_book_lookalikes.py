"""Guards against a field that is misspelt or misplaced, and would be carried as the user's own."""

import difflib
import functools
import re
from typing import Any

from opjax.errors import OpjaxError
from opjax.io._book_entries import KEYS, OWN_PREFIX, Entry, Reading
from opjax.io._book_fields import absent_fields, class_of, family_fields
from opjax.io._names import loose
from opjax.io._numbers import is_number
from opjax.io._sheets import as_cell

Absent = tuple[tuple[str, bool], ...]

# One wrong letter in six passes the first, and `note` against `notice` only the second.
_MISSPELT, _SIMILAR = 0.82, 0.75
# Headers in lower case, without punctuation or a unit in brackets.
_SYNONYMS = {
    "quantity": "(net|open|trade|signed)?(qty|qnty|quant|pos|position|size|units?|lots?|contracts"
    "|amount|amt|nominal|notional|shares|volume|holding|menge|anzahl)(size|qty)?"
    "|(n|no|num|number)(of)?(contracts|lots|units|options|shares)",
    "expiry": "(maturity|expiration|exp)(date)?|tenor",
    "kind": "callput|putcall|cp|right|optiontype",
    "market.spot": "spot(price|ref)?|s0|(underlying|stock)price",
    "market.rate": "r|rf|(interest|riskfree|discount|zero|funding)?rates?|riskfree|interest",
    "market.dividend_yield": "q|(div|dividend)(yield|yld|rate)?|yield|borrow(rate|cost)?",
    "market.dividends": "dividends|divs",
    "model.vol": "(implied|imp)?vol(atility)?|iv|sigma",
}
_DATES = re.compile("(val|value|pricing|eval|asof)?date|asof")
_SIDE = re.compile("side|buysell|bs|longshort|ls|direction|position|way|action")
_MULTIPLIER = re.compile("(contract)?(multiplier|mult)|(contract|lot)size|pointvalue")
_STYLE = re.compile("(exercise|option)?style|exercise(type)?")
_HARMLESS = ("name", "reference")


def _words(header: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header[:200])
    return re.findall(r"[^\W_]+", re.sub(r"(?<=.)[(\[].*?[)\]]", " ", spaced).lower())


def _likeness(written: str, name: str) -> float:
    if written[:1] != name[:1]:
        return float(len(name) > 4 and written == name[1:])
    if len(name) < 4 or sorted(written) == sorted(name):
        return float(sorted(written) == sorted(name))
    return difflib.SequenceMatcher(None, written, name).ratio()


def _is_synonym(key: str, name: str) -> bool:
    return name in _SYNONYMS and re.fullmatch(_SYNONYMS[name], key) is not None


@functools.lru_cache(2**12)
def _resembled(header: str, absent: Absent, is_figure: bool) -> tuple[str, str] | None:
    """A field that the trade leaves out and `header` may mean, and how: the surest match first."""
    words = _words(header)
    keys = {"".join(words), "".join(_words(header.rpartition(".")[2]))}
    runs = {"".join(words[start:end]) for end in range(len(words) + 1) for start in range(end)}
    found: dict[str, str] = {}
    for name, is_required in absent:
        last = loose(name.rpartition(".")[2])
        spellings = last, loose(name.replace(".", ""))
        likeness = max(_likeness(key, spelling) for key in keys for spelling in spellings)
        is_within = last in runs and name not in ("model", "market", "contract")
        is_named = any(_is_synonym(key, name) for key in keys)
        is_named = is_named or (is_within and (is_required or name == "quantity"))
        if likeness >= _MISSPELT or (name == "quantity" and "qty" in keys):
            found.setdefault("misspelt", name)
        elif is_named and (is_figure or is_required):
            found.setdefault("synonym", name)
        elif is_within or (is_figure and likeness >= _SIMILAR):
            found.setdefault("similar", name)
    return next(
        ((found[how], how) for how in ("misspelt", "synonym", "similar") if how in found), None
    )


@functools.lru_cache(2**12)
def _unread_field(header: str, is_figure: bool) -> tuple[str, str | None]:
    """The header's bare spelling, and a field of any trade that it may have been meant as."""
    key, terms = "".join(_words(header)), family_fields("contract")
    inputs = (name for name in _SYNONYMS if "." in name and _is_synonym(key, name))
    if name := next(inputs, None):
        return key, name
    if key in terms:
        return key, None if key in _HARMLESS or not is_figure else terms[key]
    long = (term for term in terms if len(term) > 5 and term != f"{key}s" and is_figure)
    return key, next((terms[term] for term in long if _likeness(key, term) >= _MISSPELT), None)


def _absent(fields: dict[str, Any]) -> Absent:
    keys = [(key, False) for key in KEYS if key not in fields and key not in ("id", "format")]
    parts = ("contract", "model", "market")
    return (*(pair for part in parts for pair in absent_fields(fields.get(part), part)), *keys)


def _unused_meaning(key: str, text: str, fields: dict[str, Any]) -> str | None:
    """What a reader might expect a column to do to the value, and it does not."""
    word, kind = text.lower(), class_of(fields.get("contract"))
    if _SIDE.fullmatch(key) and word in ("sell", "sold", "short", "s"):
        is_signed = str(fields.get("quantity")).startswith("-")
        return None if is_signed else "a sale needs a negative `quantity`"
    if _MULTIPLIER.fullmatch(key) and text != "1":
        return "multiply `quantity` by it if it should count"
    if _STYLE.fullmatch(key) and word[0] in "ab" and kind and kind.__name__ == "European":
        return "`type` gives the exercise style, and is European"
    if _DATES.fullmatch(key) and "valuation_date" not in fields:
        return "name it `valuation_date` if it is that"
    return None


def _is_refused(name: str, how: str, text: str, is_table: bool) -> bool:
    if name in ("model", "market"):  # a `mode` or a `marker` is no model or market
        return how == "misspelt" and (text.startswith("{") or text.endswith(".json"))
    if is_table:
        return how != "similar"
    return how == "misspelt" and name in KEYS  # in JSON, other keys are not in a field's place


def check_own_columns(entry: Entry, reading: Reading) -> None:
    """Fails a trade that would be priced without a field that it means, or warns if unsure."""
    filled = [(header, text) for header, text in entry.own.items() if as_cell(text) != ""]
    absent = _absent(entry.fields) if filled else ()
    noun = "column" if reading.is_table else "key"
    for header, text in filled:
        if header.lower().startswith(OWN_PREFIX):
            continue
        is_figure = is_number(text) or text.startswith(("#", "[", "{")) or text[0].isdigit()
        name, how = _resembled(header, absent, is_figure) or (None, "")
        if name and _is_refused(name, how, text, reading.is_table):
            raise OpjaxError(
                f"a trade has no field {header[:60]!r}; did you mean {name!r}? If the {noun} is "
                f"your own, start its name with {OWN_PREFIX}"
            )
        key, other = _unread_field(header, is_figure)
        remedy = _unused_meaning(key, text, entry.fields)
        if remedy is None and name:
            remedy = f"name it `{name}` if it is that"
        if remedy is None and other:
            remedy = f"the trade's own `{other}` does not come from it"
        if remedy:
            reading.doubt(f"{noun} {header[:60]!r} is carried, not priced with; {remedy}", entry.id)
