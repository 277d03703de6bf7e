"""The drift and the diffusion over the state space."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..analysis.arguments import check_model, check_one_setting, state_box
from ..analysis.equilibria import FixedPoint, fixed_points
from ..models.gpsde import GPSDE
from ..prediction.arguments import check_level, read_points
from ..prediction.field import Conditions, drift_to_user, standard_arguments
from .canvas import INK, array, axes, legend, position

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS, _GRID_POINTS = 200, 48
_FIXED = "tab:red"
_SURE = 0.95  # an equilibrium that is less probable has its probability written beside it


def _mark(ax: Axes, point: FixedPoint, place: Sequence[float], errors: Sequence[float | None]) -> None:
    kind = point.kind.split()[0]
    ax.errorbar(place[0], place[1], xerr=errors[0], yerr=errors[1], fmt="none", ecolor=_FIXED, elinewidth=1.3, zorder=5)
    face, marker = _FIXED if point.stable else "white", "D" if kind == "saddle" else "o"
    hidden = "_" * (kind in ax.get_legend_handles_labels()[1])  # one entry in the legend for each kind
    ax.plot(*place, marker, ms=7, mec=_FIXED, mfc=face, mew=1.5, label=hidden + kind, zorder=6)
    if point.probability < _SURE:
        # Doubtful equilibria come in close pairs, of which at most one is stable.
        text, offset = f"p = {point.probability:.2f}", (0, 14 if point.stable else -20)
        label = ax.annotate(text, (place[0], place[1]), offset, textcoords="offset points", ha="center")
        label.set(color=_FIXED, size="small", bbox={"facecolor": "white", "edgecolor": "none", "pad": 1})


def _two_deviations(point: FixedPoint) -> Tensor:
    return 2 * point.stddev.nan_to_num()


@torch.no_grad()
def plot_drift(
    model: GPSDE,
    controls: Any = None,
    *,
    bounds: Any = None,
    level: float = 0.95,
    label: str | None = None,
    color: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The drift of a model with one state, its band, and its equilibria with two standard deviations.

    :param controls: The value at which each control is held.
    :param bounds: The lowest and the highest state. The default is the range of the data, about.
    :param level: The probability inside the band.
    :param label: The legend's entry for the drift.
    :param color: Its colour. The default is the axes' next one.
    """
    check_model(model)
    check_level(level)
    if model.state_dim != 1:
        raise ValueError(f"plot_drift needs one state, and the model has {model.state_dim}. Use plot_phase_portrait.")
    points, box = fixed_points(model, controls, bounds=bounds), state_box(model.system(), bounds)
    grid = box[0] + (box[1] - box[0]) * torch.linspace(0, 1, _CURVE_POINTS).to(box)[:, None]
    drift = model.predict_drift(grid, controls)
    x, mean = array(grid[:, 0]), array(drift.mean[:, 0])
    half = array(torch.special.ndtri(box.new_tensor((1 + level) / 2)) * drift.stddev[:, 0])

    ax, (name,) = axes(ax, (5.0, 3.6)), model.system().reader.state_names
    label = f"mean and {100 * level:g}% interval" if label is None else label
    (line,) = ax.plot(x, mean, color=color, label=label)
    ax.fill_between(x, mean - half, mean + half, color=line.get_color(), alpha=0.22, linewidth=0)
    ax.axhline(0, color="0.6", linewidth=0.7, zorder=1)
    for point in points:
        _mark(ax, point, (float(point.location), 0.0), (float(_two_deviations(point)), None))
    ax.set(
        xlabel=name,
        ylabel=f"drift of {name}" + " per second" * (bool(model.clock_time) and model.scaling.rate_unit == 1),
        xlim=(x[0], x[-1]),
    )
    legend(ax)
    return ax


@torch.no_grad()
def plot_phase_portrait(
    model: GPSDE,
    controls: Any = None,
    *,
    states: tuple[int | str, int | str] = (0, 1),
    through: Any = None,
    bounds: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Streamlines of the mean drift in a plane, its equilibria, and shading where the drift is uncertain.

    The shade is the drift's standard deviation as a share of its typical size in the picture. With more than
    two states the picture is a slice, onto which all equilibria are projected.

    :param controls: The value at which each control is held.
    :param states: The names or indices of the horizontal and the vertical state.
    :param through: A value per state, for those that are not shown. The default is the box's centre.
    :param bounds: A row of lowest states and one of highest. The default is the range of the data, about.
    """
    check_model(model)
    if model.state_dim < 2:
        raise ValueError("A phase portrait needs two states, and the model has one. Use plot_drift.")
    check_one_setting(model.system(), Conditions(controls))
    names, box = model.system().reader.state_names, state_box(model.system(), bounds)
    shown = [position(state, names, "states") for state in states]
    if len(shown) != 2 or shown[0] == shown[1]:
        raise ValueError(f"states={states!r} is not a plane. Give two different states.")
    centre = box.mean(0) if through is None else read_points(through, model.state_dim, "through", names).to(box)
    if centre.dim() != 1:
        raise ValueError(f"through has shape {tuple(centre.shape)}. Give one state.")
    x, y = np.linspace(array(box[0, shown]), array(box[1, shown]), _GRID_POINTS).T
    grid = centre.repeat(_GRID_POINTS, _GRID_POINTS, 1)
    grid[..., shown] = torch.from_numpy(np.stack(np.meshgrid(x, y), -1)).to(grid)
    drift, sides = model.predict_drift(grid, controls), (box[1] - box[0])[shown]
    mean, stddev = drift.mean[..., shown].double(), drift.stddev[..., shown].double()
    doubt = (stddev / sides).norm(dim=-1)
    doubt = array(100 * doubt / ((mean / sides).norm(dim=-1).square() + doubt.square()).mean().sqrt())

    ax = axes(ax, (5.6, 4.4))
    from matplotlib import colormaps, colors, ticker

    shades = colors.ListedColormap(colormaps["Blues"](np.linspace(0, 0.65, 64)))
    levels = ticker.MaxNLocator(8, steps=[1, 2, 2.5, 5, 10]).tick_values(0, float(doubt.max()))
    filled = ax.contourf(x, y, doubt, levels=levels, cmap=shades, zorder=0)
    ax.figure.colorbar(filled, ax=ax, label="drift stddev, % of typical drift")
    across, up = array(mean.permute(2, 0, 1))
    ax.streamplot(x, y, across, up, color=INK, linewidth=0.6, arrowsize=0.8, density=0.9)
    for point in fixed_points(model, controls, bounds=bounds):
        _mark(ax, point, point.location[shown].tolist(), _two_deviations(point)[shown].tolist())
    ax.set(xlabel=names[shown[0]], ylabel=names[shown[1]], xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    legend(ax, loc="upper right")
    return ax


@torch.no_grad()
def plot_diffusion(
    model: GPSDE,
    controls: Any = None,
    *,
    state: int | str = 0,
    along: int | str | None = None,
    through: Any = None,
    bounds: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The standard deviation of one state's noise per root of time, with its band, as one state varies.

    :param controls: The value at which each control is held.
    :param state: The name or index of the state whose noise is shown.
    :param along: That of the state on the horizontal axis. The default is the same.
    :param through: A value per state, for those that do not vary. The default is the box's centre.
    :param bounds: A row of lowest states and one of highest. The default is the range of the data, about.
    :param level: The probability inside the band.
    """
    check_model(model)
    names = model.system().reader.state_names
    shown, varied = position(state, names, "state"), position(state if along is None else along, names, "along")
    grid = _line(model, varied, through, bounds)
    lower, upper = (array(own[:, shown]) for own in model.diffusion_interval(grid, controls, level=level))
    ax, x = axes(ax, (5.0, 3.6)), array(grid[:, varied])
    size = array(model.predict_diffusion(grid, controls)[:, shown].norm(dim=-1))
    (line,) = ax.plot(x, size, label=f"estimate and {100 * level:g}% interval")
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.22, linewidth=0)
    ax.set(xlabel=names[varied], ylabel=f"diffusion of {names[shown]}", xlim=(x[0], x[-1]), ylim=(0, None))
    legend(ax)
    return ax


@torch.no_grad()
def plot_correction(
    model: GPSDE,
    controls: Any = None,
    *,
    state: int | str = 0,
    along: int | str | None = None,
    through: Any = None,
    bounds: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """What the GP adds to the equations, or to any other mean, in one state's drift, with its band.

    The band is that of the whole drift, around the equations at their estimates. Where it holds zero, they suffice. The
    arguments are those of :func:`plot_diffusion`.
    """
    check_model(model)
    check_level(level)
    system = model.system()
    names = system.reader.state_names
    shown, varied = position(state, names, "state"), position(state if along is None else along, names, "along")
    grid = _line(model, varied, through, bounds)
    drift, arguments = model.predict_drift(grid, controls), standard_arguments(system, grid, Conditions(controls))
    law = drift_to_user(system, grid, system.drift.mean_only().mean(*arguments), arguments)
    ax, x, added = axes(ax, (5.0, 3.6)), array(grid[:, varied]), array((drift.mean - law)[:, shown])
    half = array(torch.special.ndtri(grid.new_tensor((1 + level) / 2)) * drift.stddev[:, shown])
    (line,) = ax.plot(x, added, label=f"added by the GP, and {100 * level:g}% interval")
    ax.fill_between(x, added - half, added + half, color=line.get_color(), alpha=0.22, linewidth=0)
    ax.axhline(0, color="0.6", linewidth=0.7, zorder=1)
    ax.set(xlabel=names[varied], ylabel=f"drift of {names[shown]} beyond the equations", xlim=(x[0], x[-1]))
    legend(ax)
    return ax


def _line(model: GPSDE, varied: int, through: Any, bounds: Any) -> Tensor:
    """Return states (``n x D``) of which one runs across the box, while the others stay at ``through``."""
    box, names = state_box(model.system(), bounds), model.system().reader.state_names
    centre = box.mean(0) if through is None else read_points(through, model.state_dim, "through", names).to(box)
    if centre.dim() != 1:
        raise ValueError(f"through has shape {tuple(centre.shape)}. Give one state.")
    grid = centre.repeat(_CURVE_POINTS, 1)
    grid[:, varied] = box[0, varied].lerp(box[1, varied], torch.linspace(0, 1, _CURVE_POINTS).to(box))
    return grid
