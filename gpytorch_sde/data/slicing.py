"""The controls and impulses that go with a slice of a record's rows. Nothing here scans the whole record."""

from __future__ import annotations

from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor


class ControlHistory:
    """
    The ``K`` times and ``K x U`` controls of a whole record, in one object that all its slices share.

    Sharing the object, and not only its storage, keeps it single when many windows are pickled or moved.
    """

    def __init__(self, times: Tensor, controls: Tensor) -> None:
        self.times, self.controls = times, controls
        self._moved: WeakValueDictionary[torch.device, ControlHistory] = WeakValueDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return ControlHistory, (self.times, self.controls)

    def count_before(self, time: Tensor) -> int:
        """The number of samples strictly before ``time``."""
        return int(torch.searchsorted(self.times, time))

    def to(self, device: torch.device | str | int) -> ControlHistory:
        """The history on another device. Slices that move there one after another share one copy."""
        target = self.times[:0].to(device).device
        if target == self.times.device:
            return self
        moved = self._moved.get(target)
        # A copy made under no_grad has lost the graph that a later caller may need.
        if moved is None or (torch.is_grad_enabled() and moved._has_graph() != self._has_graph()):
            moved = self._moved[target] = ControlHistory(self.times.to(target), self.controls.to(target))
        return moved

    def detached(self) -> ControlHistory:
        """The history without its autograd graph, on the same storage."""
        return ControlHistory(self.times.detach(), self.controls.detach()) if self._has_graph() else self

    def _has_graph(self) -> bool:
        return self.times.requires_grad or self.controls.requires_grad


def slice_controls(control_times: Tensor, controls: Tensor, times: Tensor, first: int) -> tuple[Tensor, Tensor]:
    """
    The control times and controls that span a slice's rows.

    :param times: The times of the slice's rows.
    :param first: The row at which it begins. From row 0 it keeps all earlier samples; from any other row, the
        sample in force then is moved up to that row's time.
    """
    stop = int(torch.searchsorted(control_times, times[-1])) + 1
    if first == 0:
        return control_times[:stop].clone(), controls[:stop].clone()
    in_force = max(int(torch.searchsorted(control_times, times[0], right=True)) - 1, 0)
    return control_times[in_force:stop].maximum(times[0]), controls[in_force:stop].clone()


def slice_impulses(impulse_times: Tensor, times: Tensor, first: int, stop: int) -> slice:
    """Which impulses go with the rows ``first:stop`` of a record's ``times``. Consecutive slices share none."""
    begin, end = 0, len(impulse_times)
    if first > 0:
        begin = int(torch.searchsorted(impulse_times, times[first]))
    if stop < len(times):
        end = int(torch.searchsorted(impulse_times, times[stop]))
    return slice(begin, end)
