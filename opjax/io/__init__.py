"""Quote files, trade files, term sheets and saved objects."""

from opjax.io._books import read_trades
from opjax.io._credit_files import read_tranches
from opjax.io._curve_files import read_curve
from opjax.io._quote_files import read_quotes
from opjax.io._saved import load, save
from opjax.io._swaption_files import read_swaptions
from opjax.io._term_sheets import TermSheet

__all__ = [
    "TermSheet",
    "load",
    "read_curve",
    "read_quotes",
    "read_swaptions",
    "read_trades",
    "read_tranches",
    "save",
]
