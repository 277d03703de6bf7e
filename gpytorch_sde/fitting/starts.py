"""Places to start a fit from. Each sets the parameters of a model whose drift is affine."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from ..data.batch import Batch
from ..likelihoods.observations import ObservationModel
from ..marginals.inference import ORDER, constant, restart
from ..marginals.knots import Knots
from ..models.gpsde import GPSDE
from ..numerics.linalg import eye_like
from .setup import in_data_units
from .subspace import Grid, linear_dynamics, resample, ridge, subspace_states, with_constant

_HORIZONS = (10, 5, 20)  # grid steps of past and future for the subspace estimate
_RANDOM_STARTS = 3
_RANDOM_STARTS_NONLINEAR = 24


def set_noise(model: GPSDE, variance: Tensor) -> None:
    """Start a learned noise at a standardised variance per channel, if the likelihood has one that fits."""
    likelihood: Likelihood = model.likelihood
    if model.scaling.user_likelihood:
        variance = variance * model.scaling.values.scale.square()
    if not in_data_units(likelihood):
        return
    factor = getattr(likelihood, "task_noise_covar_factor", None)
    if factor is not None and factor.requires_grad:
        factor.mul_((variance / 2 / likelihood.task_noise_covar.diagonal()).sqrt()[:, None])
    for name, parameter, constraint in likelihood.named_parameters_and_constraints():
        if name.endswith(("raw_noise", "raw_task_noises")) and parameter.requires_grad and constraint is not None:
            value = variance.view_as(parameter) if parameter.numel() == len(variance) else variance.min()
            raw = constraint.inverse_transform(constraint.lower_bound + value)
            parameter.copy_(raw.where(raw.isfinite(), parameter))


def _fit_emission(model: GPSDE, grid: Grid, states: Tensor) -> None:
    """Fit the emission's parameters to the values, given the states."""
    observations: ObservationModel = model._observations()
    if isinstance(model.emission, torch.nn.Linear) and not model.scaling.user_emission:
        coefficients = ridge(with_constant(states), grid.values)
        if in_data_units(model.likelihood):
            model.emission.weight.copy_(coefficients[:-1].mT)
            model.emission.bias.copy_(coefficients[-1])
            return
        model.emission.weight.zero_()
        model.emission.bias.zero_()
    parameters = [parameter for parameter in model.emission.parameters() if parameter.requires_grad]
    search = torch.optim.LBFGS(parameters, max_iter=40, line_search_fn="strong_wolfe")

    def cost() -> Tensor:
        search.zero_grad()
        value = -observations.log_prob(
            grid.nearest, None if not observations.gaussian else torch.ones_like(grid.nearest), states[:, None]
        ).mean()
        value = value + 1e-3 * sum(parameter.square().sum() for parameter in parameters) * (
            not model.scaling.user_emission
        )
        value.backward(inputs=parameters)
        return value

    search.step(cost)


def _onto_emission(observations: ObservationModel, grid: Grid, states: Tensor) -> Tensor:
    """The states in a basis in which a given linear emission fits the values."""
    matrix, offset = observations.matrix, observations.emit(torch.zeros_like(states[0]))
    _, singular, directions = torch.linalg.svd(matrix)
    rank = int((singular > 1e-6 * singular[0]).sum())
    coefficients = ridge(with_constant(states), grid.values - offset)
    seen = with_constant(states) @ coefficients @ torch.linalg.pinv(matrix).mT
    unseen = torch.linalg.svd(coefficients[:-1].mT).Vh[rank:]
    return seen + states @ unseen.mT @ directions[rank:]


def _set_dynamics(model: GPSDE, weights: Tensor, diffusion: Tensor) -> None:
    model.drift.mean_module.weights.copy_(weights)
    model.diffusion_module.set(diffusion.diagonal().sqrt())


def _roughness(grid: Grid) -> Tensor:
    """The variance of each channel's change over one grid step."""
    change = grid.values.diff(dim=0)[grid.line.record.diff() == 0]
    return (change.square().sum(0) + 0.01) / (len(change) + 1)


def _subspace(model: GPSDE, grid: Grid, horizon: int, generator: torch.Generator) -> None:
    states = subspace_states(grid, model.state_dim, horizon, generator)
    if any(parameter.requires_grad for parameter in model.emission.parameters()):
        _fit_emission(model, grid, states)
    else:
        states = _onto_emission(model._observations(), grid, states)
    _set_dynamics(model, *linear_dynamics(grid, states))
    set_noise(model, 0.1 * _roughness(grid) + (model._observations().emit(states) - grid.values).square().mean(0))


def _wander(model: GPSDE, grid: Grid) -> None:
    """States that merely follow the data."""
    weights, roughness = torch.zeros_like(model.drift.mean_module.weights), _roughness(grid)
    weights.diagonal().fill_(-0.01)
    _set_dynamics(model, weights, (roughness.mean() / grid.step).clamp_max(0.5) * eye_like(weights.mT))
    set_noise(model, 0.1 * roughness)


def _random(model: GPSDE, batch: Batch, grid: Grid, generator: torch.Generator) -> None:
    """A stable system with modes near the data's own pace, whose states have unit variance under the controls."""
    dim, weights = model.state_dim, model.drift.mean_module.weights
    draws = torch.randn(3, *weights.shape, generator=generator, dtype=weights.dtype, device=weights.device)
    pace = (_roughness(grid).mean().sqrt() / grid.step).clamp(0.01, 1.0) * (0.5 * draws[2, 0, 0] - 0.5).exp()
    turn, decay = draws[0, :, :dim], draws[1, :, :dim]
    jacobian = pace * ((turn - turn.mT) / dim**0.5 - 0.3 * decay @ decay.mT / dim - 0.05 * eye_like(turn))
    gain = pace * draws[0, :, dim:-1]
    share = 0.02 if model.control_dim else 1.0
    _set_dynamics(model, torch.cat([jacobian, gain, 0 * weights[:, -1:]], -1), share * pace * eye_like(turn))
    set_noise(model, torch.full_like(grid.values[0], 0.5))
    if model.control_dim:
        system = replace(model._system(mean_only=True), data_weight=0.0)
        states = restart(system, constant(Knots.of(batch, ORDER), system.initial_mean, eye_like(turn))).knot_mean
        weights[:, dim:-1] /= states.square().mean().sqrt().clamp_min(1e-3)


def states_are_hidden(model: GPSDE) -> bool:
    """Whether one observation leaves some direction of the state open."""
    observations = model._observations()
    if not observations.linear:
        return model.state_dim > model.obs_dim
    return int(torch.linalg.matrix_rank(observations.matrix.detach(), rtol=1e-6)) < model.state_dim


def starts(model: GPSDE, batch: Batch, generator: torch.Generator) -> Iterator[Callable[[], None]]:
    """The starts that suit the model, the most promising first."""
    grid, observations = resample(batch), model._observations()
    learned = any(parameter.requires_grad for parameter in model.emission.parameters())
    if not states_are_hidden(model) and (model.scaling.user_emission or not learned):
        yield partial(_wander, model, grid)
    if learned or (observations.linear and in_data_units(model.likelihood)):
        longest = max(int(grid.line.counts.double().mean()) // 4, 1)
        for horizon in dict.fromkeys(min(horizon, longest) for horizon in _HORIZONS):
            yield partial(_subspace, model, grid, horizon, generator)
    for _ in range(_RANDOM_STARTS if observations.linear else _RANDOM_STARTS_NONLINEAR):
        yield partial(_random, model, batch, grid, generator)
