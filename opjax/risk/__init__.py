"""Greeks, risk to quotes, and books."""

from opjax.risk.books import ladder, price_book
from opjax.risk.curves import curve_risk
from opjax.risk.greeks import Risk, risk
from opjax.risk.quotes import quote_risk
from opjax.risk.trades import BookValues, FailedTrade, Ladder, Trade

__all__ = [
    "BookValues",
    "FailedTrade",
    "Ladder",
    "Risk",
    "Trade",
    "curve_risk",
    "ladder",
    "price_book",
    "quote_risk",
    "risk",
]
