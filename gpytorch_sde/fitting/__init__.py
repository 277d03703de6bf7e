"""Fitting a model in one call, and the start and the finish of a fit in your own loop."""

from .diagnosis import MisfitWarning
from .fit import FitError, fit_gpsde
from .formula import Formula, Term, find_formula
from .loop import calibrate, initialize

__all__ = ["FitError", "Formula", "MisfitWarning", "Term", "calibrate", "find_formula", "fit_gpsde", "initialize"]
