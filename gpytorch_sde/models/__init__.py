"""The model and its predictions."""

from .filtering import Filtered
from .form import Candidate, Candidates, Component, Form
from .gpsde import GPSDE, LatentPaths
from .outliers import DataWarning
from .prediction import Prediction
from .simulation import DivergenceWarning
from .start import UnitsWarning
from .tracker import Tracker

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
