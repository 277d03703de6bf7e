"""Pictures of models and predictions, on matplotlib.

Each function draws on ``ax``, or on a new figure if there is none, and returns the axes.
"""

from .diagnostics import plot_calibration, plot_history, plot_residuals
from .dynamics import plot_correction, plot_diffusion, plot_drift, plot_phase_portrait
from .simulation import plot_simulation_check
from .trajectories import plot_prediction, plot_state

__all__ = [
    "plot_calibration",
    "plot_correction",
    "plot_diffusion",
    "plot_drift",
    "plot_history",
    "plot_phase_portrait",
    "plot_prediction",
    "plot_residuals",
    "plot_simulation_check",
    "plot_state",
]
