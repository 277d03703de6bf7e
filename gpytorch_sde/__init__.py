"""Gaussian-process stochastic differential equations for GPyTorch."""

from .analysis import as_torchsde, backtest, fixed_points, sample_drift, score
from .data import TimeSeries, collate
from .drift import GPDrift, select_inducing_points
from .equations import Equations, Parameter
from .fitting import calibrate, find_formula, fit_gpsde, initialize
from .marginals import SmoothingMarginal, TimeAwareMarginal
from .mlls import SDEMatchingELBO
from .models import GPSDE

__version__ = "0.1.0"

__all__ = [
    "GPSDE",
    "Equations",
    "GPDrift",
    "Parameter",
    "SDEMatchingELBO",
    "SmoothingMarginal",
    "TimeAwareMarginal",
    "TimeSeries",
    "as_torchsde",
    "backtest",
    "calibrate",
    "collate",
    "find_formula",
    "fit_gpsde",
    "fixed_points",
    "initialize",
    "sample_drift",
    "score",
    "select_inducing_points",
]
