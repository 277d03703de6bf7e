"""Places to start a fit from. Each sets the parameters of a model whose drift is affine."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ...data.batch import Batch, Rows
from ...likelihoods.observations import ObservationModel
from ...marginals.inference import ORDER, constant, settle
from ...marginals.knots import Knots
from ...models.gpsde import GPSDE
from ...numerics.linalg import eye_like
from ...parts.form import Form
from ..components import blocks, first_guess
from ..parameters import (
    Values,
    copied_channels,
    emission_is_redundant,
    read_values,
    states_are_hidden,
    structure_of,
    write_emission,
    write_values,
)
from .subspace import Grid, linear_dynamics, ridge, subspace_states, with_constant

_HORIZONS = (10, 5, 20)  # grid steps of past and future for the subspace estimate
_RANDOM_STARTS = 3
_RANDOM_STARTS_NONLINEAR = 24
_CLOSE_ROWS = 0.1  # typical gaps
_IDLE_DIFFUSION = 1e-3


def set_noise(model: GPSDE, variance: Tensor) -> None:
    """Start the default likelihood's noise at a standardised variance per channel, if it is learned."""
    if model.likelihood.raw_task_noises.requires_grad:
        model.likelihood.raw_task_noises.copy_(variance.clamp_min(1e-8).log())


def _emit(observations: ObservationModel, states: Tensor) -> Tensor:
    """``n x P`` from ``n x D``, with any record effects at zero."""
    effects = 0 if observations.levels is None else observations.levels.size(1)
    return observations.emit(torch.nn.functional.pad(states, (0, effects)).mT).mT


def _fit_emission(model: GPSDE, grid: Grid, states: Tensor) -> None:
    """Fit the emission's parameters to the values, given the states."""
    observations = model.system().observations
    if observations.linear and all(parameter.requires_grad for parameter in model.emission.parameters()):
        coefficients = ridge(with_constant(states), grid.values)
        write_emission(model, coefficients[:-1].mT, coefficients[-1])
        return
    parameters = [parameter for parameter in model.emission.parameters() if parameter.requires_grad]
    search = torch.optim.LBFGS(parameters, max_iter=40, line_search_fn="strong_wolfe")

    def cost() -> Tensor:
        search.zero_grad()
        value = 0.5 * (_emit(observations, states) - grid.values).square().sum(-1).mean()
        value.backward(inputs=parameters)
        return value

    search.step(cost)
    search.zero_grad()


def _onto_emission(observations: ObservationModel, grid: Grid, states: Tensor) -> Tensor:
    """The states in a basis in which a given linear emission fits the values."""
    matrix, offset = observations.affine()
    matrix = matrix[:, : states.size(-1)]
    _, singular, directions = torch.linalg.svd(matrix)
    rank = int((singular > 1e-6 * singular[0]).sum())
    coefficients = ridge(with_constant(states), grid.values - offset.mT)
    seen = with_constant(states) @ coefficients @ torch.linalg.pinv(matrix).mT
    unseen = torch.linalg.svd(coefficients[:-1].mT).Vh[rank:]
    return seen + states @ unseen.mT @ directions[rank:]


def _set_dynamics(model: GPSDE, drift: Tensor, diffusion: Tensor) -> None:
    """From a drift on ``[states, grid.controls, 1]`` and each state's diffusion, as far as those are to be learned."""
    weights, dim, extensions = model.drift.mean_module.weights, model.state_dim, model.extensions
    effects, gain, shape = (
        extensions.constants * extensions.sizes.extra_inputs,
        extensions.learned("jump"),
        structure_of(model),
    )
    inputs = weights.size(1) - 1 - effects
    start = torch.cat([drift[:, :inputs], effect_gains(drift[:, :dim], effects), drift[:, -1:]], -1)
    idle = shape.diffusion.group < 0
    weights.copy_(start.where(shape.weights.group >= 0, -1.0 * idle[:, None] * torch.eye(*start.shape).to(start)))
    model.diffusion_module.set(diffusion.sqrt().masked_fill(idle, _IDLE_DIFFUSION))
    if gain is not None:
        found = drift[:, -1 - gain.size(1) : -1] * ~idle[:, None]
        extensions.write("jump", found.where(gain, extensions.matrix("jump")))  # type: ignore[arg-type]


def effect_gains(jacobian: Tensor, count: int) -> Tensor:
    """Gains for record effects that shift the levels a little. At zero the likelihood is level in them."""
    return -0.2 * jacobian @ torch.eye(len(jacobian), count).to(jacobian) + 0.003


def roughness(grid: Grid) -> Tensor:
    """The variance of each channel's change over one grid step."""
    change = grid.values.diff(dim=0)[grid.line.record.diff() == 0]
    return (change.square().sum(0) + 0.01) / (len(change) + 1)


def _subspace(model: GPSDE, grid: Grid, horizon: int, generator: torch.Generator) -> None:
    states = subspace_states(grid, model.state_dim, horizon, generator)
    if any(parameter.requires_grad for parameter in model.emission.parameters()):
        _fit_emission(model, grid, states)
    else:
        states = _onto_emission(model.system().observations, grid, states)
    drift, diffusion = linear_dynamics(grid, states)
    _set_dynamics(model, drift, diffusion.diagonal())
    set_noise(
        model, 0.1 * roughness(grid) + (_emit(model.system().observations, states) - grid.values).square().mean(0)
    )


def _own_levels(model: GPSDE, grid: Grid, generator: torch.Generator) -> None:
    """States that return to a level of each record's own, which its constants set.

    Pooled records look like a random walk, and from there the constants find no use.
    """
    record, counts, dim = grid.line.record, grid.line.counts[:, None], model.state_dim
    levels = grid.values.new_zeros(len(counts), model.obs_dim).index_add(0, record, grid.values) / counts
    within = grid._replace(values=grid.values - (levels - levels.mean(0))[record])
    _subspace(model, within, max(min(_HORIZONS[1], int(counts.double().mean()) // 4), 1), generator)
    values, count = read_values(model), model.extensions.constants
    _, lengths, axes = torch.linalg.svd((levels - levels.mean(0)) / len(levels) ** 0.5, full_matrices=False)
    spread = torch.nn.functional.pad(axes.mT * lengths, (0, count))[:, :count] + _IDLE_DIFFUSION
    learned = model.extensions.learned("level")
    if learned is not None and learned.any():
        values["levels"] = spread
    else:
        values["loading"] = torch.linalg.pinv(values["emission"]) @ spread
        values["weights"][:, -1 - count : -1] = -values["weights"][:, :dim] @ values["loading"]
    write_values(model, values)


def _wander(model: GPSDE, grid: Grid) -> None:
    """States that merely follow the data."""
    dim = model.state_dim
    drift = -0.01 * torch.eye(dim, dim + grid.controls.size(1) + 1).to(grid.values)
    _set_dynamics(model, drift, (roughness(grid).mean() / grid.step).clamp_max(0.5).expand(dim))
    set_noise(model, 0.1 * roughness(grid))


def _regression(model: GPSDE, batch: Batch, grid: Grid) -> None:
    """Regress the velocities between rows on the values, which shows rates that an even grid is too coarse for."""
    _wander(model, grid)
    values, times = batch.values[batch.observed].double(), batch.rows.times[batch.observed]
    pairs = (batch.rows.record[batch.observed].diff() == 0) & (times.diff() > 0) & ~values.diff(dim=0).isnan().any(-1)
    middles, velocities = (values[1:] + values[:-1])[pairs] / 2, (values.diff(dim=0) / times.diff()[:, None])[pairs]
    coefficients = ridge(with_constant(middles), velocities).mT
    weights, free = model.drift.mean_module.weights, structure_of(model).weights.group >= 0
    found = torch.cat([coefficients[:, :-1], weights[:, model.state_dim : -1], coefficients[:, -1:]], -1)
    weights.copy_(found.where(free, weights))


def has_uneven_rows(batch: Batch) -> bool:
    """Whether a good part of the rows lie so close together that the even grid passes over them."""
    gaps = batch.rows.times[batch.observed].diff()
    return bool((gaps > 0).any() and gaps[gaps > 0].quantile(0.25) < _CLOSE_ROWS)


def _random(model: GPSDE, batch: Batch, grid: Grid, generator: torch.Generator) -> None:
    """A stable system with modes near the data's own pace, whose states have unit variance under the controls."""
    dim, weights = model.state_dim, model.drift.mean_module.weights
    draws = torch.randn(
        3, dim, dim + grid.controls.size(1), generator=generator, dtype=weights.dtype, device=weights.device
    )
    pace = (roughness(grid).mean().sqrt() / grid.step).clamp(0.01, 1.0) * (0.5 * draws[2, 0, 0] - 0.5).exp()
    turn, decay = draws[0, :, :dim], draws[1, :, :dim]
    jacobian = pace * ((turn - turn.mT) / dim**0.5 - 0.3 * decay @ decay.mT / dim - 0.05 * eye_like(turn))
    drift = torch.nn.functional.pad(torch.cat([jacobian, pace * draws[0, :, dim:]], -1), (0, 1))
    _set_dynamics(model, drift, ((0.02 if model.control_dim else 1.0) * pace).expand(dim))
    set_noise(model, torch.full_like(grid.values[0], 0.5))
    if model.control_dim:
        system = model.system()
        system = replace(system, drift=system.drift.mean_only(), data_weight=0.0)
        knots = Knots.of(batch, ORDER)
        knots = knots.with_rows(Rows(knots.rows.values, None, knots.rows.regressors))
        states = settle(system, constant(knots, system.initial_mean, eye_like(system.diffusion))).knot_mean
        weights[:, dim : dim + model.control_dim] /= states.square().mean().sqrt().clamp_min(1e-3)


def free_starts(model: GPSDE, batch: Batch, grid: Grid, generator: torch.Generator) -> Iterator[Callable[[], None]]:
    """The starts that suit a model whose states are all free, the most promising first."""
    linear = model.system().observations.linear
    learned = any(parameter.requires_grad for parameter in model.emission.parameters())
    if model.extensions.constants and linear and model.initial_module.mean.requires_grad:
        yield partial(_own_levels, model, grid, generator)
    if not states_are_hidden(model) and (model.scaling.user_emission or not learned):
        yield partial(_wander, model, grid)
        if type(model.emission) is torch.nn.Identity and has_uneven_rows(batch):
            yield partial(_regression, model, batch, grid)
    if (learned or linear) and (
        emission_is_redundant(model) or not (type(model.emission) is torch.nn.Identity and copied_channels(model).any())
    ):
        longest = max(int(grid.line.counts.double().mean()) // 4, 1)
        for horizon in dict.fromkeys(min(horizon, longest) for horizon in _HORIZONS):
            yield partial(_subspace, model, grid, horizon, generator)
    for _ in range(_RANDOM_STARTS if linear else _RANDOM_STARTS_NONLINEAR):
        yield partial(_random, model, batch, grid, generator)


def _input_names(model: GPSDE) -> list[str]:
    """What the columns of the affine mean's weights stand for, after the states."""
    extensions, names = model.extensions, [f"control {index}" for index in range(model.control_dim)]
    if extensions.sizes.extra_inputs:
        names += [*extensions.input_names, *(f"effect {index}" for index in range(extensions.constants))]
    return [*names, "constant"]


def _state_names(form: Form, channels: int) -> list[str]:
    """Names under which the states of two forms match, such as the level of a trend and of a drift."""
    names = [f"{index} of {form.free}" for index in range(form.free)]
    for _, component, channel, _ in blocks(form, channels):
        names += [f"{component.kind} {channel} {index}" for index in range(component.size)]
    return names


def _matches(old: list[str], new: list[str]) -> tuple[list[int], list[int]]:
    shared = [name for name in new if name in old]
    return [old.index(name) for name in shared], [new.index(name) for name in shared]


def _copy_matching(source: Tensor, target: Tensor, *axes: tuple[list[int], list[int]]) -> None:
    old, new = (torch.meshgrid(*(torch.tensor(axis[side]).long() for axis in axes), indexing="ij") for side in (0, 1))
    target[new] = source[old]


def _component_start(values: Values, form: Form, span: float, steps: Tensor, frequency: float) -> None:
    for _, component, channel, first in blocks(form, len(steps)):
        block, own = (
            first_guess(component, span, float(steps[channel]), frequency),
            slice(first, first + component.size),
        )
        values["weights"][own, own] = torch.as_tensor(block.jacobian)
        values["log_diffusion"][own], values["log_initial"][own] = (torch.tensor(part).log() for part in block[1:])


@torch.no_grad()
def start_from(model: GPSDE, parent: GPSDE | None, span: float, steps: Tensor, frequency: float = 1.0) -> None:
    """Give a model all that a fitted one of a like form has in common with it, and first guesses for the rest.

    :param steps: For each channel, the standard deviation of what the parent fails to predict one typical gap ahead.
    :param frequency: That of a new oscillation.
    """
    assert model.form is not None
    values, dim = read_values(model), model.state_dim
    _component_start(values, model.form, span, steps, frequency)
    effects = model.extensions.constants * model.extensions.sizes.extra_inputs
    if model.likelihood.raw_task_noises.requires_grad:
        values["log_noise"] = (0.3 * steps.square()).log()
    if parent is not None:
        assert parent.form is not None
        old, names = read_values(parent), [_state_names(form, model.obs_dim) for form in (parent.form, model.form)]
        states, channels = _matches(*names), (list(range(model.obs_dim)),) * 2
        columns = _matches(*(own + _input_names(each) for own, each in zip(names, (parent, model), strict=True)))
        kinds, shared = (
            (list(range(min(a.size(1), b.size(1)))),) * 2
            for a, b in ((old[n], values[n]) for n in ("impulse_gain", "loading"))
        )
        for name, axes in {
            "weights": (states, columns),
            "lower_diffusion": (states, states),
            "lower_initial": (states, states),
            "emission": (channels, states),
            "impulse_gain": (states, kinds),
            "loading": (states, shared),
            "levels": (channels, shared),
            "offsets": (channels, _matches(parent.extensions.regressor_names, model.extensions.regressor_names)),
            **dict.fromkeys(("log_diffusion", "log_initial", "initial_mean"), (states,)),
        }.items():
            _copy_matching(old[name], values[name], *axes)
        values["bias"], values["log_noise"] = old["bias"], old["log_noise"]
        if model.likelihood.raw_task_noises.requires_grad and len(states[0]) < dim:  # so that it can grow again
            values["log_noise"] = old["log_noise"].maximum((0.02 * steps.square()).log())
        if parent.form.transform == model.form.transform:
            values["exponents"] = old["exponents"]
        if any(component.kind == "season" for component in parent.form.components) and len(states[0]) < dim:
            _tie_harmonics(values, model.form, model.obs_dim)
    if effects:
        gains, driven = values["weights"][:, -1 - effects : -1], structure_of(model).driven[:, None]
        gains.copy_(gains.where(gains.any(0), effect_gains(values["weights"][:, :dim], effects) * driven))
    values["weights"][:, [dim + control for control in model.form.idle_controls]] = 0.0
    write_values(model, values)


def _tie_harmonics(values: Values, form: Form, channels: int) -> None:
    """Give all harmonics of a season the first one's frequency, noise and spread."""
    for _, component, _, first in blocks(form, channels):
        if component.kind == "season":
            own, frequency = slice(first, first + component.size), float(values["weights"][first, first + 1])
            values["weights"][own, own] = torch.as_tensor(first_guess(component, math.inf, 1.0, frequency).jacobian)
            for name in ("log_diffusion", "log_initial"):
                values[name][own] = float(values[name][first])
