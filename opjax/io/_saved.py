"""Saves and loads objects as versioned JSON."""

import json
from typing import Any

from opjax._files import PathLike, decode, read_bytes, write_atomically
from opjax.dates.clock import Clock
from opjax.errors import OpjaxError
from opjax.io import _codec
from opjax.io._json import parse_json


def save(obj: Any, path: PathLike) -> None:
    """Write a model, contract, market, set of quotes or fit as JSON, with every digit kept.

    If the write fails or is interrupted, a file already at `path` stays whole. An object that
    holds a Python function is refused.
    """
    name = type(obj).__name__
    if _codec.registry().get(name) is not type(obj):
        raise OpjaxError(
            f"cannot save a {name}; call save(object, path) with one of opjax's own models, "
            "contracts, markets, quotes or fits. For a class of your own, use "
            "equinox.tree_serialise_leaves"
        )
    fields = {"format": _codec.FORMAT, **_codec.encode(obj, name)}
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in fields.items()]
    write_atomically(path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def load(path: PathLike) -> Any:
    """Read what `save` wrote. Values are checked as on construction, and no code is run."""
    text = decode(read_bytes(path), path)
    try:
        fields = parse_json(text)
        if not isinstance(fields, dict) or "format" not in fields:
            raise OpjaxError(f'it has no "format": {_codec.FORMAT}; name a file that `save` wrote')
        _codec.check_format(fields.pop("format"))
        return _codec.decode(fields, str(fields.get("type", "the file"))[:40], Clock())
    except OpjaxError as error:
        raise type(error)(f"{path}: {error}") from None
