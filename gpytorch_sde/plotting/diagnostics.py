"""How a fit went, and whether its intervals can be believed."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ..analysis.arguments import check_model
from ..analysis.scores import paired
from ..data.tables import check_count
from ..models.gpsde import GPSDE
from ..prediction.filtering import Filtered
from ..prediction.result import Prediction
from .canvas import INK, array, axes, label_time, legend, position, time_coordinates, two_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each term's sign in the bound, its label and its colour.
_TERMS = {
    "bound": (1, "bound", INK),
    "observation": (1, "observations", "C0"),
    "dynamics_kl": (-1, "-KL dynamics", "C1"),
    "inducing_kl": (-1, "-KL inducing", "C2"),
    "initial_kl": (-1, "-KL initial", "C3"),
    "log_prior": (1, "log prior", "C4"),
}
_WIDE_RANGE = 20.0  # early values this many times the last ones call for a logarithmic axis
_LEVELS = 50
_LIMIT = 1.96  # holds 95% of a standard normal


def plot_history(model: GPSDE, *, ax: Axes | None = None) -> Axes:
    """The bound over the course of ``fit_gpsde``, and the terms whose sum it is.

    Each stage is labelled with its last bound. Lines break between stages, which may differ in their model
    and in how much of the data they use.
    """
    check_model(model)
    if not model.history:
        raise ValueError("The model has no history. fit_gpsde records one; in your own loop, plot your losses.")
    ax, first = axes(ax, (7.0, 3.6)), 1
    for index, (stage, group) in enumerate(groupby(model.history, key=lambda entry: entry["stage"])):
        entries = list(group)
        steps = np.arange(first, first + len(entries))
        for key, (sign, label, color) in _TERMS.items():
            values, width = [sign * entry[key] for entry in entries], 2.0 if key == "bound" else 1.1
            ax.plot(steps, values, color=color, linewidth=width, marker="." * (len(steps) == 1), label=label)
        if index:
            ax.axvline(first - 0.5, color="0.75", linewidth=0.7, zorder=0)
        place, caption = (first - 0.5, 0.0), f"{stage}: {entries[-1]['bound']:.5g}"
        ax.annotate(
            caption, place, (3, 4), ax.get_xaxis_transform(), "offset points", rotation=90, size="x-small", color="0.35"
        )
        first += len(entries)
    sizes = [max(abs(entry[key]) for key in _TERMS) for entry in model.history]
    if max(sizes) > _WIDE_RANGE * sizes[-1] > 0:
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(sizes[-1])))
    ax.margins(y=0.15)
    ax.set(xlabel="entry of the history", ylabel="nats", xlim=(0.5, first - 0.5))
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    legend(ax, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


@torch.no_grad()
def plot_calibration(
    prediction: Prediction | Sequence[Prediction],
    values: Any,
    *,
    label: str | None = None,
    color: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The share of values inside central intervals, against the probability that those intervals claim.

    A curve below the diagonal means that the intervals are too narrow. Errors along one forecast are
    correlated, so pool many: ``plot_calibration(result.predictions, result.values)`` for a backtest.

    :param prediction: A prediction, or a list of them.
    :param values: A row per time and a column per channel, with NaN where missing; or a list of such tables.
    :param label: The legend's entry for the curve.
    :param color: Its colour. The default is the axes' next one.
    """
    ranks, rng = [], np.random.default_rng(0)
    for part, table in paired(prediction, values):
        present = ~table.isnan()
        samples, observed = part.samples[:, present], table[present]
        below, equal = array((samples < observed).sum(0)), array((samples == observed).sum(0))
        # Ties are broken at random, or counts would never look calibrated.
        ranks.append((below + rng.random(len(below)) * (equal + 1)) / (len(samples) + 1))
    needed, levels = np.abs(2 * np.concatenate(ranks) - 1), np.linspace(0, 1, _LEVELS + 1)
    ax = axes(ax, (4.0, 3.8))
    ax.plot(levels, (needed <= levels[:, None]).mean(-1), color=color, label=label)
    ax.plot([0, 1], [0, 1], color="0.6", linewidth=0.8, linestyle="--", zorder=1)
    if not ax.texts:
        ax.text(0.04, 0.94, "too wide", color="0.45", size="small")
        ax.text(0.96, 0.04, "too narrow", color="0.45", size="small", ha="right")
    ax.set(xlabel="probability of the interval", ylabel="share of values inside", xlim=(0, 1), ylim=(0, 1))
    legend(ax, loc="upper left", bbox_to_anchor=(0, 0.92))
    return ax


def plot_residuals(
    filtered: Filtered, *, channel: int | str = 0, lags: int = 20, color: Any = "C0", ax: Sequence[Axes] | None = None
) -> tuple[Axes, Axes]:
    """One channel's standardised one-step residuals over time, and beside them their autocorrelation.

    Under the model, 95% of either lie inside the shaded band. Residuals that spill over it mean that the predictions
    are too narrow, and autocorrelation that the model misses some of the dynamics.

    :param filtered: What ``model.filter`` returned for one record.
    :param channel: A name or an index.
    :param lags: The longest lag. Lags count the channel's observed values, however they are spaced in time.
    :param ax: A pair of axes.

    Example:
        >>> plot_residuals(model.filter(series))
    """
    if not isinstance(filtered, Filtered):
        raise TypeError(f"filtered is a {type(filtered).__name__}. Give what model.filter returns for one record.")
    check_count(lags, "lags")
    index = position(channel, filtered.value_names, "channel")
    name, residuals = filtered.value_names[index], array(filtered.residuals[:, index])
    present = np.isfinite(residuals)
    if (count := int(present.sum())) < 2:
        raise ValueError(f"Channel {name!r} has {count} observed values. An autocorrelation needs at least two.")
    deviations, steps = residuals[present] - residuals[present].mean(), np.arange(1, min(lags, count - 1) + 1)
    products = np.array([deviations[lag:] @ deviations[:-lag] for lag in steps])
    correlations = products / (deviations @ deviations or 1.0)

    over_time, by_lag = two_axes(ax, (8.0, 3.2))
    over_time.plot(time_coordinates(filtered.times)[present], residuals[present], ".", color=color, label="_residuals")
    over_time.set_ylabel(f"residual of {name}")
    label_time(over_time, filtered.times, filtered.time_name)
    by_lag.vlines(steps, 0, correlations, color=color, linewidth=1.1)
    by_lag.plot(steps, correlations, ".", color=color, label="_autocorrelation")
    by_lag.set(xlabel="lag", ylabel="autocorrelation", xlim=(0, steps[-1] + 1))
    by_lag.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    for panel, limit in ((over_time, _LIMIT), (by_lag, _LIMIT / count**0.5)):
        panel.axhspan(-limit, limit, color="0.92", linewidth=0, zorder=0)
        panel.axhline(0, color="0.6", linewidth=0.8, zorder=1)
    return over_time, by_lag
