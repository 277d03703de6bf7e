"""What a record holds, apart from how it is read, cut and written."""

from __future__ import annotations

from torch import Tensor

from .time_axis import TimeAxis


class Record:
    """The attributes of a :class:`~gpytorch_sde.TimeSeries`, which describes them."""

    name: str | None
    value_names: tuple[str, ...] | None
    control_names: tuple[str, ...] | None
    times: Tensor
    values: Tensor
    controls: Tensor | None
    control_times: Tensor | None
    noise: Tensor | None
    axis: TimeAxis
    start: float
    end: float
    origin: float
    impulses: Tensor | None = None
    impulse_times: Tensor | None = None
    impulse_names: tuple[str, ...] | None = None
    censored: Tensor | None = None
    continues: bool = False

    @property
    def obs_dim(self) -> int:
        """The number of observed channels, ``P``."""
        return self.values.shape[-1]

    @property
    def control_dim(self) -> int:
        """The number of controls, ``U``; 0 without any."""
        return 0 if self.controls is None else self.controls.shape[-1]

    @property
    def impulse_dim(self) -> int:
        """The number of kinds of impulse, ``J``; 0 without any."""
        return 0 if self.impulses is None else self.impulses.shape[-1]
