"""The corpus's protocols. Each turns data into a task: records to fit, forecasts to make, and a baseline."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from baselines import arx
from common import rmse
from corpus_baselines import fit_arima, fit_mean_curve, forecast_arima, pooled_crps, vector_arx
from datasets import Experiments, Mocap, Record, SysId

from gpytorch_sde import GPSDE, TimeSeries, score
from gpytorch_sde.models import Prediction


class Curve(NamedTuple):
    """The ``n`` times and ``n`` values of one series or subject, in order of time."""

    times: np.ndarray
    values: np.ndarray


class Query(NamedTuple):
    """One forecast: from ``past``, predict ``targets`` (``T x P``) at ``times`` under ``controls`` (``T x U``)."""

    past: TimeSeries
    times: np.ndarray
    targets: np.ndarray
    controls: np.ndarray | None = None


class Outcome(NamedTuple):
    """
    How a model did on a task, pooled over its queries.

    :param score: The task's metric, in the data's units.
    :param coverage: The share of the targets inside the central 95% interval.
    :param below_zero: The share of those intervals whose lower limit is negative.
    :param targets: The number of observed targets.
    :param forecast_seconds: The time spent in ``forecast``, without the scoring.
    :param query_scores: The metric of each query on its own.
    """

    score: float
    coverage: float
    below_zero: float
    targets: int
    forecast_seconds: float
    query_scores: list[float]


@dataclass(frozen=True)
class Task:
    """
    One case under its protocol.

    :param train: What to pass to ``fit_gpsde``.
    :param options: The protocol's keywords for it.
    :param queries: The forecasts that are scored.
    :param metric: What ``score`` and ``baseline`` measure.
    :param baseline: Fits the baseline and returns its score on the same queries.
    :param num_samples: The number of paths in a forecast.

    Example:
        >>> task.score(fit_gpsde(task.train, **task.options)).score / task.baseline()
    """

    train: list[TimeSeries]
    options: dict[str, Any]
    queries: list[Query]
    metric: Literal["crps", "rmse", "mse"]
    baseline: Callable[[], float]
    num_samples: int = 512

    @property
    def rows(self) -> int:
        """The number of training rows that hold an observation."""
        return sum(int((~record.values.isnan()).any(-1).sum()) for record in self.train)

    def forecast(self, model: GPSDE, seed: int = 0) -> list[Prediction]:
        """The model's answer to each query."""
        return [
            model.forecast(query.past, query.times, query.controls, num_samples=self.num_samples, seed=seed)
            for query in self.queries
        ]

    def score(self, model: GPSDE, seed: int = 0) -> Outcome:
        """Forecast, and compare with the targets."""
        start = time.perf_counter()
        predictions = self.forecast(model, seed)
        seconds = time.perf_counter() - start

        tables = [query.targets for query in self.queries]
        targets = np.concatenate(tables)
        observed = ~np.isnan(targets)
        limits = np.concatenate([part.quantile([0.025, 0.975]).detach().numpy() for part in predictions], axis=1)
        lower, upper = limits[:, observed]
        inside = (lower <= targets[observed]) & (targets[observed] <= upper)
        return Outcome(
            score=self._measure(predictions, tables),
            coverage=float(inside.mean()),
            below_zero=float((lower < 0).mean()),
            targets=int(observed.sum()),
            forecast_seconds=seconds,
            query_scores=[self._measure([part], [table]) for part, table in zip(predictions, tables, strict=True)],
        )

    def _measure(self, predictions: list[Prediction], tables: list[np.ndarray]) -> float:
        if self.metric == "crps":
            return score(predictions, tables).crps
        error = rmse(np.concatenate(tables), np.concatenate([part.mean.detach().numpy() for part in predictions]))
        return error**2 if self.metric == "mse" else error


def forecast_origins(rows: int, horizon: int) -> np.ndarray:
    """The first row of each of four forecasts, evenly from the end of the first 75% to the last possible one."""
    first, last = int(0.75 * rows), rows - horizon
    if last < first:
        raise ValueError(f"A horizon of {horizon} does not fit in the last quarter of {rows} rows. Shorten it.")
    return np.linspace(first, last, 4).astype(int)


def kept_rows(rows: int, origins: np.ndarray, removed: float, seed: int) -> np.ndarray:
    """A mask without the fraction ``removed`` of the rows. The row before each origin is always kept."""
    removable = np.setdiff1d(np.arange(rows), origins - 1)
    kept = np.ones(rows, dtype=bool)
    kept[np.random.default_rng(seed).permutation(removable)[: round(removed * rows)]] = False
    return kept


def series_task(curve: Curve, horizon: int, removed: float = 0.0, seed: int = 0) -> Task:
    """
    Train on the first 75% of the rows, and forecast ``horizon`` rows from four origins, reading all earlier rows.

    The baseline is ARIMA. It sees NaN in the removed rows, and takes the rows as evenly spaced even where the
    times are irregular. A removed row is hidden from the fit and from the forecasts, but is still a target.
    """
    times, values = curve
    origins = forecast_origins(len(times), horizon)
    visible = np.where(kept_rows(len(times), origins, removed, seed), values, np.nan)
    windows = [slice(origin, origin + horizon) for origin in origins]

    def before(origin: int) -> TimeSeries:
        rows = np.flatnonzero(~np.isnan(visible[:origin]))
        return TimeSeries(times[rows], values[rows])

    def baseline() -> float:
        fit = fit_arima(visible[: origins[0]])
        forecasts = [forecast_arima(fit, visible[:origin], horizon) for origin in origins]
        return pooled_crps([values[window] for window in windows], forecasts)

    queries = [Query(before(window.start), times[window], values[window, None]) for window in windows]
    return Task([before(origins[0])], {"state_dim": "auto"}, queries, "crps", baseline)


def panel_task(subjects: Sequence[Curve], read: int) -> Task:
    """
    Shuffle the subjects with more than ``read`` rows, keep up to 100, and hold out every third.

    Each of those is forecast from its first ``read`` rows. The baseline is the other subjects' mean curve.
    """
    eligible = [subject for subject in subjects if len(subject.times) > read]
    shuffled = [eligible[index] for index in np.random.default_rng(0).permutation(len(eligible))[:100]]
    train, test = [subject for k, subject in enumerate(shuffled) if k % 3 != 0], shuffled[::3]

    def baseline() -> float:
        curve = fit_mean_curve(*(np.concatenate(column) for column in zip(*train, strict=True)))
        forecasts = [curve.forecast(times[:read], values[:read], times[read:]) for times, values in test]
        return rmse(np.concatenate([values[read:] for _, values in test]), np.concatenate(forecasts))

    queries = [
        Query(TimeSeries(times[:read], values[:read]), times[read:], values[read:, None]) for times, values in test
    ]
    return Task([TimeSeries(*subject) for subject in train], {"state_dim": "auto"}, queries, "rmse", baseline)


def experiments_task(data: Experiments, num_samples: int = 512, **options: Any) -> Task:
    """Train on one record. Read the warm-up of each test record, and forecast the rest from its inputs."""
    read = data.warm_up
    queries = [
        Query(TimeSeries(times[:read], outputs[:read], inputs[:read]), times[read:], outputs[read:], inputs[read:])
        for times, inputs, outputs in data.tests.values()
    ]

    def baseline() -> float:
        forecasts = [vector_arx(data.train, test, read) for test in data.tests.values()]
        return rmse(np.concatenate([query.targets for query in queries]), np.concatenate(forecasts))

    train = TimeSeries(data.train.times, data.train.outputs, data.train.inputs)
    return Task([train], options, queries, "rmse", baseline, num_samples)


def halves_task(record: Record, **options: Any) -> Task:
    """Train on the first half of a record, and forecast the second from the first and the inputs."""
    half = len(record.times) // 2
    train = Record(*(field[:half] for field in record))
    return experiments_task(Experiments(train, {"test": record}, warm_up=half), **options)


def sysid_task(data: SysId, **options: Any) -> Task:
    """Forecast the second half of one of the five sets from the first, whose outputs may be missing."""
    train = TimeSeries(data.times, data.outputs, data.inputs)

    def baseline() -> float:
        return rmse(data.test_outputs, arx(data.inputs, data.outputs, data.test_inputs).mean)

    query = Query(train, data.test_times, data.test_outputs, data.test_inputs)
    return Task([train], options, [query], "rmse", baseline)


def mocap_task(data: Mocap, frames: int, **options: Any) -> Task:
    """Train on the first ``frames`` of each trial, and forecast each whole test trial from its first frame."""
    train = [TimeSeries(data.times[:frames], trial[:frames]) for trial in data.train]
    queries = [Query(TimeSeries(data.times[:1], trial[:1]), data.times, trial) for trial in data.test]

    def baseline() -> float:
        return float(np.mean((data.test - data.train[:, :frames].mean((0, 1))) ** 2))

    return Task(train, options, queries, "mse", baseline, num_samples=256)
