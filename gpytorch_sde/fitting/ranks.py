"""Sharing records among processes, and cutting them into chunks of bounded size."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ..data.series import TimeSeries
from ..data.tables import observed_rows
from ..numerics.failures import FAILURES, logger

T = TypeVar("T")
R = TypeVar("R")

_LONGEST_PIECE = 4096  # rows
_CHUNK_ROWS = 1024  # The features of more rows would no longer come from memory that the process already holds.


def rank_and_size() -> tuple[int, int]:
    active = dist.is_available() and dist.is_initialized()
    return (dist.get_rank(), dist.get_world_size()) if active else (0, 1)


def cut(records: Sequence[TimeSeries], length: int = _LONGEST_PIECE) -> list[TimeSeries]:
    """The records, with those longer than ``length`` rows cut into equal pieces."""
    pieces = []
    for record in records:
        count = math.ceil(len(record) / length)
        pieces += [record] if count == 1 else record.windows(math.ceil(len(record) / count))
    return pieces


def rows_to_infer(record: TimeSeries) -> int:
    """The rows that carry a value or a control, which is what the work grows with."""
    return len(record) if record.controls is not None else len(observed_rows(record.values))


def informative_values(values: Tensor, state_dim: int) -> int:
    """The number of observed values, at most one per state in a row. Tolerances are relative to it."""
    return int((~values.isnan()).sum(-1).clamp_max(state_dim).sum())


def digest_of(records: Sequence[TimeSeries]) -> bytes:
    """A digest of all that a fit reads from the records, their dates and zones included."""
    digest = hashlib.sha256()
    for record in records:
        axis = record.axis
        digest.update(
            repr((axis.kind, axis.origin, str(axis.zone), record.start, record.origin, record.continues)).encode()
        )
        for name, value in sorted(vars(record).items()):
            if isinstance(value, Tensor):
                digest.update(f"{name}{tuple(value.shape)}".encode() + value.detach().cpu().numpy().tobytes())
    return digest.digest()


def check_same_everywhere(records: Sequence[TimeSeries], seed: int) -> None:
    """Every rank builds the model from the whole data, so they must all be given the same."""
    if rank_and_size()[1] > 1:
        own = records[0].values.new_tensor([*digest_of(records), seed])
        extremes = torch.stack([own, -own])
        dist.all_reduce(extremes, dist.ReduceOp.MAX)
        if not torch.equal(extremes[0], -extremes[1]):
            raise ValueError(
                "The ranks passed different records or seeds to fit_gpsde. Give all of them the whole list; "
                "it is shared out among them."
            )


class Shard:
    """This process's part of the records, in chunks. With fewer records than ranks, each does all the work."""

    def __init__(self, records: Sequence[TimeSeries]) -> None:
        rank, size = rank_and_size()
        self.shared = 1 < size <= len(records)
        self.rows = sum(map(len, records))
        self.device = records[0].values.device
        self.chunks: list[list[TimeSeries]] = [[]]
        loads, filled = [0] * (size if self.shared else 1), 0
        for record in sorted(records, key=len, reverse=True):
            owner = loads.index(min(loads))
            loads[owner] += len(record)
            if owner == rank or not self.shared:
                count = rows_to_infer(record)
                if filled and filled + count > _CHUNK_ROWS:
                    self.chunks.append([])
                    filled = 0
                self.chunks[-1].append(record)
                filled += count

    def together(self, work: Callable[[], R]) -> R:
        """Run ``work``. If it fails numerically on any rank, it fails on all."""
        if not self.shared:
            return work()
        failed = torch.zeros((), device=self.device)
        try:
            result = work()
        except FAILURES as error:
            logger.info("A numerical failure on this rank: %s", error)
            failed += 1
        dist.all_reduce(failed)
        if failed:
            raise torch.linalg.LinAlgError("A numerical failure happened on one of the ranks.")
        return result

    def reduce(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """Sum tensors over the ranks."""
        if not self.shared or not parts:
            return list(parts)
        flat = torch.cat([part.flatten().double() for part in parts])
        dist.all_reduce(flat)
        return [
            piece.view(p.shape).to(p) for piece, p in zip(flat.split([p.numel() for p in parts]), parts, strict=True)
        ]

    def gather(self, rows: Tensor) -> Tensor:
        """Join the rows of all ranks."""
        if not self.shared:
            return rows
        rank, size = rank_and_size()
        counts = self.reduce([len(rows) * (torch.arange(size, device=self.device) == rank)])[0].tolist()
        return torch.cat(
            self.reduce([rows if r == rank else rows.new_zeros(n, *rows.shape[1:]) for r, n in enumerate(counts)])
        )

    def total(self, statistics: Callable[[T], Sequence[Tensor]], items: Iterable[T]) -> list[Tensor]:
        """Sum ``statistics`` over the chunks of all ranks."""

        def accumulate() -> list[Tensor]:
            sums: list[Tensor] = []
            for item in items:
                parts = statistics(item)
                sums = [a + b for a, b in zip(sums, parts, strict=True)] if sums else list(parts)
            return sums

        return self.reduce(self.together(accumulate))
