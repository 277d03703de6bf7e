"""What is known of a record at all times: its controls, its impulses and the clock."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .controls import DEGREES, SPLINE_MEMORY, ControlPath, Interpolation
from .scaling import Scaling, ValueMap
from .series import TimeSeries
from .time_axis import TimeAxis
from .timeline import Timeline, end_to_end

Samples = tuple[Tensor, Tensor]  # encoded times, and a row of values in the user's units for each


class Known(NamedTuple):
    """One record's inputs, in the user's units.

    :ivar start: The encoded time that becomes zero.
    :ivar origin: The encoded time from which elapsed time counts.
    :ivar covariates: How many of the last controls never change, and so are known for all time.
    """

    axis: TimeAxis
    start: float
    origin: float
    controls: Samples | None
    impulses: Samples | None
    covariates: int = 0

    @classmethod
    def of(cls, series: TimeSeries, lookback: float) -> Known:
        """A record's own inputs. A slice has those samples of the whole record that bear on it or on ``lookback``."""
        controls = impulses = None
        if series.controls is not None and series.control_times is not None:
            controls = series.control_times, series.controls
            if series.earlier_controls is not None:
                earlier, own = since(series.earlier_controls, series.start - lookback), series._true_controls()
                controls = torch.cat([earlier[0], own[0]]), torch.cat([earlier[1], own[1]])
        if series.impulses is not None and series.impulse_times is not None:
            impulses = series.impulse_times, series.impulses
        given_once = series.controls is not None and len(series.controls) == 1 and series.earlier_controls is None
        return cls(
            series.axis,
            series.start,
            series.origin,
            controls,
            impulses,
            series.control_dim if given_once else series._covariates,
        )


def since(samples: Samples, time: float) -> Samples:
    """The samples of a control that bear on it from ``time`` on."""
    first = max(int(torch.searchsorted(samples[0], time)) - SPLINE_MEMORY, 0)
    return samples[0][first:], samples[1][first:]


def joined(earlier: Samples, later: Samples) -> Samples:
    """``later``, after those of the ``earlier`` samples that precede it."""
    keep = earlier[0] < later[0][0]
    return torch.cat([earlier[0][keep], later[0]]), torch.cat([earlier[1][keep], later[1]])


class InputLayout(Protocol):
    """Which inputs a model reads, as its parts decide it. Lengths of time are in the user's unit.

    The drift reads the ``U`` controls and then some functions of time. The output reads ``W`` regressors.
    """

    control_dim: int

    @property
    def input_names(self) -> list[str]:
        """A name for each function of time."""

    @property
    def regressor_names(self) -> list[str]: ...

    @property
    def value_map(self) -> ValueMap | None: ...

    @property
    def kick_units(self) -> Tensor | None:
        """One standardised unit of each kind of impulse (``J``)."""

    @property
    def impulse_dim(self) -> int: ...

    @property
    def lags(self) -> Tensor | None:
        """The time that each control takes to reach the drift (``U``)."""

    @property
    def lookback(self) -> float:
        """The longest time that a control takes to act."""

    @property
    def least_lag(self) -> float:
        """The shortest time that a control takes to act, on the drift or on the output."""

    @property
    def degree(self) -> int:
        """The functions of time are close to polynomials of this degree, over times up to ``longest``."""

    @property
    def longest(self) -> float: ...

    def inputs(self, known: Inputs, times: Tensor, record: Tensor) -> list[Tensor]:
        """The functions of time."""

    def regressors(self, known: Inputs, times: Tensor, record: Tensor) -> list[Tensor]: ...

    def check_record(self, series: TimeSeries, index: int, reader: Any, observations: Any) -> None:
        """Refuse a record that some part cannot read."""

    def __iter__(self) -> Iterator[Any]:
        """The parts."""


class Inputs:
    """The inputs of ``B`` records as functions of standardised time, in standardised units.

    :ivar degree: Between :meth:`breaks`, and over at most ``longest``, the inputs are polynomials of this degree.
    :ivar control_means: The controls' means in their standardised units, which standardising has taken off.
    :ivar impulses: Their times, their records and their amounts (``J x K``).
    """

    def __init__(
        self, records: Sequence[Known], layout: InputLayout, scaling: Scaling, interpolation: Interpolation
    ) -> None:
        self.records, self.layout, self.unit = records, layout, scaling.time_unit
        self.start, self.origin = scaling.time.scale.new_tensor([(k.start, k.origin) for k in records]).unbind(-1)
        self.path, self.degree, self.longest = None, layout.degree, layout.longest / self.unit * (1 + 1e-6)
        self.control_means = scaling.controls.shift / scaling.controls.scale
        controls = [known.controls for known in records if known.controls is not None]
        if controls:
            times, record = end_to_end([times for times, _ in controls], self.start)
            values = scaling.controls.to_standard(torch.cat([values for _, values in controls]))
            self.path = ControlPath(Timeline(times / self.unit, record), values, interpolation)
            self.degree = max(self.degree, DEGREES[interpolation])
        self.lags = [0.0] if (lags := layout.lags) is None else (lags / self.unit).tolist()
        none = self.start[:0], self.start.new_zeros(0, layout.impulse_dim)
        self.impulses = none[0], none[0].long(), none[1].mT
        if (units := layout.kick_units) is not None:
            impulses = [known.impulses or none for known in records]
            times, record = end_to_end([times for times, _ in impulses], self.start)
            self.impulses = times / self.unit, record, (torch.cat([amounts for _, amounts in impulses]) / units).mT

    def controls(self, times: Tensor, record: Tensor, delayed: bool = True) -> Tensor:
        """The controls (``U x ...``) at the given times of the given records, by default as they reach the drift."""
        if self.path is None:
            return times.new_zeros(0, *times.shape)
        lags = self.lags if delayed else [0.0]
        by_lag = {lag: self.path(times - lag, record).movedim(-1, 0) for lag in set(lags)}
        if len(by_lag) == 1:
            return by_lag[lags[0]]
        return torch.stack([by_lag[lag][control] for control, lag in enumerate(lags)])

    def instants(self, times: Tensor, record: Tensor) -> Tensor:
        """The times in the user's unit, and for dates as seconds since 1970."""
        epochs = self.start.new_tensor([known.axis.origin / 1e9 for known in self.records])
        return self.start[record] + self.unit * times + epochs[record]

    @staticmethod
    def stacked(functions: list[Tensor], times: Tensor) -> Tensor:
        """Any number of functions at these times, as one tensor."""
        return torch.stack(functions) if functions else times.new_zeros(0, *times.shape)

    def __call__(self, times: Tensor, record: Tensor) -> Tensor:
        """The drift's inputs (``V x ...``)."""
        controls, clock = self.controls(times, record), self.layout.inputs(self, times, record)
        return torch.cat([controls, torch.stack(clock)]) if clock else controls

    def regressors(self, times: Tensor, record: Tensor) -> Tensor:
        """The output's regressors (``W x ...``)."""
        return self.stacked(self.layout.regressors(self, times, record), times)

    def breaks(self) -> tuple[Tensor, Tensor]:
        """The times at which the controls are not smooth, and their records."""
        if self.path is None:
            return self.start[:0], self.start[:0].long()
        times, record = self.path.breaks()
        delays = sorted(set(self.lags))
        return torch.cat([times + delay for delay in delays]), record.repeat(len(delays))
