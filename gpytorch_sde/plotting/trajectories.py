"""Predictions against time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..data.series import TimeSeries
from ..prediction.arguments import check_level
from ..prediction.result import Prediction
from .canvas import INK, array, axes, label_time, legend, position, time_coordinates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIZE = (8.0, 3.2)
_ABOVE = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 4, "frameon": False, "borderaxespad": 0}


def _check(prediction: Any, level: float) -> None:
    if not isinstance(prediction, Prediction):
        raise TypeError(f"prediction is a {type(prediction).__name__}. Give what forecast, smooth or simulate returns.")
    check_level(level)


def _band(
    ax: Axes, prediction: Prediction, mean: Tensor, limits: Tensor, level: float, label: str | None, color: Any
) -> None:
    times = time_coordinates(prediction.times)
    order = np.argsort(times, kind="stable")
    label = f"mean and {100 * level:g}% interval" if label is None else label
    (line,) = ax.plot(times[order], array(mean)[order], color=color, linewidth=1.3, label=label, zorder=3)
    lower, upper = array(limits)[:, order]
    ax.fill_between(times[order], lower, upper, color=line.get_color(), alpha=0.22, linewidth=0)


def plot_prediction(
    prediction: Prediction,
    series: TimeSeries | None = None,
    *,
    channel: int | str = 0,
    level: float = 0.95,
    label: str | None = None,
    color: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """One channel of a smoothed record or a forecast: its mean, and an interval that includes the noise.

    :param series: A record whose observations are drawn as points.
    :param channel: A name or an index.
    :param level: The probability inside the band.
    :param label: The legend's entry for the prediction.
    :param color: Its colour. The default is the axes' next one.

    Example:
        >>> ax = plot_prediction(model.smooth(series), series, label="smoothed")
        >>> plot_prediction(model.forecast(series, times), label="forecast", ax=ax)
    """
    _check(prediction, level)
    names = prediction.value_names
    index = position(channel, names, "channel")
    if series is not None and (
        not isinstance(series, TimeSeries)
        or series.obs_dim != len(names)
        or (series.value_names or names) != (prediction._given_names or series.value_names or names)
        or series.axis.decode(series.times[:1]).dtype.kind != prediction.times.dtype.kind
    ):
        found = repr(series) if isinstance(series, TimeSeries) else f"a {type(series).__name__}"
        raise ValueError(f"series is {found}. Give a TimeSeries with the channels {names} and the same kind of time.")
    ax = axes(ax, _SIZE)
    with torch.no_grad():
        limits = prediction.quantile([(1 - level) / 2, (1 + level) / 2])[..., index]
    _band(ax, prediction, prediction.mean[:, index], limits, level, label, color)
    if series is not None:
        times, size = time_coordinates(series.axis.decode(series.times)), 5 if len(series) < 200 else 3
        ax.plot(times, array(series.values[:, index]), ".", color=INK, ms=size, mew=0.5, label="observed", zorder=4)
    ax.set_ylabel(names[index])
    label_time(ax, prediction.times, prediction.time_name)
    legend(ax, **_ABOVE)
    return ax


def plot_state(
    prediction: Prediction,
    state: int = 0,
    *,
    level: float = 0.95,
    label: str | None = None,
    color: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """One state, hidden or not: its mean, and the interval of a Gaussian with its variance.

    :param state: The state's index. The other arguments are those of :func:`plot_prediction`.
    """
    _check(prediction, level)
    names = [f"x{d}" for d in range(prediction.state_mean.size(-1))]
    index = position(state, names, "state")
    mean, stddev = prediction.state_mean[:, index], prediction.state_stddev[:, index]
    quantiles = torch.special.ndtri(mean.new_tensor([[(1 - level) / 2], [(1 + level) / 2]]))
    ax = axes(ax, _SIZE)
    _band(ax, prediction, mean, mean + quantiles * stddev, level, label, color)
    ax.set_ylabel(names[index])
    label_time(ax, prediction.times, prediction.time_name)
    legend(ax, **_ABOVE)
    return ax
