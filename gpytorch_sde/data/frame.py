"""Read the columns of a pandas data frame."""

from __future__ import annotations

import difflib
from datetime import datetime
from numbers import Integral
from types import ModuleType
from typing import Any

import numpy as np
import torch

from .stamps import Stamps, read_stamps
from .tables import check_finite, is_missing, is_pandas, read_numbers, tidy

_COMPACT_DATES = {6: "%Y%m", 8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def require_pandas() -> ModuleType:
    """The pandas module, or an error that says how to get it."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("Data frames need pandas; install it with `pip install pandas`.") from error
    return pandas


def _plain(label: Any) -> Any:
    return tidy(label) if isinstance(label, str) else label


def _as_list(labels: Any, frame: Any) -> list[Any]:
    if labels is None:
        return []
    if isinstance(labels, tuple) and labels in list(frame.columns):
        return [labels]
    return list(labels) if require_pandas().api.types.is_list_like(labels) else [labels]


def _position(frame: Any, label: Any, role: str) -> int:
    """Where a column is. Space around a header does not count."""
    if not require_pandas().api.types.is_hashable(label):
        raise TypeError(f"{role} takes a column name, not a {type(label).__name__}.")
    columns = list(frame.columns)
    found = [i for i, column in enumerate(columns) if column == label]
    found = found or [i for i, column in enumerate(columns) if _plain(column) == _plain(label)]
    if len(found) == 1:
        return found[0]
    if found:
        raise ValueError(f"{role}: the frame has {len(found)} columns called {label!r}; rename them.")
    texts = {str(column).lower(): column for column in columns}
    close = difflib.get_close_matches(str(label).lower(), texts, n=1)
    if len(columns) == 1 and any(mark in str(columns[0]) for mark in ";\t|, "):
        remedy = "If it came from a file, check sep= and skiprows= in pandas.read_csv."
    elif close:
        remedy = f"Did you mean {texts[close[0]]!r}?"
    else:
        remedy = "Name one of them; if they are not the file's header, check skiprows= in pandas.read_csv."
    raise ValueError(f"{role}: unknown column {label!r}; the frame has {columns[:20]}. {remedy}")


def _numbers(frame: Any, positions: list[int], decimal: str | None) -> np.ndarray:
    columns = []
    for position in positions:
        what = f"column {frame.columns[position]!r}"
        columns.append(read_numbers(frame.iloc[:, position], what, decimal))
        check_finite(columns[-1], what)
    return torch.stack(columns, dim=-1).numpy()


def _check_not_shifted(frame: Any, times: Stamps, used: list[int]) -> None:
    """``read_csv`` makes the first field an index when the rows have more fields than the header."""
    index, last = frame.index, frame.shape[1] - 1
    if index.name is not None or not len(frame) or not frame.iloc[:, last].isna().all():
        return
    shifted = index.inferred_type in ("floating", "string")
    if index.inferred_type == "integer" and last not in used:
        # Whole numbers are ordinary row labels, unless they are in order and the supposed times are not.
        numbered = index.equals(require_pandas().RangeIndex(len(frame)))
        shifted = not numbered and index.is_monotonic_increasing and bool((times.whole.diff() < 0).any())
    if shifted:
        raise ValueError(
            f"the last column, {frame.columns[last]!r}, is empty and the index holds data, as when a "
            "file's rows end in a separator and its columns shift; pass index_col=False to "
            "pandas.read_csv, or call reset_index(drop=True) if the columns are right."
        )


def _check_not_compact_dates(stamps: Stamps, what: str) -> None:
    """Refuse whole numbers such as 20240131 and 20240201, whose difference is not the time between them."""
    numbers = stamps.whole[~stamps.whole.isnan()].unique()
    if stamps.kind != "number" or len(numbers) < 2 or numbers.frac().any():
        return
    first, last = str(int(numbers[0])), str(int(numbers[-1]))
    form = _COMPACT_DATES.get(len(first))
    if form is None or len(last) != len(first) or not "1800" <= first[:4] <= last[:4] <= "2100":
        return
    try:
        for text in map(str, numbers.long().tolist()):
            if datetime.strptime(text, form).strftime(form) != text:
                return
    except ValueError:
        return
    raise ValueError(
        f"{what}: {first} is ambiguous, as every time here is both a number and a date; pass "
        f"time_format={form!r} or time_format='number'."
    )


def _formatted_dates(column: Any, time_format: str, what: str) -> list[datetime | None]:
    dates: list[datetime | None] = []
    for row, cell in enumerate(column):
        if is_missing(cell):
            dates.append(None)
            continue
        text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else tidy(str(cell))
        try:
            dates.append(cell if isinstance(cell, datetime) else datetime.strptime(text, time_format))
        except ValueError:
            raise ValueError(
                f"{what}: {text!r} in row {row} does not match time_format={time_format!r}; correct either."
            ) from None
    return dates


def _times(column: Any, decimal: str | None, time_format: str | None) -> Stamps:
    what = "the index" if column.name is None else f"column {column.name!r}"
    if time_format == "number":
        stamps = read_stamps(column, what, decimal)
        if stamps.kind != "number":
            raise ValueError(f"{what} holds {stamps.kind}s; leave out time_format='number'.")
    elif time_format is not None:
        dates = _formatted_dates(column, time_format, what)
        stamps = read_stamps(require_pandas().Series(dates, dtype=object, name=column.name), what)
    else:
        stamps = read_stamps(column, what, decimal)
        _check_not_compact_dates(stamps, what)
    return stamps


def _noise_labels(noise: Any, frame: Any) -> list[Any]:
    """The columns that ``noise`` names; none if it gives the variances themselves."""
    if not isinstance(noise, str | Integral | list | tuple):
        return []
    labels, columns = _as_list(noise, frame), list(frame.columns)
    named = all(isinstance(x, str) or (isinstance(x, Integral | tuple) and x in columns) for x in labels)
    return labels if named else []


def frame_arguments(
    frame: Any, time: Any, values: Any, controls: Any, noise: Any, decimal: str | None, time_format: str | None
) -> dict[str, Any]:
    """The arguments of :class:`TimeSeries` for those of :meth:`TimeSeries.from_frame`."""
    if not is_pandas(frame, "DataFrame"):
        raise TypeError(
            f"from_frame takes a pandas DataFrame, not a {type(frame).__name__}; convert it, or use "
            "TimeSeries(times, values)."
        )
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")

    at_time = []
    if time is None:
        if frame.index.nlevels > 1:
            raise ValueError(f"the index has the levels {list(frame.index.names)}; name one with time=.")
        clock = frame.index
    elif isinstance(time, str) and time in frame.index.names and time not in frame.columns:
        clock = frame.index.get_level_values(time)
    else:
        at_time = [_position(frame, time, "time")]
        clock = frame.iloc[:, at_time[0]]
    at_controls = [_position(frame, label, "controls") for label in _as_list(controls, frame)]
    at_noise = [_position(frame, label, "noise") for label in _noise_labels(noise, frame)]
    if values is None:
        at_values = [i for i in range(frame.shape[1]) if i not in at_time + at_controls + at_noise]
    else:
        at_values = [_position(frame, label, "values") for label in _as_list(values, frame)]
    if not at_values:
        raise ValueError("there is no column of observations; name at least one with values=.")
    for position in at_values:
        if position in at_time + at_controls + at_noise:
            raise ValueError(f"column {frame.columns[position]!r} is in values and has another role; keep one.")

    times = _times(clock, decimal, time_format)
    if at_time:
        _check_not_shifted(frame, times, at_values + at_noise)
    arguments = {
        "times": times,
        "values": _numbers(frame, at_values, decimal),
        "value_names": [_plain(frame.columns[i]) for i in at_values],
        "noise": _numbers(frame, at_noise, decimal) if at_noise else noise,
    }
    if at_controls:
        arguments["controls"] = _numbers(frame, at_controls, decimal)
        arguments["control_names"] = [_plain(frame.columns[i]) for i in at_controls]
    return arguments
