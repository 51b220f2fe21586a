"""Builds the API reference from the docstrings. Usage: python docs/build_api.py FOLDER."""

import dataclasses
import inspect
import re
import sys
from pathlib import Path

from pdoc import doc, render

MODULES = ["opjax"] + [
    f"opjax.{name}"
    for name in ("extend", "plot", "lattice", "generators", "propagators", "paths", "conditioning")
]
SHAPES = ("one number", "a list", "a table")


def plain(text: str) -> str:
    """An annotation without the paths of modules."""
    text = re.sub(r"jax\.jaxlib\._jax\.Array", "Array", text)
    return re.sub(r"\b(?:[a-z_]\w*\.)+(?=[A-Za-z_])", "", text)


def without_annotations(function: doc.Function) -> None:
    """Array types unfold into unions many lines long; the source beside each entry has them."""
    empty = inspect.Signature.empty
    parameters = [p.replace(annotation=empty) for p in function.signature.parameters.values()]
    function.signature = function.signature.replace(parameters=parameters, return_annotation=empty)


def tidy_class(kind: doc.Class) -> None:
    """List inherited fields and methods as the class's own, since most bases are private."""
    is_data = dataclasses.is_dataclass(kind.obj)
    fields = {field.name: field for field in dataclasses.fields(kind.obj)} if is_data else {}
    kind.decorators = []
    kind.bases = [base for base in kind.bases if "._" not in base[2]]
    names = dict.fromkeys(["__init__", *fields, *kind.members])
    members = [kind.members[name] for name in names if name in kind.members]
    kind.own_members = [
        m
        for m in members
        if m.taken_from[0].startswith("opjax") or (is_data and m.name == "__init__")
    ]
    kind.inherited_members = {}
    for member in kind.own_members:
        if isinstance(member, doc.Function):
            without_annotations(member)
        elif isinstance(member, doc.Variable):
            member.annotation_str = plain(member.annotation_str)
            if member.name in fields:
                member.default_value_str = ""
                member.docstring = member.docstring or accepted(fields[member.name])


def accepted(field: dataclasses.Field) -> str:
    """What the field's declaration lets through."""
    meta = field.metadata
    if "domain" in meta:
        shapes = " or ".join(SHAPES[min(rank, 2)] for rank in meta["ranks"])
        text = meta["domain"].wording
        text = text if meta["ranks"] == (0,) else f"{shapes}; each is {text}"
        return f"{text[0].upper()}{text[1:]}."
    if "options" in meta:
        return "One of " + ", ".join(f"`{option!r}`" for option in meta["options"]) + "."
    if "minimum" in meta:
        return f"A whole number of {meta['minimum']} or more."
    return "A list of times in years, or a count of even dates." if "schedule" in meta else ""


def build(folder: Path) -> None:
    render.configure(docformat="google", search=True)
    modules = {name: doc.Module.from_name(name) for name in MODULES}
    for module in modules.values():
        module.submodules = [modules[name] for name in MODULES[1:] if module.name == "opjax"]
        for member in module.members.values():
            if isinstance(member, doc.Class):
                tidy_class(member)
            elif isinstance(member, doc.Function):
                without_annotations(member)
    for name, module in modules.items():
        page = folder / f"{name.replace('.', '/')}.html"
        page.parent.mkdir(parents=True, exist_ok=True)
        page.write_text(render.html_module(module, modules), encoding="utf-8")
    (folder / "index.html").write_text(render.html_index(modules), encoding="utf-8")
    (folder / "search.js").write_text(render.search_index(modules), encoding="utf-8")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    build(Path(sys.argv[1]))
