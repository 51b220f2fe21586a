"""Nodes, refinement, interpolation and extrapolation."""

from opjax.lattice.interpolation import interpolate
from opjax.lattice.nodes import stretched, uniform
from opjax.lattice.richardson import extrapolate
from opjax.lattice.steps import smooth_step

__all__ = ["extrapolate", "interpolate", "smooth_step", "stretched", "uniform"]
