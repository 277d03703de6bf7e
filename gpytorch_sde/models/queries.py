"""Smoothing and simulating one record: windows, tails, and the change of units."""

from __future__ import annotations

import math
import warnings
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..data.controls import ControlPath
from ..data.series import TimeSeries
from ..data.tables import observed_rows
from ..data.time_axis import TimeAxis
from ..data.timeline import Timeline
from ..drift.samples import DriftSamples, mirrored_normal
from ..marginals.smoothing import SmoothingMarginal
from ..marginals.system import System
from ..numerics.linalg import inverse_root
from .arguments import Controls, describe, show
from .prediction import require_room_for_paths
from .rollout import DivergenceWarning, rollout

if TYPE_CHECKING:
    from .gpsde import GPSDE


_SHORTEST_TAIL = 48  # observations
_PLAUSIBLE = 2.0  # spreads of the data plus the initial distribution's
_FORGOTTEN = 0.02  # posterior standard deviations
_ROWS_AT_ONCE = 4096
_QUERIES_AT_ONCE = 16384


def _windows(series: TimeSeries, length: int | None) -> list[tuple[int, int]]:
    """Overlapping row ranges that begin and end at observations, except that the first begins at row zero."""
    observed = observed_rows(series.values).tolist()
    if length is not None and series.controls is not None:  # rows that hold only controls count too
        length = max(round(length * len(observed) / (observed[-1] + 1)), 4)
    if length is None or len(observed) <= length:
        return [(0, len(series))]
    stride = length - min(length // 2, max(length // 8, 32))
    starts = [*range(0, len(observed) - length, stride), len(observed) - length]
    return [(observed[start] if start else 0, observed[start + length - 1] + 1) for start in starts]


def smoothed_moments(model: GPSDE, system: System, series: TimeSeries, times: Tensor) -> tuple[Tensor, Tensor]:
    """Standardised state means and covariances at encoded times that lie within the record."""
    windows = _windows(series, model.marginal.window)
    first, stop = torch.tensor(windows, device=times.device).unbind(-1)
    borders = (series.times[first[1:]] + series.times[stop[:-1] - 1]) / 2
    owner, order = torch.searchsorted(borders, times.contiguous(), right=True).sort()
    needed, counts = owner.unique_consecutive(return_counts=True)
    mean, covariance = (
        times.new_empty(len(times), model.state_dim),
        times.new_empty(len(times), *system.diffusion.shape),
    )
    step = max(1, _ROWS_AT_ONCE // (model.marginal.window or _ROWS_AT_ONCE))
    done = 0
    for group, sizes in zip(needed.split(step), counts.split(step), strict=True):
        pieces = [series[slice(*windows[i])] for i in group.tolist()]
        posterior = model.marginal(model._standardize(pieces), system)
        starts, record = times.new_tensor([piece.start for piece in pieces]), torch.repeat_interleave(sizes)
        for part in record.split(_QUERIES_AT_ONCE):
            index = order[done : (done := done + len(part))]
            moments = posterior.moments((times[index] - starts[part]) / model.scaling.time_unit, part)
            mean[index], covariance[index] = moments.mean.double(), moments.covariance_matrix.double()
    return mean, covariance


def final_moments(model: GPSDE, system: System, series: TimeSeries) -> tuple[Tensor, Tensor]:
    """The state at the last observation. The smoother reads back only until reading twice as far changes nothing."""
    observed = observed_rows(series.values).tolist()
    rows, marginal = _SHORTEST_TAIL, model.marginal
    while isinstance(marginal, SmoothingMarginal) and 4 * rows < min(len(observed), marginal.window or math.inf):
        batch = model._standardize([series[observed[-count] :] for count in (rows, 2 * rows)])
        mean, covariance = marginal(batch, system).moments(batch.span, torch.arange(2, device=batch.span.device))[:2]
        whiten = inverse_root(covariance[1])
        changes = whiten @ (mean[0] - mean[1]), whiten @ (covariance[0] - covariance[1]) @ whiten.mT
        if all(change.abs().max() < _FORGOTTEN for change in changes):
            return mean[1], covariance[1]
        rows *= 4
    mean, covariance = smoothed_moments(model, system, series, series.times[observed[-1:]])
    return mean[0], covariance[0]


def earlier_moments(model: GPSDE, system: System, series: TimeSeries, times: Tensor) -> tuple[Tensor, Tensor]:
    """The same before the record's start, with the initial distribution placed at the earliest time."""
    earliest = times.min()
    if series.controls is not None:
        raise ValueError(
            f"times begins at {show(series.axis, earliest)}, but the controls of {describe(series)} begin at "
            f"{show(series.axis, series.start)}. Ask for later times, or give earlier controls."
        )
    smoother = model.marginal if isinstance(model.marginal, SmoothingMarginal) else SmoothingMarginal()
    batch = model._standardize(series[slice(*_windows(series, smoother.window)[0])])
    unit = model.scaling.time_unit
    posterior = smoother(batch.starting_earlier(float(series.start - earliest) / unit), system)
    query = (torch.nn.functional.pad(times, (0, 1), value=series.start) - earliest) / unit
    mean, covariance = posterior.moments(query, torch.zeros_like(query, dtype=torch.long))[:2]
    spread = system.drift.region()[1][: model.state_dim] + system.initial_root.norm(dim=-1)
    distance = (mean - system.initial_mean).abs()
    if (distance < _PLAUSIBLE * spread + distance[-1]).all():
        return mean[:-1], covariance[:-1]
    warnings.warn(
        f"No plausible path from {show(series.axis, earliest)} to the start of {describe(series)} was found, so the "
        "initial distribution stands in for the times before it. Ask for times closer to the start.",
        RuntimeWarning,
        stacklevel=3,
    )
    initial = system.initial_root @ system.initial_root.mT
    return system.initial_mean.expand(len(times), -1), initial.expand(len(times), -1, -1)


def continue_record(
    model: GPSDE,
    system: System,
    series: TimeSeries,
    times: Tensor,
    controls: Controls | None,
    count: int,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """:func:`simulate_paths` from draws of the state at the record's last observation."""
    require_room_for_paths(count, len(times), model.state_dim + model.obs_dim)
    with torch.no_grad():
        mean, covariance = final_moments(model, system, series)
    states = mean + mirrored_normal(count, mean.shape, generator) @ torch.linalg.cholesky(covariance).mT
    return simulate_paths(model, system, states, series.end, times, series.axis, controls, generator)


def simulate_paths(
    model: GPSDE,
    system: System,
    states: Tensor,
    start: float,
    times: Tensor,
    axis: TimeAxis,
    controls: Controls | None,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """Standardised paths (``S x T x D``) from ``states`` at ``start``, and which of them diverged."""
    require_room_for_paths(len(states), len(times), model.state_dim + model.obs_dim)
    unit = model.scaling.time_unit
    wanted, place = ((times - start) / unit).unique(return_inverse=True)
    parts, path = [wanted.new_zeros(1), wanted], None
    if controls is not None:
        clock = Timeline((controls[0] - start) / unit, torch.zeros_like(controls[0], dtype=torch.long))
        path = ControlPath(clock, model.scaling.controls.to_standard(controls[1]), model.interpolation)
        breaks = path.breaks()[0]
        parts.append(breaks[(breaks > 0) & (breaks < wanted[-1])])
    grid = torch.cat(parts).unique()

    def control_at(t: Tensor) -> Tensor:
        return t.new_zeros(*t.shape, 0) if path is None else path(t, torch.zeros_like(t, dtype=torch.long))

    drift = DriftSamples(system.drift, model.response, len(states), generator)
    spread = system.drift.region()[1][: model.state_dim]
    jacobian, keep = system.drift.typical_jacobian(), torch.isin(grid, wanted)
    paths, diverged = rollout(drift, jacobian, system.diffusion, states, grid, keep, control_at, spread, generator)
    lost = ~diverged.isnan()
    if lost.any():
        first = show(axis, start + unit * diverged[lost].min())
        warnings.warn(
            f"{int(lost.sum())} of {len(lost)} paths diverged, the first at {first}. "
            "They are marked in .diverged and dominate .mean and .stddev from there on. Read quantiles instead, "
            "forecast less far, or fit with stable=True.",
            DivergenceWarning,
            stacklevel=2,
        )
    return paths[:, place], lost
