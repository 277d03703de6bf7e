"""Sorted times of several records, laid end to end."""

from __future__ import annotations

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
