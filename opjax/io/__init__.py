"""Quote files, trade files and saved objects."""

from opjax.io._books import read_trades
from opjax.io._quote_files import read_quotes
from opjax.io._saved import load, save

__all__ = ["load", "read_quotes", "read_trades", "save"]
