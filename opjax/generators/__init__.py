"""Markov generators on a lattice, and the ways to turn one into another."""

from opjax.generators.base import AbstractGenerator, Banded, Dense, from_rates
from opjax.generators.diffusion import diffusion, symbol
from opjax.generators.subordination import gamma_clock, restore_drift, splice_jumps
from opjax.generators.validity import check_generator, is_generator

__all__ = [
    "AbstractGenerator",
    "Banded",
    "Dense",
    "check_generator",
    "diffusion",
    "from_rates",
    "gamma_clock",
    "is_generator",
    "restore_drift",
    "splice_jumps",
    "symbol",
]
