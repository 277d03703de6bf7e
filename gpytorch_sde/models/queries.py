"""Smoothing and simulating one record: windows, future controls, and the change of units."""

from __future__ import annotations

import math
import warnings
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..data.controls import ControlPath
from ..data.series import TimeSeries
from ..data.time_axis import TimeAxis
from ..data.timeline import Timeline
from ..drift.samples import DriftSamples, mirrored_normal
from ..marginals.smoothing import SmoothingMarginal
from ..marginals.system import System
from ..numerics.linalg import inverse_root
from .prediction import named_columns, require_room_for_paths
from .rollout import DivergenceWarning, rollout

if TYPE_CHECKING:
    from .gpsde import GPSDE

Controls = tuple[Tensor, Tensor]  # times and values, in the user's units

_SHORTEST_TAIL = 48  # observations
_FORGOTTEN = 0.02  # posterior standard deviations
_ROWS_AT_ONCE = 4096
_QUERIES_AT_ONCE = 16384
_SPLINE_MEMORY = 32  # earlier samples than these have no effect on a cubic spline in float64


def _windows(series: TimeSeries, length: int | None) -> list[tuple[int, int]]:
    """Overlapping row ranges that begin and end at observations, except that the first begins at row zero."""
    observed = (~series.values.isnan()).any(-1).nonzero()[:, 0].tolist()
    if length is not None and series.controls is not None:  # rows that hold only controls count too
        length = max(round(length * len(observed) / (observed[-1] + 1)), 4)
    if length is None or len(observed) <= length:
        return [(0, len(series))]
    stride = length - min(length // 2, max(length // 8, 32))
    starts = [*range(0, len(observed) - length, stride), len(observed) - length]
    return [(observed[start] if start else 0, observed[start + length - 1] + 1) for start in starts]


def smoothed_moments(
    model: GPSDE, system: System, series: TimeSeries, times: Tensor
) -> tuple[Tensor, Tensor]:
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
    observed = (~series.values.isnan()).any(-1).nonzero()[:, 0].tolist()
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
    return posterior.moments((times - earliest) / unit, torch.zeros_like(times, dtype=torch.long))[:2]


def show(axis: TimeAxis, time: Tensor | float) -> str:
    return str(axis.decode(torch.as_tensor(time, dtype=torch.float64).reshape(1))[0])


def describe(series: TimeSeries) -> str:
    return "the record" if series.name is None else f"record {series.name!r}"


def future_controls(
    model: GPSDE, axis: TimeAxis, times: Tensor, controls: Any, control_times: Any, series: TimeSeries | None
) -> Controls | None:
    """The record's own controls, followed by the given ones, checked to reach the last of ``times``."""
    if model.control_dim == 0:
        if controls is not None or control_times is not None:
            raise ValueError("controls were given, but the model has none. Leave them out.")
        return None
    parts: list[Controls] = []
    if series is not None and series.controls is not None and series.control_times is not None:
        recent = max(int(torch.searchsorted(series.control_times, series.end)) - _SPLINE_MEMORY, 0)
        parts.append((series.control_times[recent:], series.controls[recent:]))
    if controls is not None:
        clock = times if control_times is None else axis.encode(control_times, "control_times").to(times)
        names = model.control_names or (None if series is None else series.control_names)
        given = TimeSeries(clock, torch.zeros_like(clock), named_columns(controls, names, "controls"))
        if given.controls is None or given.control_times is None or given.control_dim != model.control_dim:
            raise ValueError(
                f"controls has {given.control_dim} columns, but the model has {model.control_dim} controls."
            )
        if series is None and given.control_times[0] > times.min():
            raise ValueError(
                f"The controls begin after {show(axis, times.min())}. Give one at that time or earlier."
            )
        parts = [
            (old[old < given.control_times[0]], values[old < given.control_times[0]]) for old, values in parts
        ]
        parts.append((given.control_times, given.controls))
    elif control_times is not None:
        raise ValueError("control_times was given without controls. Give both.")
    if not parts or parts[-1][0][-1] < times.max():
        known = f"end at {show(axis, parts[-1][0][-1])}" if parts else "were not given"
        raise ValueError(
            f"The model needs its {model.control_dim} controls up to {show(axis, times.max())}, but they {known}. "
            "Pass controls= with a row for each time, or with control_times= that reach that far."
        )
    return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])


def draw_states(mean: Tensor, covariance: Tensor, count: int, generator: torch.Generator) -> Tensor:
    return mean + mirrored_normal(count, mean.shape, generator) @ torch.linalg.cholesky(covariance).mT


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
    paths, diverged = rollout(
        drift, jacobian, system.diffusion, states, grid, keep, control_at, spread, generator
    )
    lost = ~diverged.isnan()
    if lost.any():
        warnings.warn(
            f"{int(lost.sum())} of {len(lost)} paths diverged, the first at {show(axis, start + unit * diverged[lost].min())}. "
            "They are marked in .diverged and dominate .mean and .stddev from there on. Read quantiles instead, "
            "forecast less far, or fit with stable=True.",
            DivergenceWarning,
            stacklevel=3,
        )
    return paths[:, place], lost
