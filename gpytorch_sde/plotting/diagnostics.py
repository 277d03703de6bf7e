"""How a fit went, and whether its intervals can be believed."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ..analysis.arguments import check_model
from ..analysis.scores import paired
from ..models.gpsde import GPSDE
from ..models.prediction import Prediction
from .canvas import INK, array, axes, legend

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
    :param values: ``T x P`` values with NaN where missing, or a list with such a table for each prediction.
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
