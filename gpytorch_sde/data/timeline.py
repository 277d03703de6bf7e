"""Sorted times of several records, laid end to end."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor


class Timeline:
    """Times sorted within each record, with the records in order and none empty.

    :ivar times: ``n``, float64.
    :ivar record: The record of each time (``n``).
    :ivar first: Index of each record's first time (``B``).
    :ivar last: Index of each record's last time (``B``).
    """

    def __init__(self, times: Tensor, record: Tensor) -> None:
        self.times, self.record = times, record
        self.counts = torch.bincount(record)
        self.last = self.counts.cumsum(0) - 1
        self.first = self.last - self.counts + 1
        self._start, self._end = times[self.first], times[self.last]
        span = self._end - self._start
        room = span + (float(span.mean()) or 1.0)
        self._shift = room.cumsum(0) - room - self._start
        self._keys = times + self._shift[record]

    def __len__(self) -> int:
        return len(self.times)

    def locate(self, times: Tensor, record: Tensor) -> Tensor:
        """Index of the record's last time at or before each query, or of its first time if there is none."""
        keys = times.clamp(self._start[record], self._end[record]) + self._shift[record]
        return torch.searchsorted(self._keys, keys, right=True) - 1


def time_order(times: Tensor, record: Tensor) -> Tensor:
    """The permutation that sorts by record and then by time, and keeps ties in their order."""
    order = times.argsort(stable=True)
    return order[record[order].argsort(stable=True)]


def end_to_end(clocks: Sequence[Tensor], start: Tensor) -> tuple[Tensor, Tensor]:
    """The times of several records, each counted from its own ``start``, and the record of each."""
    record = torch.repeat_interleave(torch.tensor([len(clock) for clock in clocks], device=start.device))
    return torch.cat(list(clocks)) - start[record], record
