"""One record of observations, and lists of them."""

from __future__ import annotations

import copy
import operator
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .agreement import check_agreement
from .dataframes import as_frame
from .frame import FrameOptions, frame_arguments, read_frame
from .frame_output import record_frame
from .labels import column_names
from .long_frame import subject_arguments
from .reading import naming_record, read_record
from .record import Record
from .slicing import ControlHistory, slice_controls, slice_impulses
from .tables import as_table, observed_rows

__all__ = ["TimeSeries", "as_records", "as_table"]


class TimeSeries(Record):
    """
    One record: ``P`` channels observed at ``N`` times, with optional controls, impulses, censoring and known noise.

    There are ``U`` controls (inputs that act over time) and ``J`` kinds of impulse (instant doses or kicks).
    ``K`` is the number of times at which the controls, or the impulses, are given. An observation at the time
    of an impulse sees the state just before it.

    Everything is copied to float64 and stably sorted by time; tensors keep their device and autograd graph.
    A repeated time is a replicate measurement. A row with a time but no value is kept, unless its controls
    are all missing and it has no impulse. A row that holds nothing at all is left out.

    Example:
        >>> series = TimeSeries([0.0, 0.4, 1.5], [1.2, float("nan"), 0.7], controls=[0, 1, 1])
        >>> dosed = TimeSeries([1, 6, 30], [8.1, 5.0, 0.5], impulses=100, impulse_times=[0, 12], censored=[0, 0, -1])

    :param times: ``N`` numbers, datetimes, timedeltas or periods, or text with only one reading.
    :param values: ``N`` or ``N x P``. NaN, None or a mask marks a missing value.
    :param controls: ``N`` or ``N x U`` inputs, or ``K`` rows of them at ``control_times``, with no gaps.
    :param control_times: The controls' own ``K`` times, starting at or before the first observation and impulse.
    :param noise: Known noise *variances* (scalar, ``P``, ``N``, ``N x P``) or covariances (``N x P x P``).
    :param impulses: ``N`` or ``N x J`` amounts, NaN or 0 for none; or, at ``impulse_times``, ``K`` or ``K x J``
        amounts or one number for all. Amounts at one time add up.
    :param impulse_times: The impulses' own ``K`` times, in any order, inside or outside the observed span.
    :param censored: In the shape of ``values``: -1 where the truth is at most the value, +1 where it is at least
        the value, and 0 where it was measured. ``True`` reads these from text such as ``"<0.5"`` in ``values``.
    :param value_names: A name per channel. Taken from a table or a column by default, as are the next two.
    :param control_names: A name per control.
    :param impulse_names: A name per kind of impulse.
    :param name: What errors call this record.

    :ivar times: ``N`` sorted times, as ``axis`` encodes them. All the times below are encoded too.
    :ivar values: ``N x P``, NaN where missing.
    :ivar controls: ``K x U`` at the ``K`` strictly increasing ``control_times``, or None.
    :ivar impulses: ``K x J`` at the ``K`` strictly increasing ``impulse_times``, or None. ``K`` may be 0.
    :ivar censored: ``N x P`` sides (int8), or None.
    :ivar noise: ``N x P`` or ``N x P x P`` (unit variance where no value is observed), or None.
    :ivar start: The time of the first observation, control or impulse, whichever is earliest.
    :ivar end: The time of the last observation.
    :ivar origin: The ``start`` of the whole record that this one was cut from, or else its own.
    :ivar continues: Whether this is a window from the middle of a record, so that the distribution of initial
        states does not hold at its start.
    :ivar axis: The :class:`TimeAxis` that maps the user's times to ``times`` and back.
    :ivar key: An integer that identifies this record and survives pickling.
    """

    _covariates: int = 0  # how many of the last controls are constant for all time
    _history: ControlHistory | None = None
    _earlier_count: int = 0

    def __init__(
        self,
        times: Any,
        values: Any,
        controls: Any = None,
        *,
        control_times: Any = None,
        noise: Any = None,
        impulses: Any = None,
        impulse_times: Any = None,
        censored: Any = None,
        value_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
        impulse_names: Sequence[str] | None = None,
        name: str | None = None,
    ) -> None:
        self.name = None if name is None else str(name)
        self.key = _new_key()
        with naming_record(self.name):
            if controls is None and (control_times is not None or control_names is not None):
                raise ValueError("control_times and control_names need controls; pass controls= too.")
            if impulses is None and (impulse_times is not None or impulse_names is not None):
                raise ValueError("impulse_times and impulse_names need impulses; pass the amounts as impulses= too.")
            contents = read_record(times, values, controls, control_times, noise, impulses, impulse_times, censored)
            vars(self).update(vars(contents))
            if self.impulses is not None and self.impulses.shape == (0, 1) and isinstance(impulse_names, list | tuple):
                # An empty list does not show how many kinds there are, but their names do.
                self.impulses = self.impulses.reshape(0, len(impulse_names) or 1)
            self.value_names = column_names(value_names, values, self.obs_dim, "value_names")
            self.control_names = column_names(control_names, controls, self.control_dim, "control_names")
            self.impulse_names = column_names(impulse_names, impulses, self.impulse_dim, "impulse_names")
        self._begin_record()

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        time: Any = None,
        values: Any = None,
        controls: Any = None,
        noise: Any = None,
        *,
        impulses: Any = None,
        censored: Any = None,
        decimal: str | None = None,
        time_format: str | None = None,
        name: str | None = None,
    ) -> TimeSeries:
        """
        Read one record from a table of pandas, Polars or Arrow. One column name may stand for a list of one.

        :param time: The column or index level that holds the times. By default, a pandas index.
        :param values: The observed columns. By default, all those that have no other role.
        :param controls: The control columns.
        :param noise: Columns of known noise variances (one, or one per value), or the variances themselves.
        :param impulses: Columns of instant doses or kicks, one per kind, empty or 0 in rows that have none.
        :param censored: ``True`` to read text such as ``<0.5`` and ``>100`` among the values as limits; or a
            column per value (None for one that has none) of -1 ("at most"), +1 ("at least") and 0 (measured).
        :param decimal: ``"."`` or ``","``: the decimal mark of numbers stored as text. Once it is stated,
            digits may be grouped in threes. By default only plain numbers with a point are read.
        :param time_format: A ``strptime`` format for the time column, or ``"number"`` for whole numbers that
            merely look like YYYYMMDD dates.
        :param name: What errors call this record.
        """
        options = FrameOptions(time, values, controls, noise, impulses, censored, decimal, time_format)
        with naming_record(name):
            arguments = frame_arguments(read_frame(frame, "from_frame"), options)
        return cls(**arguments, name=name)

    @classmethod
    def from_long_frame(
        cls,
        frame: Any,
        subject: Any,
        time: Any,
        values: Any = None,
        controls: Any = None,
        noise: Any = None,
        *,
        impulses: Any = None,
        covariates: Any = None,
        censored: Any = None,
        decimal: str | None = None,
        time_format: str | None = None,
    ) -> list[TimeSeries]:
        """
        Read a record per subject, named after it, in order of first appearance. See also :meth:`from_frame`.

        :param subject: The column or index level that says whose row each is.
        :param covariates: Columns that are constant within a subject. They become constant controls, after
            ``controls``. Text and categories become a 0/1 control per level but the first, such as ``Sex=Male``.
        """
        options = FrameOptions(time, values, controls, noise, impulses, censored, decimal, time_format)
        subjects, constant = subject_arguments(frame, subject, covariates, options)
        records = [cls(**arguments) for arguments in subjects]
        for record in records:
            record._covariates = constant
        return records

    def to_frame(self) -> Any:
        """The record as a pandas ``DataFrame`` indexed by the user's kind of time."""
        return record_frame(self)

    @property
    def earlier_controls(self) -> tuple[Tensor, Tensor] | None:
        """The times and controls of the whole record before this slice's first control time, or None. Not a copy."""
        if self._history is None or not self._earlier_count:
            return None
        return self._history.times[: self._earlier_count], self._history.controls[: self._earlier_count]

    def _true_controls(self) -> tuple[Tensor, Tensor]:
        """A slice's control times and controls, without a first sample that slicing has moved up to its start."""
        assert self._history is not None and self.control_times is not None and self.controls is not None
        times = self._history.times[self._earlier_count : self._earlier_count + 1]
        moved = int(not len(times) or bool(times[0] != self.control_times[0]))
        return self.control_times[moved:], self.controls[moved:]

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: slice) -> TimeSeries:
        """
        The record of some consecutive rows, on the same axis, with the controls that span them.

        It has the impulses from its first row's time until just before the time of the row after it. The
        impulses before the first row of the record, or after its last, go with that row.
        """
        ends = (rows.start, rows.stop) if isinstance(rows, slice) and rows.step in (None, 1) else (0.5,)
        if not all(end is None or hasattr(end, "__index__") for end in ends):
            raise TypeError(f"Index a TimeSeries with consecutive rows, as in series[10:20], not {rows!r}.")
        first, stop, _ = rows.indices(len(self))
        if self.values[first:stop].isnan().all():
            with naming_record(self.name):
                raise ValueError(f"rows {first}:{stop} of {len(self)} hold no observation; take a wider slice.")
        part = self._twin()
        part.times, part.values = self.times[first:stop].clone(), self.values[first:stop].clone()
        part.noise = None if self.noise is None else self.noise[first:stop].clone()
        part.censored = None if self.censored is None else self.censored[first:stop].clone()
        if self._history is not None and self.controls is not None and self.control_times is not None:
            part.control_times, part.controls = slice_controls(self.control_times, self.controls, part.times, first)
            part._earlier_count = self._history.count_before(part.control_times[0])
        if self.impulses is not None and self.impulse_times is not None:
            span = slice_impulses(self.impulse_times, self.times, first, stop)
            part.impulse_times, part.impulses = self.impulse_times[span].clone(), self.impulses[span].clone()
        part.continues = self.continues and first == 0
        part._set_span()
        return part

    def _piece(self, first: int, stop: int) -> TimeSeries:
        """The slice ``first:stop``, marked with ``continues`` unless it begins where the record does."""
        part = self[first:stop]
        if slice(first, stop).indices(len(self))[0] > 0:
            part.continues = True
        return part

    def windows(self, length: int, stride: int | None = None) -> list[TimeSeries]:
        """
        Cut the record into slices that cover every row, leaving out slices with no observation.

        Each has ``continues`` set, except the one that begins at the record's first row.

        :param length: Rows per window. The last window may be shorter.
        :param stride: Rows from one window's start to the next; at most ``length``, which is the default.
        """
        length = operator.index(length)
        stride = length if stride is None else operator.index(stride)
        if not 1 <= stride <= length:
            raise ValueError(f"Windows need 1 <= stride <= length, not length={length} and stride={stride}.")
        starts = range(0, max(len(self) - length, 0) + stride, stride)
        return [self._piece(i, i + length) for i in starts if not self.values[i : i + length].isnan().all()]

    def to(self, device: torch.device | str | int) -> TimeSeries:
        """This record on another device, under a new key. It stays float64."""
        if not isinstance(device, torch.device | str | int):
            raise TypeError(f"TimeSeries.to takes a device, not {device!r}; a record is always float64.")
        return self._twin()._moved(device)

    def _moved(self, device: torch.device | str | int, non_blocking: bool = False) -> TimeSeries:
        moved = self._mapped(lambda tensor: tensor.to(device, non_blocking=non_blocking))
        if self._history is not None:
            moved._history = self._history.to(device)
        return moved

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> TimeSeries:
        """This record, under the same key, with a function applied to each of its tensors."""
        twin = copy.copy(self)
        vars(twin).update({k: function(v) for k, v in vars(self).items() if isinstance(v, Tensor)})
        return twin

    def _detached(self) -> TimeSeries:
        """This record without an autograd graph, and in tensors that may join one even if it was made for inference."""
        twin = self._mapped(lambda tensor: tensor.detach().clone())
        if self._history is not None:
            twin._history = self._history.detached()
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "origin" not in state:  # pickled by a version that derived the span on each access
            self._begin_record()

    def __repr__(self) -> str:
        parts = [] if self.name is None else [repr(self.name)]
        parts.append(f"{len(self)} rows from {self.axis.show(self.times[0])} to {self.axis.show(self.times[-1])}")
        parts.append(f"values={self.value_names or self.obs_dim}")
        if self.controls is not None:
            parts.append(f"controls={self.control_names or self.control_dim}")
        if self.impulses is not None:
            count = "1 time" if len(self.impulses) == 1 else f"{len(self.impulses)} times"
            parts.append(f"impulses={self.impulse_names or self.impulse_dim} at {count}")
        if self.censored is not None:
            parts.append(f"{int(self.censored.count_nonzero())} censored")
        if self.noise is not None:
            parts.append("known noise")
        if self.continues:
            parts.append("continues a record")
        return f"TimeSeries({', '.join(parts)})"

    def _twin(self) -> TimeSeries:
        """A shallow copy under a new key."""
        twin = copy.copy(self)
        twin.key = _new_key()
        return twin

    def _set_span(self) -> None:
        observed = self.times[observed_rows(self.values)]
        self.start, self.end = observed[0].item(), observed[-1].item()
        for clock in (self.control_times, self.impulse_times):
            if clock is not None and len(clock):
                self.start = min(self.start, clock[0].item())

    def _begin_record(self) -> None:
        """Set the span, and make this the whole record that its slices refer to."""
        self._set_span()
        self.origin = self.start
        if self.controls is not None and self.control_times is not None:
            self._history = ControlHistory(self.control_times, self.controls)


def _new_key() -> int:
    # The low 62 bits of a version 4 UUID are all random, and fit an int64 tensor.
    return uuid.uuid4().int % 2**62


def as_records(data: TimeSeries | Iterable[TimeSeries]) -> list[TimeSeries]:
    """
    One record or several as a list, checked to describe the same system.

    Records without names go with any others; those that have names must have the same, in the same order.
    A record without impulses or censoring goes with records that have them.
    """
    if isinstance(data, TimeSeries):
        return [data]
    is_table = as_frame(data) is not None or (hasattr(data, "__array__") and getattr(data, "dtype", None) != "O")
    if is_table or isinstance(data, str | Mapping) or not isinstance(data, Iterable):
        maker = "TimeSeries.from_frame(frame, ...)" if as_frame(data) is not None else "TimeSeries(times, values)"
        raise TypeError(f"Expected a TimeSeries or a list of them, not a {type(data).__name__}; use {maker}.")
    records = list(data)
    if not records:
        raise ValueError("There are no records; pass at least one TimeSeries.")
    for i, record in enumerate(records):
        if not isinstance(record, TimeSeries):
            raise TypeError(
                f"Record {i} is a {type(record).__name__}, not a TimeSeries; use TimeSeries(times, values)."
            )
    check_agreement(records)
    return records


def names_of(records: Sequence[TimeSeries], kind: str) -> tuple[str, ...] | None:
    """The names of the values, the controls or the impulses, from the first record that has them."""
    return next((names for record in records if (names := getattr(record, f"{kind}_names"))), None)
