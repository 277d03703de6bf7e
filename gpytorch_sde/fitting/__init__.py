"""Fitting a model in one call."""

from .fit import FitError, fit_gpsde

__all__ = ["FitError", "fit_gpsde"]
