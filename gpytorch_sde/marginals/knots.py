"""The times at which the smoother holds its posterior."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..data.batch import Batch
from ..data.timeline import Timeline
from ..numerics.linalg import ragged_range, sum_by
from ..numerics.quadrature import gauss_legendre, lagrange_basis, lobatto_points

_COINCIDENT = 1e-6  # times closer than this fraction of a record's mean gap share a knot
_LONGEST = 2.0  # no interval starts out longer than this many mean gaps


class Order(NamedTuple):
    """How finely the path between knots is represented.

    :ivar degree: The degree of the mean within an interval.
    :ivar nodes: Gauss points per interval. With as many as the degree, the mean is a collocation solution.
    :ivar resolution: The most radians that the fastest mode should turn in one interval.
    """

    degree: int
    nodes: int
    resolution: float


class Knots:
    """``K`` knots of a batch, the ``I`` intervals between them, and ``Q`` quadrature nodes in each interval.

    :ivar left: The knot that opens each interval; the next knot closes it.
    :ivar row_knot: The knot of each observed row.
    """

    def __init__(self, batch: Batch, timeline: Timeline, order: Order) -> None:
        self.batch, self.timeline, self.order, self.degree = batch, timeline, order, order.degree
        times, record = timeline.times, timeline.record
        self.base: Knots | None = None  # the knots that these were split from
        self.left = (record[1:] == record[:-1]).nonzero()[:, 0]
        self.right, self.record = self.left + 1, record[self.left]
        self.width = times[self.right] - times[self.left]
        self.fractions, weights = gauss_legendre(order.nodes, times)
        self.weights = self.width[:, None] * weights
        self.basis, self.slopes = lagrange_basis(order.degree, self.fractions)
        self.node_times = self.times_at(self.fractions)
        self.controls = batch.controls(self.node_times, self.record[:, None].expand_as(self.node_times)).double()
        rows = batch.observed
        self.row_record = batch.rows.record[rows]
        self.row_knot = timeline.locate(batch.rows.times[rows], self.row_record)
        # Rounding may place a row just before its own knot.
        following = torch.minimum(self.row_knot + 1, timeline.last[self.row_record])
        closer = times[following] - batch.rows.times[rows] < batch.rows.times[rows] - times[self.row_knot]
        self.row_knot = following.where(closer, self.row_knot)
        self.values = batch.values[rows].double()
        self.noise = None if batch.noise is None else batch.noise[rows].double()

    def __len__(self) -> int:
        return len(self.timeline)

    @classmethod
    def of(cls, batch: Batch, order: Order) -> Knots:
        """Knots at each record's start, its observations, and the breaks of its controls."""
        rows, everyone = batch.observed, torch.arange(len(batch), device=batch.span.device)
        end = batch.span.where(batch.span > 0, _COINCIDENT)  # every record gets an interval
        parts = [(0 * end, everyone), (end, everyone), (batch.rows.times[rows], batch.rows.record[rows])]
        if batch.control_path is not None:
            parts.append(batch.control_path.breaks())
        times, record = (torch.cat(part) for part in zip(*parts, strict=True))
        index = times.argsort()
        index = index[record[index].argsort(stable=True)]
        times, record = times[index], record[index]
        inside = times <= end[record]
        times, record = times[inside], record[inside]
        keep = torch.ones_like(inside[: len(times)])
        keep[1:] = (record[1:] != record[:-1]) | (times.diff() > (_COINCIDENT * end / record.bincount())[record[1:]])
        knots = cls(batch, Timeline(times[keep], record[keep]), order)
        mean_gap = end / (knots.timeline.counts - 1)
        knots = knots.split((knots.width / (_LONGEST * mean_gap[knots.record]) - 1e-3).ceil().long().clamp_min(1))
        knots.base = None
        return knots

    def times_at(self, fractions: Tensor) -> Tensor:
        return self.timeline.times[self.left, None] + self.width[:, None] * fractions

    @property
    def mean_times(self) -> Tensor:
        """The times (``I x degree + 1``) whose values determine the mean path."""
        return self.times_at(lobatto_points(self.degree, self.width))

    def split(self, pieces: Tensor) -> Knots:
        """Divide each interval into the given number of equal ones."""
        if (pieces == 1).all():
            return self
        counts = torch.ones_like(self.timeline.record).index_copy(0, self.left, pieces)
        step = torch.zeros_like(self.timeline.times).index_copy(0, self.left, self.width / pieces)
        knot, place = ragged_range(counts)
        times = self.timeline.times[knot] + place * step[knot]
        knots = Knots(self.batch, Timeline(times, self.timeline.record[knot]), self.order)
        knots.base = self
        return knots

    def interval(self, times: Tensor, record: Tensor) -> Tensor:
        """The interval that holds each time."""
        return torch.minimum(self.timeline.locate(times, record), self.timeline.last[record] - 1) - record

    def at_knots(self, values: Tensor) -> Tensor:
        """From values along each interval (``I x k x ...``, ends included), those at the knots."""
        result = values.new_empty(len(self), *values.shape[2:])
        result[self.right], result[self.left] = values[:, -1], values[:, 0]
        return result

    def gather(self, ends: Tensor) -> Tensor:
        """Add each interval's terms for its two knots (``I x 2D x ...``) into one term per knot."""
        left, right = ends.chunk(2, 1)
        return sum_by(self.left, left, len(self)).index_add_(0, self.right, right)

    def assemble(self, pairs: Tensor) -> tuple[Tensor, Tensor]:
        """Add each interval's ``2D x 2D`` matrix into the blocks of a block-tridiagonal one."""
        dim = pairs.size(-1) // 2
        diagonal = sum_by(self.left, pairs[:, :dim, :dim], len(self)).index_add_(0, self.right, pairs[:, dim:, dim:])
        return diagonal, sum_by(self.left, pairs[:, dim:, :dim], len(self) - 1)
