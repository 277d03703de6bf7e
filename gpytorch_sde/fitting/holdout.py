"""Scoring candidates by forecasts through held-out blocks of the training records.

The likelihood rewards predicting the next observation. When a model is a little wrong, its diffusion absorbs the error
and its response over many steps suffers. A GP can also learn each stretch of a record by heart. Blocked
cross-validation (Roberts et al. 2017) shows both. It is cheap, because given the states' paths the drift's weights have
a closed form.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.inputs import Known
from ..data.series import TimeSeries
from ..data.tables import observed_rows
from ..drift.samples import DriftSamples
from ..marginals.gauss_markov import GaussMarkov
from ..marginals.sites import nodes_of
from ..marginals.smoothing import SmoothingMarginal
from ..models.gpsde import GPSDE
from ..numerics.failures import may_fail
from ..prediction.predictor import predicting
from ..prediction.queries import average_noise, gaussian_draws, setting
from ..prediction.result import Prediction, States
from ..prediction.simulation import drift_draws, simulate_batches
from ..prediction.states import StateReader
from .parameters import free_weights
from .problem import Fit, Problem
from .variational.gp import without_gp
from .variational.regression import Design, Weights

FOLDS = 3
_ORIGINS = 12
_PATHS = 16
_WARM_UP = 32  # rows before an origin
_LONGEST = 200  # typical gaps
_LOOSENESS = 4.0  # of the integrator, since the score need not be precise
_WORST = 5.0  # standard deviations; a diverged path counts as this far off


class Origin(NamedTuple):
    """A record, the part of it that a forecast reads, the rows that the forecast is scored on, and their fold."""

    series: TimeSeries
    past: TimeSeries
    targets: Tensor
    fold: int


class Score(NamedTuple):
    """How a candidate's forecasts fared, in standard deviations of the values.

    :ivar errors: The mean CRPS of the forecast from each origin.
    :ivar rmse: The root mean squared error of the forecasts' means.
    :ivar overconfidence: The mean squared error over the mean variance that the model expected.
    """

    errors: Tensor
    rmse: float
    overconfidence: float

    @property
    def error(self) -> float:
        return float(self.errors.mean())

    def beats(self, other: Score, margin: float = 1.0) -> bool:
        """Whether this error is lower by more than so many standard errors of the paired differences."""
        gains = other.errors - self.errors
        return len(gains) > 1 and bool(gains.mean() > margin * gains.std() / math.sqrt(len(gains)))


def default_horizon(records: Sequence[TimeSeries], time_unit: float) -> float:
    """The length of a typical record, which is as far as a response to inputs can be checked."""
    span = float(torch.tensor([record.end - record.start for record in records]).median())
    return min(max(span, time_unit), 2 * _LONGEST * time_unit)


def fold_of(problem: Problem, series: TimeSeries, times: Tensor) -> Tensor:
    """The fold of some times of a record. Folds are whole records, or equal stretches if there are too few records."""
    position = problem.positions[series]
    if len(problem.records) >= FOLDS:
        return torch.full_like(times, position % FOLDS, dtype=torch.long)
    place = FOLDS * (times - series.start) / max(series.end - series.start, 1e-300)
    return (place.long().clamp(0, FOLDS - 1) + position) % FOLDS


@torch.no_grad()
def without_fold(problem: Problem, fit: Fit, fold: int) -> GPSDE:
    """The candidate's model, with the weights that its drift has if this fold is left out."""
    model = fit.open()
    system = model.system()
    weights = Weights(system.drift, free_weights(model))

    def statistics(path: GaussMarkov) -> list[Tensor]:
        knots, design = path.knots, Design(system, weights, path, nodes_of(system, path).prior(system))
        kept = torch.ones_like(knots.node_times)
        for index, series in enumerate(knots.batch.series):
            own = knots.node_record == index
            times = series.start + knots.batch.inputs.unit * knots.node_times[own]
            kept[own] = (fold_of(problem, series, times) != fold).to(kept)
        design.weights = design.weights * kept.repeat(len(path.sigma.weights))
        return design.regression()

    assert fit.paths is not None
    weights.solve(*problem.shard.total(statistics, fit.paths))
    return model


class HoldOut:
    """Forecasts from origins in the first half of each block, to its end or to the horizon. All ranks agree on them.

    :param scale: The standard deviation of each channel.
    :param blocked: If False, each record is one block. That reaches further, and is fair if no candidate has a GP.
    :ivar scores: Those of the candidates that were scored.
    """

    def __init__(self, problem: Problem, horizon: float, time_unit: float, scale: Tensor, blocked: bool) -> None:
        self.problem, self.scale, self.scores = problem, scale, dict[Fit, Score]()
        reach, blocks = min(horizon, _LONGEST * time_unit), []
        for series in problem.records:
            rows = observed_rows(series.values)
            folds = fold_of(problem, series, series.times[rows]) * blocked
            blocks += [(series, rows, (folds == fold).nonzero()[:, 0], int(fold)) for fold in folds.unique()]
        blocks = blocks[:: math.ceil(len(blocks) / _ORIGINS)]
        self.origins = []
        for series, rows, block, fold in blocks:
            places = torch.linspace(0.1, 0.5, max(_ORIGINS // len(blocks), 1)) * len(block)
            for last in block[places.long().unique()].tolist():
                later = rows[block[block > last]]
                targets = later[series.times[later] <= series.times[rows[last]] + reach * (1 + 1e-9)]
                past = series._piece(int(rows[last - _WARM_UP]) if last > _WARM_UP else 0, int(rows[last]) + 1)
                self.origins += [Origin(series, past, targets, fold)] if len(targets) else []

    def score(self, fit: Fit) -> Score:
        """The candidate's score, which is the worst possible if its forecasts fail."""
        if fit not in self.scores:
            self.scores[fit] = Score(self.scale.new_full((max(len(self.origins), 1),), _WORST), _WORST, 1.0)
            with may_fail(f"the forecasts of {fit.form}"):
                if self.origins:
                    self.scores[fit] = _summed_up(self._errors(fit))
        return self.scores[fit]

    @torch.no_grad()
    def _errors(self, fit: Fit) -> list[Tensor]:
        """For each origin, each path's standardised error in each measured value. All folds are simulated at once."""
        generator = torch.Generator(self.problem.shard.device).manual_seed(0)
        if fit.form.gp:
            draws, folds = _fold_draws(self.problem, fit, generator), FOLDS
        else:  # An affine drift has too few weights to learn a block by heart.
            draws, folds = drift_draws(without_gp(self.problem, fit).open().system(), _PATHS, generator), 1
        with predicting(fit.model) as system:
            reader = StateReader(system, SmoothingMarginal(max_iterations=1, tolerance=0.1), quiet=True)
            start = gaussian_draws(*reader.final([origin.past for origin in self.origins]), folds * _PATHS, generator)
            lookback = system.reader.layout.lookback
            futures = [Known.of(origin.series, lookback)._replace(start=origin.past.end) for origin in self.origins]
            times = [origin.series.times[origin.targets] for origin in self.origins]
            batches = simulate_batches(system, draws, futures, start, times, generator, _LOOSENESS)
            simulated, found = [paths for group, _ in batches for paths in group], []
            for (series, _, targets, fold), future, own, paths in zip(
                self.origins, futures, times, simulated, strict=True
            ):
                about = setting(system, future, own, None, average_noise(system, series))
                states = paths.states.chunk(folds, -1)[fold % folds]
                samples = Prediction(system, about, States(torch.zeros_like(states[0, 0]).bool(), states), 0).samples
                values = series.values[targets]
                measured = ~values.isnan() & (series.censored is None or series.censored[targets] == 0)
                found.append(((samples - values) / self.scale).nan_to_num(_WORST).clamp(-_WORST, _WORST)[:, measured])
        return found


def _fold_draws(problem: Problem, fit: Fit, generator: torch.Generator) -> DriftSamples:
    """Draws of the drift that each fold in turn has not taught. The candidate is left open."""
    whole = fit.open().drift.mean_module.weights.clone()
    draws = DriftSamples(fit.model.system().drift, whole[:0], 0, generator)
    for fold in range(FOLDS):
        model = without_fold(problem, fit, fold)
        own = DriftSamples(model.system().drift, whole[:0], _PATHS, generator)
        draws = draws.joined(own, model.drift.mean_module.weights - whole)
    fit.open()
    return draws


def _summed_up(errors: list[Tensor]) -> Score:
    """The score of each origin's errors (``paths x values``), by the fair estimator of the CRPS (Ferro 2014)."""
    weights = (2 * torch.arange(_PATHS).to(errors[0]) - _PATHS + 1) / (_PATHS * (_PATHS - 1))
    crps = torch.stack([(own.abs().mean(0) - weights @ own.sort(0).values).mean() for own in errors])
    pooled = torch.cat(errors, -1)
    squares = pooled.mean(0).square().mean()
    return Score(crps.nan_to_num(), float(squares.sqrt()), float(squares / pooled.var(0).mean()))
