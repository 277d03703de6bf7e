"""What is known of a record at all times: its controls, its impulses and the clock."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .controls import DEGREES, SPLINE_MEMORY, ControlPath, Interpolation
from .periods import Period, cycles, wall_clock
from .scaling import Affine, DoubleBuffers, Scaling
from .series import TimeSeries
from .time_axis import TimeAxis
from .timeline import Timeline, end_to_end

Samples = tuple[Tensor, Tensor]  # encoded times, and a row of values in the user's units for each

STEPS_PER_CYCLE = 12  # over which a cubic follows a sine to five digits
_ROUNDING = 1e-11  # of a time, relative to its size


class Known(NamedTuple):
    """One record's inputs, in the user's units.

    :ivar start: The encoded time that becomes zero.
    :ivar origin: The encoded time from which elapsed time counts.
    """

    axis: TimeAxis
    start: float
    origin: float
    controls: Samples | None
    impulses: Samples | None

    @classmethod
    def of(cls, series: TimeSeries, lookback: float) -> Known:
        """A record's own inputs, with as much of the controls before a slice as reaches ``lookback`` into the past."""
        controls = impulses = None
        if series.controls is not None and series.control_times is not None:
            controls = series.control_times, series.controls
            if lookback and series.earlier_controls is not None:
                controls = joined(since(series.earlier_controls, series.start - lookback), controls)
        if series.impulses is not None and series.impulse_times is not None:
            impulses = series.impulse_times, series.impulses
        return cls(series.axis, series.start, series.origin, controls, impulses)


def since(samples: Samples, time: float) -> Samples:
    """The samples of a control that bear on it from ``time`` on."""
    first = max(int(torch.searchsorted(samples[0], time)) - SPLINE_MEMORY, 0)
    return samples[0][first:], samples[1][first:]


def joined(earlier: Samples, later: Samples) -> Samples:
    """``later``, after those of the ``earlier`` samples that precede it."""
    keep = earlier[0] < later[0][0]
    return torch.cat([earlier[0][keep], later[0]]), torch.cat([earlier[1][keep], later[1]])


class InputLayout(DoubleBuffers):
    """Which inputs a model reads, and in what units.

    The drift's inputs are the ``U`` controls, a sine and a cosine for each period, and the elapsed time. The
    emission's are the controls, if they feed through, and further sines and cosines. A part that a model does not use
    has no entry in its ``state_dict``.

    :ivar harmonics: For each period, the multiples of its frequency that the emission reads.
    :ivar delay: Each control's dead time, in the user's unit (``U``), or None.
    :ivar elapsed: The units of the time since a record's start, or None if that is no input.
    :ivar impulse_scale: One standardised unit of each kind of impulse (``J``), or None.
    """

    delay: Tensor | None
    impulse_scale: Tensor | None

    def __init__(
        self,
        control_dim: int,
        impulse_dim: int = 0,
        delay: Sequence[float] | None = None,
        periods: Sequence[Period] = (),
        harmonics: Sequence[Sequence[int]] = (),
        elapsed_time: bool = False,
        feedthrough: bool = False,
    ) -> None:
        super().__init__()
        self.control_dim, self.impulse_dim, self.feedthrough = control_dim, impulse_dim, feedthrough
        self.periods, self.harmonics = tuple(periods), tuple(map(tuple, harmonics))
        self.register_buffer("delay", None if delay is None else torch.tensor(delay, dtype=torch.float64))
        self.register_buffer("impulse_scale", torch.ones(impulse_dim, dtype=torch.float64) if impulse_dim else None)
        self.elapsed = Affine(1) if elapsed_time else None

    @property
    def clock_dim(self) -> int:
        """The number of the drift's inputs that are functions of time alone."""
        return 2 * len(self.periods) + (self.elapsed is not None)

    @property
    def regressor_dim(self) -> int:
        """The number of the emission's inputs."""
        return (self.control_dim if self.feedthrough else 0) + 2 * sum(map(len, self.harmonics))

    @property
    def lookback(self) -> float:
        """The longest dead time."""
        return 0.0 if self.delay is None else float(self.delay.max())


class Inputs:
    """The inputs of ``B`` records as functions of standardised time, in standardised units.

    :ivar degree: Between :meth:`breaks`, and over at most ``longest``, the inputs are polynomials of this degree.
    :ivar impulses: Their times, their records and their amounts (``J x K``).
    """

    def __init__(
        self, records: Sequence[Known], layout: InputLayout, scaling: Scaling, interpolation: Interpolation
    ) -> None:
        self.records, self.layout, self.unit = records, layout, scaling.time_unit
        self.start, self._origin = scaling.time.scale.new_tensor([(k.start, k.origin) for k in records]).unbind(-1)
        self.path, self.degree, self.longest = None, int(layout.elapsed is not None), math.inf
        controls = [known.controls for known in records if known.controls is not None]
        if controls:
            times, record = end_to_end([times for times, _ in controls], self.start)
            values = scaling.controls.to_standard(torch.cat([values for _, values in controls]))
            self.path = ControlPath(Timeline(times / self.unit, record), values, interpolation)
            self.degree = max(self.degree, DEGREES[interpolation])
        if layout.periods:
            self.degree = 3
            self.longest = min(period.length for period in layout.periods) / self.unit / STEPS_PER_CYCLE * (1 + 1e-6)
        self._delays = [0.0] if layout.delay is None else (layout.delay / self.unit).tolist()

        none = self.start[:0], self.start.new_zeros(0, layout.impulse_dim)
        self.impulses = none[0], none[0].long(), none[1].mT
        if layout.impulse_scale is not None:
            impulses = [known.impulses or none for known in records]
            times, record = end_to_end([times for times, _ in impulses], self.start)
            amounts = torch.cat([amounts for _, amounts in impulses]) / layout.impulse_scale
            self.impulses = times / self.unit, record, amounts.mT

    def controls(self, times: Tensor, record: Tensor) -> Tensor:
        """The controls that act at the given times of the given records, after their dead times (``U x ...``)."""
        if self.path is None:
            return times.new_zeros(0, *times.shape)
        delayed = {delay: self.path(times - delay, record).movedim(-1, 0) for delay in set(self._delays)}
        if len(delayed) == 1:
            return delayed[self._delays[0]]
        return torch.stack([delayed[delay][control] for control, delay in enumerate(self._delays)])

    def _angles(self, times: Tensor, record: Tensor) -> list[Tensor]:
        """The phase of each period, in radians."""
        if not self.layout.periods:
            return []
        clock = self.start[record] + self.unit * times
        axes = [known.axis for known in self.records]
        dates = axes[0].kind == "datetime"
        if dates:
            clock = clock + clock.new_tensor([axis.origin / 1e9 for axis in axes])[record]
            for zone in {id(axis.zone): axis.zone for axis in axes if axis.zone is not None}.values():
                inside = record.new_tensor([axis.zone is zone for axis in axes]).bool()[record]
                clock[inside] = wall_clock(clock[inside], zone)
        return [2 * math.pi * cycles(period, clock, dates).frac() for period in self.layout.periods]

    def __call__(self, times: Tensor, record: Tensor) -> Tensor:
        """The drift's inputs (``V x ...``)."""
        clock = [wave for angle in self._angles(times, record) for wave in (angle.sin(), angle.cos())]
        if self.layout.elapsed is not None:
            clock.append(self.layout.elapsed.to_standard((self.start - self._origin)[record] + self.unit * times))
        controls = self.controls(times, record)
        return torch.cat([controls, torch.stack(clock)]) if clock else controls

    def regressors(self, times: Tensor, record: Tensor) -> Tensor:
        """The emission's inputs (``W x ...``). A held control has its new value from the time at which it is set."""
        parts = [times.new_zeros(0, *times.shape)]
        if self.layout.feedthrough:
            parts.append(self.controls(times + _ROUNDING * (times.abs() + max(self._delays)), record))
        for angle, multiples in zip(self._angles(times, record), self.layout.harmonics, strict=True):
            parts += [torch.stack([(multiple * angle).sin(), (multiple * angle).cos()]) for multiple in multiples]
        return torch.cat(parts)

    def breaks(self) -> tuple[Tensor, Tensor]:
        """The times at which the controls are not smooth, and their records."""
        if self.path is None:
            return self.start[:0], self.start[:0].long()
        times, record = self.path.breaks()
        delays = sorted(set(self._delays))
        return torch.cat([times + delay for delay in delays]), record.repeat(len(delays))
