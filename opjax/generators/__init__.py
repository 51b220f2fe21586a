"""Markov generators on a lattice, and the ways to turn one into another."""

from opjax.generators.arbitrage import fundamental_theorem
from opjax.generators.base import AbstractGenerator, Banded, Dense, from_rates
from opjax.generators.diffusion import diffusion, symbol
from opjax.generators.fractional import fundamental_solutions, linear_fractional
from opjax.generators.levy import levy_generator
from opjax.generators.measure import (
    change_measure,
    change_numeraire,
    change_time,
    girsanov,
    is_martingale,
)
from opjax.generators.subordination import gamma_clock, restore_drift, splice_jumps
from opjax.generators.validity import check_generator, is_generator

__all__ = [
    "AbstractGenerator",
    "Banded",
    "Dense",
    "change_measure",
    "change_numeraire",
    "change_time",
    "check_generator",
    "diffusion",
    "from_rates",
    "fundamental_solutions",
    "fundamental_theorem",
    "gamma_clock",
    "girsanov",
    "is_generator",
    "is_martingale",
    "levy_generator",
    "linear_fractional",
    "restore_drift",
    "splice_jumps",
    "symbol",
]
