"""Axes, and the user's kind of time on them. matplotlib is imported only when something is drawn."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK = "0.15"
_CLOCK_STEPS = (1, 5, 15, 30, 60, 300, 900, 1800, 3600, 3 * 3600, 6 * 3600, 12 * 3600)
_DAY, _MOST_TICKS = 86400, 7


def axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib; install it with `pip install matplotlib`.") from error
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def two_axes(ax: Sequence[Axes] | None, size: tuple[float, float]) -> tuple[Axes, Axes]:
    """The given pair of axes, or a wide and a narrow one side by side on a new figure."""
    if ax is None:
        wide = axes(None, size)
        grid = wide.figure.add_gridspec(1, 2, width_ratios=(2, 1))
        wide.set_subplotspec(grid[0])
        return wide, wide.figure.add_subplot(grid[1])
    if np.shape(ax) != (2,):  # type: ignore[arg-type]
        raise ValueError("ax is not a pair of axes. Give two, as from pyplot.subplots(1, 2), or leave it out.")
    return ax[0], ax[1]


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def position(key: int | str, names: Sequence[str], what: str) -> int:
    """The index of a channel or state that is given by name or by index."""
    if isinstance(key, str) and key in names:
        return names.index(key)
    if isinstance(key, Integral) and 0 <= int(key) < len(names):
        return int(key)
    raise ValueError(f"{what}={key!r} is unknown. Give one of {list(names)}, or an index below {len(names)}.")


def legend(ax: Axes, **placement: Any) -> None:
    """A legend in which each label appears once, however many calls drew on the axes."""
    handles, labels = ax.get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        ax.legend(entries.values(), entries.keys(), fontsize="small", framealpha=0.9, **placement)


def time_coordinates(times: Any) -> np.ndarray:
    """Decoded times for matplotlib: numbers, ``datetime64`` in UTC, or seconds for timedeltas."""
    values = np.asarray(times if getattr(times, "tz", None) is None else times.tz_convert(None))
    return values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values


def label_time(ax: Axes, times: Any, name: str) -> None:
    """Name the horizontal axis, and write its ticks as the kind of time that ``times`` are."""
    from matplotlib import dates, ticker

    ax.set_xlabel(name)
    if times.dtype.kind == "M":
        zone = getattr(times, "tz", None) or datetime.timezone.utc
        locator = dates.AutoDateLocator(zone, minticks=3, maxticks=_MOST_TICKS + 1)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
    elif times.dtype.kind == "m":
        least = np.ptp(ax.get_xlim()) / _MOST_TICKS
        step = next((step for step in _CLOCK_STEPS if step >= least), _DAY * np.ceil(least / _DAY))
        ax.xaxis.set_major_locator(ticker.MultipleLocator(step) if least > 0.3 else ticker.AutoLocator())
        ax.xaxis.set_major_formatter(lambda seconds, _: _duration(seconds))


def _duration(seconds: float) -> str:
    parts, rest = [], round(abs(seconds), 9)
    for unit, size in (("d", _DAY), ("h", 3600), ("min", 60)):
        count, rest = divmod(rest, size)
        parts += [f"{count:.0f} {unit}"] if count else []
    parts += [f"{rest:g} s"] if rest else []
    return "-" * bool(seconds < 0) + (" ".join(parts) or "0")
