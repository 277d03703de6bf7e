"""Checking the modules that a model is built from, by calling each once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from gpytorch.models import ApproximateGP
from torch import Tensor, nn

from ..drift.basis import base_strategy, inducing_points, variational_module
from ..drift.gp_drift import without_caches
from ..likelihoods.gaussian import is_gaussian, noise_of
from ..likelihoods.observations import Conditional


def drift_shape(drift: ApproximateGP) -> tuple[int, int]:
    """The numbers of states and of controls. This also settles GPyTorch's lazy start of q(u)."""
    if not isinstance(drift, ApproximateGP):
        raise TypeError(f"drift is a {type(drift).__name__}. Give a GPDrift or another gpytorch ApproximateGP.")
    strategy, distribution = base_strategy(drift), variational_module(drift)
    if distribution is not None:
        fresh = type(distribution)(distribution.num_inducing_points, distribution.batch_shape)
        pairs = zip(distribution.parameters(), fresh.parameters(), strict=True)
        if any((own != default.to(own)).any() for own, default in pairs):
            strategy.variational_params_initialized.fill_(1)  # set by hand: the first call must not overwrite it
    without_caches(drift)
    points = inducing_points(drift).detach().flatten(0, -2)
    with torch.random.fork_rng(devices=[] if points.is_cpu else [points.device]), torch.no_grad():
        torch.manual_seed(0)
        output = drift(points[:1].expand(2, -1) * points.new_tensor([[1.0], [0.9]]))
    without_caches(drift)
    shape = output.mean.mT.shape if isinstance(output, MultitaskMultivariateNormal) else output.mean.shape
    states = shape[:-1].numel()
    if len(shape) > 2 or shape[-1] != 2 or states > points.size(-1):
        raise ValueError(
            f"For 2 x {points.size(-1)} inputs the drift returns a mean of shape {tuple(output.mean.shape)}. It "
            "needs one output per state, and inputs that are the states followed by the controls."
        )
    return states, points.size(-1) - states


class _Function(nn.Module):
    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, states: Tensor) -> Tensor:
        return self.function(states)


def linear_emission(weight: Tensor, learn: bool) -> nn.Linear:
    """``weight @ x + 0``, built without drawing random numbers."""
    layer = nn.Linear(weight.size(1), weight.size(0), device="meta")
    layer.weight = nn.Parameter(weight.detach().clone(), requires_grad=learn)
    layer.bias = nn.Parameter(weight.new_zeros(len(weight)), requires_grad=learn)
    return layer


def as_emission(emission: Any, state_dim: int) -> nn.Module:
    """A module for a user's emission: a module, a function or a fixed ``P x D`` matrix."""
    if callable(emission):
        return emission if isinstance(emission, nn.Module) else _Function(emission)
    weight = torch.atleast_2d(torch.as_tensor(emission, dtype=torch.float64))
    if weight.dim() != 2 or weight.size(1) != state_dim or not weight.isfinite().all():
        raise ValueError(
            f"emission={weight.tolist()} is not a finite matrix with one column for each of the {state_dim} "
            "states. Give a P x D matrix or a module."
        )
    return linear_emission(weight, learn=False)


def emission_size(emission: nn.Module, states: Tensor) -> int:
    """The number of channels that the emission returns for ``n x D`` states."""
    try:
        with torch.no_grad():
            output = emission(states)
    except (RuntimeError, IndexError) as error:
        raise ValueError(
            f"The emission fails on states of shape {tuple(states.shape)} and type {states.dtype} ({error}). "
            "It must map n x D states to n x P values."
        ) from error
    if not isinstance(output, Tensor) or output.dim() not in (1, 2) or len(output) != len(states):
        found = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        raise ValueError(f"The emission maps {tuple(states.shape)} states to {found}. It must return an n x P tensor.")
    return output[0].numel()


def check_likelihood(likelihood: Likelihood, outputs: Tensor) -> None:
    """Check that the likelihood takes ``n x P`` emitted values."""
    if is_gaussian(likelihood):
        if not isinstance(likelihood, FixedNoiseGaussianLikelihood):
            noise_of(likelihood, outputs.size(-1))
        return
    remedy = "Its forward must map ... x P values to a distribution of the same shape."
    try:
        shape = Conditional(likelihood, outputs).shape
    except (RuntimeError, AttributeError) as error:
        raise ValueError(
            f"The likelihood fails on values of shape {tuple(outputs.shape)} ({error}). {remedy}"
        ) from error
    if shape != outputs.shape:
        raise ValueError(f"The likelihood maps {tuple(outputs.shape)} values to the shape {tuple(shape)}. {remedy}")
