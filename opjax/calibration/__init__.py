"""Market quotes, and fits of models to them."""

from opjax.calibration.quotes import Quotes

__all__ = ["Quotes"]
