"""Scoring a model by forecasts within its training records.

The likelihood rewards predicting the next observation. When a model is a little wrong its diffusion absorbs the error,
and its response over many steps suffers. This score tells such fits apart.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.inputs import Known
from ..data.series import TimeSeries
from ..data.tables import observed_rows
from ..marginals.smoothing import SmoothingMarginal
from ..models.gpsde import GPSDE
from ..prediction.predictor import predicting
from ..prediction.queries import average_noise, gaussian_draws, setting
from ..prediction.result import Prediction, States
from ..prediction.simulation import drift_draws, simulate_batches
from ..prediction.states import StateReader
from .folds import FOLDS, fold_of, without_fold
from .problem import Fit, Problem

_ORIGINS = 12
_PATHS = 16
_TARGETS = 48  # per origin
_WARM_UP = 50  # rows before an origin
_LONGEST = 400  # typical gaps
_LOOSENESS = 4.0  # the score need not be precise
_WORST = 5.0  # standard deviations; a diverged path counts as this far off


class Origin(NamedTuple):
    """A record, the part of it that a forecast reads, and the rows that it is scored on."""

    series: TimeSeries
    past: TimeSeries
    targets: Tensor


class Score(NamedTuple):
    """How forecasts fared, in standard deviations of the values.

    :ivar error: Their mean CRPS.
    :ivar squares: For each value, the squared error of its mean, and ``variances`` what the model expected.
    """

    error: float
    squares: Tensor
    variances: Tensor


def default_horizon(records: Sequence[TimeSeries], time_unit: float) -> float:
    """Far for a response that repeats, as to inputs or from one record to the next, and else a tenth of the record."""
    span = float(torch.tensor([record.end - record.start for record in records]).median())
    span = max(span, time_unit)
    if len(records) > 1 or records[0].control_dim or records[0].impulse_dim:
        return min(span, _LONGEST * time_unit)
    return min(span / 10, _LONGEST * time_unit / 8)


class Lookahead:
    """Forecasts up to ``horizon`` from origins that are spread evenly over the records. It is the same on all ranks."""

    def __init__(self, records: Sequence[TimeSeries], horizon: float, scale: Tensor) -> None:
        self.horizon, self.scale, self.origins = horizon, scale, []
        chosen = [records[round(k * (len(records) - 1) / (_ORIGINS - 1))] for k in range(_ORIGINS)]
        for series in dict.fromkeys(chosen):
            rows, count = observed_rows(series.values), chosen.count(series)
            times = series.times[rows]
            earliest = min(_WARM_UP, len(rows) // 8)
            latest = max(
                int(torch.searchsorted(times, series.end - horizon)), earliest if count == 1 else len(rows) // 3
            )
            for last in dict.fromkeys(torch.linspace(earliest, max(latest, earliest), count).long().tolist()):
                targets = rows[last + 1 :][times[last + 1 :] <= times[last] + horizon * (1 + 1e-9)]
                if len(targets):
                    past = series._piece(int(rows[last - _WARM_UP]) if last > _WARM_UP else 0, int(rows[last]) + 1)
                    self.origins.append(Origin(series, past, targets[:: -(len(targets) // -_TARGETS)]))

    def score(self, model: GPSDE) -> Score:
        return _summed_up(self._errors(model, self.origins))

    def cross_validated(self, problem: Problem, fit: Fit) -> Score:
        """The score of a GP that, for each forecast, has not seen a fold that the forecast runs through."""
        groups: dict[int, list[Origin]] = {}
        for index, origin in enumerate(self.origins):
            row = origin.targets[len(origin.targets) * (2 * (index % FOLDS) + 1) // (2 * FOLDS)]
            groups.setdefault(int(fold_of(problem, origin.series, origin.series.times[row])), []).append(origin)
        parts = [
            self._errors(fit.open() if fold < 0 else without_fold(problem, fit, fold), origins)
            for fold, origins in groups.items()
        ]
        return _summed_up(torch.cat(parts, -1))

    @torch.no_grad()
    def _errors(self, model: GPSDE, origins: list[Origin]) -> Tensor:
        """Each path's standardised error in each value."""
        with predicting(model) as system:
            generator = torch.Generator(system.reader.device).manual_seed(0)
            reader = StateReader(system, SmoothingMarginal(max_iterations=3, tolerance=0.1), quiet=True)
            start = gaussian_draws(*reader.final([origin.past for origin in origins]), _PATHS, generator)
            futures = [
                Known.of(series, system.reader.layout.lookback)._replace(start=past.end) for series, past, _ in origins
            ]
            times = [series.times[targets] for series, _, targets in origins]
            batches = simulate_batches(
                system, drift_draws(system, _PATHS, generator), futures, start, times, generator, _LOOSENESS
            )
            parts = []
            for (series, _, targets), future, own, paths in zip(
                origins, futures, times, (paths for group, _ in batches for paths in group), strict=True
            ):
                about = setting(system, future, own, None, average_noise(system, series))
                samples = Prediction(
                    system, about, States(torch.zeros_like(paths.diverged).bool(), paths.states), 0
                ).samples
                values = series.values[targets]
                measured = (
                    ~values.isnan() if series.censored is None else ~values.isnan() & (series.censored[targets] == 0)
                )
                errors = ((samples - values) / self.scale).nan_to_num(_WORST).clamp(-_WORST, _WORST)[:, measured]
                parts.append(errors)
        return torch.cat(parts, -1)


def _summed_up(errors: Tensor) -> Score:
    weights = (2 * torch.arange(_PATHS).to(errors) - _PATHS + 1) / (_PATHS * (_PATHS - 1))
    crps = errors.abs().mean(0) - weights @ errors.sort(0).values
    return Score(float(crps.mean()), errors.mean(0).square(), errors.var(0))
