"""Greeks, risk to quotes, and books."""

from opjax.risk.greeks import Risk, risk

__all__ = ["Risk", "risk"]
