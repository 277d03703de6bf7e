"""The parts that one model has, and what they add up to."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from ..data.inputs import Inputs
from ..data.periods import read_period
from ..data.reader import Reader
from ..data.scaling import Scaling, ValueMap
from ..data.series import TimeSeries
from ..likelihoods.observations import ObservationModel
from .base import Options, Part, Sizes, Slot
from .gains import Gain
from .listing import PARTS


def with_defaults(options: Options, caller: str) -> dict[str, Any]:
    """The parts' arguments, with the defaults of those that are left out or None. One that no part takes is refused."""
    defaults = {name: default for kind in PARTS for name, default in kind.arguments.items()}
    if unknown := [name for name in options if name not in defaults]:
        raise TypeError(f"{caller} got an unexpected keyword argument {unknown[0]!r}.")
    return defaults | {name: value for name, value in options.items() if value is not None}


def count_inputs(options: Options) -> int:
    """How many inputs the parts add to a drift that reads them."""
    return sum(kind.count_inputs(with_defaults(options, "GPSDE")) for kind in PARTS)


class Extensions(torch.nn.Module):
    """Each kind of part under its name, or None there. Without any it has nothing in its ``state_dict``.

    :ivar copies: Channels that only repeat others, as in :class:`~gpytorch_sde.data.reader.Reader`, or None.
    """

    copies: Tensor | None

    def __init__(self, sizes: Sizes, options: Options) -> None:
        super().__init__()
        self.sizes, self.control_dim, options = sizes, sizes.controls, with_defaults(options, "GPSDE")
        for kind in PARTS:
            setattr(self, kind.name, kind.read(sizes, options))
        self.register_buffer("copies", None)

    def __iter__(self) -> Iterator[Part]:
        return self.children()  # type: ignore[return-value]

    def _first(self, question: str) -> Any:
        """The answer of the part that has one."""
        return next((answer for part in self if (answer := getattr(part, question)()) is not None), None)

    def arguments(self) -> dict[str, Any]:
        """What builds these parts again, with arbitrary values, from the numbers of states and of channels."""
        options = {name: value for part in self for name, value in part.options().items()}
        return {"control_dim": self.control_dim, "extra_inputs": self.sizes.extra_inputs, **options}

    @property
    def layout(self) -> SimpleNamespace:
        """The periods, where programs of the second release read them."""
        return SimpleNamespace(
            periods=tuple(read_period(own, "periods") for own in self.arguments().get("periods", ()))
        )

    def reading_key(self) -> str:
        """Models with the same units and key read records alike."""
        return repr([key for part in self if (key := part.reading_key()) is not None])

    def check_record(self, series: TimeSeries, index: int, reader: Reader, observations: ObservationModel) -> None:
        for kind in PARTS:
            kind.check_record(series, index, reader, observations)

    @torch.no_grad()
    def measure(self, records: Sequence[TimeSeries]) -> None:
        for part in self:
            part.measure(records)

    @torch.no_grad()
    def standardize(self, scaling: Scaling) -> None:
        for part in self:
            part.standardize(scaling)

    @torch.no_grad()
    def pin_states(self, scaling: Scaling) -> Tensor:
        """Stop all centring that shifts the states. Returns what that adds to each standardised channel."""
        added = [own for part in self if (own := part.pin_states(scaling)) is not None]
        total = sum(added, torch.zeros_like(scaling.values.scale))
        return total if self.copies is None else self.copies[:, :-1].double() @ total

    # The gains

    def gains(self, slot: Slot) -> list[Gain]:
        return [part.gain for part in self if part.gain is not None and part.slot == slot]

    def matrix(self, slot: Slot) -> Tensor | None:
        """The slot's gains side by side, in float64, or None if it has none."""
        gains = self.gains(slot)
        return torch.cat([gain() for gain in gains], -1) if gains else None

    def learned(self, slot: Slot) -> Tensor | None:
        """Which entries of :meth:`matrix` are learned."""
        gains = self.gains(slot)
        return torch.cat([gain.learned for gain in gains], -1) if gains else None

    @torch.no_grad()
    def write(self, slot: Slot, matrix: Tensor) -> None:
        """The inverse of :meth:`matrix`."""
        first = 0
        for gain in self.gains(slot):
            gain.weights.copy_(matrix[:, first : first + gain.weights.size(1)])
            first += gain.weights.size(1)

    # The other slots, as data.inputs.InputLayout describes them

    @property
    def value_map(self) -> ValueMap | None:
        return self._first("value_map")

    @property
    def lags(self) -> Tensor | None:
        return self._first("lags")

    @property
    def lookback(self) -> float:
        return 0.0 if (lags := self.lags) is None else float(lags.max())

    @property
    def least_lag(self) -> float:
        lags = self.lags
        return 0.0 if lags is None or any(part.reads_present_controls for part in self) else float(lags.min())

    @property
    def kick_units(self) -> Tensor | None:
        return self._first("kick_units")

    @property
    def impulse_dim(self) -> int:
        return 0 if (units := self.kick_units) is None else len(units)

    @property
    def constants(self) -> int:
        """``K``, the number of unknown constants that each record has."""
        return sum(part.constants for part in self)

    @property
    def constant_errors(self) -> list[Tensor]:
        """The buffers that hold the standard error of those constants' mean over the population."""
        return [part.get_buffer("error") for part in self if part.constants]

    @property
    def input_names(self) -> list[str]:
        return [name for part in self for name in part.input_names]

    @property
    def regressor_names(self) -> list[str]:
        return [name for part in self for name in part.regressor_names]

    @property
    def degree(self) -> int:
        return max((part.degree for part in self), default=0)

    @property
    def longest(self) -> float:
        return min((part.longest for part in self), default=math.inf)

    def inputs(self, known: Inputs, times: Tensor, record: Tensor) -> list[Tensor]:
        return [own for part in self for own in part.inputs(known, times, record)]

    def regressors(self, known: Inputs, times: Tensor, record: Tensor) -> list[Tensor]:
        return [own for part in self for own in part.regressors(known, times, record)]
