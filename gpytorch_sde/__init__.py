"""Gaussian-process stochastic differential equations for GPyTorch."""

from .data import TimeSeries, collate
from .drift import GPDrift, select_inducing_points
from .fitting import fit_gpsde
from .marginals import SmoothingMarginal, TimeAwareMarginal
from .mlls import SDEMatchingELBO
from .models import GPSDE

__version__ = "0.1.0"

__all__ = [
    "GPSDE",
    "GPDrift",
    "SDEMatchingELBO",
    "SmoothingMarginal",
    "TimeAwareMarginal",
    "TimeSeries",
    "collate",
    "fit_gpsde",
    "select_inducing_points",
]
