"""Picks the lattice and the method, and extrapolates."""

from opjax.pricing.valuation import Valuation, evaluate, par, price

__all__ = ["Valuation", "evaluate", "par", "price"]
