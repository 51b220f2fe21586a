"""Differentiable derivatives pricing by operator methods."""

import importlib as _importlib

from opjax import black as black
from opjax import contracts, models
from opjax._devices import on_all_devices
from opjax._programs import cache_programs
from opjax.calibration import Fit, Quotes, Targets, calibrate, correlate
from opjax.contracts import *  # noqa: F403
from opjax.contracts.schedule import Window
from opjax.dates import Dates
from opjax.errors import LimitError, OpjaxError
from opjax.io import (
    TermSheet,
    load,
    read_curve,
    read_quotes,
    read_swaptions,
    read_trades,
    read_tranches,
    save,
)
from opjax.market import Curve, Market
from opjax.models import *  # noqa: F403
from opjax.pricing import Valuation, evaluate, par, price
from opjax.pricing.bootstrap import bootstrap_hazards
from opjax.pricing.boundary import exercise_boundary
from opjax.pricing.curves import bootstrap_curve
from opjax.pricing.surface import Smiles, surface
from opjax.propagators import propagator
from opjax.risk import (
    BookValues,
    FailedTrade,
    Ladder,
    Risk,
    Trade,
    curve_risk,
    ladder,
    price_book,
    quote_risk,
    risk,
)
from opjax.solvers import Squaring, Stepping

__version__ = "0.1.0"
__all__ = [
    "BookValues",
    "Curve",
    "Dates",
    "FailedTrade",
    "Fit",
    "Ladder",
    "LimitError",
    "Market",
    "OpjaxError",
    "Quotes",
    "Risk",
    "Smiles",
    "Squaring",
    "Stepping",
    "Targets",
    "TermSheet",
    "Trade",
    "Valuation",
    "Window",
    "bootstrap_curve",
    "bootstrap_hazards",
    "cache_programs",
    "calibrate",
    "correlate",
    "curve_risk",
    "evaluate",
    "exercise_boundary",
    "ladder",
    "load",
    "on_all_devices",
    "par",
    "price",
    "price_book",
    "propagator",
    "quote_risk",
    "read_curve",
    "read_quotes",
    "read_swaptions",
    "read_trades",
    "read_tranches",
    "risk",
    "save",
    "surface",
]
__all__ += contracts.__all__
__all__ += models.__all__


def __getattr__(name: str) -> object:
    if name in ("extend", "plot"):  # matplotlib is slow to import
        return _importlib.import_module(f"opjax.{name}")
    raise AttributeError(f"module 'opjax' has no attribute {name!r}")
