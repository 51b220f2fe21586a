"""Market quotes, and fits of models to them."""

from opjax.calibration.assets import correlate
from opjax.calibration.fit import Fit
from opjax.calibration.fitting import calibrate
from opjax.calibration.quotes import Quotes
from opjax.calibration.targets import Targets

__all__ = ["Fit", "Quotes", "Targets", "calibrate", "correlate"]
