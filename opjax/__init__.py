"""Differentiable derivatives pricing by operator methods."""

from opjax import contracts, models
from opjax.calibration import Fit, Quotes, Targets, calibrate
from opjax.contracts import *  # noqa: F403
from opjax.errors import LimitError, OpjaxError
from opjax.io import load, read_quotes, save
from opjax.market import Curve, Market
from opjax.models import *  # noqa: F403
from opjax.pricing import Valuation, evaluate, par, price
from opjax.pricing.bootstrap import bootstrap_hazards
from opjax.pricing.boundary import exercise_boundary
from opjax.propagators import propagator
from opjax.risk import Risk, curve_risk, quote_risk, risk

__all__ = [
    "Curve",
    "Fit",
    "LimitError",
    "Market",
    "OpjaxError",
    "Quotes",
    "Risk",
    "Targets",
    "Valuation",
    "bootstrap_hazards",
    "calibrate",
    "curve_risk",
    "evaluate",
    "exercise_boundary",
    "load",
    "par",
    "price",
    "propagator",
    "quote_risk",
    "read_quotes",
    "risk",
    "save",
]
__all__ += contracts.__all__
__all__ += models.__all__
