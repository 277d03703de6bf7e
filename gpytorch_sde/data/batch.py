"""Several records in one set of tensors, without padding."""

from __future__ import annotations

import io
import pickle
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from multiprocessing.reduction import ForkingPickler
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .controls import ControlPath, Interpolation
from .inputs import Inputs
from .scaling import Scaling
from .series import TimeSeries, as_records
from .tables import observed_rows
from .timeline import Timeline, end_to_end


class Rows(NamedTuple):
    """``R`` observed rows in standardised units and float64: all that a likelihood needs besides the states.

    :ivar values: ``R x P``, NaN where missing.
    :ivar noise: Known noise variances (``R x P``) or covariances (``R x P x P``), or None.
    :ivar regressors: The emission's inputs (``W x R``), or None.
    :ivar censored: The side on which each value is censored (``R x P``), or None if none is.
    """

    values: Tensor
    noise: Tensor | None = None
    regressors: Tensor | None = None
    censored: Tensor | None = None

    def select(self, index: Tensor | slice) -> Rows:
        values, noise, regressors, censored = self
        return Rows(
            values[index],
            None if noise is None else noise[index],
            None if regressors is None else regressors[:, index],
            None if censored is None else censored[index],
        )


@dataclass(eq=False)  # Lightning converts a dataclass field by field, and refuses a frozen one.
class Batch:
    """The ``R`` rows of ``B`` records with ``P`` channels, laid end to end. Times count from each record's own start.

    :ivar series: The records themselves.
    :ivar rows: The times of the rows (``rows.times``) and their records (``rows.record``).
    :ivar values: ``R x P``, NaN where missing.
    :ivar noise: Known noise variances (``R x P``) or covariances (``R x P x P``), or None.
    :ivar span: The time of each record's last observation (``B``).
    :ivar control_path: The controls between their samples, or None.
    :ivar censored: The side on which each value is censored (``R x P``), or None if none is.
    :ivar inputs: All that is known at any time, once a model has read the batch.
    """

    series: tuple[TimeSeries, ...]
    rows: Timeline
    values: Tensor
    noise: Tensor | None
    span: Tensor
    control_path: ControlPath | None
    censored: Tensor | None = None
    inputs: Inputs = None  # type: ignore[assignment]

    def __len__(self) -> int:
        return len(self.series)

    @cached_property
    def observed(self) -> Tensor:
        """Indices of the rows that hold at least one value."""
        return observed_rows(self.values)

    @cached_property
    def continues(self) -> Tensor:
        """Which records begin in the middle of a longer one (``B``)."""
        return torch.tensor([series.continues for series in self.series], device=self.span.device)

    def controls(self, times: Tensor, record: Tensor) -> Tensor:
        """The ``U`` controls of the given records at the given times (``... x U``), where ``U`` may be zero."""
        if self.control_path is None:
            return self.values.new_zeros(*times.shape, 0)
        if self.inputs is None:
            return self.control_path(times, record).to(self.values)
        return self.inputs.controls(times, record).movedim(0, -1).to(self.values)

    def select(self, index: Tensor) -> Rows:
        """Some rows of a batch that a model has read."""
        rows = Rows(self.values.double(), None if self.noise is None else self.noise.double(), None, self.censored)
        if not self.inputs.layout.regressor_names:
            return rows.select(index)
        regressors = self.inputs.regressors(self.rows.times[index], self.rows.record[index])
        return rows.select(index)._replace(regressors=regressors)

    def starting_earlier(self, lead: float) -> Batch:
        """The batch with each record's start moved back by ``lead``. It must have no controls."""
        if self.control_path is not None:
            raise ValueError("A batch with controls cannot start earlier than they do. Give earlier controls instead.")
        return replace(self, rows=Timeline(self.rows.times + lead, self.rows.record), span=self.span + lead)

    def standardize(self, scaling: Scaling, interpolation: Interpolation, dtype: torch.dtype) -> Batch:
        """The batch in the units of ``model.scaling``, with values of the given type, for a marginal to read.

        A model's transform and other parts do not enter. ``model(batch).batch`` has them too.
        """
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

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Batch:
        """The same batch on another device. It stays float64, and the model converts what it needs."""
        if not isinstance(device, torch.device | str | int):
            raise TypeError(f"Batch.to takes a device, not {device!r}; a batch is always float64.")
        return collate([series._moved(device, non_blocking) for series in self.series])

    def pin_memory(self) -> Batch:
        """The same batch with its records in page-locked memory, for a ``DataLoader`` with ``pin_memory=True``."""
        return replace(self, series=tuple(series._mapped(Tensor.pin_memory) for series in self.series))


class _ArrayPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Tensor) and value.device.type == "cpu" and not value.requires_grad:
            return torch.tensor, (value.numpy(),)
        return NotImplemented


def _as_one_message(batch: Batch) -> tuple[Any, ...]:
    """A batch on its way from a loader's worker. Torch would share each small tensor through a file of its own."""
    message = io.BytesIO()
    _ArrayPickler(message).dump(batch)
    return pickle.loads, (message.getvalue(),)


ForkingPickler.register(Batch, _as_one_message)


def collate(series: TimeSeries | Sequence[TimeSeries]) -> Batch:
    """Join records of any lengths into a batch. This is the ``collate_fn`` for a ``DataLoader``.

    Example:
        >>> loader = DataLoader(records, batch_size=64, shuffle=True, collate_fn=collate)
    """
    records = as_records(series)
    values = torch.cat([record.values for record in records])
    start, end = values.new_tensor([(record.start, record.end) for record in records]).unbind(-1)
    noise = [record.noise for record in records if record.noise is not None]
    controls = [record.controls for record in records if record.controls is not None]
    clocks = [record.control_times for record in records if record.control_times is not None]
    censored = None
    if any(record.censored is not None and record.censored.any() for record in records):
        sides = (torch.zeros_like(r.values) if r.censored is None else r.censored.to(values) for r in records)
        censored = torch.cat(list(sides)).detach()
    return Batch(
        series=tuple(records),
        rows=Timeline(*end_to_end([record.times for record in records], start)),
        values=values,
        noise=torch.cat(noise) if noise else None,
        span=end - start,
        control_path=ControlPath(Timeline(*end_to_end(clocks, start)), torch.cat(controls), "hold")
        if controls
        else None,
        censored=censored,
    )


def typical_gap(times: Tensor, record: Tensor) -> float:
    """The mean gap between distinct times without the longest tenth, or 0 if there is none."""
    gaps = times.diff()[record.diff() == 0]
    gaps = gaps[gaps > 0].sort().values
    return float(gaps[: len(gaps) - len(gaps) // 10].mean()) if len(gaps) else 0.0


def time_unit_of(records: Sequence[TimeSeries]) -> float:
    """The typical gap between the records' observations, or failing that their length, or one."""
    times = [record.times[observed_rows(record.values)] for record in records]
    gap = typical_gap(*end_to_end(times, times[0].new_tensor([record.start for record in records])))
    return gap or max(record.end - record.start for record in records) or 1.0
