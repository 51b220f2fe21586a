"""Dynamic conditioning: many processes tied by common trees, each keeping its own marginals.

Given the common node the processes are independent, so the cost is linear in their number.
"""

from opjax.conditioning.absorption import (
    gaussian_table,
    shock_kernel,
    shock_table,
    state_kernel,
    state_table,
)
from opjax.conditioning.aggregates import extreme_excess, sum_excess
from opjax.conditioning.counts import count_law, loss_excess, loss_law, thinning
from opjax.conditioning.hierarchy import Hierarchy, fit_hierarchy
from opjax.conditioning.joint import JointLattice
from opjax.conditioning.quantiles import quantile_means
from opjax.conditioning.tree import QuantileTree, coupling

__all__ = [
    "Hierarchy",
    "JointLattice",
    "QuantileTree",
    "count_law",
    "coupling",
    "extreme_excess",
    "fit_hierarchy",
    "gaussian_table",
    "loss_excess",
    "loss_law",
    "quantile_means",
    "shock_kernel",
    "shock_table",
    "state_kernel",
    "state_table",
    "sum_excess",
    "thinning",
]
