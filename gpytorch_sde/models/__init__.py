"""The model and its predictions."""

from ..data.reader import DataWarning
from ..parts.form import Candidate, Candidates, Component, Form
from ..prediction.filtering import Filtered
from ..prediction.result import Prediction
from ..prediction.simulation import DivergenceWarning
from ..prediction.tracker import Tracker
from .gpsde import GPSDE, LatentPaths
from .start import UnitsWarning

__all__ = [
    "GPSDE",
    "Candidate",
    "Candidates",
    "Component",
    "DataWarning",
    "DivergenceWarning",
    "Filtered",
    "Form",
    "LatentPaths",
    "Prediction",
    "Tracker",
    "UnitsWarning",
]
