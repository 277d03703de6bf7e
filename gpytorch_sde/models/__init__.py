"""The model and its predictions."""

from .gpsde import GPSDE
from .prediction import Prediction
from .rollout import DivergenceWarning

__all__ = ["GPSDE", "DivergenceWarning", "Prediction"]
