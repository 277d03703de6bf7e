"""Doses and kicks, which move the state at an instant."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..data.reader import Reader, label
from ..data.scaling import DoubleBuffers, Scaling
from ..data.series import TimeSeries, names_of
from ..data.tables import observed_rows
from ..likelihoods.observations import ObservationModel
from .base import Choices, Options, Part, Sizes, Task, listed
from .gains import Gain, read_gain

_MEANING = "a row for each state and a column for each kind of impulse"


class Impulses(Part, DoubleBuffers):
    """An impulse of amounts ``a`` moves the state by ``B a``.

    :ivar scale: One standardised unit of each of the ``J`` kinds.
    """

    name, slot, needs_smoother = "impulses", "jump", True
    arguments: ClassVar = {"impulse_gain": None}
    gain: Gain
    scale: Tensor

    def __init__(self, gain: Tensor) -> None:
        super().__init__()
        self.gain = Gain(gain)
        self.register_buffer("scale", torch.ones(gain.size(1), dtype=torch.float64))

    @classmethod
    def read(cls, sizes: Sizes, options: Options) -> Part | None:
        gain = options["impulse_gain"]
        return None if gain is None else cls(read_gain(gain, sizes.states, None, "impulse_gain", _MEANING))

    def options(self) -> dict[str, Any]:
        return {"impulse_gain": self.gain.weights.tolist()}

    def in_user_units(self, scaling: Scaling) -> Tensor:
        """``B`` (``D x J``)."""
        return (scaling.states.scale[:, None] * self.gain() / self.scale).detach()

    def as_given(self, scaling: Scaling) -> dict[str, Any]:
        return {"impulse_gain": self.in_user_units(scaling).masked_fill(self.gain.learned, torch.nan)}

    def summary(self, reader: Reader) -> str:
        return f"impulse gain: {listed(self.in_user_units(reader.scaling))}"

    def measure(self, records: Sequence[TimeSeries]) -> None:
        amounts = torch.cat([self.scale.new_zeros(0, len(self.scale)), *_amounts(records)])
        scale = (amounts.square().sum(0) / (amounts != 0).sum(0).clamp_min(1)).sqrt()
        self.scale.copy_(scale.where(scale > 0, 1.0))

    def standardize(self, scaling: Scaling) -> None:
        self.gain.weights.mul_(self.scale / scaling.states.scale[:, None])

    def kick_units(self) -> Tensor:
        return self.scale

    def reading_key(self) -> Any:
        return None

    @classmethod
    def check_record(cls, series: TimeSeries, index: int, reader: Reader, observations: ObservationModel) -> None:
        if series.impulse_dim and not reader.layout.impulse_dim:
            raise ValueError(
                f"{label(series, index)} has impulses, but the model has no gain for them. Fit it to records that have "
                "impulses, or build it with impulse_gain=."
            )

    @classmethod
    def plainest(cls, task: Task) -> Choices:
        if "impulse_gain" in task.options and not _amounts(task.records):
            raise ValueError("impulse_gain= was given, but no record has impulses. Pass impulses= to TimeSeries.")
        return {}

    @classmethod
    def alternatives(cls, chosen: Choices, task: Task) -> list[Choices]:
        return []

    @classmethod
    def options_for(cls, chosen: Choices, task: Task, sizes: Sizes) -> dict[str, Any]:
        if not (amounts := _amounts(task.records)):
            return {}
        given = task.options.get("impulse_gain", True)
        return {"impulse_gain": read_gain(given, sizes.states, amounts[0].size(1), "impulse_gain", _MEANING)}

    @classmethod
    def doubt(cls, task: Task) -> str | None:
        """A gain shows only in the initial state, if every impulse of its kind precedes its record's first value."""
        given = task.options.get("impulse_gain", True)
        learned = isinstance(given, bool | str) or bool(torch.as_tensor(given, dtype=torch.float64).isnan().any())
        if not learned or "initial_distribution" in task.given or not (amounts := _amounts(task.records)):
            return None
        seen = torch.zeros(amounts[0].size(1), dtype=torch.bool, device=amounts[0].device)
        for record in task.records:
            if record.impulses is not None and record.impulse_times is not None:
                first = record.times[observed_rows(record.values)[0]]
                seen |= (
                    record.impulses[(record.impulse_times >= first) & (record.impulse_times < record.end)] != 0
                ).any(0)
        early = (torch.cat(amounts) != 0).any(0) & ~seen
        if not early.any():
            return None
        names = names_of(task.records, "impulse") or range(len(early))
        return (
            f"No impulse of kind {names[int(early.nonzero()[0])]!r} lies between two values of a record, so its gain "
            "can hardly be told from the initial state, which is learned too. Give initial_distribution= for the state "
            "before the first impulse, such as a narrow Gaussian at zero; or add a value from before it."
        )


def _amounts(records: Sequence[TimeSeries]) -> list[Tensor]:
    return [record.impulses for record in records if record.impulses is not None]
