"""Known cycles, such as the day or the year."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict
from datetime import tzinfo
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..data.batch import time_unit_of
from ..data.inputs import Inputs
from ..data.periods import Period, cycles, read_duration
from ..data.reader import Reader, label
from ..data.series import TimeSeries
from ..data.tables import as_list, check_count
from ..data.zones import is_fixed_offset, wall_clock, zone_called, zone_name
from ..likelihoods.observations import ObservationModel
from .base import Choices, Options, Part, Sizes, Task
from .gains import Gain

STEPS_PER_CYCLE = 12  # over which a cubic follows a sine to five digits
_HARMONICS = (1, 2, 3, 4, 6)
_PHASES = 16  # over which the drift is averaged to leave the cycles out


def read_periods(periods: Any, clock_time: bool | None = None) -> list[Period]:
    found = [read_duration(period, "periods", clock_time) for period in ([] if periods is None else as_list(periods))]
    if any(period.length == 0 for period in found) or len(set(found)) < len(found):
        raise ValueError(f"periods={periods!r} holds zero, or one period twice. Give each cycle's length once.")
    return found


class Cycles(Part):
    """The drift reads a sine and a cosine of each period's phase, and further harmonics shift the output.

    A period of the calendar follows the clocks of one time zone, which is the setting ``zone``. So the same instant has
    the same phase however it is written. Only a record from another named zone keeps its own clocks. In files
    before format 3 every period followed the clocks, which is the setting ``all_by_the_clock``.

    :ivar multiples: The multiples of each period's frequency that the output reads.
    """

    name = "cycles"
    arguments: ClassVar = {"periods": None, "harmonics": 1}

    def __init__(self, sizes: Sizes, periods: Sequence[Period], harmonics: int) -> None:
        super().__init__()
        self.periods, self.harmonics, self.settings = (
            tuple(periods),
            harmonics,
            {"zone": None, "all_by_the_clock": False},
        )
        self.multiples = range(2 if sizes.extra_inputs else 1, harmonics + 1)
        self.degree, self.longest = 3, min(period.length for period in periods) / STEPS_PER_CYCLE
        self.input_names = [f"{wave}({period})" for period in periods for wave in ("sin", "cos")]
        self.regressor_names = [
            f"{wave} {multiple} {index}"
            for index in range(len(periods))
            for multiple in self.multiples
            for wave in "sc"
        ]
        if self.regressor_names:
            self.gain = Gain(torch.full((sizes.channels, len(self.regressor_names)), torch.nan, dtype=torch.float64))

    @classmethod
    def read(cls, sizes: Sizes, options: Options) -> Part | None:
        check_count(options["harmonics"], "harmonics")
        periods = read_periods(options["periods"])
        return cls(sizes, periods, options["harmonics"]) if periods else None

    @classmethod
    def count_inputs(cls, options: Options) -> int:
        return 2 * len(read_periods(options["periods"]))

    def options(self) -> dict[str, Any]:
        return {"periods": [asdict(period) for period in self.periods], "harmonics": self.harmonics}

    def summary(self, reader: Reader) -> str:
        return "periods: " + ", ".join(map(str, self.periods))

    def measure(self, records: Sequence[TimeSeries]) -> None:
        """Records from several places keep their own clocks, unless one is in UTC and so has lost them."""
        zones = {zone_name(record.axis.zone) for record in records if record.axis.zone is not None}
        self.settings["zone"] = "+00:00" if "+00:00" in zones else zones.pop() if len(zones) == 1 else None

    def _clocks_for(self, zone: tzinfo) -> tzinfo:
        own = self.settings["zone"]
        if own is None or not (is_fixed_offset(own) or is_fixed_offset(zone_name(zone))):
            return zone
        return zone_called(own)

    def _angles(self, known: Inputs, times: Tensor, record: Tensor) -> list[Tensor]:
        """The phase of each period, in radians."""
        instants, axes = known.instants(times, record), [own.axis for own in known.records]
        dates, clock = axes[0].kind == "datetime", instants.clone()
        for zone in {id(axis.zone): axis.zone for axis in axes if axis.zone is not None}.values():
            inside = record.new_tensor([axis.zone is zone for axis in axes]).bool()[record]
            clock[inside] = wall_clock(instants[inside], self._clocks_for(zone))
        always = self.settings["all_by_the_clock"]
        return [
            2 * math.pi * cycles(period, clock if period.calendar or always else instants, dates).frac()
            for period in self.periods
        ]

    def inputs(self, known: Inputs, times: Tensor, record: Tensor) -> list[Tensor]:
        return [wave for angle in self._angles(known, times, record) for wave in (angle.sin(), angle.cos())]

    def typical_inputs(self, average: Tensor) -> Tensor:
        """A lattice of phases, on which each period's are evenly spread."""
        speeds = torch.arange(1, len(average), 2).to(average)
        angles = 2 * math.pi / _PHASES * torch.arange(_PHASES).to(average)[:, None] * speeds
        return torch.stack([angles.sin(), angles.cos()], -1).flatten(1)

    def regressors(self, known: Inputs, times: Tensor, record: Tensor) -> list[Tensor]:
        angles = self._angles(known, times, record) if self.multiples else []
        turned = [multiple * angle for angle in angles for multiple in self.multiples]
        return [wave for angle in turned for wave in (angle.sin(), angle.cos())]

    @classmethod
    def check_record(cls, series: TimeSeries, index: int, reader: Reader, observations: ObservationModel) -> None:
        own = getattr(reader.layout, cls.name)
        if own is not None and series.axis.kind == "number" and any(period.months for period in own.periods):
            raise ValueError(f"{label(series, index)} has plain numbers as times, but a period needs dates.")

    @classmethod
    def plainest(cls, task: Task) -> Choices:
        gaps = torch.cat([record.times.diff() for record in task.records])
        for period in _given(task):
            turns = gaps[gaps > 0] / period.length
            if len(turns) and turns.min() > 0.99 and (turns - turns.round()).abs().max() < 1e-6:
                raise ValueError(
                    f"periods holds {period}, but all rows lie at one phase of that cycle. Give it in the unit of the "
                    f"times{', which for dates is the second; or give text such as year' if task.clock_time else ''}."
                )
        return {"harmonics": task.options.get("harmonics", 1)}

    @classmethod
    def alternatives(cls, chosen: Choices, task: Task) -> list[Choices]:
        """More harmonics, up to the fastest that the rows can show."""
        if "harmonics" in task.options or not (periods := _given(task)):
            return []
        rows_per_cycle = min(period.length for period in periods) / time_unit_of(task.records)
        return [
            {"harmonics": count} for count in _HARMONICS if chosen["harmonics"] < count <= rows_per_cycle / 2 + 0.01
        ]

    @classmethod
    def options_for(cls, chosen: Choices, task: Task, sizes: Sizes) -> dict[str, Any]:
        return {"periods": _given(task), "harmonics": chosen["harmonics"]}

    @classmethod
    def complexity(cls, chosen: Choices) -> int:
        return int(chosen["harmonics"] > 1)

    @classmethod
    def describe(cls, chosen: Choices) -> str | None:
        return f"{chosen['harmonics']} harmonics" if chosen["harmonics"] > 1 else None


def _given(task: Task) -> list[Period]:
    return read_periods(task.options.get("periods"), task.clock_time)
