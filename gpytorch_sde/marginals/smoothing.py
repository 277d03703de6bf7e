"""The marginal without an encoder."""

from __future__ import annotations

import warnings

import torch
from torch import Tensor

from ..data.batch import Batch
from ..data.reader import label
from ..numerics.failures import may_fail
from . import refinement
from .base import Marginal, Quadrature, StateMoments, StatePosterior
from .gauss_markov import Estimate, GaussMarkov
from .inference import ORDER, Inferred, converge, pieces_needed, require_room, settle, whole_pieces
from .knots import Knots, Order
from .search import infer, rough_posterior
from .system import System

_FINE = Order(degree=5, nodes=6, resolution=1.1)  # the mean path of a linear SDE is then exact to about 1e-6
_TOLERANCE = 1e-3
_POLISHING_STEPS = 6
_LONG_RECORD = 1e4  # knots
_FAR_FROM_CONVERGED = 10.0  # times the tolerance


class ConvergenceWarning(RuntimeWarning):
    """The smoother or a fit stopped while it was still far from its optimum."""


class SmoothingMarginal(Marginal):
    """A Gauss-Markov posterior with full covariances, optimised anew for each record that it is given.

    It has no parameters: each call maximises the bound over the states, at a cost linear in the number of
    observations. The gradient of the objective at that optimum is the gradient for the model, so the
    standard loop trains everything else. For a linear Gaussian model it is the Kalman smoother.

    While the standard loop trains a hand-built GP, it stops after three passes. The bound is then a little lower, and
    a step several times cheaper. Evaluation mode, or a ``tolerance`` under the default, asks for the optimum.

    :param obs_dim: The number of observed channels. Optional, as the model can usually tell.
    :param state_dim: The number of states. Optional likewise.
    :param max_iterations: The most Newton steps per call. A ``ConvergenceWarning`` tells if they are far too few.
    :param tolerance: The search ends when a step raises a record's bound by less than this per knot, where a knot
        is an observation or a time at which the controls change. Short records get a few steps more.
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
        tolerance: float = _TOLERANCE,
        window: int | None = 4096,
    ) -> None:
        super().__init__(obs_dim, state_dim, window)
        self.max_iterations, self.tolerance = max_iterations, tolerance

    def forward(self, batch: Batch, system: System) -> StatePosterior:
        trains = self.training and system.reader.scaling.user_drift
        with torch.no_grad():
            if trains and self.tolerance >= _TOLERANCE and system.learns_gp:
                return SmoothedPaths(rough_posterior(system, Knots.of(batch, refinement.ORDER)))
            found = self._polished(system, infer(system, Knots.of(batch, ORDER), self.max_iterations, self.tolerance))
        return SmoothedPaths(self._checked(found))

    @torch.no_grad()
    def _smooth(self, system: System, knots: Knots, guess: Estimate | None = None) -> GaussMarkov:
        """The posterior for a prediction, which unlike the bound's value seldom needs a finer representation."""
        system = system.lean()
        found = infer(system, knots, self.max_iterations, self.tolerance, guess)
        return self._checked(
            self._polished(system, found) if _is_linear(found.path) and system.variation is None else found
        )

    def _polished(self, system: System, found: Inferred) -> Inferred:
        """Converge again with a finer representation of the path, and the more tightly the shorter a record is."""
        base, have, need = pieces_needed(found.path, _FINE)
        need = whole_pieces(need, have)
        require_room(system, int(need.sum()), _FINE)
        knots = base.with_order(_FINE).split(need).with_rows(found.path.knots.rows)
        tolerance = self.tolerance * (knots.timeline.counts / _LONG_RECORD).clamp_max(1)
        with may_fail("a finer representation of the states"):
            start = settle(system, found.path.resample(knots))
            polished = converge(system, start, min(self.max_iterations, _POLISHING_STEPS), tolerance)
            unfinished = polished.last_gain > self.tolerance
            if self.max_iterations > _POLISHING_STEPS and unfinished.any():
                return converge(system, polished.path, self.max_iterations - _POLISHING_STEPS, tolerance, unfinished)
            return polished
        return found

    def _checked(self, found: Inferred) -> GaussMarkov:
        worst = int(found.last_gain.argmax())
        if found.last_gain[worst] > _FAR_FROM_CONVERGED * self.tolerance:
            warnings.warn(
                f"{label(found.path.knots.batch.series[worst], worst)}: the smoother has not converged, so its states "
                f"may be off. Raise the marginal's max_iterations from {self.max_iterations}, or check that the model "
                "suits this record.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return found.path


def _is_linear(path: GaussMarkov) -> bool:
    """Whether the drift has one slope all along the path. Then nothing is approximate but the path's representation."""
    jacobian = path.natural[0]
    return bool((jacobian - jacobian[..., :1]).abs().max() <= 1e-9 * jacobian.abs().max())


class SmoothedPaths(StatePosterior):
    """A Gauss-Markov posterior.

    :ivar teaching: A term of value zero for the objective to subtract, whose gradient trains a proposing network.
    """

    def __init__(self, path: GaussMarkov, teaching: Tensor | float = 0.0) -> None:
        self.path, self.teaching = path, teaching

    def moments(self, times: Tensor, record: Tensor) -> StateMoments:
        return StateMoments(*(part.movedim(-1, 0) for part in self.path.moments(times, record)))

    def quadrature(self, batch: Batch, num_times: int | None) -> Quadrature:
        knots = self.path.knots
        return Quadrature(knots.node_times, knots.node_record, knots.weights.flatten(), self.path.remainder.sum())
