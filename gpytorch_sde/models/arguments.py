"""Reading and checking what users pass to a model's methods."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..data.series import TimeSeries
from ..data.tables import check_finite, first_index, read_numbers
from ..data.time_axis import TimeAxis
from .prediction import named_columns

if TYPE_CHECKING:
    from .gpsde import GPSDE

Controls = tuple[Tensor, Tensor]  # times and values, in the user's units

_SPLINE_MEMORY = 32  # earlier samples than these have no effect on a cubic spline in float64


def show(axis: TimeAxis, time: Tensor | float) -> str:
    return str(axis.decode(torch.as_tensor(time, dtype=torch.float64).reshape(1))[0])


def describe(series: TimeSeries) -> str:
    return "the record" if series.name is None else f"record {series.name!r}"


def check_record(model: GPSDE, series: TimeSeries, index: int = 0) -> None:
    """Refuse a record that does not describe the model's system."""
    if not isinstance(series, TimeSeries):
        raise TypeError(f"Expected one TimeSeries, not a {type(series).__name__}. Use TimeSeries(times, values).")
    label = f"Record {index if series.name is None else series.name!r}"
    for aspect, own, given in (
        ("channels", model.obs_dim, series.obs_dim),
        ("controls", model.control_dim, series.control_dim),
        ("value names", model.value_names, series.value_names),
        ("control names", model.control_names, series.control_names),
        ("clock times", model.clock_time, series.axis.kind != "number"),
    ):
        if None not in (own, given) and own != given:
            raise ValueError(
                f"{label} does not fit the model in its {aspect}: {given} against the model's {own}. Give it "
                "the form of the training records, with NaN for a channel that it lacks."
            )
    observations = model._observations()
    if observations.gaussian:
        return
    name = type(model.likelihood).__name__
    if series.noise is not None:
        raise ValueError(f"{label} has known Gaussian noise, which a {name} cannot use. Leave out noise=.")
    conditional = observations.conditional(model.response.new_ones(1, model.obs_dim))
    if (place := first_index(conditional.impossible(series.values.to(model.response.device)))) is not None:
        raise ValueError(
            f"{label} has the value {series.values[place].item()} at {show(series.axis, series.times[place[0]])} "
            f"in channel {place[1]}, which a {name} cannot produce. Correct it, or choose another likelihood."
        )


def read_times(model: GPSDE, axis: TimeAxis, times: Any, num_samples: int) -> Tensor:
    encoded = axis.encode(times).to(model.response.device)
    if len(encoded) == 0 or num_samples < 1:
        raise ValueError(f"Got {len(encoded)} times and num_samples={num_samples}. Ask for at least one of each.")
    return encoded


def read_points(model: GPSDE, data: Any, size: int, what: str) -> Tensor:
    """Finite numbers of shape ``... x size``. With one column, that dimension may be left out of a list."""
    points = read_numbers(data, what).to(model.response.device)
    check_finite(points, what)
    if size == 1 and points.shape[-1:] != (1,) and points.dim() < 2:
        points = points[..., None]
    if points.shape[-1:] != (size,) or points.isnan().any():
        raise ValueError(f"{what} has shape {tuple(points.shape)} or holds NaN. Give numbers of shape ... x {size}.")
    return points


def drift_inputs(model: GPSDE, states: Any, controls: Any) -> tuple[Tensor, Tensor]:
    """A user's states and controls, standardised and broadcast against each other."""
    x = model.scaling.states.to_standard(read_points(model, states, model.state_dim, "states"))
    if (controls is None) != (model.control_dim == 0):
        raise ValueError(f"The model has {model.control_dim} controls. Pass controls= if, and only if, it has any.")
    if controls is None:
        return x, x.new_zeros(0)
    controls = named_columns(controls, model.control_names, "controls")
    controls = read_points(model, controls, model.control_dim, "controls")
    try:
        shape = torch.broadcast_shapes(x.shape[:-1], controls.shape[:-1])
    except RuntimeError:
        raise ValueError(
            f"states {tuple(x.shape)} and controls {tuple(controls.shape)} do not broadcast. Give one control, "
            "or one per state."
        ) from None
    return x.expand(*shape, -1), model.scaling.controls.to_standard(controls)


def future_controls(
    model: GPSDE, axis: TimeAxis, times: Tensor, controls: Any, control_times: Any, series: TimeSeries | None
) -> Controls | None:
    """The record's own controls, followed by the given ones, checked to reach the last of ``times``."""
    if model.control_dim == 0:
        if controls is not None or control_times is not None:
            raise ValueError("controls were given, but the model has none. Leave them out.")
        return None
    parts: list[Controls] = []
    if series is not None and series.controls is not None and series.control_times is not None:
        recent = max(int(torch.searchsorted(series.control_times, series.end)) - _SPLINE_MEMORY, 0)
        parts.append((series.control_times[recent:], series.controls[recent:]))
    if controls is not None:
        clock = times if control_times is None else axis.encode(control_times, "control_times").to(times)
        names = model.control_names or (None if series is None else series.control_names)
        given = TimeSeries(clock, torch.zeros_like(clock), named_columns(controls, names, "controls"))
        if given.controls is None or given.control_times is None or given.control_dim != model.control_dim:
            raise ValueError(
                f"controls has {given.control_dim} columns, but the model has {model.control_dim} controls."
            )
        if series is None and given.control_times[0] > times.min():
            raise ValueError(f"The controls begin after {show(axis, times.min())}. Give one at that time or earlier.")
        parts = [(old[old < given.control_times[0]], values[old < given.control_times[0]]) for old, values in parts]
        parts.append((given.control_times, given.controls))
    elif control_times is not None:
        raise ValueError("control_times was given without controls. Give both.")
    if not parts or parts[-1][0][-1] < times.max():
        known = f"end at {show(axis, parts[-1][0][-1])}" if parts else "were not given"
        raise ValueError(
            f"The model needs its {model.control_dim} controls up to {show(axis, times.max())}, but they {known}. "
            "Pass controls= with a row for each time, or with control_times= that reach that far."
        )
    return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])
