"""Known cycles, and where in them a time lies."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

_DAY = 86400.0
_MONTH = 365.2425 * _DAY / 12
_MONTHS = {"year": 12, "y": 12, "quarter": 3, "q": 3, "month": 1}
_SECONDS = {"week": 7 * _DAY, "w": 7 * _DAY, "day": _DAY, "d": _DAY, "hour": 3600.0, "h": 3600.0}
_SECONDS |= {"minute": 60.0, "min": 60.0, "second": 1.0, "s": 1.0}
_DURATION = re.compile(r"\s*(\d+\.?\d*)?\s*([a-z]+?)s?\s*")
_OFFSET_BUCKET = 900  # seconds; clocks change only at whole quarters of an hour


@dataclass(frozen=True)
class Period:
    """The length of a cycle in the user's unit of time, and in calendar months if it follows them."""

    length: float
    months: float = 0.0

    def __str__(self) -> str:
        return f"{self.months:g} months" if self.months else f"{self.length:.4g}"


def read_period(value: Any, what: str) -> Period:
    """A number, a timedelta, a pandas ``DateOffset``, or text such as ``"year"`` or ``"7 days"``."""
    period = None
    if isinstance(value, Period):
        period = value
    elif isinstance(value, timedelta):
        period = Period(value.total_seconds())
    elif isinstance(value, np.timedelta64):
        unit = {"Y": "year", "M": "month"}.get(np.datetime_data(value.dtype)[0])
        period = _in_units(float(value.astype(int)), unit) if unit else Period(float(value / np.timedelta64(1, "s")))
    elif isinstance(value, str):
        if match := _DURATION.fullmatch(value.lower()):
            period = _in_units(float(match[1] or 1), match[2])
    elif len(parts := getattr(value, "kwds", {})) == 1:
        [(unit, count)] = parts.items()
        period = _in_units(value.n * count, unit.removesuffix("s"))
    elif isinstance(value, Real | Tensor | np.ndarray) and not isinstance(value, bool):
        period = Period(float(value))
    if period is None or not 0 <= period.length < math.inf:
        raise ValueError(
            f"{what} holds {value!r}, which is not a length of time. Give a positive number in the unit of the times; "
            "or for dates a timedelta, or text such as 'year', 'month', 'week' or '12 hours'."
        )
    return period


def _in_units(count: float, unit: str) -> Period | None:
    if unit in _MONTHS:
        return Period(count * _MONTHS[unit] * _MONTH, count * _MONTHS[unit])
    return Period(count * _SECONDS[unit]) if unit in _SECONDS else None


def read_duration(value: Any, what: str, clock_time: bool | None) -> Period:
    """:func:`read_period`, checked to suit records whose times are, or are not, dates or timedeltas."""
    if clock_time is False and not isinstance(value, Real | Tensor | np.ndarray | Period):
        raise ValueError(f"{what} holds {value!r}, but the times are plain numbers. Give a number in their unit.")
    return read_period(value, what)


def as_list(value: Any) -> list[Any]:
    """The entries of a sequence or an array, or a single value as a list of one."""
    if isinstance(value, str) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0:
        return [value]
    return list(value)


def wall_clock(seconds: Tensor, zone: tzinfo) -> Tensor:
    """Seconds since 1970 in UTC, as the clocks of a time zone show them."""
    buckets, index = (seconds / _OFFSET_BUCKET).floor().unique(return_inverse=True)
    epoch = datetime.fromtimestamp(0, zone)
    local = (
        zone.fromutc(epoch.replace(1970, 1, 1, 0, 0) + timedelta(seconds=_OFFSET_BUCKET * b)) for b in buckets.tolist()
    )
    return seconds + seconds.new_tensor([(time.utcoffset() or timedelta()).total_seconds() for time in local])[index]


def cycles(period: Period, times: Tensor, dates: bool) -> Tensor:
    """How many cycles have passed at these times, which for ``dates`` are wall-clock seconds since 1970."""
    if not (dates and period.months):
        return times / period.length
    month = times.floor().long().cpu().numpy().astype("datetime64[s]").astype("datetime64[M]")
    begin, end = (times.new_tensor((month + k).astype("datetime64[s]").astype(np.int64)) for k in (0, 1))
    return (times.new_tensor(month.astype(np.int64)) + (times - begin) / (end - begin)) / period.months
