"""Posteriors over the states of a record."""

from .base import Marginal, StateMoments, StatePosterior
from .smoothing import SmoothingMarginal
from .time_aware import TimeAwareMarginal

__all__ = ["Marginal", "SmoothingMarginal", "StateMoments", "StatePosterior", "TimeAwareMarginal"]
