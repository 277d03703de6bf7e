"""One record of observations, and lists of them."""

from __future__ import annotations

import copy
import operator
import uuid
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .frame import frame_arguments, record_frame
from .labels import check_row_order, column_names
from .noise import read_noise
from .stamps import Stamps, read_stamps
from .tables import as_table, first_index, is_pandas
from .time_axis import TimeAxis, axis_for

__all__ = ["TimeSeries", "as_records", "as_table"]


class TimeSeries:
    """
    One record: observations of ``P`` channels at ``N`` times, with optional controls and known noise.

    Everything is copied to float64 and stably sorted by time; tensors keep their device and autograd graph.
    A repeated time is a replicate measurement. A row with a time but no value is kept, unless its controls
    are all missing too. A row with no time, no value and no control is left out.

    Example:
        >>> series = TimeSeries([0.0, 0.4, 1.5], [1.2, float("nan"), 0.7], controls=[0, 1, 1])

    :param times: ``N`` numbers, datetimes, timedeltas or periods, or text with only one reading.
    :param values: ``N`` or ``N x P``. NaN, None or a mask marks a missing value.
    :param controls: ``N`` or ``N x U`` inputs, or ``K`` rows of them at ``control_times``, with no gaps.
    :param control_times: The controls' own ``K`` times, starting at or before the first observation.
    :param noise: Known noise *variances* (scalar, ``P``, ``N``, ``N x P``) or covariances (``N x P x P``).
    :param value_names: A name per channel. Taken from pandas objects by default.
    :param control_names: A name per control. Taken from pandas objects by default.
    :param name: What errors call this record.

    :ivar times: ``N`` sorted times, as ``axis`` encodes them.
    :ivar values: ``N x P``, NaN where missing.
    :ivar controls: ``K x U``, or None.
    :ivar control_times: ``K`` strictly increasing times, or None.
    :ivar noise: ``N x P`` or ``N x P x P`` (unit variance where no value is observed), or None.
    :ivar axis: The :class:`TimeAxis` that maps the user's times to ``times`` and back.
    :ivar key: An integer that identifies this record and survives pickling.
    """

    times: Tensor
    values: Tensor
    controls: Tensor | None
    control_times: Tensor | None
    noise: Tensor | None
    axis: TimeAxis

    def __init__(
        self,
        times: Any,
        values: Any,
        controls: Any = None,
        *,
        control_times: Any = None,
        noise: Any = None,
        value_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
        name: str | None = None,
    ) -> None:
        self.name = None if name is None else str(name)
        self.key = _new_key()
        try:
            if controls is None and (control_times is not None or control_names is not None):
                raise ValueError("control_times and control_names need controls; pass controls= too.")
            self._read(times, values, controls, control_times, noise)
            self.value_names = column_names(value_names, values, self.obs_dim, "value_names")
            self.control_names = column_names(control_names, controls, self.control_dim, "control_names")
        except (TypeError, ValueError) as error:
            _name_record(error, self.name)
            raise

    def _read(self, times: Any, values: Any, controls: Any, control_times: Any, noise: Any) -> None:
        stamps = read_stamps(times, "times")
        table = _table_at(stamps, values, "values", "times")
        arguments = (values, times, controls, control_times, noise)
        device = next((data.device for data in arguments if isinstance(data, Tensor)), table.device)
        table = table.to(device)
        observed = ~table.isnan()
        if not observed.any():
            raise ValueError("values holds no observation; a record needs at least one value that is not NaN.")

        keep, timed = observed.any(-1), ~stamps.whole.isnan().to(device)
        if controls is None or control_times is not None:
            check_row_order(times=times, values=values, noise=noise)
            keep = keep | timed
        else:
            check_row_order(times=times, values=values, controls=controls, noise=noise)
            controls = _table_at(stamps, controls, "controls", "times").to(device)
            keep = keep | ~controls.isnan().all(-1)
        _check_timed(keep, timed, "times")

        kept = stamps.select(keep)
        self.axis = axis_for(kept)
        self.times, order = self.axis.encode(kept).to(device).sort(stable=True)
        rows = keep.nonzero()[:, 0][order]
        self.values = table[rows]
        self.noise = None if noise is None else read_noise(noise, observed)[rows]
        self.controls = self.control_times = None
        if control_times is not None:
            self._read_own_clock(control_times, controls)
        elif controls is not None:
            self._set_controls(self.times, controls, rows)

    def _read_own_clock(self, control_times: Any, controls: Any) -> None:
        check_row_order(control_times=control_times, controls=controls)
        device = self.values.device
        stamps = read_stamps(control_times, "control_times")
        table = _table_at(stamps, controls, "controls", "control_times").to(device)
        timed = ~stamps.whole.isnan().to(device)
        _check_timed(~table.isnan().all(-1), timed, "control_times")
        times, order = self.axis.encode(stamps.select(timed), "control_times").to(device).sort(stable=True)
        first = self._observed_times()[0]
        if not len(times) or times[0] > first:
            raise ValueError(
                f"the controls must start at or before the first observation, at {self._show(first)}; add a "
                "control at that time, or remove the observations that precede the controls."
            )
        self._set_controls(times, table, timed.nonzero()[:, 0][order])

    def _set_controls(self, times: Tensor, table: Tensor, rows: Tensor) -> None:
        """Keep one control per distinct time. ``rows`` of ``table`` lie at the sorted ``times``."""
        controls = table[rows]
        if (index := first_index(controls.isnan())) is not None:
            raise ValueError(
                f"controls: the entry in row {int(rows[index[0]])} column {index[1]}, at time "
                f"{self._show(times[index[0]])}, is missing (NaN); fill it in (DataFrame.ffill holds the "
                "last value), or give the controls their own clock with control_times=."
            )
        repeated = times.diff() == 0
        if (index := first_index(repeated & (controls.diff(dim=0) != 0).any(-1))) is not None:
            i = index[0]
            raise ValueError(
                f"controls: rows {int(rows[i])} and {int(rows[i + 1])} share the time {self._show(times[i])} "
                f"but have conflicting controls {controls[i].tolist()} and {controls[i + 1].tolist()}; give "
                "one control per time, and make one TimeSeries per record."
            )
        distinct = torch.cat([repeated.new_ones(1), ~repeated])
        self.control_times, self.controls = times[distinct], controls[distinct]

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        time: Any = None,
        values: Any = None,
        controls: Any = None,
        noise: Any = None,
        *,
        decimal: str | None = None,
        time_format: str | None = None,
        name: str | None = None,
    ) -> TimeSeries:
        """
        Read one record from a pandas ``DataFrame``. One column name may stand for a list of one.

        Example:
            >>> records = [TimeSeries.from_frame(g, "t", "y", name=key) for key, g in frame.groupby("id")]

        :param time: The column or index level that holds the times. By default, the index.
        :param values: The observed columns. By default, all those that have no other role.
        :param controls: The control columns.
        :param noise: Columns of known noise variances (one, or one per value), or the variances themselves.
        :param decimal: ``"."`` or ``","``: the decimal mark of numbers stored as text. Once it is stated,
            digits may be grouped in threes. By default only plain numbers with a point are read.
        :param time_format: A ``strptime`` format for the time column, or ``"number"`` for whole numbers that
            merely look like YYYYMMDD dates.
        :param name: What errors call this record.
        """
        try:
            arguments = frame_arguments(frame, time, values, controls, noise, decimal, time_format)
        except (TypeError, ValueError) as error:
            _name_record(error, name)
            raise
        return cls(**arguments, name=name)

    def to_frame(self) -> Any:
        """The record as a pandas ``DataFrame`` indexed by the user's kind of time."""
        return record_frame(self)

    @property
    def obs_dim(self) -> int:
        """The number of observed channels, ``P``."""
        return self.values.shape[-1]

    @property
    def control_dim(self) -> int:
        """The number of controls, ``U``; 0 without any."""
        return 0 if self.controls is None else self.controls.shape[-1]

    @property
    def start(self) -> float:
        """The earlier of the first observed time and the first control time, encoded."""
        first = self._observed_times()[0].item()
        return first if self.control_times is None else min(first, self.control_times[0].item())

    @property
    def end(self) -> float:
        """The last time with an observed value, encoded."""
        return self._observed_times()[-1].item()

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: slice) -> TimeSeries:
        """The record of some consecutive rows, on the same axis, with the controls that span them."""
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            raise TypeError(f"Index a TimeSeries with consecutive rows, as in series[10:20], not {rows!r}.")
        first, stop, _ = rows.indices(len(self))
        if self.values[first:stop].isnan().all():
            error = ValueError(f"rows {first}:{stop} of {len(self)} hold no observation; take a wider slice.")
            _name_record(error, self.name)
            raise error
        part = self._twin()
        part.times, part.values = self.times[first:stop].clone(), self.values[first:stop].clone()
        part.noise = None if self.noise is None else self.noise[first:stop].clone()
        if self.controls is not None and self.control_times is not None:
            after = int(torch.searchsorted(self.control_times, part.times[0], right=True))
            last = int(torch.searchsorted(self.control_times, part.times[-1]))
            span = slice(max(after - 1, 0) if first else 0, last + 1)
            part.controls = self.controls[span].clone()
            times = self.control_times[span]
            part.control_times = times.maximum(part.times[0]) if first else times.clone()
        return part

    def windows(self, length: int, stride: int | None = None) -> list[TimeSeries]:
        """
        Cut the record into slices that cover every row, leaving out slices with no observation.

        :param length: Rows per window. The last window may be shorter.
        :param stride: Rows from one window's start to the next; at most ``length``, which is the default.
        """
        length = operator.index(length)
        stride = length if stride is None else operator.index(stride)
        if not 1 <= stride <= length:
            raise ValueError(f"Windows need 1 <= stride <= length, not length={length} and stride={stride}.")
        starts = range(0, max(len(self) - length, 0) + stride, stride)
        return [self[i : i + length] for i in starts if not self.values[i : i + length].isnan().all()]

    def to(self, device: torch.device | str | int) -> TimeSeries:
        """This record on another device, under a new key. It stays float64."""
        if not isinstance(device, torch.device | str | int):
            raise TypeError(f"TimeSeries.to takes a device, not {device!r}; a record is always float64.")
        moved = self._twin()
        vars(moved).update({k: v.to(device) for k, v in vars(self).items() if isinstance(v, Tensor)})
        return moved

    def _detached(self) -> TimeSeries:
        twin = copy.copy(self)
        vars(twin).update({k: v.detach() for k, v in vars(self).items() if isinstance(v, Tensor)})
        return twin

    def __repr__(self) -> str:
        parts = [] if self.name is None else [repr(self.name)]
        parts.append(f"{len(self)} rows from {self._show(self.times[0])} to {self._show(self.times[-1])}")
        parts.append(f"values={self.value_names or self.obs_dim}")
        if self.controls is not None:
            parts.append(f"controls={self.control_names or self.control_dim}")
        if self.noise is not None:
            parts.append("known noise")
        return f"TimeSeries({', '.join(parts)})"

    def _twin(self) -> TimeSeries:
        twin = copy.copy(self)
        twin.key = _new_key()
        return twin

    def _observed_times(self) -> Tensor:
        return self.times[~self.values.isnan().all(-1)]

    def _show(self, time: Tensor) -> str:
        return str(self.axis.decode(time)[0])


def _new_key() -> int:
    # The low 62 bits of a version 4 UUID are all random, and fit an int64 tensor.
    return uuid.uuid4().int % 2**62


def _name_record(error: Exception, name: str | None) -> None:
    if name is not None:
        error.args = (f"Record {str(name)!r}: {error}",)


def _table_at(stamps: Stamps, data: Any, what: str, clock: str) -> Tensor:
    """``data`` as a table with one row for each stamp."""
    table = as_table(data, what, allow_missing=True)
    count = len(stamps.whole)
    if len(table) != count:
        remedy = "give one row per time"
        if table.shape[1] == count:
            remedy += " (is it transposed?)"
        elif (what, clock) == ("controls", "times"):
            remedy += ", or pass control_times="
        raise ValueError(f"{what} has shape {tuple(table.shape)}, but {clock} has length {count}; {remedy}.")
    if not table.shape[1]:
        raise ValueError(f"{what} has no columns; give at least one.")
    return table


def _check_timed(filled: Tensor, timed: Tensor, what: str) -> None:
    if (index := first_index(filled & ~timed)) is not None:
        raise ValueError(f"{what}: row {index[0]} holds data but its time is missing; fill it in or remove the row.")


def _form(record: TimeSeries) -> dict[str, Any]:
    """What records must share to be modelled together."""
    noise = "none" if record.noise is None else "variances" if record.noise.dim() == 2 else "covariances"
    return {
        "the number of observed channels": record.obs_dim,
        "the number of controls": record.control_dim,
        "value names": record.value_names,
        "control names": record.control_names,
        "known noise": noise,
        "the kind of time": "numbers" if record.axis.kind == "number" else "clock time",
    }


def as_records(data: TimeSeries | Iterable[TimeSeries]) -> list[TimeSeries]:
    """
    One record or several as a list, checked to describe the same system.

    Records without names go with any others; those that have names must have the same, in the same order.
    """
    if isinstance(data, TimeSeries):
        return [data]
    is_table = hasattr(data, "__array__") and getattr(data, "dtype", None) != "O"
    if is_table or isinstance(data, str | Mapping) or not isinstance(data, Iterable):
        maker = "TimeSeries.from_frame(frame, ...)" if is_pandas(data, "DataFrame") else "TimeSeries(times, values)"
        raise TypeError(f"Expected a TimeSeries or a list of them, not a {type(data).__name__}; use {maker}.")
    records = list(data)
    if not records:
        raise ValueError("There are no records; pass at least one TimeSeries.")
    seen: dict[str, tuple[str, Any]] = {}
    for i, record in enumerate(records):
        if not isinstance(record, TimeSeries):
            raise TypeError(
                f"Record {i} is a {type(record).__name__}, not a TimeSeries; use TimeSeries(times, values)."
            )
        label = f"{i}" if record.name is None else f"{i} ({record.name!r})"
        for aspect, own in _form(record).items():
            if own is None:
                continue
            first_label, first = seen.setdefault(aspect, (label, own))
            if own != first:
                reordered = isinstance(own, tuple) and set(own) == set(first)
                remedy = "put the columns in the same order" if reordered else "give all records the same form"
                if aspect == "the number of observed channels":
                    remedy = "fill a channel that a record lacks with NaN"
                raise ValueError(
                    f"Record {label} disagrees with record {first_label} in {aspect}: {own} against {first}; {remedy}."
                )
    return records
