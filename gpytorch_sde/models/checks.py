"""Checking the modules that a model is built from, by calling each once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from gpytorch.models import ApproximateGP
from torch import Tensor, nn

from ..drift.features import has_plain_forward, is_scaled_rbf
from ..drift.gp_drift import GPDrift
from ..drift.means import AffineMean
from ..drift.strategies import base_strategy, calls_its_strategy, check_strategy, inducing_points, variational_module
from ..likelihoods.conditional import Conditional
from ..likelihoods.gaussian import is_gaussian, noise_of
from ..marginals.base import Marginal
from ..marginals.smoothing import SmoothingMarginal
from ..marginals.time_aware import TimeAwareMarginal
from ..numerics.draws import global_seed
from ..numerics.modules import statistics_held, without_caches
from ..parts.extensions import Extensions
from ..parts.gains import linear_emission


def _refuse_hidden_correlation(drift: ApproximateGP, output: Any) -> None:
    if isinstance(output, MultitaskMultivariateNormal) and not calls_its_strategy(drift):
        among_outputs = output[0].covariance_matrix
        if (among_outputs - among_outputs.diag().diag()).abs().max() > 1e-6 * among_outputs.abs().max():
            raise ValueError(
                "The drift's own __call__ returns correlated outputs, which the bound cannot see. Mix the outputs "
                "with an LMCVariationalStrategy, and keep the rest in forward."
            )


def _is_plain(drift: ApproximateGP) -> bool:
    """Whether the drift is a ``GPDrift`` with an affine mean and a scaled RBF kernel, whose shapes all agree."""
    if type(drift) is not GPDrift or type(drift.mean_module) is not AffineMean or not is_scaled_rbf(drift.covar_module):
        return False
    states, inputs, kernel = drift.num_tasks, inducing_points(drift).size(-1), drift.covar_module
    return (
        has_plain_forward(drift)
        and drift.mean_module.weights.shape == (states, inputs + 1)
        and kernel.raw_outputscale.shape == (states,)
        and kernel.base_kernel.raw_lengthscale.shape in ((1, inputs), (states, 1, inputs))
    )


def drift_shape(drift: ApproximateGP) -> tuple[int, int]:
    """The numbers of the drift's outputs and of its further inputs. This also settles GPyTorch's lazy start of q(u)."""
    if not isinstance(drift, ApproximateGP):
        raise TypeError(f"drift is a {type(drift).__name__}. Give a GPDrift or another gpytorch ApproximateGP.")
    if _is_plain(drift):  # A search builds dozens of these, and calling one takes longer than a step of its fit.
        return drift.num_tasks, inducing_points(drift).size(-1) - drift.num_tasks
    check_strategy(drift)
    if inducing_points(drift).dtype == torch.float64:  # GPyTorch makes the other parameters float32.
        drift.double()
    strategy, distribution = base_strategy(drift), variational_module(drift)
    if distribution is not None:
        fresh = type(distribution)(distribution.num_inducing_points, distribution.batch_shape)
        pairs = zip(distribution.parameters(), fresh.parameters(), strict=True)
        if any((own != default.to(own)).any() for own, default in pairs):
            strategy.variational_params_initialized.fill_(1)  # set by hand: the first call must not overwrite it
    without_caches(drift)
    points = inducing_points(drift).detach().flatten(0, -2)
    with global_seed(0, points.device), torch.no_grad(), statistics_held(drift):
        output = drift(points[:1].expand(2, -1) * points.new_tensor([[1.0], [0.9]]))
        _refuse_hidden_correlation(drift, output)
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


def obeys_dynamics(marginal: Marginal) -> bool:
    """Whether the marginal's paths come from passes of the smoother under the model's own dynamics."""
    return isinstance(marginal, SmoothingMarginal) or (isinstance(marginal, TimeAwareMarginal) and marginal.refine)


def check_marginal(marginal: Marginal, likelihood: Likelihood, state_dim: int) -> None:
    """Check that the marginal suits the drift."""
    if not isinstance(marginal, Marginal):
        raise TypeError(f"marginal is a {type(marginal).__name__}. Give a SmoothingMarginal or another Marginal.")
    if not isinstance(likelihood, gpytorch.Module):
        raise TypeError(f"likelihood is a {type(likelihood).__name__}. Give a GPyTorch likelihood.")
    if marginal.state_dim not in (None, state_dim):
        raise ValueError(
            f"The marginal has {marginal.state_dim} states, but the drift has {state_dim} outputs. With controls, "
            "tell GPDrift the number of states with num_tasks=."
        )


def check_marginal_takes(marginal: Marginal, extensions: Extensions) -> None:
    """Check that the marginal can follow the paths that the model's parts make."""
    refused = [part.name.replace("_", " ") for part in extensions if part.needs_smoother]
    if refused and not obeys_dynamics(marginal):
        raise ValueError(
            f"A {type(marginal).__name__} cannot take {' or '.join(refused)}: its paths neither jump nor hold "
            "constants. Use a SmoothingMarginal, or a TimeAwareMarginal with refine=True."
        )
