"""``smooth``, ``forecast`` and ``simulate``, for a list of records at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.inputs import Known
from ..data.reader import label
from ..data.series import TimeSeries
from ..data.stamps import read_stamps
from ..data.time_axis import axis_for
from ..marginals.system import System
from ..numerics import stacks
from ..numerics.draws import mirrored_normal, next_seed
from ..numerics.kalman import Smoothed
from . import doubt
from .arguments import Plan, read_points, read_times, with_plan
from .past import backward_paths, has_linear_drift, started_earlier, with_plausible_past
from .result import Prediction, Setting, States
from .simulation import require_reachable, require_room_for_paths, simulate_paths
from .states import StateReader, draw_chain


def average_noise(system: System, series: TimeSeries) -> Tensor | None:
    """The record's known noise, standardised and averaged over its observations (``1 x P`` or ``1 x P x P``)."""
    if series.noise is None:
        return None
    noise, present = system.reader.known_noise(series.values, series.noise), ~series.values.isnan()
    variances = noise if noise.dim() == 2 else noise.diagonal(dim1=1, dim2=2)
    average = variances.where(present, torch.nan).nanmean(0, keepdim=True)
    average = average.where(~average.isnan(), average.nanmean())
    if noise.dim() == 2:
        return average
    correlations = noise / (variances[:, :, None] * variances[:, None]).sqrt()
    complete = present.all(-1) if present.all(-1).any() else present.any(-1)
    return correlations[complete].mean(0, keepdim=True) * (average.mT * average).sqrt()


def noise_at(system: System, series: TimeSeries, times: Tensor) -> Tensor | None:
    """The known noise at the record's own rows, and its average at other times."""
    if series.noise is None or (average := average_noise(system, series)) is None:
        return None
    row = torch.searchsorted(series.times, times).clamp_max(len(series) - 1)
    row = torch.arange(len(series), device=row.device) if times is series.times else row
    own = ~series.values[row].isnan() & (series.times[row] == times)[:, None]
    own = own if average.dim() == 2 else own[:, :, None] & own[:, None]
    noise = system.reader.known_noise(series.values, series.noise)[row]
    if average.dim() == 2:
        return noise.where(own, average)
    return noise.where(own, average * torch.eye(average.size(-1)).to(own)).where(
        own.any(1).any(1)[:, None, None], average
    )


def setting(system: System, known: Known, times: Tensor, names: Sequence[str] | None, noise: Tensor | None) -> Setting:
    regressors = None
    if system.reader.layout.regressor_names:
        inputs = system.reader.inputs([known])
        regressors = inputs.regressors((times - known.start) / inputs.unit, torch.zeros_like(times, dtype=torch.long))
    noise = None if noise is None else noise.expand(len(times), *noise.shape[1:])
    return Setting(known.axis, times, system.reader.value_names or names, regressors, noise)


def future_of(system: System, series: TimeSeries, times: Tensor, plan: Plan) -> Known:
    """The inputs that carry a record on from its last observation to the given times."""
    known = Known.of(series, system.reader.layout.lookback)._replace(start=series.end)
    known = with_plan(system.reader, known, times, plan, series.control_names)
    require_reachable(system, known, times)
    return known


def gaussian_draws(mean: Tensor, covariance: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """``S x B x count`` draws from a stack of Gaussians."""
    root = stacks.semidefinite_root(covariance)
    return mean[..., None] + stacks.mv(root[..., None], mirrored_normal(mean.shape, count, generator))


def forecast(
    states: StateReader,
    records: Sequence[TimeSeries],
    times: Sequence[Any],
    plans: Sequence[Plan],
    count: int,
    generator: torch.Generator,
) -> list[Prediction]:
    system, queries, futures = states.system, [], []
    for index, (series, own, plan) in enumerate(zip(records, times, plans, strict=True)):
        queries.append(query := read_times(system.reader, series.axis, own, count))
        if query.min() < series.end:
            raise ValueError(
                f"{label(series, index)}: the forecast time {series.axis.show(query.min())} is before the end of the "
                f"record, {series.axis.show(series.end)}. Use smooth for the past, or cut the record: series[:n]."
            )
        futures.append(future_of(system, series, query, plan))
    require_room_for_paths(count, sum(map(len, queries)), system.size + system.observations.obs_dim)
    with torch.no_grad():
        start = gaussian_draws(*states.final(records), count, generator)
    results = simulate_paths(system, futures, start, queries, generator, states.progress)
    return [
        Prediction(
            system,
            setting(system, known, query, series.value_names, average_noise(system, series)),
            States(~paths.diverged.isnan(), paths.states, parameter_draws=paths.parameter_draws),
            next_seed(generator),
        )
        for series, known, query, paths in zip(records, futures, queries, results, strict=True)
    ]


def simulate(
    system: System, state: Any, times: Any, plan: Plan, count: int, generator: torch.Generator, progress: bool
) -> Prediction:
    reader, axis = system.reader, axis_for(read_stamps(times, "times"))
    if reader.clock_time is False and axis.kind != "number":
        raise ValueError(f"times are {axis.kind}s, but the model was fitted to plain numbers. Give numbers.")
    query = read_times(reader, axis, times, count)
    start = reader.states_to_standard(
        read_points(state, reader.state_dim, "state", reader.state_names).to(reader.device)
    )
    if start.shape[:-1] not in ((), (1,), (count,)):
        raise ValueError(
            f"state has shape {tuple(start.shape)}. Give one state, or one for each of num_samples={count}."
        )
    known = with_plan(reader, Known(axis, float(query.min()), float(query.min()), None, None), query, plan)
    require_reachable(system, known, query)
    require_room_for_paths(count, len(query), system.size + system.observations.obs_dim)
    effects = mirrored_normal((system.size - reader.state_dim,), count, generator)
    start = torch.cat([start.expand(count, -1).mT, effects])[:, None]
    [paths] = simulate_paths(system, [known], start, [query], generator, progress)
    return Prediction(
        system,
        setting(system, known, query, None, None),
        States(~paths.diverged.isnan(), paths.states, parameter_draws=paths.parameter_draws),
        next_seed(generator),
    )


def _with_past(states: StateReader, series: TimeSeries, index: int, earliest: float) -> TimeSeries:
    """The record as the smoother is to read it, if times before its start are asked for."""
    system = states.system
    if earliest >= series.start:
        return series
    if series.controls is not None:
        raise ValueError(
            f"{label(series, index)}: times begins at {series.axis.show(earliest)}, but the controls begin at "
            f"{series.axis.show(series.start)}. Ask for later times, or give earlier controls."
        )
    require_reachable(
        system, Known(series.axis, earliest, series.origin, None, None), series.times.new_tensor([series.start])
    )
    return started_earlier(series, earliest) if states.refine and has_linear_drift(system) else series


def _with_doubt(states: StateReader, records: Sequence[TimeSeries], times: Sequence[Tensor]) -> list[Smoothed]:
    """Return the smoothed states, whose covariance is their mean squared error over the likely levels of noise."""
    chains = states.smoothed(records, times)
    systems = doubt.neighbouring_systems(states.system) if states.refine and records[0].noise is None else []
    others = [replace(states, system=system, progress=False, quiet=True).smoothed(records, times) for system in systems]
    for index, chain in enumerate(chains if others else ()):
        errors = [(own[index].mean - chain.mean, own[index].covariance) for own in others]
        covariance = torch.stack([spread + shift * shift[:, None] for shift, spread in errors]).mean(0)
        # The gain is that between the whitened states, so that drawn paths have the new covariances.
        old, new = (
            torch.linalg.cholesky(stacks.to_batch(own + 1e-14 * stacks.identity(own)))
            for own in (chain.covariance, covariance)
        )
        widen = torch.linalg.solve_triangular(old, new, upper=False, left=False)
        gain = torch.linalg.solve_triangular(
            widen.roll(-1, 0), widen @ stacks.to_batch(chain.gain), upper=False, left=False
        )
        chains[index] = Smoothed(chain.mean, covariance, stacks.from_batch(gain))
    return chains


def smooth(
    states: StateReader, records: Sequence[TimeSeries], times: Sequence[Any], count: int, generator: torch.Generator
) -> list[Prediction]:
    system = states.system
    queries = [
        series.times if own is None else read_times(system.reader, series.axis, own, count)
        for series, own in zip(records, times, strict=True)
    ]
    starts = [series.start for series in records]
    records = [
        _with_past(states, series, i, float(query.min()))
        for i, (series, query) in enumerate(zip(records, queries, strict=True))
    ]
    # Paths beyond a record go on from its ends, so those are asked for in their place.
    inside = [
        pad(query, (0, 1), value=max(start, float(query.min())))
        .clamp(series.start, series.end)
        .unique(return_inverse=True)
        for series, query, start in zip(records, queries, starts, strict=True)
    ]
    chains = _with_doubt(states, records, [own for own, _ in inside])
    results = []
    for series, start, query, (_, place), chain in zip(records, starts, queries, inside, chains, strict=True):
        if series.start < start:
            chain = with_plausible_past(system, series, chain, int(place[-1]))
        place = place[:-1]
        mean, covariance = stacks.take(chain.mean, place), stacks.take(chain.covariance, place)
        early, late, lost = (
            query < series.start,
            query > series.end,
            torch.zeros(count, dtype=torch.bool, device=query.device),
        )
        result = States(lost, None, (mean, covariance), (chain, place))
        if early.any() or late.any():
            require_room_for_paths(count, len(query), system.size + system.observations.obs_dim)
            drawn = draw_chain(chain, mirrored_normal(chain.mean.shape, count, generator).transpose(1, 2))
            paths = drawn[:, place]
            if early.any():
                own, where = query[early].unique(return_inverse=True)
                past = backward_paths(system, series, drawn[:, 0], own, generator)
                paths[:, early], mean[:, early], covariance[..., early] = (
                    past[0][:, where],
                    past[1][:, where],
                    past[2][..., where],
                )
            if late.any():
                future = future_of(system, series, query[late], Plan())
                [ahead] = simulate_paths(system, [future], drawn[:, -1:], [query[late]], generator, states.progress)
                paths[:, late], mean[:, late], lost = ahead.states, ahead.states.mean(-1), ~ahead.diverged.isnan()
                deviations = ahead.states - mean[:, late, None]
                covariance[..., late] = (deviations[:, None] * deviations).mean(-1)
            result = States(lost, paths, (mean, covariance))
        known = Known.of(series, system.reader.layout.lookback)
        about = setting(system, known, query, series.value_names, noise_at(system, series, query))
        results.append(Prediction(system, about, result, next_seed(generator)))
    return results
