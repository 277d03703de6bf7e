"""Scoring a model by forecasts within its training records.

The bound rewards predicting the next observation. On real data a model can gain there by explaining fine
detail, such as quantisation, and forecast worse for it. This score tells such fits apart.
"""

from __future__ import annotations

import itertools

import torch
from torch import Tensor

from ..drift.samples import DriftSamples
from ..marginals.gauss_markov import GaussMarkov
from ..marginals.system import System
from ..models.rollout import rollout
from .subspace import Grid, resample

_ORIGINS = 24
_PATHS = 8
_ON_GRID = 1e-4
_LOOSENESS = 4.0  # the score need not be precise
_MOST_CALLS = 200  # of the drift, per grid step
_WORST = 5.0  # standard deviations; a diverged path counts as this far off


def _targets(system: System, path: GaussMarkov, grid: Grid, index: Tensor) -> Tensor:
    """The values at grid points. Between rows, the last row's residual is carried along the smoothed path.

    A straight line between precise observations would be further off than the forecasts that it is to judge.
    """
    times, record, rows = grid.line.times[index].flatten(), grid.line.record[index].flatten(), path.knots.batch.rows
    row = rows.locate(times + _ON_GRID, record)
    here, there = (system.observations.emit(path.moments(t, record).mean) for t in (times, rows.times[row]))
    carried = here + (path.knots.batch.values[row] - there).nan_to_num()
    on_grid = ((times - rows.times[row]).abs() < _ON_GRID)[:, None]
    return grid.values[index.flatten()].where(on_grid, carried).unflatten(0, index.shape)


@torch.no_grad()
def lookahead(system: System, path: GaussMarkov, horizon: int) -> list[Tensor]:
    """Forecast from evenly spread smoothed states.

    :param horizon: The most grid steps to look ahead.
    :return: The summed CRPS, the number of its terms, and the sums of the squared errors and of the variances.
    """
    batch = path.knots.batch
    grid = resample(batch)
    line, index = grid.line, torch.arange(len(grid.line), device=grid.values.device)
    horizon = min(horizon, int(0.75 * (line.counts.double().median() - 1)))
    ends = (index + horizon).clamp_max(len(line) - 1)
    whole = (line.record[ends] == line.record) & ((line.times[ends] - line.times) / grid.step - horizon).abs().lt(0.5)
    if horizon < 1 or not whole.any():
        return [line.times.new_zeros(())] * 4
    origins = index[whole][torch.linspace(0, int(whole.sum()) - 1, _ORIGINS, device=index.device).long()]
    start, record = line.times[origins], line.record[origins]
    states = path.moments(start, record).mean.repeat(_PATHS, 1)
    generator = torch.Generator(states.device).manual_seed(0)
    samples = DriftSamples(system.drift, states.new_zeros(0, 0, 0), len(states), generator)

    def controls(times: Tensor) -> Tensor:
        times = times[..., None] + start
        return batch.controls(times, record.expand_as(times)).flatten(-2)

    calls = itertools.count()

    def drift(x: Tensor, stacked: Tensor) -> Tensor:
        if next(calls) > _MOST_CALLS * (horizon + 10):
            raise torch.linalg.LinAlgError("The drift is too rough to simulate.")
        return samples(x, stacked.view(_ORIGINS, grid.controls.size(-1)).repeat(_PATHS, 1))

    steps = torch.arange(horizon + 1, device=index.device)
    spread, jacobian = system.drift.region()[1][: states.size(-1)], system.drift.typical_jacobian()
    paths, _ = rollout(
        drift,
        jacobian,
        system.diffusion,
        states,
        grid.step * steps.double(),
        steps > 0,
        controls,
        spread,
        generator,
        _LOOSENESS,
    )
    targets = _targets(system, path, grid, origins[:, None] + steps[1:])
    errors = system.observations.emit(paths).unflatten(0, (_PATHS, _ORIGINS)) - targets
    errors = errors.nan_to_num(_WORST).clamp(-_WORST, _WORST)
    scores = errors.abs().mean(0) - (errors[:, None] - errors).abs().sum((0, 1)) / (2 * _PATHS * (_PATHS - 1))
    variance = errors.var(0)
    squares = errors.mean(0).square() - variance / _PATHS
    if system.observations.gaussian:
        noise = system.observations.noise(None, 1)[0] if batch.noise is None else batch.noise.mean(0)
        variance = variance + (noise if noise.dim() == 1 else noise.diagonal())
    return [scores.sum(), scores.new_tensor(scores.numel()), squares.sum(), variance.sum()]
