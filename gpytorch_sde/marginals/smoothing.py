"""The marginal without an encoder."""

from __future__ import annotations

from torch import Tensor

from ..data.batch import Batch
from .base import Marginal, Quadrature, StateMoments, StatePosterior
from .gauss_markov import GaussMarkov
from .inference import infer, polish
from .knots import Order
from .system import System

# With this the mean path of a linear SDE is exact to about 1e-6.
_ORDER = Order(degree=5, nodes=6, resolution=1.1)
_POLISHING_STEPS = 6


class SmoothingMarginal(Marginal):
    """A Gauss-Markov posterior with full covariances, optimised anew for each record that it is given.

    It has no parameters: each call maximises the bound over the states, at a cost linear in the number of
    observations. The gradient of the objective at that optimum is the gradient for the model, so the
    standard loop trains everything else. For a linear Gaussian model it is the Kalman smoother.

    :param obs_dim: The number of observed channels. Optional, as the model can usually tell.
    :param state_dim: The number of states. Optional likewise.
    :param max_iterations: The most Newton steps per call.
    :param tolerance: The search ends when a record's bound gains less than this per knot. A few steps on a
        finer representation follow.
    :param window: ``smooth`` reads a record with more rows than this in overlapping windows, which bounds
        its memory, and ``forecast`` reads only the last window.

    Example:
        >>> model = GPSDE(drift, SmoothingMarginal(), likelihood, diffusion=0.2)
    """

    def __init__(
        self,
        obs_dim: int | None = None,
        state_dim: int | None = None,
        *,
        max_iterations: int = 30,
        tolerance: float = 1e-3,
        window: int | None = 4096,
    ) -> None:
        super().__init__(obs_dim, state_dim, window)
        self.max_iterations, self.tolerance = max_iterations, tolerance

    def forward(self, batch: Batch, system: System) -> StatePosterior:
        path = infer(system, batch, self.max_iterations, self.tolerance)
        return _Smoothed(polish(system, path, _ORDER, min(self.max_iterations, _POLISHING_STEPS), self.tolerance))


class _Smoothed(StatePosterior):
    def __init__(self, path: GaussMarkov) -> None:
        self.path = path

    def moments(self, times: Tensor, record: Tensor) -> StateMoments:
        return self.path.moments(times, record)

    def quadrature(self, batch: Batch, num_times: int | None) -> Quadrature:
        knots = self.path.knots
        record = knots.record.repeat_interleave(knots.order.nodes)
        return Quadrature(knots.node_times.flatten(), record, knots.weights.flatten(), self.path.remainder.sum())
