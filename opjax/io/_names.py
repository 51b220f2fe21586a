"""Types and fields as people spell them, with a suggestion for a near miss."""

import dataclasses
import difflib
import re
from collections.abc import Iterable
from typing import Any

from opjax.contracts.schedule import Window
from opjax.errors import OpjaxError

_SPACING = re.compile(r"[\s_-]")


def loose(name: object) -> str:
    return _SPACING.sub("", str(name)).lower()


def spelling_of(name: object, known: Iterable[str]) -> str | None:
    """The one known name that differs from `name` at most in case, spaces and dashes."""
    known = list(known)
    if isinstance(name, str) and name in known:
        return name
    wanted = loose(name)
    alike = [option for option in known if loose(option) == wanted]
    return alike[0] if len(alike) == 1 else None


def closest(name: object, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    options = {loose(option): option for option in known}
    close = difflib.get_close_matches(loose(name)[:100], options, 1, cutoff)
    return options[close[0]] if close else None


def resolve(name: object, known: Iterable[str], what: str) -> str:
    known = list(known)
    if (found := spelling_of(name, known)) is not None:
        return found
    close = closest(name, known)
    hint = f"did you mean {close!r}?" if close else f"use one of {', '.join(known)}"
    raise OpjaxError(f"{what} {str(name)[:60]!r}; {hint}")


def init_fields(kind: Any) -> dict[str, dataclasses.Field]:
    """The arguments of a class's constructor."""
    fields = {field.name: field for field in dataclasses.fields(kind) if field.init}
    return {name: fields[name] for name in ("start", "end")} if kind is Window else fields


def field_names(kind: Any, keys: Iterable[object], where: str) -> list[str]:
    """The field that each of `keys` spells. None may be unknown, repeated or missing."""
    fields, names = init_fields(kind), list[str]()
    for key in keys:
        if (name := resolve(key, fields, f"{where}: {kind.__name__} has no field")) in names:
            raise OpjaxError(f"{where}.{name} is given twice; keep one")
        names.append(name)
    absent = [
        name
        for name, field in fields.items()
        if name not in names and field.default is field.default_factory is dataclasses.MISSING
    ]
    if absent:
        raise OpjaxError(f"{where}: {kind.__name__} needs {', '.join(absent)}; add what is missing")
    return names
