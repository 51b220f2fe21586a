"""Greeks, risk to quotes, and books."""

from opjax.risk.curves import curve_risk
from opjax.risk.greeks import Risk, risk
from opjax.risk.quotes import quote_risk

__all__ = ["Risk", "curve_risk", "quote_risk", "risk"]
