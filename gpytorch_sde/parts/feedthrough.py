"""Controls that show in the output at once."""

from __future__ import annotations

from typing import Any, ClassVar

import torch
from torch import Tensor

from ..data.inputs import Inputs
from ..data.reader import Reader
from ..data.scaling import Scaling
from .base import Choices, Options, Part, Sizes, Task, listed
from .gains import Gain, read_gain

_ROUNDING = 1e-11  # of a time, relative to its size


class Feedthrough(Part):
    """The output is ``g(x) + F c(t)``.

    While a fit is free to place the states, it reads ``c`` less its mean, which keeps them among the values. That is
    the setting ``centred``. The setting ``delayed`` is that of files before format 3, where ``c`` had the drift's lag.
    """

    name = "feedthrough"
    arguments: ClassVar = {"feedthrough": False}
    gain: Gain

    def __init__(self, gain: Tensor) -> None:
        super().__init__()
        self.gain, self.settings = Gain(gain), {"centred": False, "delayed": False}
        self.regressor_names = [f"control {index}" for index in range(gain.size(1))]

    @classmethod
    def read(cls, sizes: Sizes, options: Options) -> Part | None:
        if not _is_on(gain := options["feedthrough"]):
            return None
        if sizes.controls == 0:
            raise ValueError("feedthrough was given, but there are no controls to feed through. Leave it out.")
        return cls(read_gain(gain, sizes.channels, sizes.controls, "feedthrough", "True, or a row for each channel"))

    def in_user_units(self, scaling: Scaling) -> Tensor:
        """``F`` (``P x U``)."""
        return (scaling.values.scale[:, None] * self.gain() / scaling.controls.scale).detach()

    def as_given(self, scaling: Scaling) -> dict[str, Any]:
        return {"feedthrough": self.in_user_units(scaling).masked_fill(self.gain.learned, torch.nan)}

    def summary(self, reader: Reader) -> str:
        return f"feedthrough: {listed(self.in_user_units(reader.scaling))}"

    def standardize(self, scaling: Scaling) -> None:
        self.gain.weights.mul_(scaling.controls.scale / scaling.values.scale[:, None])
        self.settings["centred"] = True

    def pin_states(self, scaling: Scaling) -> Tensor | None:
        if not self.settings["centred"]:
            return None
        self.settings["centred"] = False
        return self.gain().detach() @ (scaling.controls.shift / scaling.controls.scale)

    def regressors(self, known: Inputs, times: Tensor, record: Tensor) -> list[Tensor]:
        """A held control has its new value from the very time at which it is set."""
        times = times + _ROUNDING * (times.abs() + max(known.lags))
        controls = known.controls(times, record, delayed=self.settings["delayed"])
        if self.settings["centred"]:
            return list(controls)
        return [own + mean for own, mean in zip(controls, known.control_means, strict=True)]

    @property
    def reads_present_controls(self) -> bool:
        return not self.settings["delayed"]

    @classmethod
    def plainest(cls, task: Task) -> Choices:
        return {"feedthrough": _is_on(task.options.get("feedthrough"))}

    @classmethod
    def alternatives(cls, chosen: Choices, task: Task) -> list[Choices]:
        return super().alternatives(chosen, task) if task.records[0].control_dim else []

    @classmethod
    def options_for(cls, chosen: Choices, task: Task, sizes: Sizes) -> dict[str, Any]:
        return {"feedthrough": task.options.get("feedthrough", True)} if chosen["feedthrough"] else {}


def _is_on(argument: Any) -> bool:
    return argument is not None and argument is not False
