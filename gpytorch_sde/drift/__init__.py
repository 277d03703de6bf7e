"""The Gaussian-process drift."""

from .gp_drift import GPDrift
from .inducing import select_inducing_points
from .means import AffineMean

__all__ = ["AffineMean", "GPDrift", "select_inducing_points"]
