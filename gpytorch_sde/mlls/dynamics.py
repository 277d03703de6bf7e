"""The integrand of the dynamics term: half the expected squared mismatch of posterior and prior drift."""

from __future__ import annotations

import torch
from torch import Tensor

from ..marginals.base import StateMoments
from ..marginals.system import System
from ..numerics.linalg import solve_lyapunov, symmetrize
from ..numerics.quadrature import SigmaPoints


def diagonal_posterior_drift(moments: StateMoments, diffusion: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The states ``m + s * noise`` of a diagonal marginal, and the paper's posterior drift at them."""
    scale = moments.covariance.sqrt()
    velocity = moments.mean_rate + moments.covariance_rate / (2 * scale) * noise
    return moments.mean + scale * noise, velocity - 0.5 * (noise / scale) @ diffusion


def sampled_mismatch(system: System, moments: StateMoments, controls: Tensor) -> Tensor:
    """The paper's estimate for diagonal marginals, from one reparameterised state at each time (``n``)."""
    states, target = diagonal_posterior_drift(moments, system.diffusion, torch.randn_like(moments.mean))
    precision = system.precision
    drift, trace = system.drift.mean_and_trace(states, controls, precision)
    return 0.5 * (torch.linalg.vecdot((target - drift) @ precision, target - drift) + trace)


def best_correction(jacobian: Tensor, covariance: Tensor, covariance_rate: Tensor) -> Tensor:
    """The least ``L`` for which the drift matrix ``J + L`` gives the covariance its rate, at unit diffusion."""
    unit = torch.eye(jacobian.size(-1), dtype=jacobian.dtype, device=jacobian.device)
    return solve_lyapunov(covariance, covariance_rate - 2 * symmetrize(jacobian @ covariance) - unit)


def tight_mismatch(system: System, moments: StateMoments, controls: Tensor) -> Tensor:
    """The least mismatch of any linear drift with these full-covariance marginals, by cubature (``n``)."""
    whiten = system.whiten
    sigma = SigmaPoints(moments.mean, moments.covariance)
    drift, trace = system.drift.mean_and_trace(sigma.points, controls[:, None], whiten.mT @ whiten)
    # From here on, in coordinates where the diffusion is the identity.
    drift, root = drift @ whiten.mT, whiten @ sigma.root
    slope = sigma.slope(drift)
    jacobian = slope @ sigma.whiten @ torch.linalg.cholesky(system.diffusion)
    correction = best_correction(jacobian, root @ root.mT, whiten @ moments.covariance_rate @ whiten.mT)
    target = (moments.mean_rate @ whiten.mT)[:, None] + sigma.spread(slope + correction @ root)
    return 0.5 * ((target - drift).square().sum(-1) + trace) @ sigma.weights
