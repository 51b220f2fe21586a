"""Kernels and other functions of a generator."""

from opjax.propagators.exponential import propagator

__all__ = ["propagator"]
