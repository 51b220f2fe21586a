"""Laws of path functionals of a Markov chain, without simulation."""

from opjax.paths.abelian import abelian_law
from opjax.paths.extremes import maximum_law, minimum_law
from opjax.paths.fits import ChiSquareFit, LognormalFit, PearsonFit, ratio_fit
from opjax.paths.geometric import GeometricLattice
from opjax.paths.induction import apply_by_memory, backward_induction, gather, recall
from opjax.paths.inversion import Law
from opjax.paths.lifting import Integral, characteristic_function, integral_law
from opjax.paths.moments import bridge_moments, dyson_moments
from opjax.paths.pairs import pair_law
from opjax.paths.sums import sum_characteristic_function, sum_law
from opjax.paths.windows import thinned_window, window_automaton

__all__ = [
    "ChiSquareFit",
    "GeometricLattice",
    "Integral",
    "Law",
    "LognormalFit",
    "PearsonFit",
    "abelian_law",
    "apply_by_memory",
    "backward_induction",
    "bridge_moments",
    "characteristic_function",
    "dyson_moments",
    "gather",
    "integral_law",
    "maximum_law",
    "minimum_law",
    "pair_law",
    "ratio_fit",
    "recall",
    "sum_characteristic_function",
    "sum_law",
    "thinned_window",
    "window_automaton",
]
