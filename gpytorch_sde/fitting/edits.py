"""Changes that a fit makes to the default model between its stages."""

from __future__ import annotations

from typing import cast

import torch
from torch import Tensor

from ..drift.basis import inducing_points, variational_module
from ..drift.inducing import cover, spread
from ..models.gpsde import GPSDE
from ..numerics.linalg import eye_like, inverse_root

_PINNED = 1e-4  # the prior standard deviation of a weight that is to stay where it is


@torch.no_grad()
def rotate_states(model: GPSDE, means: Tensor) -> None:
    """Change to the basis in which the states (``n x D``) are white and their noises independent.

    The GP has an independent prior per state, so in this basis it can act just where the noise does.
    """
    centre = means.mean(0)
    whiten = inverse_root((means - centre).mT @ (means - centre) / len(means) + 1e-3 * eye_like(means))
    variances, vectors = torch.linalg.eigh(whiten @ model.diffusion_module() @ whiten.mT)
    forward = vectors.mT @ whiten
    back, dim, weights = torch.linalg.inv(forward), model.state_dim, model.drift.mean_module.weights
    weights[:, -1] += weights[:, :dim] @ centre
    weights[:, :dim] = weights[:, :dim] @ back
    weights.copy_(forward @ weights)
    emission = cast(torch.nn.Linear, model.emission)
    emission.bias.add_(emission.weight @ centre)
    emission.weight.copy_(emission.weight @ back)
    model.diffusion_module.set(variances.sqrt())
    root = forward @ model.initial_module.root
    model.initial_module.set(forward @ (model.initial_module.mean - centre), root @ root.mT)


@torch.no_grad()
def place_gp(model: GPSDE, points: Tensor, lengthscale: Tensor | None, variance: Tensor | float) -> None:
    """Start the default drift's GP afresh, with its inducing points spread over ``n x (D + U)`` inputs.

    :param lengthscale: By default two standard deviations of each input.
    """
    inducing, kernel = inducing_points(model.drift), model.drift.covar_module
    lengthscale = (2 * spread(points) if lengthscale is None else lengthscale).clamp_min(0.05)
    centre = points.mean(0)
    inducing.copy_(centre + lengthscale * cover((points - centre) / lengthscale, len(inducing)))
    kernel.base_kernel.lengthscale, kernel.outputscale = lengthscale, variance
    variational_module(model.drift).variational_mean.zero_()


def slowest_decay(model: GPSDE) -> float:
    """The rate at which the affine mean's slowest mode decays. It is negative if one grows."""
    return -float(torch.linalg.eigvals(model.drift.mean_module.weights.detach()[:, : model.state_dim]).real.max())


@torch.no_grad()
def stabilize(model: GPSDE, decay: float) -> None:
    """Make every mode of the affine mean decay at least at this rate, and pin it there by its prior."""
    mean, dim = model.drift.mean_module, model.state_dim
    values, vectors = torch.linalg.eig(mean.weights[:, :dim])
    excess = (values.real + decay).clamp_min(0)
    mean.weights[:, :dim] -= ((vectors * excess) @ torch.linalg.pinv(vectors)).real
    mean.weights_prior.loc[:, :dim] = mean.weights[:, :dim]
    mean.weights_prior.scale[:, :dim] = _PINNED


@torch.no_grad()
def pin_control(model: GPSDE, control: int) -> None:
    """Take a control out of the affine mean, until :func:`free_controls`. Noise may now drive what it drove."""
    variance = model.diffusion_module()
    model.diffusion_module.set(torch.linalg.cholesky(variance + 0.1 * variance.diagonal().diag()))
    mean, column = model.drift.mean_module, model.state_dim + control
    mean.weights[:, column], mean.weights_prior.scale[:, column] = 0.0, _PINNED


@torch.no_grad()
def free_controls(model: GPSDE) -> None:
    """Give the controls' weights back the prior that the constant has."""
    scale = model.drift.mean_module.weights_prior.scale
    scale[:, model.state_dim : -1] = scale[:, -1:]


def noise_floor(model: GPSDE) -> float:
    return float(model.likelihood.raw_task_noises_constraint.lower_bound)


@torch.no_grad()
def set_noise_floor(model: GPSDE, floor: float) -> None:
    """Give the default likelihood's variances another lower bound, and keep them if they are above it."""
    noise = model.likelihood.task_noises.clamp_min(1.5 * floor)
    model.likelihood.raw_task_noises_constraint.lower_bound.fill_(floor)
    model.likelihood.task_noises = noise


@torch.no_grad()
def widen(model: GPSDE, factor: float, noise_too: bool) -> None:
    """Multiply the learned variances of the process noise and of the observation noise."""
    if model.diffusion_module.raw_scale.requires_grad:
        model.diffusion_module.set(torch.linalg.cholesky(factor * model.diffusion_module()))
    if noise_too:
        model.likelihood.task_noises = factor * model.likelihood.task_noises
