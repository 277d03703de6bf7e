"""Whether a model's simulations look like the records."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..analysis.arguments import check_model
from ..analysis.backtesting import later_inputs
from ..data.series import TimeSeries, as_records
from ..data.tables import check_count
from ..models.gpsde import GPSDE
from .canvas import INK, array, axes, legend, position

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS, _MOST_ROWS = 30, 8


def _simulated(model: GPSDE, records: list[TimeSeries], count: int, seed: int | None) -> tuple[list[str], list[Tensor]]:
    """Return the channels' names, and each record's values above those of its simulations (``1 + count x T x P``).

    A simulation knows the record's inputs and its first observed row, which is left out of the result.
    """
    origins = [int((~record.values.isnan()).any(-1).nonzero()[0]) + 1 for record in records]
    pairs = [(record, origin) for record, origin in zip(records, origins, strict=True) if origin < len(record)]
    if not pairs:
        raise ValueError("No record has a row after its first observation. Give longer records.")
    inputs = [later_inputs(record, origin) for record, origin in pairs]
    forecasts = model.forecast(
        [record[:origin] for record, origin in pairs],
        [record.axis.decode(record.times[origin:]) for record, origin in pairs],
        **{key: [own.get(key) for own in inputs] for key in set().union(*inputs)},
        num_samples=count,
        seed=seed,
    )
    return list(forecasts[0].value_names), [
        torch.cat([record.values[None, origin:].to(forecast.samples), forecast.samples])
        for (record, origin), forecast in zip(pairs, forecasts, strict=True)
    ]


def _detection_limits(records: list[TimeSeries], channel: int) -> tuple[float, float]:
    """Return the range within which no value of a channel is censored."""
    lower, upper = [-np.inf], [np.inf]
    for record in records:
        if record.censored is not None:
            lower += record.values[record.censored[:, channel] < 0, channel].tolist()
            upper += record.values[record.censored[:, channel] > 0, channel].tolist()
    return max(lower), min(upper)


def _densities(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres of some bins, and each row's density in them. They reach a little beyond the first row."""
    margin = np.ptp(table[0]) / 4 or 1.0
    edges = np.linspace(table[0].min() - margin, table[0].max() + margin, _BINS + 1)
    counts = np.stack([np.histogram(row, edges)[0] for row in table])
    return (edges[1:] + edges[:-1]) / 2, counts / table.shape[1] / np.diff(edges)


def _autocorrelations(tables: list[np.ndarray], lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the lags, and each row's autocorrelation about its mean over all records."""
    mean = np.hstack(tables).mean(1, keepdims=True)
    deviations, steps = (
        [table - mean for table in tables],
        np.arange(min(lags + 1, max(own.shape[1] for own in tables))),
    )
    products = [sum((own[:, lag:] * own[:, : -lag or None]).sum(1) for own in deviations) for lag in steps]
    return steps, np.stack(products, 1) / np.maximum(products[0], np.finfo(float).tiny)[:, None]


def _draw(row: Sequence[Axes], name: str, tables: list[np.ndarray], lags: int) -> None:
    """Draw one channel, from a table for each record whose first row is the observed one."""
    panels = [
        (name, "density", _densities(np.hstack(tables))),
        ("lag", "autocorrelation", _autocorrelations(tables, lags)),
        (f"increment of {name}", "density", _densities(np.hstack([np.diff(table) for table in tables]))),
    ]
    for ax, (across, up, (places, curves)) in zip(row, panels, strict=True):
        lower, middle, upper = np.quantile(curves[1:], [0.025, 0.5, 0.975], axis=0)
        ax.fill_between(places, lower, upper, color="C0", alpha=0.25, linewidth=0)
        ax.plot(places, middle, color="C0", linewidth=1.1, label="simulations")
        ax.plot(places, curves[0], color=INK, linewidth=1.6, label="records")
        ax.set(xlabel=across, ylabel=up)
    row[2].set_yscale("log")  # Jumps show in the tails.


def _grid(ax: Any, rows: int) -> np.ndarray:
    """Return ``rows x 3`` axes: the given ones, or those of a new figure."""
    if ax is None:
        figure: Any = axes(None, (10.0, 0.4 + 2.6 * rows)).figure
        figure.clear()
        return figure.subplots(rows, 3, squeeze=False)
    if np.size(ax) != 3 * rows:
        raise ValueError(f"ax holds {np.size(ax)} axes. Give those of pyplot.subplots({rows}, 3), or leave it out.")
    return np.reshape(ax, (rows, 3))


@torch.no_grad()
def plot_simulation_check(
    model: GPSDE,
    records: TimeSeries | Sequence[TimeSeries],
    *,
    channel: int | str | None = None,
    lags: int = 40,
    num_samples: int = 128,
    seed: int | None = 0,
    ax: Any = None,
) -> np.ndarray:
    """The values' distribution, autocorrelation and increments, in the records and in simulations of the model.

    Each record is simulated from its first row, at its own times, with its own inputs and with observation noise. A
    band holds 95% of the simulations. Where the records' line leaves it for long, the model is wrong.

    :param channel: A name or an index. By default each channel has a row of three axes.
    :param lags: The longest lag. Lags and increments count the observed values, however they are spaced in time.
    :param num_samples: The number of simulations.
    :param ax: Three axes for each channel that is drawn.

    Example:
        >>> plot_simulation_check(fit_gpsde(series), series)
    """
    check_model(model)
    check_count(lags, "lags")
    if channel is None and model.obs_dim > _MOST_ROWS:
        raise ValueError(f"The model has {model.obs_dim} channels, too many for one figure. Choose one with channel=.")
    records = list(as_records(records))
    names, stacks = _simulated(model, records, num_samples, seed)
    tables = {}
    for index in range(len(names)) if channel is None else [position(channel, names, "channel")]:
        limits = _detection_limits(records, index)
        tables[index] = [array(stack[:, ~stack[0, :, index].isnan(), index]).clip(*limits) for stack in stacks]
        if all(table.shape[1] < 2 for table in tables[index]):
            raise ValueError(f"No record has two values of {names[index]!r} after its first row. Give longer records.")
    grid = _grid(ax, len(tables))
    for row, (index, own) in zip(grid, tables.items(), strict=True):
        _draw(row, names[index], own, lags)
    legend(grid[0, 1])
    return grid
