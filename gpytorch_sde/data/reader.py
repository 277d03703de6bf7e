"""The border between a user's data and a model: what it accepts, and the change of units both ways."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .batch import Batch, collate
from .controls import Interpolation
from .inputs import InputLayout, Inputs, Known
from .scaling import Scaling, ValueMap
from .series import TimeSeries
from .stamps import read_stamps
from .tables import first_index
from .time_axis import axis_for
from .timeline import Timeline

_NO_COPY = 0.5  # standardised; ten times what rounding may leave of a copy
_SAME_NAMES = "Give its columns the model's names, in the model's order."
_REMEDIES = {
    "channels": "Give NaN for a channel that it lacks. In a model that you build, tell the marginal obs_dim=.",
    "controls": "Give it the model's controls. In a model that you build, the drift needs an input for each control "
    "after the states, as in GPDrift(points, num_tasks=state_dim).",
    "kinds of impulse": "Give amounts of 0 for a kind that it lacks.",
    "clock times": "Give dates or timedeltas if the model was fitted to those, and else plain numbers.",
}


def label(series: TimeSeries, index: int = 0) -> str:
    """What messages call a record."""
    return f"Record {index if series.name is None else series.name!r}"


def describe_value(series: TimeSeries, index: int, row: int, channel: int) -> str:
    """The opening of a message about one value."""
    name = channel if series.value_names is None else repr(series.value_names[channel])
    place = "" if series.continues else f" (row {row})"  # A window's rows are not those of its record.
    return (
        f"{label(series, index)} has the value {series.values[row, channel].item():.6g} at "
        f"{series.axis.show(series.times[row])}{place} in channel {name}"
    )


@dataclass(frozen=True)
class Reader:
    """Checks records against a model and puts them in its standardised units.

    :ivar clock_time: Whether the model's times are datetimes or timedeltas, or None if that is open.
    :ivar states_are_values: Whether the emission is the identity, so that the transform applies to the states too.
    :ivar copies: Each standardised channel as an affine function of those that are not copies (``P x (P + 1)``).
    :ivar dtype: The type of the model's modules.
    """

    scaling: Scaling
    layout: InputLayout
    value_map: ValueMap | None
    interpolation: Interpolation
    value_names: tuple[str, ...] | None
    control_names: tuple[str, ...] | None
    impulse_names: tuple[str, ...] | None
    clock_time: bool | None
    states_are_values: bool
    copies: Tensor | None
    dtype: torch.dtype
    own_state_names: tuple[str, ...] | None = None

    @property
    def device(self) -> torch.device:
        return self.scaling.time.scale.device

    @property
    def knows_pace(self) -> bool:
        """Whether the units came from data, so that one standardised unit of time is a typical gap."""
        return self.clock_time is not None

    @property
    def state_dim(self) -> int:
        """The number of states that the user sees, which leaves out record effects."""
        return len(self.scaling.states.scale)

    @property
    def state_names(self) -> tuple[str, ...]:
        """The channels' names if the states are observed directly, and else ``x0``, ``x1``, ..."""
        if self.own_state_names:
            return self.own_state_names
        if self.value_names and self.states_are_values:
            return self.value_names
        return tuple(f"x{d}" for d in range(self.state_dim))

    def check(self, series: TimeSeries, index: int = 0) -> None:
        """Refuse a record that does not describe the model's system."""
        if not isinstance(series, TimeSeries):
            raise TypeError(f"Expected one TimeSeries, not a {type(series).__name__}. Use TimeSeries(times, values).")
        for aspect, own, given in (
            ("channels", len(self.scaling.values.scale), series.obs_dim),
            ("controls", self.layout.control_dim, series.control_dim),
            ("kinds of impulse", self.layout.impulse_dim or None, series.impulse_dim or None),
            ("value names", self.value_names, series.value_names),
            ("control names", self.control_names, series.control_names),
            ("impulse names", self.impulse_names, series.impulse_names),
            ("clock times", self.clock_time, series.axis.kind != "number"),
        ):
            if None not in (own, given) and own != given:
                raise ValueError(
                    f"{label(series, index)} does not fit the model in its {aspect}: {given} against the model's "
                    f"{own}. {_REMEDIES.get(aspect, _SAME_NAMES)}"
                )

    def departure_from_copies(self, series: TimeSeries, index: int = 0) -> str | None:
        """A message on a channel that the model only predicts from others, or as a constant, if here it is not so."""
        if self.copies is None:
            return None
        values = self.standardize(series.values.to(self.device))[0].detach()
        expected = values.nan_to_num() @ self.copies[:, :-1].mT + self.copies[:, -1]
        ignored = self.without_copies(values).isnan() & ~values.isnan()
        if (place := first_index(ignored & ((values - expected).abs() > _NO_COPY))) is None:
            return None
        was = "only repeated other channels" if self.copies[place[1], :-1].any() else "never changed"
        return (
            f"{describe_value(series, index, *place)}. In the first fit that channel {was}, so the model does not read "
            "it. Fit a new model to all the records, without model=."
        )

    @property
    def input_names(self) -> list[str]:
        """The drift's inputs after the states, without a record's constants."""
        controls = self.control_names or [f"c{index}" for index in range(self.layout.control_dim)]
        return [*controls, *self.layout.input_names]

    def at_times(self, times: Any, what: str) -> tuple[Inputs, Tensor]:
        """A record without controls that holds the user's ``times``, and those times in standardised units."""
        axis = axis_for(read_stamps(times, what))
        inputs = self.inputs([Known(axis, 0.0, 0.0, None, None)])
        return inputs, axis.encode(times, what).to(self.device) / inputs.unit

    def inputs(self, records: Sequence[Known]) -> Inputs:
        return Inputs(records, self.layout, self.scaling, self.interpolation)

    def read(self, data: Batch | TimeSeries | Sequence[TimeSeries]) -> Batch:
        """The batch as a marginal receives it: in standardised units, with values of the model's type."""
        batch = data if isinstance(data, Batch) else collate(data)
        batch = batch if batch.values.device == self.device else batch.to(self.device)
        values, lookback, unit = self.standardize(batch.values)[0], self.layout.lookback, self.scaling.time_unit
        inputs = self.inputs([Known.of(series, lookback) for series in batch.series])
        return replace(
            batch,
            rows=Timeline(batch.rows.times / unit, batch.rows.record),
            values=self.without_copies(values).to(self.dtype),
            noise=None if batch.noise is None else self.known_noise(batch.values, batch.noise).to(self.dtype),
            span=batch.span / unit,
            control_path=inputs.path,
            inputs=inputs,
        )

    def standardize(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """``R x P`` values in standardised units, and the logarithm of that map's slope at each."""
        log_slope = -self.scaling.values.scale.log().expand_as(values)
        if self.value_map is not None:
            if not self.value_map.placed:
                self.value_map.place(values)
            values, own, _ = self.value_map.derivatives(values)
            log_slope = log_slope + own.nan_to_num()
        return self.scaling.values.to_standard(values), log_slope

    def known_noise(self, values: Tensor, noise: Tensor) -> Tensor:
        """The known noise of ``R x P`` values in standardised units, which under a transform is to first order."""
        slope = self.standardize(values)[1].detach().exp()
        return noise * (slope.square() if noise.dim() == 2 else slope[:, :, None] * slope[:, None])

    def without_copies(self, values: Tensor) -> Tensor:
        """The values with NaN for those that only repeat others in their row."""
        if self.copies is None:
            return values
        lacks_source = values.isnan().double() @ self.copies[:, :-1].abs().double().mT > 0
        return values.masked_fill((self.copies.diagonal() == 0) & ~lacks_source, torch.nan)

    def log_jacobian(self, values: Tensor, censored: Tensor | None) -> Tensor:
        """What turns each row's log density of standardised values into one of the user's ``R x P`` values."""
        measured = ~self.without_copies(values).isnan()
        if censored is not None:
            measured = measured & (censored == 0)
        return (self.standardize(values)[1] * measured).sum(-1)

    @property
    def state_transform(self) -> ValueMap | None:
        """The map from the states in the user's units to those that have a constant diffusion, if there is one."""
        return self.value_map if self.states_are_values else None

    @property
    def state_copies(self) -> Tensor | None:
        """``copies``, if the states are the channels. The state of a copy then idles at zero, and is never shown."""
        return self.copies if self.states_are_values else None

    def states_to_standard(self, states: Tensor) -> Tensor:
        if (transform := self.state_transform) is not None:
            if (place := first_index(transform.outside(states))) is not None:
                value = states[place].item()
                raise ValueError(f"A state has the value {value:.6g}, but {transform.remedy(place[-1], value)}.")
            states = transform(states)
        states = self.scaling.states.to_standard(states)
        return states if self.state_copies is None else states * self.state_copies.diagonal()

    def states_to_user(self, states: Tensor) -> Tensor:
        if (copies := self.state_copies) is not None:
            states = states @ copies[:, :-1].mT + copies[:, -1]
        states = self.scaling.states.to_user(states)
        return states if self.state_transform is None else self.state_transform.inverse(states)


class DataWarning(UserWarning):
    """The data hold something that the model does not allow for. The message names it, and the remedy."""
