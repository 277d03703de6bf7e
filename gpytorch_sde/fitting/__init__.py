"""Fitting a model in one call, and the start and the finish of a fit in your own loop."""

from .diagnosis import MisfitWarning
from .fit import FitError, fit_gpsde
from .loop import calibrate, initialize

__all__ = ["FitError", "MisfitWarning", "calibrate", "fit_gpsde", "initialize"]
