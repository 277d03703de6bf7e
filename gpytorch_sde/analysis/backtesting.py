"""Forecasts from rolling origins within one record."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..data.series import TimeSeries
from ..data.tables import check_count
from ..models.gpsde import GPSDE
from ..prediction.arguments import check_level
from ..prediction.result import Prediction
from .scores import Scores, score


@dataclass(frozen=True, eq=False)
class Backtest:
    """The outcome of :func:`~gpytorch_sde.backtest`. The lists have one entry per origin, earliest first.

    :ivar scores: Pooled over all origins.
    :ivar origins: The first row that each forecast did not see.
    :ivar predictions: The forecasts.
    :ivar values: What was observed at their times (``horizon x channels`` each).
    """

    scores: Scores
    origins: list[int]
    predictions: list[Prediction]
    values: list[Tensor]

    def __repr__(self) -> str:
        return f"Backtest({len(self.origins)} origins, {len(self.values[0])} rows ahead, {self.scores})"


def _controls(series: TimeSeries) -> dict[str, Any]:
    """All the record's controls as arguments of ``forecast``. Like the record, they keep their last value."""
    times, controls = series.control_times, series.controls
    if times is None or controls is None:
        return {}
    if times[-1] < series.times[-1]:
        times, controls = torch.cat([times, series.times[-1:]]), torch.cat([controls, controls[-1:]])
    return {"controls": controls, "control_times": series.axis.decode(times)}


def _impulses(series: TimeSeries, origin: int) -> dict[str, Any]:
    """The impulses that the record's rows before ``origin`` do not hold, as arguments of ``forecast``."""
    if series.impulses is None or series.impulse_times is None:
        return {}
    later = series.impulse_times >= series.times[origin]
    return (
        {"impulses": series.impulses[later], "impulse_times": series.axis.decode(series.impulse_times[later])}
        if later.any()
        else {}
    )


def later_inputs(series: TimeSeries, origin: int) -> dict[str, Any]:
    """The arguments with which ``forecast`` continues the rows before ``origin`` under the record's own inputs."""
    return _controls(series) | _impulses(series, origin)


def backtest(
    model: GPSDE | Callable[[TimeSeries], GPSDE],
    series: TimeSeries,
    horizon: int,
    *,
    num_origins: int = 3,
    stride: int | None = None,
    level: float = 0.95,
    num_samples: int = 512,
    seed: int | None = 0,
) -> Backtest:
    """Forecast the end of a record from several origins, each time from the values before that origin alone.

    The controls and impulses are taken to be known in advance. Censored values are read, but not scored.
    The last forecast ends at the record's last row.

    :param model: A fitted model, or a function that fits one to the rows before an origin and is called anew
        at each. A fitted model gives fair scores only if it was not trained on the rows that are forecast.
    :param horizon: The number of rows in each forecast.
    :param num_origins: The number of forecasts.
    :param stride: The rows from one origin to the next. The default is ``horizon``.
    :param level: The probability of the interval whose coverage is reported.
    :param num_samples: The number of paths in each forecast.
    :param seed: Fixes those paths.

    Example:
        >>> for state_dim in (1, 2, 3):
        ...     print(backtest(lambda past: fit_gpsde(past, state_dim), series, horizon=50).scores)
    """
    if not callable(model):
        raise TypeError(f"model is a {type(model).__name__}. Give a GPSDE, or a function that fits one.")
    if not isinstance(series, TimeSeries):
        raise TypeError(f"series is a {type(series).__name__}. Give one TimeSeries, and loop over several.")
    stride = horizon if stride is None else stride
    counts = {"horizon": horizon, "num_origins": num_origins, "stride": stride, "num_samples": num_samples}
    for what, count in counts.items():
        check_count(count, what)
    check_level(level)
    origins = [len(series) - horizon - k * stride for k in reversed(range(num_origins))]
    if series.values[: max(origins[0], 0)].isnan().all():
        raise ValueError(
            f"The forecasts span the last {len(series) - origins[0]} of {len(series)} rows, which leaves no "
            "observation to start from. Lower horizon, num_origins or stride."
        )

    predictions, values = [], []
    for origin in origins:
        past, ahead = series[:origin], slice(origin, origin + horizon)
        fitted = model if isinstance(model, GPSDE) else model(past)
        if not isinstance(fitted, GPSDE):
            raise TypeError(f"The fitting function returned a {type(fitted).__name__}. Return the GPSDE.")
        times, own_seed = series.axis.decode(series.times[ahead]), None if seed is None else seed + origin
        with torch.no_grad():
            predictions.append(
                fitted.forecast(past, times, **later_inputs(series, origin), num_samples=num_samples, seed=own_seed)
            )
        values.append(series.values[ahead].detach().clone())
        if series.censored is not None:
            values[-1][series.censored[ahead] != 0] = torch.nan
    return Backtest(score(predictions, values, level), origins, predictions, values)
