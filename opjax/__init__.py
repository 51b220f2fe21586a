"""Differentiable derivatives pricing by operator methods."""
