"""Unknown constants that each record has, such as a subject's own level."""

from __future__ import annotations

from typing import Any, ClassVar

import torch
from torch import Tensor

from ..data.reader import Reader
from ..data.tables import check_count
from .base import Choices, Options, Part, Sizes, Task
from .gains import Gain

_MOST_EFFECTS = 2  # that the search tries
_FIRST_GAIN = 0.1  # At zero the likelihood is level in it.


class RecordEffects(Part):
    """``K`` constants ``z`` per record, standard normal over all records, which the smoother infers as further states.

    They enter the drift and the initial state. Where those cannot shift every channel, ``L z`` shifts the output.

    :ivar error: The standard error of their mean over the population.
    """

    name, slot, needs_smoother = "record_effects", "level", True
    arguments: ClassVar = {"record_effects": 0}
    gain: Gain
    error: Tensor

    def __init__(self, sizes: Sizes, count: int) -> None:
        super().__init__()
        through_states = sizes.extra_inputs and sizes.channels <= sizes.states
        self.constants = count
        self.gain = Gain(torch.full((sizes.channels, count), 0.0 if through_states else torch.nan, dtype=torch.float64))
        if not through_states:
            self.gain.weights.data.copy_(_FIRST_GAIN * torch.eye(sizes.channels, count))
        self.register_buffer("error", torch.tensor(0.0))

    @classmethod
    def read(cls, sizes: Sizes, options: Options) -> Part | None:
        return cls(sizes, count) if (count := cls.count_inputs(options)) else None

    @classmethod
    def count_inputs(cls, options: Options) -> int:
        check_count(options["record_effects"], "record_effects", 0)
        return int(options["record_effects"])

    def options(self) -> dict[str, Any]:
        return {"record_effects": self.constants}

    def summary(self, reader: Reader) -> str:
        return f"record effects: {self.constants}"

    def reading_key(self) -> Any:
        return None

    @classmethod
    def plainest(cls, task: Task) -> Choices:
        count = cls.count_inputs({**cls.arguments, **task.options})
        if count and len(task.records) < 2:
            raise ValueError(
                "record_effects= tells records apart, but there is only one. Leave it out, or give several."
            )
        return {"record_effects": count}

    @classmethod
    def alternatives(cls, chosen: Choices, task: Task) -> list[Choices]:
        possible = task.is_open("record_effects") and task.several and task.smoothing
        return [{"record_effects": chosen["record_effects"] + 1}] * (
            possible and chosen["record_effects"] < _MOST_EFFECTS
        )

    @classmethod
    def complexity(cls, chosen: Choices) -> int:
        return chosen["record_effects"]

    @classmethod
    def describe(cls, chosen: Choices) -> str | None:
        count = chosen["record_effects"]
        return f"{count} record effect{'s' * (count > 1)}" if count else None
