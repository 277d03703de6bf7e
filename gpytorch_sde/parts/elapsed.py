"""The time since a record's start, as an input of the drift."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..data.inputs import Inputs
from ..data.reader import Reader
from ..data.scaling import Affine, moments
from ..data.series import TimeSeries
from ..data.tables import observed_rows
from .base import Choices, Options, Part, Sizes, Task


class ElapsedTime(Part):
    """The drift reads the time since the start of the whole record, also in a slice of it.

    The setting ``origin`` is the start of the first training record, for dates in seconds since 1970. With the setting
    ``absolute``, it reads the records' own numeric time instead, as ``t`` in a user's equations does.
    """

    name, shows_under_a_gp = "elapsed_time", True
    arguments: ClassVar = {"elapsed_time": False}

    def __init__(self) -> None:
        super().__init__()
        self.units, self.input_names, self.degree, self.settings = Affine(1), ["elapsed"], 1, {"origin": None}

    @property
    def condition(self) -> str:  # type: ignore[override]
        return "time" if self.settings.get("absolute") else "elapsed"

    def _zero(self, origin: Any) -> Any:
        return 0.0 if self.settings.get("absolute") else origin

    @classmethod
    def read(cls, sizes: Sizes, options: Options) -> Part | None:
        if options["elapsed_time"] and not sizes.extra_inputs:
            raise ValueError("elapsed_time=True needs a drift that reads it, as one more input after the controls.")
        return cls() if options["elapsed_time"] else None

    @classmethod
    def count_inputs(cls, options: Options) -> int:
        return int(bool(options["elapsed_time"]))

    def measure(self, records: Sequence[TimeSeries]) -> None:
        ages = torch.cat([record.times[observed_rows(record.values)] - self._zero(record.origin) for record in records])
        self.units.set(*moments(ages[:, None]))
        self.settings["origin"] = records[0].origin + records[0].axis.origin / 1e9

    def inputs(self, known: Inputs, times: Tensor, record: Tensor) -> list[Tensor]:
        return [self.units.to_standard((known.start - self._zero(known.origin))[record] + known.unit * times)]

    def input_units(self) -> Affine:
        return self.units

    def inputs_given(self, value: Any, reader: Reader) -> Tensor:
        known, times = reader.at_times(value, self.condition)
        return self.units.to_standard(known.unit * times[:, None]).squeeze(0)

    @classmethod
    def alternatives(cls, chosen: Choices, task: Task) -> list[Choices]:
        """In a single record, a trend does the same."""
        return super().alternatives(chosen, task) if task.several and "drift" not in task.given else []
