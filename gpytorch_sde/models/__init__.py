"""The model and its predictions."""

from ..data.reader import DataWarning
from ..parts.form import Candidate, Candidates, Component, Form
from ..prediction.filtering import Filtered
from ..prediction.result import Prediction
from ..prediction.simulation import DivergenceWarning
from ..prediction.tracker import Tracker
from .estimates import Estimate, Estimates
from .gpsde import GPSDE, LatentPaths
from .start import UnitsWarning

__all__ = [
    "GPSDE",
    "Candidate",
    "Candidates",
    "Component",
    "DataWarning",
    "DivergenceWarning",
    "Estimate",
    "Estimates",
    "Filtered",
    "Form",
    "LatentPaths",
    "Prediction",
    "Tracker",
    "UnitsWarning",
]
