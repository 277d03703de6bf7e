"""The map between a user's times and float64 numbers."""

from __future__ import annotations

import math
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .stamps import NANOSECONDS, Kind, Stamps, read_stamps
from .tables import first_index
from .time_text import BILLION


@dataclass(frozen=True)
class TimeAxis:
    """
    How a record's times become float64 numbers, and back.

    Numbers stay as they are, timedeltas become seconds, and datetimes become seconds since ``origin``.

    :param name: The name of the time column.
    :param kind: ``"number"``, ``"datetime"`` or ``"timedelta"``.
    :param origin: For datetimes, the instant encoded as 0, in nanoseconds since 1970 (UTC if zoned).
    :param zone: The time zone of datetimes, if they have one.
    :param unit: The coarsest resolution of decoded clock times: ``"s"``, ``"ms"``, ``"us"`` or ``"ns"``.
    """

    name: str = "time"
    kind: Kind = "number"
    origin: int = 0
    zone: tzinfo | None = None
    unit: str = "us"

    def encode(self, times: Any, what: str = "times") -> Tensor:
        """
        Turn the user's times into numbers.

        :param times: One time or ``n`` times of this axis's kind, in any order.
        :param what: What to call the times in errors.
        :return: ``n`` float64 numbers, in the order given.
        """
        stamps = read_stamps(times, what)
        if (index := first_index(stamps.whole.isnan())) is not None:
            raise ValueError(f"{what}: the time in row {index[0]} is missing; fill it in or remove the row.")
        if not len(stamps.whole):
            return stamps.whole
        if stamps.kind != self.kind:
            hint = " Those of a record are series.axis.decode(series.times)." if stamps.kind == "number" else ""
            raise ValueError(
                f"{what} are {stamps.kind}s, but the record's times are {self.kind}s; give {self.kind}s.{hint}"
            )
        if (stamps.zone is None) != (self.zone is None):
            given, own = ("no time zone", f"are in {self.zone}") if self.zone else ("a time zone", "have none")
            raise ValueError(f"{what} have {given}, but the record's times {own}; match them with tz_localize.")
        if stamps.nanoseconds is None:
            return stamps.whole
        origin_seconds, origin_rest = divmod(self.origin, BILLION)
        rest = stamps.nanoseconds - origin_rest
        seconds = (stamps.whole - origin_seconds + rest // BILLION) + (rest % BILLION).double() / BILLION
        sorted_seconds, order = seconds.sort()
        merged = first_index((sorted_seconds.diff() == 0) & (rest[order].diff() != 0))
        if merged is not None:
            raise ValueError(
                f"{what}: times {sorted_seconds[merged]:.0f} s from the record's start are too close to tell "
                "apart in float64; round them to microseconds, or split the record."
            )
        return seconds

    def decode(self, times: Tensor) -> Any:
        """
        Turn numbers back into the user's kind of time.

        :param times: ``n`` encoded times.
        :return: A NumPy array of numbers, or a pandas index of datetimes (in their zone) or timedeltas.
            Without pandas, a NumPy ``datetime64`` (UTC if zoned) or ``timedelta64`` array.
        """
        numbers = torch.as_tensor(times, dtype=torch.float64).detach().cpu().numpy().reshape(-1).copy()
        if self.kind == "number":
            return numbers
        if not np.isfinite(numbers).all():
            raise ValueError(f"Only finite numbers can be decoded as {self.kind}s.")
        clock = self._clock_times(numbers)
        try:
            import pandas
        except ImportError:
            return clock
        index = pandas.Index(clock, name=self.name)
        return index if self.zone is None else index.tz_localize("UTC").tz_convert(self.zone)

    def show(self, time: Tensor | float) -> str:
        """One encoded time as the user would write it, for messages."""
        return str(self.decode(torch.as_tensor(time, dtype=torch.float64))[0])

    def _clock_times(self, seconds: np.ndarray) -> np.ndarray:
        # Round away the digits that float64 does not hold this far from the origin.
        blur = 1.01 * BILLION * np.spacing(np.abs(seconds).max(initial=1.0))
        quantum = 10 ** min(max(math.ceil(math.log10(blur)), 0), 9)
        origin_seconds, origin_rest = divmod(self.origin, BILLION)
        floor = np.floor(seconds)
        rest = np.rint((seconds - floor) * (BILLION // quantum)).astype(np.int64) * quantum + origin_rest
        whole, rest = floor.astype(np.int64) + origin_seconds + rest // BILLION, rest % BILLION
        largest = int(np.abs(whole).max(initial=0)) + 1
        units = [unit for unit, size in NANOSECONDS.items() if largest * (BILLION // size) < 2**63]
        fitting = (unit for unit in units if not (rest % NANOSECONDS[unit]).any())
        unit = next((unit for unit in fitting if NANOSECONDS[unit] <= NANOSECONDS[self.unit]), units[-1])
        ticks = whole * (BILLION // NANOSECONDS[unit]) + rest // NANOSECONDS[unit]
        return ticks.astype(f"{self.kind}64[{unit}]")


def axis_for(stamps: Stamps) -> TimeAxis:
    """The axis for a record with these stamps, none of them missing. Datetimes count from the earliest."""
    origin = 0
    if stamps.kind == "datetime" and stamps.nanoseconds is not None:
        second = stamps.whole.min()
        origin = int(second) * BILLION + int(stamps.nanoseconds[stamps.whole == second].min())
    return TimeAxis(stamps.name, stamps.kind, origin, stamps.zone, stamps.unit)
