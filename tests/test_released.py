"""What a release offered still works, and what it saved still opens.

Each folder of `fixtures/releases` was written by running this file with that release installed:
`python tests/test_released.py FOLDER`. Those files must never be written again.
"""

import dataclasses
import importlib
import inspect
import json
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import typer

import opjax as ox
import opjax.cli

RELEASES = pytest.mark.parametrize(
    "folder", sorted(Path(__file__).parent.glob("fixtures/releases/*")), ids=lambda path: path.name
)
PACKAGES = [path.parent.name for path in sorted(Path(ox.__file__).parent.glob("*/__init__.py"))]


def public_names():
    for name in ("", ".black", ".extend", ".plot", *(f".{package}" for package in PACKAGES)):
        module = importlib.import_module(f"opjax{name}")
        defined = inspect.getmembers(module, lambda x, m=module: inspect.getmodule(x) is m)
        for member in getattr(module, "__all__", [n for n, _ in defined if n[0] != "_"]):
            if name != ".cli":
                yield f"opjax{name}:{member}", getattr(module, member)


def usage(thing):
    """The ways to call `thing`, and the attributes of a class."""
    is_class = inspect.isclass(thing)
    if not (inspect.isfunction(thing) or is_class) or (is_class and issubclass(thing, Exception)):
        return {}
    arguments = inspect.signature(thing.__init__ if is_class else thing).parameters.values()
    arguments = [a for a in arguments if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)]
    arguments = [a for a in arguments if a.name[0] != "_"]
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    attributes = {*dir(thing), *(field.name for field in fields)} if is_class else ()
    return {
        "in order": [a.name for a in arguments if a.kind != a.KEYWORD_ONLY],
        "optional": [a.name for a in arguments if a.default is not a.empty],
        "required": [a.name for a in arguments if a.default is a.empty],
        "attributes": sorted(name for name in attributes if name[0] != "_"),
    }


def interface():
    found = {name: usage(thing) for name, thing in public_names()}
    for name, command in typer.main.get_command(opjax.cli.app).commands.items():
        flags = [flag for option in command.params for flag in option.opts + option.secondary_opts]
        found[f"command:{name}"] = {"optional": flags}
    return found


def breaks(then, now):
    for name, old in then.items():
        new = now.get(name)
        if new is None:
            yield f"{name} is gone"
        elif old:
            order = old.get("in order", [])
            if new.get("in order", [])[: len(order)] != order:
                yield f"{name} takes its arguments in another order"
            if lost := {x for kind in old for x in old[kind]} - {
                x for kind in new for x in new[kind]
            }:
                yield f"{name} has lost {sorted(lost)}"
            if added := set(new.get("required", [])) - set(old.get("required", [])):
                yield f"{name} now requires {sorted(added)}"


@RELEASES
def test_the_interface_is_kept(folder):
    then = dict(map(json.loads, (folder / "interface.jsonl").read_text().splitlines()))
    assert not list(breaks(then, interface()))


def test_each_kind_of_break_is_seen():
    then = {name: usage(lambda a, b=1: None) for name in "wxyz"}
    now = {"x": usage(lambda b, a: None), "y": usage(lambda a, b=1, *, c: None), "z": then["z"]}
    assert [line[0] for line in breaks(then, now)] == ["w", "x", "x", "y"]


@RELEASES
@pytest.mark.parametrize("name", ["local-vol", "heston", "hull-white"])
def test_a_saved_fit_prices_as_it_did(folder, name):
    fit, contract = (ox.load(folder / f"{name}-{part}.json") for part in ("fit", "contract"))
    price, error, prices = json.loads((folder / "prices.json").read_text())[name]
    assert np.asarray(fit.prices).tolist() == prices
    result = ox.evaluate(fit.model, contract, fit.market)
    assert abs(result.price - price) <= error + result.error


def write(folder):
    jax.config.update("jax_enable_x64", True)
    vols = pd.DataFrame({"6M": [0.25, 0.21, 0.185], "2Y": [0.24, 0.21, 0.19]}, index=[85, 100, 115])
    quotes = ox.read_quotes(vols, spot=100.0, rate=0.03, strike_unit="price", date="2025-01-02")
    swaptions = [ox.Swaption("payer", 0.03, [t], [t + 1, t + 2], 1.0) for t in (1.0, 4.0)]
    curve = ox.Market(rate=ox.Curve([1.0, 6.0], [0.025, 0.03]))
    targets = ox.Targets(swaptions, [0.0095, 0.0085], curve, quoted_as="normal_vol")
    fits = {
        "local-vol": (ox.calibrate(ox.LocalVol, quotes), ox.American("put", 95.0, 1.0)),
        "heston": (ox.calibrate(ox.Heston, quotes, fixed={"kappa": 1.5}), ox.Digital("put", 90, 1)),
        "hull-white": (ox.calibrate(ox.HullWhite, targets), swaptions[0]),
    }
    folder.mkdir(parents=True)
    prices = {}
    for name, (fit, contract) in fits.items():
        ox.save(fit, folder / f"{name}-fit.json")
        ox.save(contract, folder / f"{name}-contract.json")
        result = ox.evaluate(fit.model, contract, fit.market)
        prices[name] = float(result.price), float(result.error), np.asarray(fit.prices).tolist()
    (folder / "prices.json").write_text(json.dumps(prices) + "\n")
    (folder / "interface.jsonl").write_text(
        "".join(json.dumps(x) + "\n" for x in interface().items())
    )


if __name__ == "__main__":
    write(Path(sys.argv[1]))
