"""Several records in one set of tensors, without padding."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .controls import ControlPath, Interpolation
from .scaling import Scaling
from .series import TimeSeries, as_records
from .tables import observed_rows
from .timeline import Timeline


@dataclass(frozen=True)
class Batch:
    """The rows of ``B`` records, laid end to end. Times count from each record's own start.

    :ivar series: The records themselves.
    :ivar rows: The times of the ``R`` rows (``rows.times``) and their records (``rows.record``).
    :ivar values: ``R x P``, NaN where missing.
    :ivar noise: Known noise variances (``R x P``) or covariances (``R x P x P``), or None.
    :ivar span: The time of each record's last observation (``B``).
    :ivar control_path: The controls between their samples, or None.
    """

    series: tuple[TimeSeries, ...]
    rows: Timeline
    values: Tensor
    noise: Tensor | None
    span: Tensor
    control_path: ControlPath | None

    def __len__(self) -> int:
        return len(self.series)

    @property
    def observed(self) -> Tensor:
        """Indices of the rows that hold at least one value."""
        return observed_rows(self.values)

    def controls(self, times: Tensor, record: Tensor) -> Tensor:
        """The controls (``... x U``, where ``U`` may be zero) of the given records at the given times."""
        if self.control_path is None:
            return self.values.new_zeros(*times.shape, 0)
        return self.control_path(times, record).to(self.values)

    def to(self, device: torch.device | str) -> Batch:
        """The same batch on another device."""
        return collate([series.to(device) for series in self.series])

    def starting_earlier(self, lead: float) -> Batch:
        """The batch with each record's start moved back by ``lead``. It must have no controls."""
        return replace(self, rows=Timeline(self.rows.times + lead, self.rows.record), span=self.span + lead)

    def standardize(self, scaling: Scaling, interpolation: Interpolation, dtype: torch.dtype) -> Batch:
        """The batch as a marginal receives it: in standardised units, with values of the given type."""
        unit, scale = scaling.time_unit, scaling.values.scale
        noise, path = self.noise, self.control_path
        if noise is not None:
            noise = (noise / (scale.square() if noise.dim() == 2 else scale.outer(scale))).to(dtype)
        if path is not None:
            samples = Timeline(path.samples.times / unit, path.samples.record)
            path = ControlPath(samples, scaling.controls.to_standard(path.values), interpolation)
        return replace(
            self,
            rows=Timeline(self.rows.times / unit, self.rows.record),
            values=scaling.values.to_standard(self.values).to(dtype),
            noise=noise,
            span=self.span / unit,
            control_path=path,
        )


def collate(series: TimeSeries | Sequence[TimeSeries]) -> Batch:
    """Join records of any lengths into a batch. This is the ``collate_fn`` for a ``DataLoader``.

    Example:
        >>> loader = DataLoader(records, batch_size=64, shuffle=True, collate_fn=collate)
    """
    records = as_records(series)
    values = torch.cat([record.values for record in records])
    start, end = values.new_tensor([(record.start, record.end) for record in records]).unbind(-1)

    def timeline(times: list[Tensor]) -> Timeline:
        record = torch.repeat_interleave(torch.tensor([len(t) for t in times], device=values.device))
        return Timeline(torch.cat(times) - start[record], record)

    noise = [record.noise for record in records if record.noise is not None]
    controls = [record.controls for record in records if record.controls is not None]
    clocks = [record.control_times for record in records if record.control_times is not None]
    return Batch(
        series=tuple(records),
        rows=timeline([record.times for record in records]),
        values=values,
        noise=torch.cat(noise) if noise else None,
        span=end - start,
        control_path=ControlPath(timeline(clocks), torch.cat(controls), "hold") if controls else None,
    )
