"""Parses JSON within limits, with errors that say where."""

import json
import re
from typing import Any

from opjax.errors import LimitError, OpjaxError

MAX_DEPTH = 32

# A string, which cannot span lines, or one bracket.
TOKEN = re.compile(r'"(?:[^"\\\n]|\\.)*+"?|[\[\]{}]')


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise OpjaxError(f"{key!r} is given twice; keep one")
        found[key] = value
    return found


def parse_json(text: str) -> Any:
    depth = 0
    for token in TOKEN.finditer(text):
        depth += (token[0] in "[{") - (token[0] in "]}")
        if depth < 0:
            break  # the parser stops there too
        if depth > MAX_DEPTH:
            raise LimitError(f"the JSON is nested beyond the limit of {MAX_DEPTH} levels")
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        near = text[max(error.pos - 20, 0) : error.pos + 20].strip()
        raise OpjaxError(f"not valid JSON ({error.msg}); correct it near {near!r}") from None
    except OpjaxError:
        raise
    except ValueError:
        raise LimitError("a number has more digits than Python's limit allows") from None
