"""Known cycles, and where in them a time lies."""

from __future__ import annotations

import math
import re
import sys
from dataclasses import dataclass, field
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from .dataframes import is_pandas

_DAY = 86400.0
_MONTH = 365.2425 * _DAY / 12
_MONTHS = {"year": 12, "y": 12, "quarter": 3, "q": 3, "month": 1}
_SECONDS = {"week": 7 * _DAY, "w": 7 * _DAY, "day": _DAY, "d": _DAY, "hour": 3600.0, "h": 3600.0}
_SECONDS |= {"minute": 60.0, "min": 60.0, "second": 1.0, "s": 1.0}
_OFFSETS_TRIED = 24
_DURATION = re.compile(r"\s*(\d+\.?\d*)?\s*([a-z]+?)s?\s*")


@dataclass(frozen=True)
class Period:
    """The length of a cycle in the user's unit of time.

    :ivar months: Its length in months, if it follows them.
    :ivar calendar: Whether it follows the clocks when they change. If not, it is elapsed time, as a tide is.
    """

    length: float
    months: float = 0.0
    calendar: bool = field(default=False, compare=False)

    def __str__(self) -> str:
        return f"{self.months:g} months" if self.months else f"{self.length:.4g}"


def read_period(value: Any, what: str) -> Period:
    """A number, a timedelta, a pandas ``DateOffset``, or text such as ``"year"`` or ``"7 days"``."""
    period = None
    if isinstance(value, Period):
        period = value
    elif isinstance(value, dict):  # as a file holds it
        period = Period(**value)
    elif isinstance(value, timedelta):
        period = Period(value.total_seconds())
    elif isinstance(value, np.timedelta64):
        unit = {"Y": "year", "M": "month"}.get(np.datetime_data(value.dtype)[0])
        period = _in_units(float(value.astype(int)), unit) if unit else Period(float(value / np.timedelta64(1, "s")))
    elif isinstance(value, str):
        if match := _DURATION.fullmatch(value.lower()):
            period = _in_units(float(match[1] or 1), match[2])
    elif is_pandas(value, "DateOffset"):
        period = _of_offset(value)
    elif isinstance(value, np.ndarray) and value.dtype.kind == "m" and value.size == 1:
        period = read_period(value.reshape(-1)[0], what)
    elif is_plain_number(value):
        period = Period(float(value))
    if period is None or not 0 <= period.length < math.inf:
        raise ValueError(
            f"{what} holds {value!r}, which is not a length of time. Give a positive number in the unit of the times; "
            "or for dates a timedelta, or text such as 'year', 'month', 'week' or '12 hours'."
        )
    return period


def is_plain_number(value: Any) -> bool:
    """Whether a length of time has no unit of its own. NumPy counts its timedeltas among the integers."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    return isinstance(value, Real | Tensor | np.ndarray) and not isinstance(value, bool) and kind not in ("m", "M")


def _in_units(count: float, unit: str) -> Period | None:
    """Whole days, and equal parts of a day, follow the clocks."""
    if unit in _MONTHS:
        return Period(count * _MONTHS[unit] * _MONTH, count * _MONTHS[unit], calendar=True)
    if unit not in _SECONDS:
        return None
    length = count * _SECONDS[unit]
    return Period(length, calendar=length > 0 and (length % _DAY == 0 or _DAY % length == 0))


def _of_offset(offset: Any) -> Period | None:
    """A pandas offset, if it always adds the same time or the same number of months."""
    pandas = sys.modules["pandas"]
    dates = [pandas.Timestamp("1700-01-01") + offset]
    for _ in range(_OFFSETS_TRIED):
        dates.append(dates[-1] + offset)
    index = pandas.DatetimeIndex(dates)
    if len(seconds := set((index[1:] - index[:-1]).total_seconds())) == 1:
        return _in_units(seconds.pop(), "second")
    months = set(np.diff(12 * index.year + index.month).tolist())
    return _in_units(months.pop(), "month") if len(months) == 1 else None


def read_duration(value: Any, what: str, clock_time: bool | None) -> Period:
    """:func:`read_period`, checked to suit records whose times are, or are not, dates or timedeltas."""
    if clock_time is False and not (is_plain_number(value) or isinstance(value, Period | dict)):
        raise ValueError(f"{what} holds {value!r}, but the times are plain numbers. Give a number in their unit.")
    return read_period(value, what)


def cycles(period: Period, times: Tensor, dates: bool) -> Tensor:
    """How many cycles have passed at these times, which for ``dates`` are wall-clock seconds since 1970."""
    if not (dates and period.months):
        return times / period.length
    month = times.floor().long().cpu().numpy().astype("datetime64[s]").astype("datetime64[M]")
    begin, end = (times.new_tensor((month + k).astype("datetime64[s]").astype(np.int64)) for k in (0, 1))
    return (times.new_tensor(month.astype(np.int64)) + (times - begin) / (end - begin)) / period.months
