"""Greeks, risk to quotes, and books."""

from opjax.risk.greeks import Risk, risk
from opjax.risk.quotes import quote_risk

__all__ = ["Risk", "quote_risk", "risk"]
