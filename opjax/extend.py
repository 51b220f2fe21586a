"""What you need to write a model, a product or a solver. `docs/extending.md` shows how."""

from opjax._fields import CORRELATION, FRACTION, NON_NEGATIVE, POSITIVE, REAL, TIME, choice, number
from opjax.contracts.barrier import knocked_in, knocked_out
from opjax.contracts.events import cash_flow, holder_put, issuer_call, knock_out, remember
from opjax.contracts.joint import AbstractJointProduct, JointState
from opjax.contracts.schedule import Schedule, schedule
from opjax.contracts.terms import AbstractProduct, Event, State, Terms
from opjax.models.base import AbstractSpotModel
from opjax.models.jumps import AbstractJumps
from opjax.models.regimes import AbstractFactor, Reach
from opjax.models.short_rate import AbstractRateModel
from opjax.solvers import AbstractSolver, Workload

__all__ = [
    "CORRELATION",
    "FRACTION",
    "NON_NEGATIVE",
    "POSITIVE",
    "REAL",
    "TIME",
    "AbstractFactor",
    "AbstractJointProduct",
    "AbstractJumps",
    "AbstractProduct",
    "AbstractRateModel",
    "AbstractSolver",
    "AbstractSpotModel",
    "Event",
    "JointState",
    "Reach",
    "Schedule",
    "State",
    "Terms",
    "Workload",
    "cash_flow",
    "choice",
    "holder_put",
    "issuer_call",
    "knock_out",
    "knocked_in",
    "knocked_out",
    "number",
    "remember",
    "schedule",
]
