"""Differentiable derivatives pricing by operator methods."""

from opjax import contracts, models
from opjax.contracts import *  # noqa: F403
from opjax.errors import LimitError, OpjaxError
from opjax.market import Curve, Market
from opjax.models import *  # noqa: F403
from opjax.pricing import Valuation, evaluate, par, price
from opjax.propagators import propagator
from opjax.risk import Risk, risk

__all__ = [
    "Curve",
    "LimitError",
    "Market",
    "OpjaxError",
    "Risk",
    "Valuation",
    "evaluate",
    "par",
    "price",
    "propagator",
    "risk",
]
__all__ += contracts.__all__
__all__ += models.__all__
