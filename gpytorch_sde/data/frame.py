"""Read the columns of a table in the roles that the user gave them."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .censoring import is_switch, read_limits, read_sides
from .columns import column_or_level, describe_column, find_column, find_columns, label_list, plain_label, read_columns
from .dataframes import Column, Frame, as_frame, require_pandas
from .frame_times import read_time_column
from .stamps import Stamps
from .tables import check_finite, is_missing, split_limit, tidy


@dataclass(frozen=True)
class FrameOptions:
    """The arguments of :meth:`TimeSeries.from_frame` that say which columns to read, and how."""

    time: Any
    values: Any
    controls: Any
    noise: Any
    impulses: Any
    censored: Any
    decimal: str | None
    time_format: str | None


def read_frame(table: Any, caller: str) -> Frame:
    """Refuse anything but a table, in the name of the method ``caller``."""
    if (frame := as_frame(table)) is None:
        raise TypeError(
            f"{caller} takes a pandas DataFrame, a Polars DataFrame or an Arrow table, not a {type(table).__name__}; "
            "convert it, or use TimeSeries(times, values)."
        )
    return frame


def frame_arguments(
    frame: Frame, options: FrameOptions, reserved: list[int] | None = None, subjects: np.ndarray | None = None
) -> dict[str, Any]:
    """
    The arguments of :class:`TimeSeries` for all the rows of a frame.

    :param reserved: The positions of columns that the caller reads itself, and that cannot be values.
    :param subjects: For a table of several records, a code per row that tells them apart.
    """
    decimal = options.decimal
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    clock, at_time = _clock(frame, options.time)
    at_controls = find_columns(frame, options.controls, "controls")
    at_noise = find_columns(frame, _noise_labels(options.noise, frame), "noise")
    at_impulses = find_columns(frame, options.impulses, "impulses")
    side_columns = _side_columns(frame, options.censored)
    at_sides = [position for position in side_columns if position is not None]
    taken = at_time + at_controls + at_noise + at_impulses + at_sides + (reserved or [])
    at_values = _value_columns(frame, options.values, taken)

    times = read_time_column(clock, decimal, options.time_format)
    if at_time:
        _check_not_shifted(frame, times, at_values + at_noise + at_impulses + at_sides, subjects)
    arguments: dict[str, Any] = {"times": times, "value_names": _names(frame, at_values)}
    if is_switch(options.censored) and options.censored:
        arguments["values"], arguments["censored"] = _read_limits(frame, at_values, decimal)
    else:
        arguments["values"] = read_columns(frame, at_values, decimal)
        if side_columns:
            arguments["censored"] = _read_sides(frame, side_columns, arguments["values"], decimal)
    arguments["noise"] = read_columns(frame, at_noise, decimal) if at_noise else options.noise
    if isinstance(options.noise, Tensor):  # the only tensor that the user gave decides the record's device
        arguments["values"] = arguments["values"].to(options.noise.device)
    if at_controls:
        arguments["controls"] = read_columns(frame, at_controls, decimal)
        arguments["control_names"] = _names(frame, at_controls)
    if at_impulses:
        arguments["impulses"] = read_columns(frame, at_impulses, decimal)
        arguments["impulse_names"] = _names(frame, at_impulses)
    return arguments


def _names(frame: Frame, positions: list[int]) -> list[Any]:
    return [plain_label(frame.columns[position]) for position in positions]


def _clock(frame: Frame, time: Any) -> tuple[Column, list[int]]:
    """The column or index that holds the times, and a list of the column's position (empty for an index)."""
    if time is not None:
        return column_or_level(frame, time, "time")
    if frame.index is None:
        raise ValueError(f"the table has no index; name the column of times with time=, from {frame.columns[:20]}.")
    if frame.index.nlevels > 1:
        raise ValueError(f"the index has the levels {list(frame.index.names)}; name one with time=.")
    return frame.level(), []


def _value_columns(frame: Frame, values: Any, taken: list[int]) -> list[int]:
    """The positions of the observed columns: those named, or else all that no other role has ``taken``."""
    if values is None:
        positions = [i for i in range(len(frame.columns)) if i not in taken]
    else:
        positions = find_columns(frame, values, "values")
    if not positions:
        raise ValueError("there is no column of observations; name at least one with values=.")
    for position in positions:
        if position in taken:
            raise ValueError(f"{describe_column(frame, position)} is in values and has another role; keep one.")
    return positions


def _noise_labels(noise: Any, frame: Frame) -> list[Any]:
    """The columns that ``noise`` names; none if it gives the variances themselves."""
    if not isinstance(noise, str | Integral | list | tuple):
        return []
    labels, columns = label_list(noise, frame), list(frame.columns)
    named = all(isinstance(x, str) or (isinstance(x, Integral | tuple) and x in columns) for x in labels)
    return labels if named else []


def _side_columns(frame: Frame, censored: Any) -> list[int | None]:
    """The position of each value's column of sides, or None for a value that has none."""
    if is_switch(censored):
        return []
    return [None if label is None else find_column(frame, label, "censored") for label in label_list(censored, frame)]


def _read_limits(frame: Frame, positions: list[int], decimal: str | None) -> tuple[Tensor, Tensor]:
    """The values and the sides in columns that may hold text such as ``<0.5``."""
    values, sides = [], []
    for position in positions:
        what = describe_column(frame, position)
        numbers, side = read_limits(frame.column(position), what, decimal)
        check_finite(numbers, what)
        values.append(numbers)
        sides.append(side)
    return torch.stack(values, dim=-1), torch.stack(sides, dim=-1)


def _read_sides(frame: Frame, positions: list[int | None], values: Tensor, decimal: str | None) -> Tensor:
    """The sides of the ``N x P`` values, from a column for each of the ``P`` channels."""
    if len(positions) != values.shape[1]:
        raise ValueError(
            f"censored names {len(positions)} of the frame's columns, but values has {values.shape[1]}; list one "
            "per value, in the same order, with None for a value that is never censored."
        )
    sides = torch.zeros_like(values, dtype=torch.int8)
    for i, position in enumerate(positions):
        if position is not None:
            column = _signs_as_sides(frame.column(position))
            sides[:, [i]] = read_sides(column, ~values[:, [i]].isnan(), describe_column(frame, position), decimal)
    return sides


def _signs_as_sides(column: Column) -> Any:
    """A column of ``<``, ``>``, ``=`` and blanks as -1, +1, 0 and 0. Any other column is returned as it is."""
    sides = []
    for cell in column.cells:
        if is_missing(cell) or (isinstance(cell, str) and tidy(cell) == "="):
            sides.append(0)
            continue
        side, rest = split_limit(cell) if isinstance(cell, str) else (0, "")
        if not side or rest:
            return column
        sides.append(side)
    return sides


def _check_not_shifted(frame: Frame, times: Stamps, may_be_empty: list[int], subjects: np.ndarray | None) -> None:
    """Refuse a frame in which ``read_csv`` made the first field an index, as the rows had one more than the header."""
    index, last = frame.index, len(frame.columns) - 1
    if index is None or index.name is not None or not len(frame) or not all(map(is_missing, frame.column(last).cells)):
        return
    shifted = index.inferred_type in ("floating", "string")
    if index.inferred_type == "integer" and last not in may_be_empty:
        # Whole numbers are ordinary row labels, unless they are in order and the supposed times are not.
        numbered = index.equals(require_pandas().RangeIndex(len(frame)))
        backwards = (times.whole.diff() < 0).numpy()
        suspicious = backwards.any()
        if subjects is not None:
            # Time may go back between subjects. Repeated labels in order are likely the subjects themselves.
            suspicious = (backwards & (np.diff(subjects) == 0)).any() or index.has_duplicates
        shifted = not numbered and index.is_monotonic_increasing and bool(suspicious)
    if shifted:
        raise ValueError(
            f"the last column, {frame.columns[last]!r}, is empty and the index holds data, as when a "
            "file's rows end in a separator and its columns shift; pass index_col=False to "
            "pandas.read_csv, or call reset_index(drop=True) if the columns are right."
        )
