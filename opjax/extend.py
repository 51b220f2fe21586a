"""What you need to write a model or a product of your own. `docs/extending.md` shows how."""

from opjax._fields import CORRELATION, FRACTION, NON_NEGATIVE, POSITIVE, REAL, TIME, choice, number
from opjax.contracts.events import cash_flow, holder_put, issuer_call, knock_out, remember
from opjax.contracts.schedule import Schedule, schedule
from opjax.contracts.terms import AbstractProduct, Event, State, Terms
from opjax.models.base import AbstractSpotModel

__all__ = [
    "CORRELATION",
    "FRACTION",
    "NON_NEGATIVE",
    "POSITIVE",
    "REAL",
    "TIME",
    "AbstractProduct",
    "AbstractSpotModel",
    "Event",
    "Schedule",
    "State",
    "Terms",
    "cash_flow",
    "choice",
    "holder_put",
    "issuer_call",
    "knock_out",
    "number",
    "remember",
    "schedule",
]
