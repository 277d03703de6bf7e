"""Posteriors over the states of a record."""

from .base import Marginal, Quadrature, StateMoments, StatePosterior
from .smoothing import ConvergenceWarning, SmoothingMarginal
from .system import System
from .time_aware import TimeAwareMarginal

__all__ = [
    "ConvergenceWarning",
    "Marginal",
    "Quadrature",
    "SmoothingMarginal",
    "StateMoments",
    "StatePosterior",
    "System",
    "TimeAwareMarginal",
]
