"""Kernels and other functions of a generator."""

from opjax.propagators.action import backward, forward
from opjax.propagators.clocks import clock_by_state, poisson_clock, stable_clock, subordinate
from opjax.propagators.densities import cev_density, lognormal_density, quadratic_density
from opjax.propagators.exponential import propagator
from opjax.propagators.ordered import path_ordered
from opjax.propagators.sampling import joint_law, sample_paths
from opjax.propagators.solvable import BesselProcess, CIRProcess, Hypergeometric, JacobiProcess
from opjax.propagators.spectral import matrix_function

__all__ = [
    "BesselProcess",
    "CIRProcess",
    "Hypergeometric",
    "JacobiProcess",
    "backward",
    "cev_density",
    "clock_by_state",
    "forward",
    "joint_law",
    "lognormal_density",
    "matrix_function",
    "path_ordered",
    "poisson_clock",
    "propagator",
    "quadratic_density",
    "sample_paths",
    "stable_clock",
    "subordinate",
]
